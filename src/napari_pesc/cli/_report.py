"""Messages for people, on standard error and clear of the progress bar."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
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


@contextmanager
def progress(
    count: int, hidden: bool, title: str = ""
) -> Iterator[Callable[[int, float, str], None]]:
    """A bar over `count` files. The function takes a file's number, share done and stage."""
    from tqdm import tqdm

    with tqdm(
        total=count,
        disable=hidden or not count,
        bar_format="{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]",
        mininterval=0.2 if sys.stderr.isatty() else 10,  # spare a log file
        miniters=0,
        smoothing=0,
    ) as bar:

        def advance(number: int, share: float, stage: str) -> None:
            text = title or f"file {number + 1} of {count}" + f": {stage}" * bool(stage)
            bar.set_description_str(text, refresh=False)
            bar.n = min(number + share, count)
            bar.update(0)

        yield advance
        bar.n = count


@contextmanager
def working(title: str, hidden: bool) -> Iterator[Callable[[float], None]]:
    """A bar for one piece of work. The function takes the share that is done."""
    with progress(1, hidden, title) as advance:
        yield lambda share: advance(0, share, "")
