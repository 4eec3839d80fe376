"""How the run has done so far: its last and best scores, and what only the whole curve can show."""

import dataclasses
import math

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_adatd.criteria import Criterion
from sb3_adatd.diagnosis.progress import RewardPoint, reward_collapsed
from sb3_adatd.findings import Finding
from sb3_adatd.reports.evaluation import Evaluation
from sb3_adatd.tasks import Task

_DETERMINISTIC_IS_WORSE = "deterministic-is-worse"


class Standing:
    """
    :ivar best_score: by the criterion; ``None`` before the first
    :ivar has_waited_in_vain: an evaluation has found no mean reward, so the next will not wait for long episodes
    :ivar users_bar: a score that the user has set as the one to beat
    """

    def __init__(self, criterion: Criterion) -> None:
        self.criterion = criterion
        self.best_mean_reward = -math.inf
        self.best_score: float | None = None
        self.users_bar: float | None = None
        self.has_waited_in_vain = False
        self._points: list[RewardPoint] = []
        self._curve_of: tuple[int, int, str] | None = None

    def begin(self, model: BaseAlgorithm, task: Task | None) -> None:
        """Another model or another task has a curve of its own."""
        curve_of = id(model), id(model.get_env()), str(task)
        if curve_of != self._curve_of:
            self._points = []
        self._curve_of = curve_of

    def is_new_best(self, result: Evaluation) -> bool:
        score = result.metrics.get(self.criterion.key)
        return score is not None and (self.best_score is None or self.criterion.is_better(score, self.best_score))

    def add(self, result: Evaluation) -> None:
        if self.is_new_best(result):
            self.best_score = result.metrics[self.criterion.key]
        self.has_waited_in_vain = "mean_reward" not in result.metrics
        if "mean_reward" in result.metrics:
            self.best_mean_reward = max(self.best_mean_reward, result.metrics["mean_reward"])
            self._points.append(_point(result))

    def set_best_mean_reward(self, value: float) -> bool:
        """Return whether that lowers it. A new stage then begins, in which earlier scores do not count."""
        is_lowered = value < self.best_mean_reward or value == -math.inf
        self.best_mean_reward = value
        if is_lowered:
            self.best_score = self.users_bar = None
            self._points = []
        if self.criterion == Criterion("mean_reward") and value > -math.inf:
            self.best_score = self.users_bar = value
        return is_lowered

    def collapse(self, result: Evaluation, diagnose: bool) -> list[Finding]:
        if not diagnose or "mean_reward" not in result.metrics:
            return []
        finding = reward_collapsed(self._points, _point(result))
        # The curve may point to a short discount that the last evaluation has already named.
        if finding is None or finding.code in [known.code for known in result.findings]:
            return []
        return [finding]


def about_best_model(result: Evaluation) -> list[Finding]:
    """People deploy a best model with ``deterministic=True``."""
    opening = f"This concerns best_model.zip, from timestep {result.run.num_timesteps:,}."
    return [
        dataclasses.replace(finding, message=f"{opening} {finding.message}")
        for finding in result.findings
        if finding.code == _DETERMINISTIC_IS_WORSE
    ]


def _point(result: Evaluation) -> RewardPoint:
    rewards = np.array([episode.reward for episode in result.episodes])
    value = result.metrics.get("value") if "agent_value" in result.metrics else None  # then it has the agent's γ
    return RewardPoint(result.run.num_timesteps, rewards, value)
