"""Note the files that the user's code reads during a job, such as a table of prices, since a result rests on them."""

import contextlib
import functools
import inspect
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sb3_adatd.cli.user_files import SourceFile, checksum_of
from sb3_adatd.isolation.references import is_users_module

_NO_DATA_FOLDERS = ("site-packages", "dist-packages", "__pycache__")
_OF_THE_SYSTEM = ("/proc/", "/sys/", "/dev/")


class _Watch:
    """The files so far by their paths, while a job is being watched."""

    files: dict[str, SourceFile | None] | None = None
    modules: list[str]
    folder: Path


@contextlib.contextmanager
def watching_reads(modules: list[str], folder: str) -> Iterator[dict[str, SourceFile | None]]:
    """
    Only what Python opens is seen, and only in this process.

    :param modules: those that count as the user's even if they are installed
    """
    _install_hook()
    _Watch.modules = modules
    _Watch.folder = Path(folder)
    _Watch.files = {}
    try:
        yield _Watch.files
    finally:
        _Watch.files = None


@functools.cache
def _install_hook() -> None:
    """Once, since Python never removes one."""
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or (files := _Watch.files) is None:
        return
    file, _, flags = arguments
    if not isinstance(file, str | bytes | os.PathLike) or flags & (os.O_WRONLY | os.O_RDWR):
        return
    name = os.path.abspath(os.fsdecode(file))
    if name in files or not _may_be_data(name) or not _is_called_by_user():
        return
    files[name] = None  # first, since taking the checksum opens it again
    path = Path(name)
    if checksum := checksum_of(path):
        within = path.relative_to(_Watch.folder) if path.is_relative_to(_Watch.folder) else path
        files[name] = SourceFile(None, str(within), checksum)


def _may_be_data(name: str) -> bool:
    if name.endswith((".py", ".pyc")) or name.startswith(_OF_THE_SYSTEM):
        return False
    return not any(part in _NO_DATA_FOLDERS for part in Path(name).parts)


def _is_called_by_user() -> bool:
    """What a library reads while it is being imported, such as a cache of fonts, is its own affair."""
    frame = inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__")
        if module == "sb3_adatd.cli.jobs":
            return False
        if module in _Watch.modules or (module in sys.modules and is_users_module(module)):
            return True
        if frame.f_code.co_name == "<module>":
            return False
        frame = frame.f_back
    return False
