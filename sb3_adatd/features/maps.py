"""What a linear critic asks of its features, and how any scikit-learn transformer comes to offer it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.kernel_approximation import Nystroem

from sb3_adatd.errors import InputError
from sb3_adatd.transitions import check_finite


class FeatureMap(ABC):
    """φ, fitted."""

    @abstractmethod
    def matrix(self, states: np.ndarray) -> Any:
        """A row of finite numbers for each state: a C-ordered array of floats, or a CSR matrix of doubles."""

    def dot(self, states: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """φ(s)·θ for each state. A map that has a shorter way to it takes that."""
        return self.matrix(states) @ coef


def as_feature_map(features: Any) -> FeatureMap:
    """:param features: a fitted transformer, or ``None`` for the states themselves"""
    return features if isinstance(features, FeatureMap) else _Transformer(features)


def parts_in(features: Any) -> list[Any]:
    """A transformer, and all that it is made of."""
    inner = features.get_params().values() if isinstance(features, BaseEstimator) else ()
    return [features, *(part for part in inner if isinstance(part, BaseEstimator))]


def precise_enough(features: Any, states: np.ndarray) -> np.ndarray:
    """``Nystroem`` inverts a kernel matrix that is often all but singular, which single precision does not survive."""
    return states.astype(float) if any(isinstance(part, Nystroem) for part in parts_in(features)) else states


class _Transformer(FeatureMap):
    def __init__(self, transformer: Any) -> None:
        self._transformer = transformer

    def matrix(self, states: np.ndarray) -> Any:
        phi: Any = states
        if self._transformer is not None:
            phi = self._transformer.transform(precise_enough(self._transformer, states))
        phi = sparse.csr_matrix(phi, dtype=float) if sparse.issparse(phi) else np.asarray(phi)
        check_finite("the features", phi.data if sparse.issparse(phi) else phi)
        if phi.ndim != 2 or phi.shape[0] != len(states):
            raise InputError(f"The features must have one row for each state, not the shape {phi.shape}.")
        if sparse.issparse(phi):
            return phi
        return np.ascontiguousarray(phi, dtype=np.float32 if phi.dtype == np.float32 else float)


class LastColumn(FeatureMap, BaseEstimator):
    """The last number of each state, standardised and not clipped, so that a line on it carries on past the data."""

    saved_attributes = ("mean_", "scale_")

    def fit(self, X: np.ndarray, y: Any = None) -> "LastColumn":
        column = X[:, -1].astype(float)
        self.mean_ = float(column.mean())
        self.scale_ = 1 / float(column.std()) if column.std() > 1e-6 * abs(self.mean_) else 0.0
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return self.matrix(X)

    def matrix(self, states: np.ndarray) -> np.ndarray:
        return (states[:, -1:].astype(float) - self.mean_) * self.scale_
