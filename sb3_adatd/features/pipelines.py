"""The ready feature pipelines. All keep ‖φ‖ ≤ 1, as the paper assumes."""

from typing import Any

import numpy as np
from sklearn.kernel_approximation import Nystroem
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer, StandardScaler

from sb3_adatd.errors import InputError
from sb3_adatd.features.tiles import TileCoder
from sb3_adatd.features.trees import TreeLeaves

_N_CENTRES = 400


def check_name(name: str) -> None:
    if name not in ("tile", "rbf", "trees"):
        raise InputError(f"features must be 'tile', 'rbf', 'trees', a scikit-learn transformer or None, not {name!r}.")


def ready_features(name: str, states: np.ndarray, seed: int | None, returns: np.ndarray | None = None) -> Any:
    """The named pipeline, fitted to these states. Only trees need their returns."""
    if name == "trees":
        return TreeLeaves(leaf_size=5, random_state=seed).fit(states, returns)
    if name == "tile":
        return TileCoder(random_state=seed).fit(states)
    # The same number of centres lies further apart in more dimensions, so the kernel widens with them.
    n_varying = max(1, int((states.min(axis=0) < states.max(axis=0)).sum()))
    gamma = min(16 / n_varying**2, 8.0) if n_varying < 16 else 1 / n_varying
    scaler = StandardScaler().fit(states.astype(float))
    # A centre that is drawn twice adds nothing, and takes the place of a rarer state.
    distinct = scaler.transform(states[_first_of_each(states)].astype(float))
    kernel = Nystroem(gamma=gamma, n_components=min(_N_CENTRES, len(distinct)), random_state=seed).fit(distinct)
    return make_pipeline(scaler, kernel, Normalizer(copy=False).fit(kernel.transform(distinct[:1])))


def _first_of_each(states: np.ndarray) -> np.ndarray:
    return np.sort(np.unique(states, axis=0, return_index=True)[1])
