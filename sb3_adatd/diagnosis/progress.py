"""Whether training lost what it had."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sb3_adatd.findings import Finding


class RewardPoint(NamedTuple):
    """One evaluation during training, with the reward of each of its episodes."""

    timesteps: int
    rewards: np.ndarray


def reward_collapsed(earlier: Sequence[RewardPoint], last: RewardPoint) -> Finding | None:
    return None
