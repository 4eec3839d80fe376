"""Fit a critic on each half of the episodes and apply it to the other, so that every episode is held out once."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from sb3_adatd.critics.blends import Blend, FastCritic
from sb3_adatd.errors import InputError
from sb3_adatd.transitions import Transitions, distinct_states, split_episodes

N_FOLDS = 2
_ENOUGH_FOR_HALVES = 200_000


@dataclass
class CrossFit:
    """
    :param data: the transitions, with every episode closed
    :param folds: the fold of each row
    :param values: V(s) of each row, by the critic that never saw its episode; ``next_values`` is its V(s')
    :param critics: for each fold, that critic
    """

    data: Transitions
    gamma: float
    folds: np.ndarray
    values: np.ndarray
    next_values: np.ndarray
    critics: list[Any]
    runtime_msbe: float

    @property
    def is_held_out(self) -> bool:
        """A lone step leaves nothing else to learn from. Its ``values`` are 0, and say nothing of the critics."""
        return len(self.data) >= N_FOLDS


def final_critic(critic: Any, fit: CrossFit, refit: bool) -> Blend:
    """
    The critic to keep: the mean of the halves' critics, and with ``refit`` of one more that saw all the data.

    A rare event, such as a fall, may lie in one half only. The other half's critic then knows nothing of it.
    """
    members = [getattr(one, "blend_", one) for one in fit.critics]
    halves = Blend(members, [1 / N_FOLDS] * N_FOLDS)
    if not refit or len(fit.data) > _ENOUGH_FOR_HALVES:
        return halves
    with _one_thread():
        if isinstance(critic, FastCritic):
            whole = critic.with_shares(fit.data, np.mean([one.shares_ for one in fit.critics], axis=0))
        else:
            whole = copy.deepcopy(critic).fit(fit.data)
    share = critic.share_of_whole if isinstance(critic, FastCritic) else 2 / 3
    return Blend([whole, halves], [share, 1 - share])


def _one_thread() -> Any:
    """More threads gain little on matrices this small, and would make the last digits depend on the machine."""
    return threadpool_limits(1, user_api="blas")


def cross_fit(critic: Any, transitions: Transitions, groups: np.ndarray | None = None) -> CrossFit:
    """:param groups: a label for each episode, which those share that must not be parted"""
    if critic.gamma == 1 and not transitions.terminated.any():
        raise InputError(
            "With gamma=1 the value is not finite, since no episode terminated. Pass finite_horizon=True if the time "
            "limit is the end of the task, or else a gamma below 1."
        )
    data, folds = split_episodes(transitions, N_FOLDS, groups)
    values, next_values = np.zeros((2, len(data)))
    critics, squares = [], 0.0
    with _one_thread():
        if len(data) < N_FOLDS:
            only = copy.deepcopy(critic).fit(data)
            return CrossFit(data, critic.gamma, folds, values, next_values, [only] * N_FOLDS, only.td_errors_[0] ** 2)
        for fold in range(N_FOLDS):
            held = folds == fold
            critics.append(fitted := copy.deepcopy(critic).fit(data[~held]))
            squares += float(fitted.td_errors_ @ fitted.td_errors_)
            states, following = distinct_states(data[held])
            predicted = fitted.predict(states)
            values[held], next_values[held] = predicted[: len(following)], predicted[following]
    return CrossFit(data, critic.gamma, folds, values, next_values, critics, squares / (len(data) * (N_FOLDS - 1)))
