"""
Spend a budget of steps on whole episodes.

Whether an episode is wanted is decided before it begins, and then it is finished. Stopping all environments
at a step count and dropping what is unfinished would favour short episodes.
"""

import math
from dataclasses import dataclass

import numpy as np

from sb3_adatd.errors import InputError

_OVERRUN, _MOST_OVERRUN = 1.24, 4
_FIRST_WAVE = 4
_ENOUGH_EPISODES = 8
_PATIENCE = 50_000
_SPRINT_LENGTH = 32


@dataclass
class Budget:
    """The steps allowed, the steps and episodes so far, and the environment's time limit if it is known."""

    n_steps: int
    time_limit: int | None
    spent: int = 0
    finished: int = 0

    def room(self, ages: np.ndarray, free: int) -> int:
        """How many new episodes to begin, given the ages of those under way and the number of free slots."""
        running = len(ages)
        if self.spent >= self.n_steps:
            return 0
        # Steps of unfinished episodes count too, so this errs long while many are under way.
        length = min(self.spent / self.finished if self.finished else math.inf, self.time_limit or math.inf)
        if length == math.inf:
            return max(0, min(free, _FIRST_WAVE - running))
        wanted = round(self.n_steps / length) - self.finished - running

        slack = _OVERRUN * self.n_steps - self.spent
        safe = 0.0
        if self.finished:
            # The most episodes k whose remaining steps, k + 3√k mean lengths at worst, fit in the slack.
            lengths = slack / (length * (1 + 1 / math.sqrt(self.finished)))
            safe = (math.sqrt(2.25 + lengths) - 1.5) ** 2
            # The first episodes to finish are the short ones, so trust in their length must be earned.
            safe = min(safe, _FIRST_WAVE + self.finished) - running
        if self.time_limit:
            safe = max(safe, (slack + ages.sum()) / self.time_limit - running)
        return max(min(free, wanted, int(safe)), int(running == 0 and (wanted > 0 or not self.finished)))

    def exhausted(self, next_steps: int, oldest: int) -> bool:
        """Whether to cut the episodes that are still under way, instead of taking so many more steps."""
        if self.time_limit and oldest < self.time_limit <= self.n_steps and self.spent < _MOST_OVERRUN * self.n_steps:
            return False  # they are sure to end
        if not self.finished:
            return self.spent >= self.n_steps
        return self.spent + next_steps > self.n_steps * (_OVERRUN if self.finished >= _ENOUGH_EPISODES else 2)

    @property
    def share_done(self) -> float:
        return self.spent / self.n_steps


@dataclass
class Quota(Budget):
    """So many episodes, however long they take. ``n_steps`` only says when to give up on one that has no limit."""

    n_episodes: int = 1

    def room(self, ages: np.ndarray, free: int) -> int:
        if not (self.finished or self.time_limit):
            free = min(free, _FIRST_WAVE - len(ages))
        return max(0, min(free, self.n_episodes - self.finished - len(ages)))

    def exhausted(self, next_steps: int, oldest: int) -> bool:
        if oldest > max(self.n_steps, self.time_limit or 0, _PATIENCE):
            raise InputError(
                f"An episode has not ended after {oldest - 1:,} steps, so n_eval_episodes cannot be met. Give the "
                "environment a TimeLimit, raise n_steps to wait longer, or leave n_eval_episodes out."
            )
        return False

    @property
    def share_done(self) -> float:
        return self.finished / self.n_episodes


class Sprint(Budget):
    """A few steps in as many environments as an evaluation would use, to see that they work and how fast."""

    def room(self, ages: np.ndarray, free: int) -> int:
        return (
            0 if self.spent >= self.n_steps else max(min(free, math.ceil(self.n_steps / _SPRINT_LENGTH) - len(ages)), 0)
        )

    def exhausted(self, next_steps: int, oldest: int) -> bool:
        return self.spent >= self.n_steps
