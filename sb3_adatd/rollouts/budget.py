"""
Which episodes a collection runs: how many (``Budget``), and how each is reset (``Starts``).

A budget decides whether an episode is needed before it starts, and then lets it finish. Stopping all environments at
a step count and dropping the unfinished episodes would bias the sample towards short episodes.
"""

import copy
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sb3_adatd.episodes import Reset
from sb3_adatd.errors import InputError
from sb3_adatd.rollouts.buffer import MAX_UNFINISHED_SHARE

#: A step budget may be exceeded by this factor to finish the running episodes.
OVERRUN = 1.24
#: With fewer finished episodes than this, the factor is 2, because the mean episode length is still uncertain.
_MIN_EPISODES_FOR_OVERRUN = 8
#: The number of episodes to start while nothing is known about their length.
_FIRST_BATCH = 4
#: An episode without a time limit that is still running after this many steps is assumed never to end.
_MAX_EPISODE_STEPS = 50_000
#: Unless the budget is patient, the same is assumed at this multiple of the longest finished episode.
_MAX_LENGTH_RATIO = 10
#: No step budget waits for its episodes beyond this many steps, or twice its own size.
_MAX_WAITING_STEPS = 500_000
#: Few episodes are longer than this multiple of the mean length.
_LONG_EPISODE_RATIO = 3


@dataclass
class Counts:
    """
    The progress of a collection, which a budget reads.

    :param time_limit: the environment's time limit, if it is known
    :param capacity: the number of steps that fit in memory
    :param running_steps: the steps taken so far by the running episodes
    :param longest_finished: the length of the longest finished episode
    """

    time_limit: int | None
    capacity: int
    steps: int = 0
    n_finished: int = 0
    n_running: int = 0
    running_steps: int = 0
    longest_finished: int = 0

    @property
    def n_started(self) -> int:
        """The number of finished and running episodes."""
        return self.n_finished + self.n_running

    @property
    def mean_length(self) -> float:
        """An estimate of the mean episode length. It includes the running episodes' steps, so it tends to be high."""
        return min(self.steps / self.n_finished if self.n_finished else math.inf, self.time_limit or math.inf)


@dataclass(frozen=True)
class Deadline:
    """
    A ``keep_going`` function that is true until a given time. It can be sent to a worker process.

    :param end: a value of ``time.monotonic()``
    """

    end: float

    def __call__(self) -> bool:
        return time.monotonic() < self.end


@dataclass(frozen=True, kw_only=True)
class Budget(ABC):
    """
    Decides when to start another episode, and when to give up on the running episodes.

    :param max_steps: a hard limit. Episodes that are running at this limit are left unfinished
    :param interrupt: ends the collection at once when it returns true
    """

    max_steps: int | None = None
    interrupt: Callable[[], bool] | None = None

    @property
    @abstractmethod
    def episode_limit(self) -> float:
        """The maximum number of episodes."""

    @abstractmethod
    def fraction_done(self, counts: Counts) -> float:
        """Return the progress, from 0 to about 1."""

    def episodes_to_start(self, counts: Counts, n_free: int) -> int:
        """Return how many episodes to start now, given the number of free environments."""
        if counts.steps and (self._is_interrupted() or counts.steps >= (self.max_steps or math.inf)):
            return 0
        return int(max(0, min(n_free, self.episode_limit - counts.n_started, self._episodes_needed(counts))))

    def is_exhausted(self, counts: Counts, next_steps: int, oldest: int) -> bool:
        """
        Return whether to leave the running episodes unfinished. The first step is always taken.

        :param next_steps: the number of environment steps that the next step would take
        :param oldest: the length so far of the longest running episode
        """
        if not counts.steps:
            return False
        if self._is_interrupted():
            return True
        if self.max_steps is not None:
            return counts.steps + next_steps > self.max_steps
        return self._gives_up(counts, next_steps, oldest)

    def _is_interrupted(self) -> bool:
        return self.interrupt is not None and self.interrupt()

    @abstractmethod
    def _episodes_needed(self, counts: Counts) -> float: ...

    @abstractmethod
    def _gives_up(self, counts: Counts, next_steps: int, oldest: int) -> bool: ...


@dataclass(frozen=True)
class StepBudget(Budget):
    """
    About ``n_steps`` steps, in whole episodes. An episode within a known time limit is always finished.

    :param min_episodes: exceed ``n_steps`` to run this many episodes, if they fit in ``max_steps``
    :param max_episodes: never start more episodes than this
    :param patient: without a known time limit, wait much longer if many episodes are still running
    :param keep_going: once it returns false, the budget shrinks from ``n_steps`` to ``min_steps``. That only stops new
        episodes from starting
    """

    n_steps: int
    min_episodes: int = 0
    max_episodes: int | None = None
    patient: bool = False
    keep_going: Callable[[], bool] | None = None
    min_steps: int = 1

    @classmethod
    def within(cls, max_steps: int, max_episodes: int | None = None) -> "StepBudget":
        """Return a budget that never exceeds ``max_steps``, and usually finishes its episodes before that."""
        return cls(max(int(max_steps / OVERRUN), 1), max_episodes=max_episodes, max_steps=max_steps)

    @property
    def episode_limit(self) -> float:
        return math.inf if self.max_episodes is None else self.max_episodes

    def fraction_done(self, counts: Counts) -> float:
        return counts.steps / self.n_steps

    def _episodes_needed(self, counts: Counts) -> float:
        if counts.mean_length == math.inf:
            # The episodes may never end, so start only one if it will be waited for.
            first_batch = 1 if self.patient or self.min_episodes else _FIRST_BATCH
            return first_batch - counts.n_running if counts.steps < self.n_steps else 0
        has_time = self.keep_going is None or self.keep_going()
        needed = _episodes_that_fit(counts, self.n_steps if has_time else min(self.min_steps, self.n_steps))
        missing: float = self.min_episodes - counts.n_started
        if self.max_steps is not None:
            steps_left = self.max_steps - counts.steps + counts.running_steps
            missing = min(missing, steps_left // (counts.time_limit or counts.mean_length) - counts.n_running)
        return max(needed, missing)

    def _gives_up(self, counts: Counts, next_steps: int, oldest: int) -> bool:
        if counts.n_finished:
            overrun = OVERRUN if counts.n_finished >= _MIN_EPISODES_FOR_OVERRUN else 2
            is_spent = counts.steps + next_steps > overrun * self.n_steps
        else:
            is_spent = counts.steps >= self.n_steps
        if not is_spent:
            return False
        if counts.steps >= max(min(counts.capacity, _MAX_WAITING_STEPS), 2 * self.n_steps):
            return True
        if counts.time_limit:
            return oldest >= counts.time_limit
        if self.patient and counts.n_running > MAX_UNFINISHED_SHARE * counts.n_started:
            return oldest >= max(_MAX_EPISODE_STEPS, 2 * self.n_steps)
        return oldest >= _MAX_LENGTH_RATIO * counts.longest_finished


@dataclass(frozen=True)
class EpisodeBudget(Budget):
    """
    Exactly ``n_episodes`` episodes, however long they take, unless ``max_steps`` is reached first.

    :param patience: without ``max_steps``, raise an ``InputError`` if an episode is longer than this, than the time
        limit, and than 50,000 steps
    """

    n_episodes: int
    patience: int = 0

    @property
    def episode_limit(self) -> float:
        return self.n_episodes

    def fraction_done(self, counts: Counts) -> float:
        return counts.steps / self.max_steps if self.max_steps else counts.n_finished / self.n_episodes

    def _episodes_needed(self, counts: Counts) -> float:
        if self.max_steps is None:
            return _FIRST_BATCH - counts.n_running if counts.mean_length == math.inf else math.inf
        # Near the limit, run few episodes at once, so that few are left unfinished.
        steps_left, n_parallel = self.max_steps - counts.steps, 1.0
        if counts.time_limit:
            n_parallel = max(n_parallel, (steps_left + counts.running_steps) / counts.time_limit)
        if counts.n_finished:
            long_episode = _LONG_EPISODE_RATIO * counts.steps / counts.n_finished
            n_parallel = max(n_parallel, min(steps_left / long_episode, _FIRST_BATCH + counts.n_finished))
        return int(n_parallel) - counts.n_running

    def _gives_up(self, counts: Counts, next_steps: int, oldest: int) -> bool:
        if oldest > max(_MAX_EPISODE_STEPS, self.patience, counts.time_limit or 0):
            raise InputError(
                f"An episode has not ended after {oldest - 1:,} steps, so `n_eval_episodes` cannot be reached. Add a "
                "TimeLimit to the environment, increase `n_steps` to wait longer, or remove `n_eval_episodes`."
            )
        return False


def _episodes_that_fit(counts: Counts, n_steps: int) -> int:
    """Return how many more episodes can start without exceeding ``n_steps`` by more than ``OVERRUN``."""
    if counts.steps >= n_steps:
        return 0
    length = counts.mean_length
    needed = round(n_steps / length) - counts.n_started
    slack = OVERRUN * n_steps - counts.steps
    safe = 0.0
    if counts.n_finished:
        # The largest k for which the remaining steps of k episodes, at worst k + 3√k mean lengths, fit in the slack.
        n_lengths = slack / (length * (1 + 1 / math.sqrt(counts.n_finished)))
        safe = (math.sqrt(2.25 + n_lengths) - 1.5) ** 2
        # The first episodes to finish are the short ones, so their mean length is trusted only as more finish.
        safe = min(safe, _FIRST_BATCH + counts.n_finished) - counts.n_running
    if counts.time_limit:
        safe = max(safe, (slack + counts.running_steps) / counts.time_limit - counts.n_running)
    needs_one = not counts.n_running and (needed > 0 or not counts.n_finished)
    return max(min(needed, int(safe)), int(needs_one))


class Starts:
    """Resets without arguments. Each episode depends on the previous one, so no episode can be replayed."""

    def arguments(self, number: int, env_index: int) -> Reset:
        """Return the arguments of ``reset`` for the episode with this number."""
        return {}

    def replay(self, number: int) -> Reset | None:
        """Return the arguments of ``reset`` that reproduce an episode, or ``None`` if there are none."""
        return None

    def with_seed(self, seed: int) -> "Starts":
        """Return starts of the same kind that give different episodes, if a seed can do that."""
        return self


class SeedOnce(Starts):
    """Seeds the first reset of each environment, as ``VecEnv.seed`` does."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._seeded: set[int] = set()

    def arguments(self, number: int, env_index: int) -> Reset:
        if env_index in self._seeded:
            return {}
        self._seeded.add(env_index)
        return {"seed": self._seed + env_index}


class SeedEach(Starts):
    """Seeds every episode. Episode k gets the same seed for any agent and any number of environments."""

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
        self._seeds: list[int] = []

    def arguments(self, number: int, env_index: int) -> Reset:
        return self.replay(number)

    def replay(self, number: int) -> Reset:
        while len(self._seeds) <= number:
            self._seeds.append(int(self._rng.integers(2**31)))
        return {"seed": self._seeds[number]}

    def with_seed(self, seed: int) -> Starts:
        return SeedEach(seed)


class GivenResets(Starts):
    """Uses the user's ``resets``, one for each episode."""

    def __init__(self, resets: Sequence[Reset]) -> None:
        self.resets = resets

    def arguments(self, number: int, env_index: int) -> Reset:
        return _copy_reset(self.resets[number])

    def replay(self, number: int) -> Reset | None:
        return _copy_reset(self.resets[number]) or None


def derive_seed(*entropy: int) -> int:
    """Derive a seed from several numbers. Its episodes are unrelated to those of any of the numbers as a seed."""
    return int(np.random.SeedSequence(entropy).generate_state(1)[0] // 2)


def _copy_reset(value: Reset) -> Reset:
    """Copy the arguments of ``reset``, because an environment may modify its options or keep one of their arrays."""
    if type(value) is dict:
        return {key: _copy_reset(item) for key, item in value.items()}
    return copy.deepcopy(value) if isinstance(value, list | np.ndarray) else value
