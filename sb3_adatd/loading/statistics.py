"""Read the ``VecNormalize`` statistics that belong to a saved model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sb3_adatd.agents.view import Normalize, as_batch
from sb3_adatd.archives import MAX_UNPACKED_BYTES
from sb3_adatd.errors import InputError, MissingFileError
from sb3_adatd.loading.unpickling import unpickle


def read_statistics(path: Path, trust: bool) -> Normalize:
    """Read a file that ``VecNormalize.save`` wrote."""
    if not path.is_file():
        raise MissingFileError(f"No such normalisation file: {path}.")
    if not 0 < path.stat().st_size <= MAX_UNPACKED_BYTES:
        raise InputError(f"{path} is empty or far too large. It should hold VecNormalize's statistics.")
    saved = unpickle(path.read_bytes(), str(path), trust)
    try:
        normalize = Normalize.of(saved)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{path} does not hold VecNormalize's statistics.") from error
    normalize.std = as_batch(normalize.std)
    numbers: list[Any] = [*normalize.mean.values(), *normalize.std.values(), normalize.reward_scale]
    if not all(np.isfinite(x).all() for x in numbers):
        raise InputError(f"The statistics in {path} hold NaN or infinite values.")
    return normalize


def last_step_agreement(normalize: Normalize, attributes: Mapping[str, Any]) -> tuple[bool, bool]:
    """
    An off-policy model keeps its last observation both raw and as the policy saw it.

    :return: whether these statistics turn the one into the other exactly, and whether at least nearly
    """
    if attributes["_last_obs"] is None or attributes["_last_original_obs"] is None:
        return False, False
    seen, raw = as_batch(attributes["_last_obs"]), as_batch(attributes["_last_original_obs"])
    try:
        # Where frames are stacked after normalising, the newest is at the end.
        newest = {key: seen[key][..., -x.shape[-1] :].astype(float) for key, x in raw.items()}
        after = sum(np.abs(normalize.apply(key, x) - newest[key]).sum() for key, x in raw.items())
        before = sum(np.abs(x - newest[key]).sum() for key, x in raw.items())
    except (ValueError, KeyError):
        return False, False
    return bool(after < 1e-4), bool(after < 1e-4 or after < before / 2)
