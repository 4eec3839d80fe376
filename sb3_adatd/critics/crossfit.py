"""Cross-fitting: fit a critic on each half of the episodes and predict the other half, so every step is held out."""

import copy
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sb3_adatd._threads import one_thread
from sb3_adatd.critics.base import Critic
from sb3_adatd.critics.blends import Blend, FastCritic
from sb3_adatd.errors import InputError
from sb3_adatd.transitions import Transitions, distinct_states, split_episodes, td_errors

N_FOLDS = 2
#: With more steps than this, a third critic on all the data gains too little to be worth its time.
_MAX_REFIT_STEPS = 200_000


class StagedPredictions(NamedTuple):
    """
    Held-out predictions at several stages of the fit.

    :param updates: the mean number of updates that the folds' critics had made at each stage
    :param values: V(s), with the shape (stages, steps)
    :param rmsbe: the root mean squared TD error at each stage
    """

    updates: np.ndarray
    values: np.ndarray
    rmsbe: np.ndarray


@dataclass
class CrossFit:
    """
    The outcome of ``cross_fit``.

    :param data: the transitions, with every episode closed
    :param folds: the fold of each step
    :param values: V(s) of each step, by the critic that did not learn from its episode
    :param next_values: V(s') of each step, by the same critic
    :param critics: for each fold, the critic that did not learn from it
    :param runtime_msbe: the mean squared TD error of the steps at their first update
    :param final_critic: the mean of ``critics``, and of a critic fitted on all the data if there is one. A rare event,
        such as a fall, may lie in one fold only
    :param stages: ``None`` for a critic that consists of several fits
    """

    data: Transitions
    gamma: float
    folds: np.ndarray
    values: np.ndarray
    next_values: np.ndarray
    critics: list[Any]
    runtime_msbe: float
    final_critic: Blend
    stages: StagedPredictions | None = None

    @property
    def is_held_out(self) -> bool:
        """False for a single step, which cannot be held out. ``values`` is then 0."""
        return len(self.data) >= N_FOLDS


def cross_fit(critic: Any, transitions: Transitions, groups: np.ndarray | None = None, refit: bool = False) -> CrossFit:
    """
    Fit copies of an unfitted critic, and predict every step with a copy that did not learn from its episode.

    :param groups: a label for each episode. Episodes with the same label go into the same fold
    :param refit: also fit a critic on all the data, for ``final_critic``
    """
    if critic.gamma == 1 and not transitions.terminated.any():
        raise InputError(
            "With `gamma=1` the value is not finite, because no episode terminated. Use a gamma below 1, or pass "
            "`finite_horizon=True` if the time limit is the true end of an episode."
        )
    data, folds = split_episodes(transitions, N_FOLDS, groups)
    refit = refit and len(data) <= _MAX_REFIT_STEPS
    # More BLAS threads gain little on matrices this small, and would make the last digits depend on the machine.
    with one_thread("blas"), ThreadPoolExecutor(1, "sb3-adatd fit") as executor:
        # These critics release the GIL and use no global generator, so they can be fitted in a second thread.
        members = executor.submit(critic.fit_members, data) if refit and isinstance(critic, FastCritic) else None
        fit = _fit_folds(critic, data, folds)
        if members is not None:
            refitted = members.result()(np.mean([fitted.shares_ for fitted in fit.critics], axis=0))
            fit.final_critic = Blend([refitted, fit.final_critic], [critic.refit_weight, 1 - critic.refit_weight])
        elif refit:
            refitted = copy.deepcopy(critic).fit(data)
            fit.final_critic = Blend([refitted, fit.final_critic], [refitted.refit_weight, 1 - refitted.refit_weight])
    fit.final_critic.discard_stages()
    return fit


def _fit_folds(critic: Any, data: Transitions, folds: np.ndarray) -> CrossFit:
    if len(data) < N_FOLDS:
        critics = [copy.deepcopy(critic).fit(data)] * N_FOLDS
        zeros, runtime_msbe = np.zeros(1), critics[0].td_errors_[0] ** 2
        return CrossFit(data, critic.gamma, folds, zeros, zeros, critics, runtime_msbe, _mean_of(critics))

    critics = [copy.deepcopy(critic).fit(data[folds != fold]) for fold in range(N_FOLDS)]
    runtime_msbe = sum(float(fitted.td_errors_ @ fitted.td_errors_) for fitted in critics) / (len(data) * (N_FOLDS - 1))
    has_stages = isinstance(critic, Critic)
    n_stages = len(critics[0].stages_) if has_stages else 1
    values, next_values, squared_errors = np.empty((n_stages, len(data))), np.empty(len(data)), np.zeros(n_stages)
    for fold, fitted in enumerate(critics):
        rows = folds == fold
        states, following = distinct_states(held_out := data[rows])
        predictions = fitted.staged_predict(states) if has_stages else fitted.predict(states)[None]
        values[:, rows], next_values[rows] = predictions[:, : len(held_out)], predictions[-1, following]
        for stage, v in enumerate(predictions):
            squared_errors[stage] += np.sum(td_errors(held_out, v[: len(held_out)], v[following], critic.gamma) ** 2)

    fit = CrossFit(data, critic.gamma, folds, values[-1], next_values, critics, runtime_msbe, _mean_of(critics))
    if has_stages:
        updates = np.mean([[stage.updates for stage in fitted.stages_] for fitted in critics], axis=0)
        fit.stages = StagedPredictions(updates.astype(np.int64), values, np.sqrt(squared_errors / len(data)))
    return fit


def _mean_of(critics: list[Any]) -> Blend:
    return Blend([getattr(fitted, "blend_", fitted) for fitted in critics], [1 / len(critics)] * len(critics))
