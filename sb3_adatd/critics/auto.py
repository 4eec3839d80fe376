"""The default critic: a line on the agent's own critic, smooth features on top of that, and trees on top of those."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sb3_adatd.critics.blends import Blend, FastCritic, best_shares, set_aside
from sb3_adatd.critics.linear import LinearCritic
from sb3_adatd.features.maps import LastColumn
from sb3_adatd.features.trees import TreeLeaves
from sb3_adatd.transitions import Transitions, completed_returns, constant_value, distinct_states, td_errors

# Smooth features spread a rare fall far and wide, and trees on top cannot undo that. So they build on only half.
_SMOOTH_UNDER_TREES = 0.5
_TREES_FOR_A_HALF, _TREES = 8, 20
_MORE_TRUST = 1.5
_UNTESTED_SHARE = 0.5


class AutoCritic(FastCritic):
    """
    Each stage learns the value of the TD errors that those before it leave, which is what their values lack.

    The shares of the smooth members, and of the trees against none, are found on episodes that are set aside.

    :ivar has_own_value: the last number of each state is the agent's own value of it
    """

    has_own_value = False
    share_of_whole = 5 / 6  # it has more trees than the halves' critics

    def fit(self, transitions: Transitions, y: None = None) -> "AutoCritic":
        raw, aside = set_aside(transitions)
        line = self._line(raw[~aside])
        super().fit(data := _left_by(line, raw, self.gamma))
        smooth, share = self.blend_, _UNTESTED_SHARE
        after_smooth = _left_by(smooth, data, self.gamma)
        for_trees = _between(data, after_smooth)
        trees = self._trees(for_trees[~aside], _TREES_FOR_A_HALF)
        if aside.any():
            held, with_trees = after_smooth[aside], _left_by(trees, for_trees[aside], self.gamma)
            # Small leaves learn noise where returns are mostly chance, so there they must earn their share.
            prior = float(np.clip(2 * _explained(raw[aside], held, self.gamma), 0, 1))
            errors = np.array([held.rewards, with_trees.rewards])
            share = best_shares(held, errors, self.gamma, np.array([1 - prior, prior]))[1]
        self.blend_, self.shares_ = _joined(line, smooth, trees, share), np.append(self.shares_, share)
        return self

    def fit_members(self, data: Transitions) -> Callable[[np.ndarray], Blend]:
        line = self._line(data)
        after_line = _left_by(line, data, self.gamma)
        smooth_with = super().fit_members(after_line)

        def with_shares(shares: np.ndarray) -> Blend:
            smooth = smooth_with(shares[:-1])
            trees = self._trees(_between(after_line, _left_by(smooth, after_line, self.gamma)), _TREES)
            # The share was found for a few trees on under half the data, which are noisier than these.
            return _joined(line, smooth, trees, min(_MORE_TRUST * shares[-1], 1.0))

        return with_shares

    def _line(self, data: Transitions) -> Any:
        if not self.has_own_value:
            return Blend([], [])
        return LinearCritic(LastColumn(), batch_size=32, n_passes=8, **self._shared()).fit(data)

    def _trees(self, data: Transitions, n_trees: int) -> LinearCritic:
        leaves = TreeLeaves(n_trees, random_state=self.random_state)
        return LinearCritic(leaves, batch_size=64, n_passes=6, **self._shared()).fit(data)


def _with_rewards(data: Transitions, rewards: np.ndarray) -> Transitions:
    return Transitions(data.obs, rewards, data.next_obs, data.terminated, data.truncated)


def _left_by(critic: Any, data: Transitions, gamma: float) -> Transitions:
    states, following = distinct_states(data)
    values = critic.predict(states)
    return _with_rewards(data, td_errors(data, values[: len(data)], values[following], gamma))


def _explained(raw: Transitions, left: Transitions, gamma: float) -> float:
    before, after = (completed_returns(one, gamma, constant_value(one, gamma)).var() for one in (raw, left))
    return float(1 - after / before) if before > 0 else 0.0


def _between(before: Transitions, after: Transitions) -> Transitions:
    return _with_rewards(before, before.rewards + _SMOOTH_UNDER_TREES * (after.rewards - before.rewards))


def _joined(line: Any, smooth: Blend, trees: LinearCritic, share: float) -> Blend:
    return Blend([line, smooth, trees], [1.0, float(1 - share * (1 - _SMOOTH_UNDER_TREES)), float(share)])
