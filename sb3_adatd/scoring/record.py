"""What an evaluation found, as the plain data that reports and files are made from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class Findings:
    """
    :param omitted: why each missing metric could not be measured
    :param samples: what figures and comparisons need, of a bounded size but for the lists of episodes
    """

    metrics: dict[str, float] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    samples: dict[str, np.ndarray] = field(default_factory=dict)

    def omit(self, keys: str, reason: str) -> None:
        self.omitted.update(dict.fromkeys(keys.split(), reason))


@dataclass(eq=False)
class Record:
    """
    The public ``Evaluation`` wraps these fields, in this order.

    :param samples: what figures and comparisons need
    :param critic: the encoder of observations, and the critic of the encoded states
    """

    metrics: dict[str, float]
    omitted: dict[str, str]
    warnings: list[str]
    settings: dict[str, Any]
    versions: dict[str, str]
    samples: dict[str, np.ndarray]
    critic: Any = None

    def as_json(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("settings", "metrics", "omitted", "warnings", "versions")}

    def episodes(self) -> dict[str, np.ndarray | None]:
        """Each finished episode's reward and length, which version 1 of the files did not keep."""
        if "episode_lengths" not in self.samples:
            return {"episode_rewards": None, "episode_lengths": None}
        lengths = self.samples["episode_lengths"].astype(int)
        return {"episode_rewards": self.samples["episode_rewards"].copy(), "episode_lengths": lengths}
