"""
The command's output streams and exit statuses.

Standard output carries only results, so that ``--json`` can be piped. Everything else goes to standard error, including
whatever a simulator prints from Python or from C.
"""

from __future__ import annotations

import atexit
import contextlib
import errno
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from sb3_adatd.cli.flags import with_flags
from sb3_adatd.errors import InputError

if TYPE_CHECKING:
    from sb3_adatd.reporting.blocks import Report

#: Exit statuses. ``GATE_FAILED`` means that everything ran, but a gate or a check failed.
FAILED, BAD_INPUT, GATE_FAILED, INTERRUPTED = 1, 2, 4, 130


def combined_status(statuses: Iterable[int]) -> int:
    """Return the exit status of a command from those of its parts. An error takes precedence over a failed gate."""
    return min(filter(None, statuses), default=0)


def print_result(report: Report, verbose: bool = False) -> None:
    """Print a report on standard output."""
    from sb3_adatd.reporting.terminal import print_report

    with ignoring_closed_pipe(sys.stdout):
        print_report(with_flags(report), verbose)


def write_report(report: Report, path: Path) -> int:
    """Write a report as an HTML file, and return an exit status."""
    from sb3_adatd.reporting.html import save_html

    return try_writing(save_html, with_flags(report), path)


def print_json(lines: Iterable[dict[str, Any]]) -> None:
    """Print one JSON object per line on standard output."""
    import json

    from sb3_adatd.episodes import as_plain

    with ignoring_closed_pipe(sys.stdout):
        for line in lines:
            print(json.dumps(with_flags(line), default=as_plain))


def print_message(message: str) -> None:
    """Print a message on standard error, with any terminal control codes escaped."""
    from sb3_adatd.reporting.text import plain

    with ignoring_closed_pipe(sys.stderr):
        print("\n".join(map(plain, with_flags(message).splitlines())), file=sys.stderr)


def print_error(message: str, status: int) -> int:
    """Print an error on standard error, and return ``status``."""
    print_message(f"sb3-adatd: error: {message}")
    return status


def try_writing(write: Callable[..., object], *arguments: Any) -> int:
    """Call a function that writes an output, and return an exit status. A failure does not stop the other outputs."""
    try:
        write(*arguments)
    except InputError as error:
        return print_error(str(error), BAD_INPUT)
    except OSError as error:
        return print_error(f"Cannot write {error.filename or 'a file'}: {error.strerror}.", FAILED)
    return 0


@contextlib.contextmanager
def ignoring_closed_pipe(stream: TextIO) -> Iterator[None]:
    """
    Discard a stream's output once its reader has exited, as ``head`` does.

    The command then still writes its files, and still exits with the status of its gates.
    """
    try:
        yield
    except OSError as error:
        _discard_if_closed(stream, error)
    finally:
        try:
            stream.flush()
        except OSError as error:
            _discard_if_closed(stream, error)


def _discard_if_closed(stream: TextIO, error: OSError) -> None:
    if error.errno not in (errno.EPIPE, errno.EINVAL) and not isinstance(error, BrokenPipeError):  # EINVAL on Windows
        raise error
    with open(os.devnull, "wb") as null:
        os.dup2(null.fileno(), stream.fileno())


@contextlib.contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Redirect standard output to standard error, for Python and for compiled code."""
    _flush_stdout()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        _flush_stdout()
        os.dup2(saved, 1)
        os.close(saved)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Print the warnings of this block as plain messages, without a file name and a line of source code."""
    import warnings

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: print_message(f"Warning: {message}")
        yield


def redirect_stdout_at_exit() -> None:
    """Send the output of other modules' exit handlers to standard error. The last handler added runs first."""

    @atexit.register
    def redirect() -> None:
        with contextlib.suppress(OSError, ValueError):
            _flush_stdout()
            os.dup2(2, 1)


def _flush_stdout() -> None:
    """Flush Python's and C's buffers, whose content would otherwise go wherever the descriptor points later."""
    import ctypes

    for stream in filter(None, (sys.stdout, sys.__stdout__)):
        stream.flush()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
