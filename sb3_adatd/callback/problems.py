"""What the evaluations of one run say together, and which problems the user has to hear of."""

import dataclasses

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_adatd.agents.training import Progress, RewardPoint
from sb3_adatd.diagnosis.progress import reward_collapsed
from sb3_adatd.experience import Baselines
from sb3_adatd.findings import Finding
from sb3_adatd.reports.evaluation import Evaluation
from sb3_adatd.results.result import with_findings
from sb3_adatd.tasks import Task

_DETERMINISTIC_IS_WORSE = "deterministic-is-worse"


class ProblemTracker:
    """:ivar of_best_model: the problems of the model that is now in the best model's file"""

    def __init__(self) -> None:
        self.of_best_model: list[Finding] = []
        self._points: list[RewardPoint] = []
        self._baselines: Baselines | None = None
        self._curve_of: tuple[object, ...] = ()

    def begin(self, model: BaseAlgorithm, task: Task | None, reads_training: bool) -> None:
        """Another model, task or source of episodes has a curve of its own."""
        curve_of = id(model), id(model.get_env()), str(task), reads_training
        if curve_of != self._curve_of:
            self.begin_stage()
        self._curve_of = curve_of

    def begin_stage(self) -> None:
        self._points = []
        self._baselines = None

    def progress(self) -> Progress:
        return Progress(baselines=self._baselines)

    def reviewed(self, result: Evaluation, diagnose: bool) -> Evaluation:
        """The result with what only the whole curve can show. Any thread may call this."""
        self._baselines = result.baselines
        if "mean_reward" not in result.metrics:
            return result
        finding = reward_collapsed(self._points, _point(result)) if diagnose else None
        self._points.append(_point(result))
        # The curve may point to a short discount that the evaluation has already named.
        if finding is None or finding.code in [known.code for known in result.findings]:
            return result
        return with_findings(result, [finding])

    def note_best_model(self, result: Evaluation) -> None:
        """People deploy a best model with ``deterministic=True``."""
        opening = f"This concerns best_model.zip, from timestep {result.run.num_timesteps:,}."
        self.of_best_model = [
            dataclasses.replace(finding, message=f"{opening} {finding.message}")
            for finding in result.findings
            if finding.code == _DETERMINISTIC_IS_WORSE
        ]


def _point(result: Evaluation) -> RewardPoint:
    rewards = np.array([episode.reward for episode in result.episodes])
    value = result.metrics.get("value") if "agent_value" in result.metrics else None  # then it has the agent's γ
    return RewardPoint(result.run.num_timesteps, rewards, value)
