"""The files that a result rests on, which are the user's modules and the data that was read, and their checksums."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

#: Code is tracked by its module, and Numba rewrites its cache whenever it compiles.
_NO_DATA_SUFFIXES = (".py", ".pyc", ".nbi", ".nbc")
_NO_DATA_FOLDERS = ("site-packages", "dist-packages", "__pycache__")
_OF_THE_SYSTEM = ("/proc/", "/sys/", "/dev/")
#: While a job is watched, the function that is told of each file that is opened for reading.
_watchers: list[Callable[[str], None]] = []


@dataclass(frozen=True)
class SourceFile:
    """
    :param module: ``None`` for a file of data
    :param path: absolute, or within the user's working folder
    """

    module: str | None
    path: str
    checksum: str

    def is_unchanged(self, folder: str) -> bool:
        """A module is looked up by its name again, since the project may have been copied or moved."""
        located = _locate(self.module, folder) if self.module else None
        return checksum_of(located or Path(folder, self.path)) == self.checksum


def imported_sources(names: Iterable[str], folder: str) -> list[SourceFile]:
    """The files of these modules. Each checksum is taken once, since an edit does not change the code that runs."""
    sources = []
    for name in filter(None, dict.fromkeys(names)):
        module = sys.modules.get(name)
        if isinstance(module, ModuleType):
            sources.append(_first_seen(name, module))
        else:
            sources.append(_read(name, _locate(name, folder)))
    return [source for source in sources if source]


@contextlib.contextmanager
def watching_reads(folder: str) -> Iterator[dict[str, SourceFile | None]]:
    """
    Give a dict that gains each file which Python opens for reading in this process, outside the installed packages.

    It does not ask whose code opened a file. One too many can only cause a result to be made again.
    """
    files: dict[str, SourceFile | None] = {}

    def note(name: str) -> None:
        if name in files:
            return
        files[name] = None  # first, since taking the checksum opens it again
        path = Path(name)
        if checksum := checksum_of(path):
            within = path.relative_to(folder) if path.is_relative_to(folder) else path
            files[name] = SourceFile(None, str(within), checksum)

    _install_audit_hook()
    _watchers.append(note)
    try:
        yield files
    finally:
        _watchers.remove(note)


def checksum_of(path: Path) -> str | None:
    """``None`` for what is no file that can be read."""
    digest = hashlib.sha256()
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            while chunk := file.read(2**20):
                digest.update(chunk)
    except (OSError, ValueError):
        return None
    return digest.hexdigest()


@functools.cache
def _install_audit_hook() -> None:
    """Once, since Python never removes one."""
    sys.addaudithook(_on_audit_event)


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or not _watchers:
        return
    file, _, flags = arguments
    if not isinstance(file, str | bytes | os.PathLike) or flags & (os.O_WRONLY | os.O_RDWR):
        return
    name = os.path.abspath(os.fsdecode(file))
    is_installed = any(part in _NO_DATA_FOLDERS for part in Path(name).parts)
    if not (is_installed or name.endswith(_NO_DATA_SUFFIXES) or name.startswith(_OF_THE_SYSTEM)):
        for watcher in _watchers:
            watcher(name)


@functools.cache
def _first_seen(name: str, module: ModuleType) -> SourceFile | None:
    file = vars(module).get("__file__")
    return _read(name, Path(file) if isinstance(file, str) else None)


def _read(name: str, path: Path | None) -> SourceFile | None:
    if path is None or (checksum := checksum_of(path)) is None:
        return None
    return SourceFile(name, str(path.absolute()), checksum)


def _locate(name: str, folder: str) -> Path | None:
    """Where an import would find a module, without running it or the packages above it."""
    top, *inner = name.split(".")
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return None
    if spec is None or spec.origin is None:  # a folder with no __init__.py gives way to a module further on
        spec = PathFinder.find_spec(top, [*sys.path, folder]) or spec
    folders = [] if spec is None else list(spec.submodule_search_locations or ())
    for part in inner:
        spec = PathFinder.find_spec(part, folders)
        folders = [str(Path(parent, part)) for parent in folders]
    return Path(spec.origin) if spec and spec.origin else None
