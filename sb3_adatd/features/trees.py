"""Tile coding with learned tiles: the leaves of extremely randomized trees that were fitted to the returns."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.tree import ExtraTreeRegressor
from sklearn.utils.validation import check_is_fitted, validate_data

from sb3_adatd._jit import compiled
from sb3_adatd.features.maps import FeatureMap

#: Each split tries this many columns, or the square root of their number if that is larger.
_MIN_COLUMNS_TRIED = 12
#: Inputs and returns are rounded to this many levels, so that the trees do not depend on their units.
_LEVELS, _RETURN_LEVELS = 2**16, 2**10


class TreeLeaves(FeatureMap, TransformerMixin, BaseEstimator):
    """
    One active feature in each tree, scaled so that ‖φ‖ = 1.

    scikit-learn grows the trees. They are kept as plain arrays, which a result file can store and validate.

    :param n_trees: the number of trees
    :param leaf_size: the minimum number of rows in a leaf
    :param n_rows: the maximum number of rows for one tree. Consecutive steps are similar, so a sample loses little
    :param random_state: the seed of the samples and the splits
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
        """Grow trees that predict the returns ``y`` from the states ``X``."""
        X, y = validate_data(self, X, y)
        self.low_ = X.min(axis=0).astype(float)
        span = X.max(axis=0) - self.low_
        self.scale_ = np.divide(_LEVELS, span, out=np.zeros_like(span), where=span > 1e-300)
        varying = np.flatnonzero(self.scale_) if self.scale_.any() else np.zeros(1, int)
        points = self._points(X)[:, varying]
        targets = np.rint((y - y.mean()) / (y.std() or 1.0) * _RETURN_LEVELS).astype(float)
        n_tried = min(len(varying), max(_MIN_COLUMNS_TRIED, round(len(varying) ** 0.5)))
        rng = np.random.default_rng(self.random_state)
        # One shared generator, since creating one for each tree takes as long as growing a small tree.
        tree_rng = np.random.RandomState(rng.integers(2**31))
        trees = []
        with config_context(skip_parameter_validation=True):
            for _ in range(self.n_trees):
                rows = np.sort(rng.permutation(len(X))[: self.n_rows])
                tree = ExtraTreeRegressor(min_samples_leaf=self.leaf_size, max_features=n_tried, random_state=tree_rng)
                trees.append(tree.fit(np.asfortranarray(points[rows]), targets[rows], check_input=False).tree_)

        sizes = [tree.node_count for tree in trees]
        self.roots_ = np.cumsum([0, *sizes[:-1]])
        columns, thresholds, left, right = (
            np.concatenate([getattr(tree, name) for tree in trees])
            for name in ("feature", "threshold", "children_left", "children_right")
        )
        is_leaf, roots = left < 0, np.repeat(self.roots_, sizes)
        features = np.where(is_leaf, is_leaf.cumsum() - 1, -1)
        self.nodes_ = np.column_stack([varying[columns.clip(0)], left + roots, right + roots, features]).astype(
            np.int32
        )
        self.thresholds_ = np.floor(thresholds).astype(np.float32)
        return self

    def transform(self, X: Any) -> sparse.csr_matrix:
        """Return the features of the states ``X``, one sparse row for each."""
        check_is_fitted(self)
        return self.matrix(validate_data(self, X, reset=False))

    def matrix(self, states: np.ndarray) -> sparse.csr_matrix:
        """Return the features of states that are already validated."""
        leaves, n_trees = self._leaves(states).T, len(self.roots_)
        return sparse.csr_matrix(
            (np.full(leaves.size, n_trees**-0.5), leaves.ravel(), np.arange(len(states) + 1) * n_trees),
            shape=(len(states), self.nodes_[-1, 3] + 1),
        )

    def dot(self, states: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Return φ(s)·θ without building the sparse matrix."""
        return coef[self._leaves(states)].sum(axis=0) * len(self.roots_) ** -0.5

    def _points(self, X: np.ndarray) -> np.ndarray:
        return np.rint(((X - self.low_) * self.scale_).clip(-1, _LEVELS + 1)).astype(np.float32, order="C")

    def _leaves(self, states: np.ndarray) -> np.ndarray:
        return _descend(self._points(states), self.roots_, self.nodes_, self.thresholds_)


@compiled
def _descend(points: np.ndarray, roots: np.ndarray, nodes: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """
    Return the leaf of each point in each tree.

    All points descend one level at a time, so that the processor can overlap their memory accesses.
    """
    leaves = np.empty((len(roots), len(points)), dtype=np.int32)
    for tree in range(len(roots)):
        # The first n_descending entries are the points that have not reached a leaf, and their nodes.
        rows = np.arange(len(points))
        at = np.full(len(points), roots[tree])
        n_descending = len(points)
        while n_descending:
            n_kept = 0
            for k in range(n_descending):
                row, node = rows[k], at[k]
                is_left = points[row, nodes[node, 0]] <= thresholds[node]
                leaves[tree, row] = nodes[node, 3]
                rows[n_kept], at[n_kept] = row, nodes[node, 2 - is_left]
                n_kept += nodes[node, 3] < 0
            n_descending = n_kept
    return leaves
