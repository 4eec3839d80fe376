"""The messages between an evaluation process and its parent, and their framing in the pipe."""

import contextlib
import struct
import traceback
from dataclasses import dataclass
from typing import IO, Any

#: The first that an evaluation process writes. Before it comes whatever Python printed as it started.
GREETING = b"\0sb3-adatd is ready\0"
_LENGTH = struct.Struct("<Q")


@dataclass(frozen=True)
class Answer:
    value: Any


@dataclass(frozen=True)
class Heartbeat:
    """:param quiet_for: the seconds for which no further heartbeat is to be expected, if that may be long"""

    share_done: float | None = None
    quiet_for: float = 0.0


@dataclass(frozen=True)
class ErrorReply:
    error: Exception
    traceback: str

    @classmethod
    def of(cls, error: Exception) -> "ErrorReply":
        """Wrap an error. One whose class the other process may lack becomes a ``RuntimeError``."""
        kind = type(error)
        portable: Exception = RuntimeError(f"{kind.__name__}: {error}")
        if kind.__module__ in ("builtins", "sb3_adatd.errors"):
            with contextlib.suppress(TypeError):  # its constructor wants more than a message
                portable = kind(str(error))
        return cls(portable, traceback.format_exc())


def skip_to_greeting(pipe: IO[bytes]) -> None:
    latest = b""
    while latest != GREETING:
        latest = (latest + _read(pipe, 1))[-len(GREETING) :]


def write_frame(pipe: IO[bytes], content: bytes) -> None:
    for part in (_LENGTH.pack(len(content)), content):
        left = memoryview(part)
        while left:
            left = left[pipe.write(left) :]


def read_frame(pipe: IO[bytes]) -> bytes:
    """Raise ``EOFError`` once the other side has gone."""
    return _read(pipe, _LENGTH.unpack(_read(pipe, _LENGTH.size))[0])


def _read(pipe: IO[bytes], size: int) -> bytes:
    parts = []
    while size:
        if not (part := pipe.read(min(size, 2**20))):
            raise EOFError
        parts.append(part)
        size -= len(part)
    return b"".join(parts)
