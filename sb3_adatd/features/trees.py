"""Tile coding with learned tiles: the leaves of extremely randomised trees that were fitted to the returns."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from sb3_adatd._jit import compiled
from sb3_adatd.features.maps import FeatureMap

_MOST_TRIED = 12
# Rounded, the inputs are the same in any units, and so are the trees.
_LEVELS, _RETURN_LEVELS = 2**16, 2**10


class TreeLeaves(FeatureMap, TransformerMixin, BaseEstimator):
    """
    One active feature in each tree, scaled so that ‖φ‖ = 1.

    :param n_rows: the most rows that a tree sees. Neighbouring steps say much the same, so a sample loses little
    :ivar nodes_: a row for each node of each tree: its column, its two children, and its feature if it is a leaf
    """

    saved_attributes = (
        "n_trees",
        "leaf_size",
        "n_rows",
        "random_state",
        "n_features_in_",
        "feature_names_in_",
        "low_",
        "scale_",
        "roots_",
        "nodes_",
        "thresholds_",
    )

    def __init__(
        self, n_trees: int = 32, leaf_size: int = 3, n_rows: int = 12_000, random_state: int | None = 0
    ) -> None:
        self.n_trees = n_trees
        self.leaf_size = leaf_size
        self.n_rows = n_rows
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> "TreeLeaves":
        """:param y: the returns from these states"""
        from sklearn.tree import ExtraTreeRegressor  # which a callback that grows none should not wait for

        X, y = validate_data(self, X, y)
        self.low_ = X.min(axis=0).astype(float)
        span = X.max(axis=0) - self.low_
        self.scale_ = np.divide(_LEVELS, span, out=np.zeros_like(span), where=span > 1e-300)
        points = self._points(X)[:, varying := np.flatnonzero(self.scale_) if self.scale_.any() else np.zeros(1, int)]
        points = np.ascontiguousarray(points)
        targets = np.rint((y - y.mean()) / (y.std() or 1.0) * _RETURN_LEVELS)
        rng, trees = np.random.default_rng(self.random_state), []
        for _ in range(self.n_trees):
            rows = np.sort(rng.permutation(len(X))[: self.n_rows])
            tree = ExtraTreeRegressor(
                min_samples_leaf=self.leaf_size,
                max_features=min(len(varying), max(_MOST_TRIED, round(len(varying) ** 0.5))),
                random_state=int(rng.integers(2**31)),
            )
            trees.append(tree.fit(points[rows], targets[rows], check_input=False).tree_)

        self.roots_ = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        is_leaf = np.concatenate([tree.children_left < 0 for tree in trees])
        parts = [
            np.column_stack([varying[tree.feature.clip(0)], tree.children_left + root, tree.children_right + root])
            for tree, root in zip(trees, self.roots_, strict=True)
        ]
        self.nodes_ = np.column_stack([np.concatenate(parts), np.where(is_leaf, is_leaf.cumsum() - 1, -1)]).astype(
            np.int32
        )
        self.thresholds_ = np.concatenate([np.floor(tree.threshold) for tree in trees]).astype(np.float32)
        return self

    def transform(self, X: Any) -> sparse.csr_matrix:
        check_is_fitted(self)
        return self.matrix(validate_data(self, X, reset=False))

    def matrix(self, states: np.ndarray) -> sparse.csr_matrix:
        leaves, n_trees = self._leaves(states).T, len(self.roots_)
        return sparse.csr_matrix(
            (np.full(leaves.size, n_trees**-0.5), leaves.ravel(), np.arange(len(states) + 1) * n_trees),
            shape=(len(states), self.nodes_[-1, 3] + 1),
        )

    def dot(self, states: np.ndarray, coef: np.ndarray) -> np.ndarray:
        return coef[self._leaves(states)].sum(axis=0) * len(self.roots_) ** -0.5

    def _points(self, X: np.ndarray) -> np.ndarray:
        return np.rint(((X - self.low_) * self.scale_).clip(-1, _LEVELS + 1)).astype(np.float32, order="C")

    def _leaves(self, states: np.ndarray) -> np.ndarray:
        return _descend(self._points(states), self.roots_, self.nodes_, self.thresholds_)


@compiled
def _descend(points: np.ndarray, roots: np.ndarray, nodes: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """A saved result holds the trees as plain arrays, so scikit-learn's own ``apply`` is not there to be called."""
    leaves = np.empty((len(roots), len(points)), dtype=np.int32)
    for tree in range(len(roots)):
        for row in range(len(points)):
            at = roots[tree]
            while nodes[at, 3] < 0:
                at = nodes[at, 1] if points[row, nodes[at, 0]] <= thresholds[at] else nodes[at, 2]
            leaves[tree, row] = nodes[at, 3]
    return leaves
