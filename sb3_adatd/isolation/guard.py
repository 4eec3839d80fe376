"""
Keep a copy's constructor and its ``close`` away from what belongs to training, by Python's audit hooks.

A copy did not make training's log or temporary folder, but its code will wipe or remove them all the same.
"""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import psutil

from sb3_adatd.errors import CopyError

_FILE_EVENTS = ("open", "os.mkdir", "os.remove", "os.rename", "os.rmdir", "os.truncate", "shutil.rmtree")
_thread = threading.local()


@dataclass
class _Watch:
    """
    :param own: the files and folders that the copies have made
    :param ports: those of the servers that training is connected to
    """

    own: set[str] = field(default_factory=set)
    ports: frozenset[int] = frozenset()
    spares_files: bool = False
    may_append: bool = False


@contextlib.contextmanager
def watching() -> Iterator[_Watch]:
    """Record the files and folders that copies create in this block. They may change and remove only those."""
    _install_audit_hook()
    outer = getattr(_thread, "watch", None)
    _thread.watch = outer or _Watch()
    try:
        yield _thread.watch
    finally:
        _thread.watch = outer


@contextlib.contextmanager
def sparing_files(may_append: bool = False, ports: frozenset[int] = frozenset()) -> Iterator[None]:
    """Raise a ``CopyError`` in code that would change another's file, end its process, or connect to these ports."""
    with watching() as watch:
        before = watch.spares_files, watch.may_append, watch.ports
        watch.spares_files, watch.may_append, watch.ports = True, may_append, ports
        try:
            yield
        finally:
            watch.spares_files, watch.may_append, watch.ports = before


def ports_in_use() -> frozenset[int]:
    """Those of the servers that this process is connected to."""
    process = psutil.Process()
    try:
        connections = process.net_connections() if hasattr(process, "net_connections") else process.connections()
    except (psutil.Error, OSError):
        return frozenset()
    return frozenset(connection.raddr[1] for connection in connections if connection.raddr)


@functools.cache
def _install_audit_hook() -> None:
    sys.addaudithook(_check_event)


def _check_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _FILE_EVENTS and event not in ("os.kill", "socket.connect"):
        return
    watch = getattr(_thread, "watch", None)
    if watch is None:
        return
    if event == "socket.connect":
        if isinstance(arguments[1], tuple) and arguments[1][1] in watch.ports:
            raise CopyError(f"it would connect to the server that training uses, on port {arguments[1][1]}")
    elif event == "os.kill":
        if watch.spares_files and arguments[0] not in [child.pid for child in psutil.Process().children(True)]:
            raise CopyError(f"it would signal the process {arguments[0]}")
    elif not isinstance(arguments[0], int):
        _check_file(watch, event, arguments)


def _check_file(watch: _Watch, event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open":
        flags = arguments[2]
        if not flags & (os.O_WRONLY | os.O_RDWR) or (watch.may_append and flags & os.O_APPEND):
            return
    # A rename changes two paths, and replaces a file that is at the second.
    for name in arguments[:2] if event == "os.rename" else arguments[:1]:
        _check_path(watch, os.path.abspath(os.fsdecode(name)), is_harmless=event == "os.mkdir")


def _check_path(watch: _Watch, path: str, is_harmless: bool) -> None:
    if not os.path.exists(path):
        watch.own.add(path)
        return
    is_own = path in watch.own or any(path.startswith(folder + os.sep) for folder in watch.own)
    is_device = not (os.path.isfile(path) or os.path.isdir(path))
    is_bytecode = os.path.basename(os.path.dirname(path)) == "__pycache__"
    if watch.spares_files and not (is_harmless or is_own or is_device or is_bytecode):
        raise CopyError(f"it would change {path}")
