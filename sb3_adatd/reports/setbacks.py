"""Where an episode was lost: the steps at which the fitted critic's value fell most."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from sb3_adatd.results.evaluation import Evaluation

_MOST_SETBACKS = 3
# A fall below this share of the values' size is rounding, or the ripple of a fit.
_SMALLEST_FALL = 0.001


class Setback(NamedTuple):
    """
    :param step: its row in the trajectory
    :param before: the fitted value of the state in which the agent acted
    :param after: that of the state that followed, which is 0 at an end
    :param loss: ``before - (reward + γ·after)``, so that a value that was merely paid out has not fallen
    """

    step: int
    before: float
    after: float
    loss: float


def setbacks_of_worst(result: Evaluation) -> list[Setback]:
    """The largest first. There are none without a fitted critic."""
    worst = result.trajectories["worst"]
    if worst.values is None or not np.isfinite(worst.values).all():
        return []
    terminated = worst.episode is not None and result.episodes[worst.episode].terminated
    after = worst.values[1:]
    if terminated or result.run.finite_horizon:  # past a time limit, the value was not kept
        after = np.append(after, 0.0)
    before = worst.values[: len(after)]
    losses = before - (worst.rewards[: len(after)] + result.gamma * after)
    smallest = _SMALLEST_FALL * abs(worst.values).max()
    steps = [int(step) for step in np.argsort(-losses, kind="stable")[:_MOST_SETBACKS] if losses[step] > smallest]
    return [Setback(step, float(before[step]), float(after[step]), float(losses[step])) for step in steps]
