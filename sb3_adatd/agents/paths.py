"""
Find saved models, and the statistics files whose names belong to them.

This module does not import torch, so that a process that only distributes jobs starts quickly.
"""

import contextlib
import functools
import hashlib
import json
import os
import re
import warnings
import zipfile
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from sb3_adatd.errors import InputError, MissingFileError
from sb3_adatd.files import FileKind, check_size, file_kind, member_names, write_files

MODEL = "a model saved by Stable-Baselines3"
POLICY_ONLY = (
    "was written by torch.save (model.policy.save uses it), so it contains at most a policy and not a whole model. "
    "Save the model with model.save. Or, in Python, load the file with its policy class, as in MlpPolicy.load(path), "
    "and pass the policy and an environment to evaluate."
)
ZOO_SETTINGS_FILES = ("config.yml", "args.yml")
# The names that CheckpointCallback gives to models and to their statistics.
_CHECKPOINT = re.compile(r"(?P<prefix>.*)_(?P<steps>\d+)_steps(\.zip)?")
_CHECKPOINT_STATISTICS = re.compile(r"(?P<prefix>.*)_vecnormalize_\d+_steps\.pkl")
# Words that say what kind of file a name refers to, and not which agent.
_STATISTICS_WORDS = re.compile(r"vec|v?env|(vec)?norm(ali[sz](e|ed|er|ation))?|stat(s|istics)|rms|steps")
_MODEL_WORDS = ("model", "agent", "policy")


@dataclass(frozen=True)
class AgentFiles:
    """
    The exact bytes from which an agent was loaded. The files on disk may have changed since.

    :param path: where the model was read
    :param model: the content of the model's zip
    :param statistics: the content of the ``VecNormalize`` file that the agent uses, if it uses a file
    """

    path: Path
    model: bytes = field(repr=False)
    statistics: bytes | None = field(repr=False)

    @property
    def checksum(self) -> str:
        """A hash that changes whenever the model or its statistics change."""
        return hashlib.sha256(self.model + (self.statistics or b"")).hexdigest()

    def write(self, target: Path) -> None:
        """Write the model to ``target``, and its statistics to ``statistics_path(target)``."""
        write_files({target: self.model, statistics_path(target): self.statistics})


def stem(model: Path) -> str:
    """Return a model's name without ``.zip``. Other suffixes stay, since SB3 adds none to ``lr_0.001``."""
    return model.name.removesuffix(".zip")


def statistics_path(model: Path) -> Path:
    """Return the path at which this package writes the ``VecNormalize`` statistics of a model."""
    return model.with_name(f"{stem(model)}_vecnormalize.pkl")


def model_file(path: Path) -> Path:
    """Return the one model that a path refers to: a zip with or without its suffix, or a run folder."""
    if path.is_file():
        return path
    if path.name and (with_suffix := path.with_name(f"{path.name}.zip")).is_file():
        return with_suffix
    if not path.is_dir():
        raise MissingFileError(f"No such file or folder: {path}. Give the path of {MODEL}.")
    finals = [final for folder in settings_folders(path) if (final := path / f"{folder.name}.zip").is_file()]
    models = finals or _models_of_run(path, with_best=False) or models_at(path)
    if len(models) > 1:
        raise InputError(f"{path} contains {len(models)} models. Name one of them, such as {models[-1]}.")
    return models[0]


def models_at(path: Path, with_best: bool = False) -> list[Path]:
    """
    Return all the models that a path refers to. Damaged models are included, so that loading them reports the damage.

    :param path: a model with or without its suffix, or a folder, which is searched recursively
    :param with_best: include the ``best_model.zip`` of an RL Zoo run that has other models
    """
    if not _is_folder_of_models(path):
        return [model_file(path)]
    models = [model for folder in sorted(_walk(path)) for model in _models_of_run(folder, with_best)]
    if not models:
        policies = [file for file in sorted(path.iterdir()) if file_kind(file) is FileKind.TORCH]
        advice = f"{policies[0].name} {POLICY_ONLY}" if policies else f"Give {MODEL}, or a folder that contains one."
        raise MissingFileError(f"{path} contains no model. {advice}")
    return models


def named_models(paths: Sequence[Path]) -> dict[str, Path]:
    """Return the models at several paths, including RL Zoo's best models, by their paths within the common folder."""
    models = {os.path.abspath(model): model for path in paths for model in models_at(path, with_best=True)}
    folders = [os.path.abspath(path if _is_folder_of_models(path) else path.parent) for path in paths]
    try:
        common = os.path.commonpath(folders)
    except ValueError:  # the paths are on different drives
        return {str(model): model for model in models.values()}
    return {Path(absolute).relative_to(common).as_posix(): model for absolute, model in models.items()}


def settings_folders(run: Path) -> list[Path]:
    """Return the sub-folders that may hold RL Zoo's settings, and the folder itself (the Hugging Face Hub's layout)."""
    found = {file.parent for name in ZOO_SETTINGS_FILES for file in (*run.glob(f"*/{name}"), *run.glob(name))}
    # Other tools write a config.yml too. RL Zoo's is next to an args.yml, or in a folder named after the environment.
    return [folder for folder in sorted(found) if (folder / "args.yml").is_file() or re.search(r"-v\d+$", folder.name)]


def all_statistics(folder: Path) -> list[Path]:
    """Return the files in a folder that ``VecNormalize.save`` wrote, or that are named as if it had."""
    return list(_index(folder).owners)


def own_statistics(model: Path) -> list[Path]:
    """Return the statistics files that are named after this model and no other. The model need not exist yet."""
    return _index(model.parent, model).own_statistics.get(model, [])


def unclaimed_statistics(model: Path) -> list[Path]:
    """Return the statistics files next to a model that could be its own, although their names do not say so."""
    owners = _index(model.parent, model).owners
    shared = [file for file, models in owners.items() if model in models]
    unowned = [file for file, models in owners.items() if not models]
    general = [file for file in unowned if not _key(file.name, _MODEL_WORDS)]
    # A number in a name refers to a particular timestep or seed.
    return shared or general or [file for file in unowned if not any(word.isdigit() for word in _key(file.name))]


def has_general_name(statistics: Path, model: Path) -> bool:
    """Return whether the name of a statistics file has no word that points to another model."""
    return set(_key(statistics.name, _MODEL_WORDS)) <= set(_key(model.name))


def competing_models(model: Path) -> dict[Path, bool]:
    """
    Return the other models in the folder that may need statistics and have none of their own.

    :return: for each model, whether it is from the same training run as ``model``
    """
    index = _index(model.parent, model)
    return {
        other: info.is_same_run(index.models[model])
        for other, info in index.models.items()
        if other != model and info.may_be_normalized and other not in index.own_statistics
    }


def series_has_statistics(model: Path) -> bool:
    """Return whether a model is a checkpoint, and other checkpoints with its prefix were saved with statistics."""
    checkpoint = _CHECKPOINT.fullmatch(model.name)
    return checkpoint is not None and any(
        file.name.startswith(f"{checkpoint['prefix']}_vecnormalize_") for file in all_statistics(model.parent)
    )


def companions(model: Path) -> list[Path]:
    """Return the other files that can affect how a model is evaluated."""
    zoo_files = [
        folder / name for folder in settings_folders(model.parent) for name in (*ZOO_SETTINGS_FILES, "vecnormalize.pkl")
    ]
    return [*(own_statistics(model) or unclaimed_statistics(model)), *filter(Path.is_file, zoo_files)]


def _is_folder_of_models(path: Path) -> bool:
    return path.is_dir() and not (path.name and path.with_name(f"{path.name}.zip").is_file())


def _walk(root: Path) -> Iterator[Path]:
    """Yield each folder under ``root`` once. Links are followed last, so that a linked folder keeps its real name."""
    visited = set(Path(os.path.realpath(root)).parents)  # a link to a parent would lead out of the tree
    waiting = deque([root])
    while waiting:
        folder = waiting.popleft()
        if (real := Path(os.path.realpath(folder))) in visited:
            continue
        visited.add(real)
        try:
            children = sorted(child for child in folder.iterdir() if not child.name.startswith("."))
        except OSError as error:
            warnings.warn(f"{folder} was not searched for models: {error.strerror}.", stacklevel=2)
            continue
        yield folder
        for child in children:
            is_broken_link = not os.path.exists(child) and not child.suffix
            if is_broken_link or (os.path.isdir(child) and not os.path.exists(child / "pyvenv.cfg")):
                (waiting.append if os.path.islink(child) else waiting.appendleft)(child)


def _models_of_run(folder: Path, with_best: bool) -> list[Path]:
    """Return the models directly in a folder, ordered by timestep."""
    infos = _index(folder).models
    models = sorted(infos, key=lambda model: infos[model].timestep)
    runs = [settings.name for settings in settings_folders(folder) if settings != folder]
    if runs and not with_best and any(stem(model) in runs or _CHECKPOINT.fullmatch(model.name) for model in models):
        # RL Zoo's best model is a copy from some timestep, not another point on the learning curve.
        return [model for model in models if model.name != "best_model.zip"]
    return models


class _ModelInfo(NamedTuple):
    """
    What is read from every model in a folder.

    :param start_time: when ``learn`` was called, which identifies the training run
    :param first_timestep: the timestep at which that call of ``learn`` started
    """

    timestep: int = 0
    start_time: object = None
    may_be_normalized: bool = True
    first_timestep: int = 0

    def is_same_run(self, other: "_ModelInfo") -> bool:
        """Whether both were saved during one call of ``learn``, or one continues the other, as in a loop of calls."""
        earlier, later = sorted((self, other), key=lambda info: info.timestep)
        return self.start_time == other.start_time or 0 < earlier.timestep <= later.first_timestep


class _FolderIndex(NamedTuple):
    """
    The models and statistics in one folder.

    :param owners: for each statistics file, the models whose names match it best
    :param own_statistics: for each model, the statistics files of which it is the only owner
    """

    models: dict[Path, _ModelInfo]
    owners: dict[Path, list[Path]]
    own_statistics: dict[Path, list[Path]]


#: A file's size and times. The caches below use it to notice that a file has changed.
_Signature = tuple[int, int, int] | None


def _index(folder: Path, model: Path | None = None) -> _FolderIndex:
    """
    Index a folder. A file is opened only the first time that it is seen, and again after it has changed.

    :param model: a path that counts as a model, whatever is stored there
    """
    listing: dict[str, _Signature] = {}
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if not entry.name.startswith("."):
                listing[entry.name] = None  # a broken link keeps this value
                with contextlib.suppress(OSError):
                    status = entry.stat()
                    listing[entry.name] = status.st_size, status.st_mtime_ns, status.st_ctime_ns
    index = _build_index(folder, frozenset(listing.items()), None)
    if model is None or model in index.models:
        return index
    return _build_index(folder, frozenset(listing.items()), model)


@functools.lru_cache(maxsize=16)
def _build_index(folder: Path, listing: frozenset[tuple[str, _Signature]], extra_model: Path | None) -> _FolderIndex:
    inspected = {folder / name: _inspect(folder / name, signature) for name, signature in sorted(listing)}
    models = {path: info for path, info in inspected.items() if isinstance(info, _ModelInfo)}
    if extra_model is not None:
        models[extra_model] = _ModelInfo()
    owners: dict[Path, list[Path]] = {path: [] for path, info in inspected.items() if info is FileKind.PICKLE}
    own: dict[Path, list[Path]] = {}
    # "model_1_stats.pkl" is a closer match for "model_1.zip" than "stats_1.pkl" is, so it is tried first.
    for ignored in ((), _MODEL_WORDS):
        by_key = defaultdict(list)
        for model in models:
            by_key[_key(model.name, ignored)].append(model)
        already_matched = set(own)
        for file in owners:
            if not owners[file] and (key := _key(file.name, ignored)):
                owners[file] = _closest_models(file, by_key[key])
                if len(owners[file]) == 1 and owners[file][0] not in already_matched:
                    own.setdefault(owners[file][0], []).append(file)
    return _FolderIndex(models, owners, own)


@functools.lru_cache(maxsize=2**16)
def _inspect(path: Path, signature: _Signature) -> _ModelInfo | FileKind:
    """Return a model's details, ``PICKLE`` for a statistics file, or ``OTHER``."""
    if path.name.endswith(".adatd.zip") or os.path.isdir(path):
        return FileKind.OTHER
    kind = file_kind(path)
    if kind is FileKind.MODEL or (path.suffix == ".zip" and member_names(path) is None):
        return _read_model_info(path)
    if "normali" in path.name and path.suffix == ".pkl":  # even if it is damaged, which loading then reports
        return FileKind.PICKLE
    if kind is FileKind.PICKLE:
        with contextlib.suppress(OSError), path.open("rb") as file:
            if b"VecNormalize" in file.read(200):
                return FileKind.PICKLE
    return FileKind.OTHER


def _read_model_info(path: Path) -> _ModelInfo:
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(archive, path)
            data = json.loads(archive.read("data"))
        may_be_normalized = data.get("_last_original_obs", "unknown") is not None
        first_timestep = int(data.get("_num_timesteps_at_start", 0))
        return _ModelInfo(int(data["num_timesteps"]), data.get("start_time"), may_be_normalized, first_timestep)
    except Exception:  # the damage is reported when the model is loaded
        checkpoint = _CHECKPOINT.fullmatch(path.name)
        return _ModelInfo(int(checkpoint["steps"]) if checkpoint else 0, may_be_normalized=False)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"\.(zip|pkl|pickle)$", "", name.lower()))


def _key(name: str, ignored: tuple[str, ...] = ()) -> tuple[str, ...]:
    """Return the words of a file name that identify an agent."""
    return tuple(word for word in _words(name) if not _STATISTICS_WORDS.fullmatch(word) and word not in ignored)


def _closest_models(statistics: Path, models: list[Path]) -> list[Path]:
    """Among models with the same key, such as ``ppo`` and ``ppo_norm``, return those that a name matches best."""

    def prefix_words(match: re.Match[str]) -> list[str]:
        return [word for word in _words(match["prefix"]) if word not in _MODEL_WORDS]

    def distance(model: Path) -> tuple[int, int]:
        """Count the words that differ. In a tie, prefer the longest name that appears literally."""
        difference = Counter(_words(statistics.name))
        difference.subtract(_words(model.name))
        literal = re.sub(r"_\d+_steps$", "", stem(model))
        return sum(map(abs, difference.values())), -len(literal) if literal in statistics.name else 0

    if series := _CHECKPOINT_STATISTICS.fullmatch(statistics.name):  # never the checkpoint of another prefix
        models = [
            model
            for model in models
            if not (checkpoint := _CHECKPOINT.fullmatch(model.name)) or prefix_words(checkpoint) == prefix_words(series)
        ]
    closest = min(map(distance, models), default=None)
    return [model for model in models if distance(model) == closest]
