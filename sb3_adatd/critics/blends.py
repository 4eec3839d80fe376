"""Critics made of other critics: a weighted sum, and the fast critic that finds its weights."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import nnls
from sklearn.base import BaseEstimator

from sb3_adatd.critics.base import Work
from sb3_adatd.critics.linear import LinearCritic
from sb3_adatd.features.distances import DistanceBasis
from sb3_adatd.rules import Rule
from sb3_adatd.transitions import (
    Transitions,
    constant_value,
    discounted_sums,
    distinct_states,
    episode_bounds,
    split_episodes,
    td_errors,
)

_VALIDATION_FOLDS = 6
_ROWS_PER_LANDMARK, _MAX_LANDMARKS, _FEW_LANDMARKS = 24, 448, 24
# Whitened features settle in fewer passes than others do, and the callback fits twenty such critics in a run.
_WORK = Work(50_000, 8, 24)


class Blend:
    """A constant plus a weighted sum of fitted critics."""

    saved_attributes = ("members", "weights", "constant")

    def __init__(self, members: Sequence[Any], weights: Sequence[float], constant: float = 0.0) -> None:
        self.members, self.weights, self.constant = list(members), list(weights), constant

    def predict(self, states: np.ndarray) -> np.ndarray:
        parts = (weight * member.predict(states) for weight, member in zip(self.weights, self.members, strict=True))
        return sum(parts, np.full(len(states), self.constant))


class FastCritic(BaseEstimator):
    """
    A fine, a coarse and a constant critic, and a table where the states are whole numbers. Their shares are
    those that best predict the returns of episodes that are set aside for it.

    :param is_table: whether to add the table; ``None`` goes by the states' type
    """

    share_of_whole = 2 / 3

    def __init__(
        self,
        *,
        rule: Rule | None = None,
        gamma: float = 0.99,
        lam: float = 0.97,
        random_state: int | None = 0,
        is_table: bool | None = None,
    ) -> None:
        self.rule = rule
        self.gamma = gamma
        self.lam = lam
        self.random_state = random_state
        self.is_table = is_table

    def _shared(self) -> dict[str, Any]:
        return {"rule": self.rule, "gamma": self.gamma, "lam": self.lam, "random_state": self.random_state}

    def check_settings(self) -> None:
        LinearCritic(**self._shared()).check_settings()

    def fit(self, transitions: Transitions, y: None = None) -> "FastCritic":
        data, aside = set_aside(transitions)
        train = data[~aside]
        members = [member.fit(train) for member in self._candidates(train)]
        level = constant_value(train, self.gamma)
        errors = np.empty((len(members) + 1, len(data)))
        errors[:, ~aside] = [*(member.td_errors_ for member in members), td_errors(train, level, level, self.gamma)]

        self.shares_ = np.append(np.full(len(members), 1 / len(members)), 0.0)
        if aside.any():
            held = data[aside]
            states, following = distinct_states(held)
            values = [member.predict(states) for member in members] + [np.full(len(states), level)]
            errors[:, aside] = [td_errors(held, v[: len(held)], v[following], self.gamma) for v in values]
            self.shares_ = best_shares(held, errors[:, aside], self.gamma, self.shares_)

        self.blend_ = _blend(members, self.shares_, level)
        self.td_errors_ = self.shares_ @ errors
        self.step_size_ = members[int(self.shares_[:-1].argmax())].step_size_
        return self

    def fit_members(self, data: Transitions) -> Callable[[np.ndarray], Blend]:
        """
        Fit with no episode set aside. That leaves none to find the shares on, so they must come from elsewhere.

        :return: a function that takes the shares, and gives the critic
        """
        members = [member.fit(data) for member in self._candidates(data)]
        return lambda shares: _blend(members, shares, constant_value(data, self.gamma))

    def predict(self, states: np.ndarray) -> np.ndarray:
        return self.blend_.predict(states)

    def _candidates(self, data: Transitions) -> list[LinearCritic]:
        fine = min(max(len(data) // _ROWS_PER_LANDMARK, 4 * _FEW_LANDMARKS), _MAX_LANDMARKS)
        settings = {"batch_size": 32, **self._shared()}
        bases = [DistanceBasis(n, random_state=self.random_state) for n in (fine, _FEW_LANDMARKS)]
        members = [LinearCritic(basis, n_passes=_WORK.n_passes(len(data)), **settings) for basis in bases]
        is_table = data.obs.dtype.kind in "biu" if self.is_table is None else self.is_table
        return [*members, LinearCritic("tile", **settings)] if is_table else members


def _blend(members: list[LinearCritic], shares: np.ndarray, level: float) -> Blend:
    used = np.flatnonzero(shares[:-1] > 0)
    return Blend([members[k] for k in used], shares[used].tolist(), float(shares[-1] * level))


def set_aside(transitions: Transitions) -> tuple[Transitions, np.ndarray]:
    """The data with its episodes closed, and the rows that choose the shares: none, if episodes are too few."""
    spare = len(episode_bounds(transitions)[0]) >= 4
    data, folds = split_episodes(transitions, _VALIDATION_FOLDS if spare else 1)
    return data, folds == 1


def best_shares(held: Transitions, errors: np.ndarray, gamma: float, prior: np.ndarray) -> np.ndarray:
    """
    The weights, none negative and summing to 1, under which critics with these TD errors best predict the returns.

    They lean to ``prior`` as far as so few independent returns leave the choice to chance.
    """
    ends = held.terminated | held.truncated
    residuals = np.array([discounted_sums(row, ends, float(gamma)) for row in errors])
    n_independent = max(ends.sum(), len(held) * (1 - gamma))
    size = np.sqrt(np.mean(residuals**2, axis=1)).min()
    if not size > 0:
        return np.eye(len(prior))[np.abs(residuals).sum(axis=1).argmin()]
    fit = np.linalg.qr(residuals.T / size / np.sqrt(residuals.shape[1]), mode="r")
    lean = (np.eye(len(prior)) - prior[:, None]) * np.sqrt(4 / n_independent)
    rows = np.vstack([fit, lean, np.ones(len(prior))])
    weights = nnls(rows, np.eye(len(rows))[-1])[0]
    return weights / weights.sum()
