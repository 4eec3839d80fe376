"""Find the files of saved agents. Nothing here needs torch, so that a process that only hands out jobs starts fast."""

import json
import re
from pathlib import Path
from typing import Any

from sb3_adatd.archives import read_members
from sb3_adatd.errors import InputError, MissingFileError

MODEL = "a model saved by Stable-Baselines3"
CHECKPOINT = re.compile(r"(?P<prefix>.*)_(?P<steps>\d+)_steps")
_USUAL_NAMES = ("vecnormalize.pkl", "vec_normalize.pkl")


def zoo_settings_folder(run: Path) -> Path | None:
    """In an RL Zoo run folder, the subfolder that holds ``config.yml``."""
    found = sorted({file.parent for name in ("config.yml", "args.yml") for file in run.glob(f"*/{name}")})
    # Other tools write a config.yml too. RL Zoo's stands beside an args.yml, or is named for the environment.
    found = [one for one in found if (one / "args.yml").is_file() or re.search(r"-v\d+$", one.name)]
    return found[0] if len(found) == 1 else None


def models_in(folder: Path) -> list[Path]:
    """A run folder's final model, or else all the models in a folder, ordered by timestep."""
    zips = sorted(file for file in folder.glob("*.zip") if file.is_file() and not file.name.startswith("."))
    zips = [file for file in zips if not file.name.endswith(".adatd.zip")]
    if not zips:
        raise MissingFileError(f"{folder} holds no .zip file. Give {MODEL}, or a folder that holds one.")
    settings = zoo_settings_folder(folder)
    if settings and not any(CHECKPOINT.fullmatch(file.stem) for file in zips):
        return [final] if (final := folder / f"{settings.name}.zip") in zips else zips
    if settings:  # the best model is a copy from some timestep, not a further point on the curve
        zips = [file for file in zips if file.name != "best_model.zip"]
    return sorted(zips, key=_timestep)


def model_file(path: Path) -> Path:
    """The one model that a path means: a zip with or without its suffix, or a run folder."""
    if path.is_file():
        return path
    if path.name and (with_suffix := path.with_name(f"{path.name}.zip")).is_file():
        return with_suffix
    if not path.is_dir():
        raise MissingFileError(f"No such file or folder: {path}. Give the path of {MODEL}.")
    settings = zoo_settings_folder(path)
    if settings and (final := path / f"{settings.name}.zip").is_file():
        return final
    models = models_in(path)
    if len(models) > 1:
        raise InputError(f"{path} holds {len(models)} models. Name one of them, such as {models[-1]}.")
    return models[0]


def own_statistics(model: Path) -> Path | None:
    """Statistics whose name ties them to this very model, as ``CheckpointCallback`` names them."""
    names = [f"{model.stem}_{name}" for name in _USUAL_NAMES]
    if match := CHECKPOINT.fullmatch(model.stem):
        names.insert(0, f"{match['prefix']}_vecnormalize_{match['steps']}_steps.pkl")
    return next((path for name in names if (path := model.with_name(name)).is_file()), None)


def siblings_have_statistics(model: Path) -> bool:
    """Whether other checkpoints of the same run were saved with statistics."""
    match = CHECKPOINT.fullmatch(model.stem)
    return match is not None and any(
        p.name.startswith(f"{match['prefix']}_vecnormalize_") for p in model.parent.iterdir()
    )


def folder_statistics(model: Path) -> Path | None:
    """Statistics under a usual name beside the model, which may belong to another model there."""
    return next((path for name in _USUAL_NAMES if (path := model.with_name(name)).is_file()), None)


def companions(model: Path) -> list[Path]:
    """The other files that can decide how a model is evaluated."""
    found = [own_statistics(model), folder_statistics(model)]
    if settings := zoo_settings_folder(model.parent):
        found += [settings / name for name in ("config.yml", "args.yml", "vecnormalize.pkl")]
    return [path for path in found if path and path.is_file()]


def models_at(path: Path) -> list[Path]:
    """All the models that a path on the command line means."""
    is_folder = path.is_dir() and not (path.name and path.with_name(f"{path.name}.zip").is_file())
    return models_in(path) if is_folder else [model_file(path)]


def read_data(content: bytes | None, path: Path) -> dict[str, Any]:
    """The ``data`` member of a model's zip, its pickles still unread."""
    try:
        data = json.loads(content or b"null")
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: its data cannot be read ({error}).") from error
    if not isinstance(data, dict) or not {"policy_class", "observation_space", "action_space"} <= data.keys():
        raise InputError(f"{path} is a zip file, but not {MODEL}.")
    return data


def _timestep(path: Path) -> int:
    try:
        return int(read_data(read_members(path, MODEL, ("data",)).get("data"), path)["num_timesteps"])
    except (ValueError, KeyError, TypeError):  # the file is reported when its turn comes
        match = CHECKPOINT.fullmatch(path.stem)
        return int(match["steps"]) if match else 0
