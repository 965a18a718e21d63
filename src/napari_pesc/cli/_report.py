"""Messages for people, on standard error and clear of the progress bar."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from .._errors import PescWarning


def say(text: str, file: TextIO | None = None) -> None:
    """Print `text`, with any control characters from a file's metadata made visible."""
    from tqdm import tqdm

    file = file or sys.stderr
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    encoding = getattr(file, "encoding", None) or "utf-8"
    tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding), file=file)


@contextmanager
def plain_warnings(prefix: str = "") -> Iterator[list[str]]:
    """Show each distinct warning once, without its source line, and collect them."""
    seen: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            say(f"{prefix}warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", PescWarning)
        warnings.showwarning = show
        yield seen
