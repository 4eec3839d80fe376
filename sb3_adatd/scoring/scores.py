"""
What a step of scoring returns.

:var mean_reward: the mean reward of an episode, undiscounted, as ``evaluate_policy`` gives it
:var mean_reward_low: the lower end of its 95% interval
:var mean_reward_high: the upper end
:var mean_reward_at_least: a 95% lower bound on it that allows for failures not yet seen. It assumes that no episode
    can score below 0, or below the worst one seen if that is lower
:var mean_ep_length: the mean length of an episode
:var success_rate: the share of episodes whose last ``info`` has a true ``is_success``
:var success_rate_low: the lower end of its exact 95% interval
:var success_rate_high: the upper end
:var info/<key>: for each of ``info_keywords``, its mean over the episodes' last ``info``
:var info/<key>_low: the lower end of its 95% interval
:var info/<key>_high: the upper end
:var episode/<key>: for each of ``episode_metrics``, its mean over the episodes
:var episode/<key>_low: the lower end of its 95% interval
:var episode/<key>_high: the upper end
:var value: the expected discounted return from the start states
:var value_low: the lower end of its 95% interval
:var value_high: the upper end
:var agent_value: what the agent's own critic expects from the start states; the counterpart of ``value``
:var agent_bias: the mean of the agent's own values minus the returns that followed. Above 0, it overestimates
:var agent_rmse: the root mean square of that difference
:var return_rmse: the same for the fitted critic, on episodes that it did not learn from
:var explained_variance: the share of those returns' variance that the fitted critic explains
:var rmsbe: the root mean squared TD error of the fitted critic, on those episodes
:var agent_rmsbe: the root mean squared TD error of the agent's own critic, on the same steps
:var runtime_msbe: the mean squared TD error of each transition when it was first met, before learning from it
:var tail_weight: the mean share of a scored return that is a guess at what would follow a time limit
:var step_size: AdaTD's last step size, η/√(v+δ)
:var n_steps: the environment steps that were taken
:var n_episodes: the episodes that finished
:var seconds: the time that the evaluation took
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from sb3_adatd.findings import Finding
from sb3_adatd.scoring.samples import Measure


@dataclass
class Scores:
    """:param omitted: why each missing metric could not be measured"""

    metrics: dict[str, float] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    measures: dict[str, Measure] = field(default_factory=dict)
    figures: dict[str, np.ndarray] = field(default_factory=dict)

    def put(self, key: str, value: float | np.floating) -> None:
        if math.isfinite(value):
            self.metrics[key] = float(value)
        else:
            self.omitted[key] = "it came out NaN or infinite"

    def put_interval(self, key: str, interval: tuple[float, float]) -> None:
        for end, value in zip(ends_of(key), interval, strict=True):
            self.put(end, value)

    def omit(self, keys: Iterable[str], reason: str) -> None:
        self.omitted.update(dict.fromkeys(keys, reason))

    def __or__(self, other: "Scores") -> "Scores":
        return Scores(
            metrics=self.metrics | other.metrics,
            omitted=self.omitted | other.omitted,
            findings=self.findings + other.findings,
            measures=self.measures | other.measures,
            figures=self.figures | other.figures,
        )


def ends_of(key: str) -> list[str]:
    """The keys of a metric's interval."""
    return [f"{key}_low", f"{key}_high"]
