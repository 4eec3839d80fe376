"""What an evaluation found, as the plain data that reports and files are made from."""

from dataclasses import dataclass
from typing import Any

import numpy as np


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
