"""The file of an ``Evaluation``: a zip of one JSON manifest and NumPy arrays, with no pickle."""

import io
import json
import math
import zipfile
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from sb3_adatd.archives import read_members
from sb3_adatd.errors import InputError
from sb3_adatd.reports.terminal import report
from sb3_adatd.scoring.ranking import MEASURES
from sb3_adatd.scoring.record import Record

FORMAT, VERSION = "sb3-adatd evaluation", 2
MANIFEST, _WHAT = "evaluation.json", "a file that Evaluation.save wrote"
_FIELDS = {"metrics": dict, "omitted": dict, "warnings": list, "settings": dict, "versions": dict}
_SETTINGS: dict[str, Any] = {
    **dict.fromkeys(("algo", "env", "env_details", "source", "critic"), str),
    **dict.fromkeys(("num_timesteps", "n_steps", "seed"), int),
    **{"name": str | None, "gamma": int | float, "deterministic": bool},
}
_OPTIONAL: dict[str, Any] = dict.fromkeys(("weights", "env_attributes", "way"), str | None)
#: Samples that are drawn against each other. Every result has the first of each.
_ALIKE = (("td_errors",), ("scored_values", "scored_returns"), ("trace_values", "trace_returns", "trace_scored"))


def pack(result: Record, critic: bool) -> bytes:
    arrays = {f"samples/{name}": array for name, array in result.samples.items()}
    manifest = {"format": FORMAT, "version": VERSION, **result.as_json(), "samples": list(result.samples)}
    manifest["critic"] = None
    if critic and result.critic is not None:
        from sb3_adatd.results.codec import encode

        manifest["critic"] = encode(result.critic, arrays)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(MANIFEST, json.dumps(manifest, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(path: Path, critic: bool) -> Record:
    """:param critic: whether to rebuild the critic too, which imports torch"""
    members = read_members(path, _WHAT)

    def array(name: str) -> np.ndarray:
        return np.lib.format.read_array(io.BytesIO(members[f"{name}.npy"]), allow_pickle=False)

    try:
        manifest = json.loads(members.get(MANIFEST, b"{}"))
        _check(manifest, path)
        samples = {name: array(f"samples/{name}") for name in manifest["samples"]}
        _check_samples(samples, manifest["metrics"])
        result = Record(**{name: manifest[name] for name in _FIELDS}, samples=samples)
        if result.settings.get("paired") and "episode_numbers" not in samples:
            raise InputError("It lacks the numbers of its episodes.")
        report(result)
        if critic and manifest["critic"] is not None:
            from sb3_adatd.results.codec import decode
            from sb3_adatd.results.soundness import check_whole

            same_sklearn = result.versions.get("scikit-learn") == metadata.version("scikit-learn")
            with np.errstate(all="ignore"):
                encoder, blend = result.critic = decode(manifest["critic"], array, same_sklearn)
                check_whole(encoder, blend)
    except InputError as error:
        raise error if str(path) in str(error) else InputError(f"{path} cannot be loaded. {error}") from None
    except Exception as error:
        raise InputError(f"{path} is damaged: {error!r}.") from error
    return result


def _check(manifest: Any, path: Path) -> None:
    if manifest.get("format") != FORMAT:
        raise InputError(f"{path} is a zip file, but not {_WHAT}.")
    if manifest["version"] > VERSION:
        raise InputError(
            f"{path} has format version {manifest['version']}, and this sb3-adatd reads up to {VERSION}. "
            "Upgrade to a newer sb3-adatd."
        )
    for name, kind in _FIELDS.items():
        if not isinstance(manifest[name], kind):
            raise TypeError(f"{name} is no {kind.__name__}")
    settings = dict.fromkeys(_OPTIONAL) | manifest["settings"]
    for name, kind in (_SETTINGS | _OPTIONAL).items():
        if not isinstance(settings[name], kind):
            raise InputError(f"Its setting {name!r} is of the wrong type.")
    for name in ("value", "mean_reward"):
        if name not in manifest["metrics"] and name not in manifest["omitted"]:
            raise InputError(f"It has neither {name!r} nor a reason for leaving that out.")
    if not all(isinstance(value, int | float) and math.isfinite(value) for value in manifest["metrics"].values()):
        raise InputError("One of its metrics is no finite number.")
    if not all(isinstance(text, str) for text in (*manifest["warnings"], *manifest["omitted"].values())):
        raise InputError("One of its warnings or reasons is no text.")


def _check_samples(samples: dict[str, np.ndarray], metrics: dict[str, float]) -> None:
    shapes: dict[str, tuple[int, ...]] = {name: (x.size,) for name, x in samples.items()}
    for first, *others in _ALIKE:
        shapes |= dict.fromkeys(others, shapes[first])
    shapes |= {name: (max(samples[name].size, 1),) for name in ("td_errors", "trace_values")}
    optional = {"trace_agent": shapes["trace_values"], "bias_interval": (2,), "map": (*shapes["td_errors"], 3)}
    shapes |= {name: shape for name, shape in optional.items() if name in samples}
    for key, name in MEASURES.items():
        if key in metrics:
            shapes[name] = (max(samples[name].size, 1),)
    for name in samples.keys() & {"episode_lengths", "episode_numbers", "episode_successes"}:
        shapes[name] = shapes["episode_rewards"] = (samples["episode_rewards"].size,)
    for name, shape in shapes.items():
        if samples[name].shape != shape or samples[name].dtype.kind != "f" or not np.isfinite(samples[name]).all():
            raise InputError(f"Its array {name!r} has the wrong shape, or holds what is no finite number.")
