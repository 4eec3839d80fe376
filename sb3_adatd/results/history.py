"""The callback's history: one JSON object a line, so that a killed process costs at most its last line."""

import json
import os
from pathlib import Path
from typing import Any

from sb3_adatd.archives import prepare_folder
from sb3_adatd.errors import InputError, MissingFileError
from sb3_adatd.scoring.record import Record

_VERSION = 2


def _file(log_path: str | os.PathLike[str]) -> Path:
    path = Path(log_path).expanduser()
    return path if path.suffix == ".jsonl" else path / "adatd_history.jsonl"


class History:
    """Adds to the file, and never rewrites it."""

    def __init__(self, log_path: str | os.PathLike[str]) -> None:
        self._path = _file(log_path)
        prepare_folder(self._path.parent)
        try:
            self._path.open("ab").close()
        except OSError as error:
            raise InputError(f"Cannot write to {self._path}: {error.strerror}. Choose another log_path.") from error

    def append(self, result: Record) -> None:
        record = {"version": _VERSION, "timesteps": result.settings["num_timesteps"], **result.as_json()}
        record |= {name: None if x is None else x.tolist() for name, x in result.episodes().items()}
        with self._path.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            torn = file.read(1) not in (b"", b"\n")
            file.write(b"\n" * torn + json.dumps(record).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())


def read_history(log_path: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """
    The evaluations that ``PolicyEvaluator(log_path=...)`` recorded, oldest first.

    Each is a dict with ``timesteps``, ``metrics``, ``omitted``, ``warnings``, ``settings``, ``versions``,
    ``episode_rewards`` and ``episode_lengths``. The last two are ``None`` in a record of version 1, which holds none.
    A line that a killed process left unfinished is skipped.

    :param log_path: the callback's folder, or the ``.jsonl`` file itself
    """
    path = _file(log_path)
    if not path.is_file():
        raise MissingFileError(f"No history at {path}. Give the log_path of a PolicyEvaluator.")
    records = []
    for number, line in enumerate(path.read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines(), 1):
        try:
            record = json.loads(line)
        except ValueError:
            if line.strip(b"\0 \t")[:1] in (b"", b"{"):
                continue
            record = None
        if not isinstance(record, dict) or not isinstance(record.get("version"), int):
            raise InputError(f"Line {number} of {path} is not a record of an evaluation.")
        if record["version"] > _VERSION:
            raise InputError(f"{path} was written by a newer sb3-adatd. Upgrade to read it.")
        records.append({"episode_rewards": None, "episode_lengths": None} | record)
    return records
