"""At which steps of one call of ``learn`` the callback evaluates: by ``eval_freq``, a parent, or a schedule."""

import math
from typing import NamedTuple

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from sb3_adatd.callback.schedule import Schedule

#: A parent may call at any time, so a child's proofs are treated as needed within so many calls.
_CALLS_UNTIL_A_PARENT_MAY_CALL = 64


class Outlook(NamedTuple):
    """
    How far off the next evaluation is, counted in calls of the callback.

    :param until_due: until the next evaluation
    :param until_needed: until the next one that cannot be put off
    """

    until_due: int
    until_needed: int


class Timetable:
    """
    Says when an evaluation is due. Its methods take ``eval_freq``, since a script may change that during training.

    :param is_fixed: evaluations happen at fixed timesteps, whatever the clock says
    :param has_parent: the evaluator is another callback's child, and evaluates whenever that calls it
    :ivar start: the timestep at which this call of ``learn`` began, and ``end`` that of its last step
    """

    def __init__(self, model: BaseAlgorithm, schedule: Schedule, *, is_fixed: bool, has_parent: bool) -> None:
        self.schedule = schedule
        self.is_fixed = is_fixed
        self.start = model.num_timesteps
        # An on-policy algorithm finishes its rollout, even past the total that it was given.
        rollout = model.n_steps * model.n_envs if isinstance(model, OnPolicyAlgorithm) else 1
        self.end = self.start + math.ceil((model._total_timesteps - self.start) / rollout) * rollout
        self._model = model
        self._has_parent = has_parent

    def is_due(self, n_calls: int, eval_freq: int | None, would_wait: bool) -> bool:
        """:param would_wait: the evaluation process is at work, so an evaluation is put off if it may be"""
        if eval_freq is not None:
            return eval_freq > 0 and n_calls % int(eval_freq) == 0
        if self._has_parent:
            return True
        if would_wait and not self.is_fixed:
            return False
        return self.schedule.is_due(self._model.num_timesteps)

    def is_last_step(self) -> bool:
        """Whether the final evaluation follows at once, and would log a second point at this timestep."""
        return self._model.num_timesteps >= self.end and not self._has_parent

    def outlook(self, n_calls: int, eval_freq: int | None) -> Outlook:
        """
        How far off the next evaluation is.

        It is asked after a step and before ``on_step`` has counted it, so 0 means that an evaluation follows at once.
        """
        timesteps, n_envs = self._model.num_timesteps, self._model.n_envs
        until_end = (self.end - timesteps) // n_envs
        if self._has_parent:  # each proof then follows the last evaluation
            return Outlook(until_due=2, until_needed=min(until_end, _CALLS_UNTIL_A_PARENT_MAY_CALL))
        if eval_freq is not None and eval_freq > 0:
            until_due = min(-(n_calls + 1) % int(eval_freq), until_end)
        else:
            until_due = math.ceil(min((self.schedule.next_point - timesteps) / n_envs, until_end))
        return Outlook(until_due, until_needed=until_due if self.is_fixed else until_end)


def mean_training_length(model: BaseAlgorithm) -> float:
    """The mean length of training's latest episodes, or 0 if none is known."""
    try:
        return float(np.mean([episode["l"] for episode in list(model.ep_info_buffer or ())[-10:]] or [0]))
    except (KeyError, TypeError, ValueError):  # an environment's own info["episode"] may be anything
        return 0.0
