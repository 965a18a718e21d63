"""The `napari-pesc` command. Each subcommand is a module with `add_parser` and `run`."""

from __future__ import annotations

import argparse
import importlib
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from .._errors import InputError
from .._version import __version__
from ._arguments import join_numbers
from ._report import plain_warnings, say

__all__ = ["main"]

_COMMANDS = ("demo", "deconvolve", "measure", "simulate", "psf", "info")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="napari-pesc", description="Deblur microscopy and MRI images, with nothing to tune."
    )
    parser.add_argument("--version", action="version", version=f"napari-pesc {__version__}")
    subparsers = parser.add_subparsers(title="commands", dest="command", required=True)
    for name in _COMMANDS:
        module = importlib.import_module(f".{name}", __name__)
        module.add_parser(subparsers)
        subparsers.choices[name].set_defaults(run=module.run)
    return parser


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Clear up after a job scheduler's SIGTERM as after Ctrl+C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = _parser().parse_args(join_numbers(sys.argv[1:] if argv is None else argv))
    try:
        # Qt's event loop would swallow the interrupt, so the demo keeps the default.
        with (
            plain_warnings(),
            nullcontext() if args.command == "demo" else _termination_as_interrupt(),
        ):
            return args.run(args)
    except (InputError, OSError) as error:
        say(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        say("Interrupted.")
        return 130
