"""
Read zip files with clear errors, and write files safely.

Every file that the package writes goes through :func:`write_files`, except the logs to which it only appends.
"""

import contextlib
import enum
import io
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

from sb3_adatd.errors import InputError, MissingFileError

MAX_UNPACKED_BYTES = 2**30
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError, ValueError)
_PICKLE_HEADERS = tuple(b"\x80" + bytes([protocol]) for protocol in range(2, 6))


class FileKind(enum.Enum):
    """What a file holds, judged by its content. The value describes the kind in messages."""

    MODEL = "a saved model"
    TORCH = "a file written by torch.save"
    PICKLE = "VecNormalize statistics or other pickled data"
    OTHER = "another kind of file"


def file_kind(source: Path | bytes) -> FileKind:
    """
    Classify a file by its content, since SB3 saves models under any name.

    :param source: the path of a file, or its content. A file that is missing or unreadable is ``OTHER``
    """
    if isinstance(source, Path) and not os.path.isfile(source):
        return FileKind.OTHER
    with (
        contextlib.suppress(*_ZIP_ERRORS),
        source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file,
    ):
        header = file.read(34)
        if header.startswith(_PICKLE_HEADERS):
            return FileKind.PICKLE
        # SB3 writes the member "data" first, so the first zip header identifies even a truncated model.
        if header.startswith(b"PK") and header[26:28] == b"\x04\x00" and header[30:] == b"data":
            return FileKind.MODEL
        names = zipfile.ZipFile(file).namelist()
        if "data" in names:
            return FileKind.MODEL
        if any(name.endswith("/data.pkl") for name in names):
            return FileKind.TORCH
    return FileKind.OTHER


def write_files(contents: Mapping[Path, bytes | None]) -> None:
    """
    Write one file, or a group of files that belong together, such as a model and its statistics.

    Every new file is complete and on disk before any old file is touched, so a full disk changes nothing. A model or
    its statistics is only ever replaced by a file of the same kind. If the process is killed between two renames, a
    file of the group can be missing, but an old file never lies beside a new one.

    :param contents: the content for each path. ``None`` removes a file that the group no longer has
    :raises InputError: if a file cannot or must not be written
    """
    kinds = {path: file_kind(content) for path, content in contents.items() if content is not None}
    for path in contents:
        check_writable(path, kinds.get(path, FileKind.PICKLE))  # stale statistics may be removed, but never a model
    # The main file is replaced in one step and so is never missing. The others are moved aside before that step.
    main = next((path for path in kinds if kinds[path] is FileKind.MODEL), next(iter(kinds), None))
    drafts = {path: _temporary_path(path.parent) for path in kinds}
    backups: dict[Path, Path] = {}
    complete: dict[Path, Path] = {}
    try:
        for path, draft in drafts.items():
            with draft.open("wb") as file:
                file.write(contents[path] or b"")
                file.flush()
                os.fsync(file.fileno())
        try:
            for path in contents:
                if path != main and os.path.lexists(path):
                    backups[path] = path.replace(_temporary_path(path.parent))
            if main is not None:
                path = main
                drafts[path].replace(path)
        except BaseException:  # Windows refuses to replace a file that another program has open
            while backups:
                original, backup = backups.popitem()
                backup.replace(original)
            raise
        # The other drafts now belong to the new main file, so they are kept even if they cannot be renamed.
        complete, drafts = {path: draft for path, draft in drafts.items() if path != main}, {}
        for path, draft in complete.items():
            draft.replace(path)
    except OSError as error:
        kept = f" Its content is in {complete[path]}." if path in complete else ""
        raise InputError(f"Cannot write {path}: {error.strerror}.{kept}") from error
    finally:
        for leftover in (*drafts.values(), *backups.values()):
            with contextlib.suppress(OSError):
                leftover.unlink()


def check_writable(path: Path, kind: FileKind = FileKind.OTHER) -> None:
    """
    Raise the error that :func:`write_files` would raise for a path. Call this before long work.

    :param path: the file to write. Its folder is created
    :param kind: the kind of the new content
    """
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give the name of a file.")
    existing = file_kind(path)
    if existing not in (kind, FileKind.OTHER):
        raise InputError(f"{path} contains {existing.value}, so it was not overwritten. Choose another file name.")
    prepare_folder(path.parent)


def prepare_folder(folder: Path) -> None:
    """Create a folder, and raise ``InputError`` if files cannot be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trial = _temporary_path(folder)
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another folder.") from error


def _temporary_path(folder: Path) -> Path:
    """Return an unused hidden name. ``tempfile`` is avoided because on Windows it retries a denied folder for ever."""
    return folder / f".{uuid.uuid4().hex}.tmp"


def read_file(path: Path, expected: str) -> bytes:
    """
    Read a file that the user named.

    :param expected: what the file should be, for the error messages
    """
    if not path.is_file():
        raise MissingFileError(f"No such file: {path}. Give the path of {expected}.")
    try:
        if path.stat().st_size > MAX_UNPACKED_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_UNPACKED_BYTES / 2**30:g} GiB.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if not content:
        raise InputError(f"{path} is empty. It should be {expected}.")
    if content.startswith(b"version https://git-lfs"):
        raise InputError(
            f"{path} is a Git LFS pointer, not the file itself. Install Git LFS, and run `git lfs pull` there."
        )
    return content


def read_members(
    path: Path, expected: str, names: tuple[str, ...] | None = None, *, content: bytes | None = None
) -> dict[str, bytes]:
    """
    Read the members of a zip file.

    :param expected: what the file should be, for the error messages
    :param names: the members to read if they exist, or ``None`` for all members
    :param content: the bytes of the file, if the caller has already read them
    :return: the content of each member, by name
    """
    content = read_file(path, expected) if content is None else content
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(archive, path)
            return {name: archive.read(name) for name in archive.namelist() if names is None or name in names}
    except InputError:
        raise
    except _ZIP_ERRORS as error:
        fault = f"is damaged or was cut off ({error})" if content.startswith(b"PK") else "is not a zip file"
        raise InputError(f"{path} {fault}. It should be {expected}.") from error


def check_size(archive: zipfile.ZipFile, where: object) -> None:
    """
    Refuse an archive that would unpack to more than the limit. ``zipfile`` never reads past the declared sizes.

    :param where: the name of the archive, for the error message
    """
    size = sum(member.file_size for member in archive.infolist())
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{where} unpacks to {size / 2**30:.1f} GiB, more than the limit of {MAX_UNPACKED_BYTES / 2**30:g} GiB."
        )


def member_names(path: Path) -> list[str] | None:
    """Return the names in a zip file, or ``None`` if the file is not a complete zip."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except _ZIP_ERRORS:
        return None
