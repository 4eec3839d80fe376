"""Episode records and kept episodes, as JSON and arrays."""

from typing import Any

import numpy as np

from sb3_adatd.episodes import Episode, Trajectory, as_plain
from sb3_adatd.errors import InputError
from sb3_adatd.results.arrays import ArrayReader, ArrayWriter

# A zip member for each start state would be slow, so small arrays stand in the JSON itself.
_MOST_INLINE = 256


def pack(episodes: list[Episode], trajectories: dict[str, Trajectory], arrays: ArrayWriter) -> dict[str, Any]:
    return {
        "episodes": [_encode(vars(episode) | {"reset": _savable(episode.reset)}, arrays) for episode in episodes],
        "trajectories": {name: _encode(vars(trajectory), arrays) for name, trajectory in trajectories.items()},
    }


def unpack(stored: dict[str, Any], arrays: ArrayReader) -> tuple[list[Episode], dict[str, Trajectory]]:
    episodes = [Episode(**_decode(one, arrays)) for one in stored["episodes"]]
    trajectories = {name: Trajectory(**_decode(one, arrays)) for name, one in stored["trajectories"].items()}
    if not all(_is_sound(trajectory, len(episodes)) for trajectory in trajectories.values()):
        raise InputError("The arrays of one of its kept episodes do not fit together.")
    return episodes, trajectories


def _is_sound(trajectory: Trajectory, n_episodes: int) -> bool:
    n = len(trajectory.infos)
    values = [x for x in (trajectory.rewards, trajectory.values, trajectory.agent_values) if x is not None]
    are_numbers = all(x.shape == (n,) and x.dtype.kind == "f" and np.isfinite(x).all() for x in values)
    return n > 0 and are_numbers and trajectory.episode in range(n_episodes)


def _savable(reset: dict[str, Any] | None) -> dict[str, Any] | None:
    """Options that are no plain data would come back as text, and would no longer play the episode."""
    if reset is None:
        return None
    plain = as_plain(reset)
    return plain if _is_equal(plain, reset) else None


def _is_equal(plain: Any, original: Any) -> bool:
    if isinstance(plain, dict):
        return plain.keys() == original.keys() and all(_is_equal(plain[key], original[key]) for key in plain)
    if isinstance(plain, list | tuple):
        return all(map(_is_equal, plain, original))
    if isinstance(plain, str):
        return isinstance(original, str) and plain == original
    return True


def _encode(value: Any, arrays: ArrayWriter) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        if value.size > _MOST_INLINE:
            return {"array": arrays.add(value)}
        return {"small": [value.dtype.name, value.shape, value.ravel().tolist()]}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        items = [_encode(item, arrays) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    return value


def _decode(node: Any, arrays: ArrayReader) -> Any:
    if isinstance(node, list):
        return [_decode(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays.get(node["array"])
    if "small" in node:
        dtype, shape, numbers = node["small"]
        if np.dtype(dtype).kind not in "biuf":
            raise InputError(f"It names the type {dtype!r}, which is no number.")
        return np.array(numbers, dtype).reshape(shape)
    if "tuple" in node:
        return tuple(_decode(node["tuple"], arrays))
    return {key: _decode(item, arrays) for key, item in node["dict"].items()}
