"""Tile coding (Sutton and Barto, *Reinforcement Learning: An Introduction*, section 9.5.4)."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from sb3_adatd._jit import compiled
from sb3_adatd.errors import InputError, check_count

_TILES_BY_DIMENSIONS = (32, 32, 16, 10, 7, 5, 4)


class TileCoder(TransformerMixin, BaseEstimator):
    """
    One active feature in each of several offset grids, scaled so that ‖φ‖ = 1.

    The grids span the data that ``fit`` sees, and anything beyond falls into their outer tiles. A column
    with two values, such as a flag or a one-hot category, splits every grid in two.

    :param n_tilings: how many grids
    :param n_tiles: tiles along each dimension, or ``None`` for fewer the more dimensions there are
    :param max_features: the most output columns; grids that would need more are hashed
    :param max_dimensions: the most columns of more than two values in one grid; where there are more,
        each grid takes a random choice of them
    :param random_state: the seed of that choice
    """

    saved_attributes = (
        "n_tilings",
        "n_tiles",
        "max_features",
        "max_dimensions",
        "random_state",
        "n_features_in_",
        "feature_names_in_",
        "low_",
        "span_",
        "columns_",
        "n_tiles_",
        "offsets_",
        "cells_per_tiling_",
        "hashed_",
    )

    def __init__(
        self,
        n_tilings: int = 16,
        n_tiles: int | None = None,
        *,
        max_features: int = 2**17,
        max_dimensions: int = 6,
        random_state: int | None = 0,
    ) -> None:
        self.n_tilings = n_tilings
        self.n_tiles = n_tiles
        self.max_features = max_features
        self.max_dimensions = max_dimensions
        self.random_state = random_state

    def check_settings(self) -> None:
        for name in ("n_tilings", "max_dimensions", "max_features"):
            check_count(name, getattr(self, name))
        if self.n_tiles is not None:
            check_count("n_tiles", self.n_tiles)
        if self.max_features < self.n_tilings:
            raise InputError(f"max_features must be at least n_tilings, which is {self.n_tilings}.")

    def fit(self, X: Any, y: Any = None) -> "TileCoder":
        """Lay the grids over the range of the observations ``X``."""
        self.check_settings()
        X = validate_data(self, X)
        low, high = X.min(axis=0), X.max(axis=0)
        two_valued = ((low == X) | (high == X)).all(axis=0)
        self.low_, high = low.astype(float), high.astype(float)
        self.span_ = np.where(high > self.low_, high - self.low_, 1.0)
        flags, graded = np.flatnonzero(two_valued & (high > self.low_)), np.flatnonzero(~two_valued)

        rng = check_random_state(self.random_state)
        n_graded = min(len(graded), self.max_dimensions)
        chosen = [np.sort(rng.permutation(graded)[:n_graded]) for _ in range(self.n_tilings)]
        self.columns_ = np.array([np.concatenate([columns, flags]) for columns in chosen], dtype=np.int64)
        n_tiles = self.n_tiles or _TILES_BY_DIMENSIONS[min(n_graded, len(_TILES_BY_DIMENSIONS) - 1)]
        self.n_tiles_ = np.array([n_tiles] * n_graded + [1] * len(flags), dtype=np.int64)
        # Shifts by odd multiples keep the grids from lining up along the diagonal.
        shifts = np.outer(np.arange(self.n_tilings), 2 * np.arange(n_graded) + 1) % self.n_tilings
        self.offsets_ = np.full(self.columns_.shape, 0.5)
        self.offsets_[:, :n_graded] = (shifts + 0.5) / self.n_tilings

        cells = (int(n_tiles) + 1) ** n_graded * 2 ** len(flags)
        self.cells_per_tiling_ = int(min(cells, self.max_features // self.n_tilings))
        self.hashed_ = bool(cells > self.cells_per_tiling_)
        return self

    def transform(self, X: Any) -> sparse.csr_matrix:
        """The features of the observations ``X``, a sparse row for each."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False)
        used, columns = np.unique(self.columns_, return_inverse=True)
        with np.errstate(over="ignore"):  # what is infinitely far outside a tiny span is clipped like the rest
            unit = np.ascontiguousarray(((X[:, used] - self.low_[used]) / self.span_[used]).clip(0, 1), dtype=float)
        arrays = (np.array(x) for x in (columns.reshape(self.columns_.shape), self.n_tiles_, self.offsets_))
        active = _active_tiles(unit, *arrays, self.cells_per_tiling_, self.hashed_)
        n, n_tilings = active.shape
        return sparse.csr_matrix(
            (np.full(active.size, n_tilings**-0.5), active.ravel(), np.arange(n + 1) * n_tilings),
            shape=(n, n_tilings * self.cells_per_tiling_),
        )


@compiled
def _active_tiles(
    unit: np.ndarray, columns: np.ndarray, n_tiles: np.ndarray, offsets: np.ndarray, cells: int, hashed: bool
) -> np.ndarray:
    """Each grid has its own block of columns, so that no two active features of a row collide."""
    active = np.empty((len(unit), len(columns)), dtype=np.int64)
    for row in range(len(unit)):
        for tiling in range(len(columns)):
            code = np.uint64(tiling if hashed else 0)
            for j in range(columns.shape[1]):
                cell = np.uint64(unit[row, columns[tiling, j]] * n_tiles[j] + offsets[tiling, j])
                if hashed:
                    code = (code + cell + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
                    code ^= code >> np.uint64(29)
                else:
                    code = code * np.uint64(n_tiles[j] + 1) + cell
            active[row, tiling] = tiling * cells + np.int64(code % np.uint64(cells) if hashed else code)
    return active
