"""
Record episodes as they run: validate what the environments return, and keep what a result shows of each episode.

Everything is copied, because some environments return the same object at every step.
"""

import copy
import dataclasses
import difflib
import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_adatd.agents.preprocessing import PLAIN, Batch, Preprocessing, parts_of
from sb3_adatd.config import EpisodeMetrics
from sb3_adatd.envs.normalizers import RAW_TOTAL
from sb3_adatd.episodes import SUCCESS, Episode, Trajectory, as_plain, finite_number
from sb3_adatd.errors import InputError, UnknownKeyError
from sb3_adatd.findings import Finding, caution
from sb3_adatd.rollouts.budget import Starts

Info = dict[str, Any]

#: The number of ``info`` keys that are summed. An environment may create keys as it runs, such as one for each order.
MAX_SUMS = 200
#: Two keys with at least this ``difflib`` similarity are treated as two spellings of one key.
_MIN_SIMILARITY = 0.75
#: Memory limits: for the start states, for the steps of running episodes, and for those of finished episodes.
_MAX_START_BYTES, _MAX_RUNNING_BYTES, _MAX_FINISHED_BYTES = 32 * 2**20, 256 * 2**20, 64 * 2**20
#: An estimate of the size of a step without its observation.
_STEP_BYTES = 300
#: Containers in an ``info`` are copied down to this depth.
_MAX_DEPTH = 6

_BOOLEANS = frozenset({bool, np.bool_})
_NUMBERS = _BOOLEANS | frozenset({float, np.float64, np.float32, np.int64, np.int32})
_IMMUTABLE = _NUMBERS | {int, str, type(None)}
#: The keys that SB3 and this package add to an ``info``.
_BOOKKEEPING = ("terminal_observation", "TimeLimit.truncated", RAW_TOTAL)


class ObservationReader:
    """Converts an environment's observations to batches and frame stacks."""

    def __init__(self, space: spaces.Space, preprocessing: Preprocessing) -> None:
        self._parts = parts_of(space)
        self._preprocessing = preprocessing
        self.bytes_each = sum(int(np.prod(part.shape)) * part.dtype.itemsize for part in self._parts.values())

    def batch(self, observations: Sequence[Any]) -> Batch:
        """Validate and stack observations, in the dtype of their space, as a ``VecEnv`` does."""
        batch = {}
        for key, part in self._parts.items():
            try:
                x = np.array(observations if key == PLAIN else [observation[key] for observation in observations])
                x = x.reshape(len(observations), *part.shape)
                is_finite = x.dtype.kind != "f" or np.count_nonzero(np.isfinite(x)) == x.size
                batch[key] = x.astype(part.dtype, copy=False) if is_finite else x
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(f"The environment returned an observation outside its own space: {error}") from error
            if not is_finite:
                raise InputError("The environment returned a NaN or infinite observation.")
        return batch

    def blank_frames(self, n: int) -> Batch:
        """Return ``n`` frame stacks of zeros."""
        depth = self._preprocessing.depth
        return {key: np.zeros((n, depth, *part.shape), part.dtype) for key, part in self._parts.items()}

    def first_frames(self, batch: Batch) -> Batch:
        """Return the frame stacks of episodes that start with these observations."""
        frames = self.blank_frames(len(next(iter(batch.values()))))
        for key, x in batch.items():
            frames[key][:, -1] = x
        return frames

    def for_user(self, batch: Batch) -> Any:
        """Return an array or a dict of arrays, in the form that ``Evaluation.predict`` takes."""
        if self._preprocessing.inner:
            batch = {key: self._preprocessing.inner.undo(key, x) for key, x in batch.items()}
        return batch.get(PLAIN, batch)

    def one_for_user(self, batch: Batch, row: int) -> Any:
        """Return a copy of one observation, in the form that ``Evaluation.predict`` takes."""
        return self.for_user({key: x[row].copy() for key, x in batch.items()})


class Totals(NamedTuple):
    """The reward and the length of an episode."""

    reward: float
    length: int


class FinishedEpisode(NamedTuple):
    """
    The record of an episode, before it is known which of its totals count.

    :param summed: the totals of the steps that were taken
    :param monitored: the totals that its ``Monitor`` reported, or else ``summed``
    """

    summed: Totals
    monitored: Totals
    terminated: bool
    info: Info
    metrics: dict[str, float]
    info_sums: dict[str, float]


class StepChunk(NamedTuple):
    """Consecutive steps of ``width`` environments. Row ``t * width + k`` is step t of environment k."""

    width: int
    actions: np.ndarray
    rewards: np.ndarray
    infos: list[Info | None]


class _EpisodeSteps:
    """The steps of one episode, as columns of the chunks that it shares with parallel episodes."""

    def __init__(self) -> None:
        self.n_steps = 0
        self.last_observation: Any = None
        self.observations: list[Batch] | None = []
        self._chunks: list[tuple[StepChunk, int]] = []

    @property
    def infos(self) -> list[Info | None]:
        return [info for chunk, column in self._chunks for info in chunk.infos[column :: chunk.width]]

    def add(self, chunk: StepChunk, column: int, observations: Batch, max_steps: int) -> None:
        """Add steps. An episode that is longer than ``max_steps`` drops its observations."""
        self._chunks.append((chunk, column))
        self.n_steps += len(chunk.rewards) // chunk.width
        if self.observations is None or self.n_steps > max_steps:
            self.observations = None
        else:
            self.observations.append(observations)

    def detach(self) -> None:
        """Copy this episode's columns, so that the shared chunks can be freed."""
        actions = np.concatenate([chunk.actions[k :: chunk.width] for chunk, k in self._chunks])
        rewards = np.concatenate([chunk.rewards[k :: chunk.width] for chunk, k in self._chunks])
        if self.observations is not None:
            pieces = list(zip(self.observations, self._chunks, strict=True))
            self.observations = [
                {
                    key: np.concatenate([batch[key][k :: chunk.width] for batch, (chunk, k) in pieces])
                    for key in self.observations[0]
                }
            ]
        self._chunks = [(StepChunk(1, actions, rewards, self.infos), 0)]

    def as_trajectory(self, reader: ObservationReader) -> Trajectory:
        """Return a copy of the steps, which a user's function is free to modify."""
        self.detach()
        chunk = self._chunks[0][0]
        observations = None
        if self.observations is not None:
            observations = reader.for_user({key: x.copy() for key, x in self.observations[0].items()})
        infos: list[Info] = [_copy_containers(_own_entries(info)) if info else {} for info in chunk.infos]
        last = copy.deepcopy(self.last_observation)
        return Trajectory(observations, chunk.actions.copy(), chunk.rewards.copy(), infos, last_observation=last)


class EpisodeRecorder:
    """
    Keeps a record of every episode, and the steps of the episodes that may become the worst, the median or the best.

    :param info_keys: keys of ``info`` that are always kept, even if an SB3 wrapper added them
    :ivar finished: the finished episodes, by number
    """

    def __init__(
        self, reader: ObservationReader, n_envs: int, info_keys: Collection[str], metrics: EpisodeMetrics
    ) -> None:
        self.finished: dict[int, FinishedEpisode] = {}
        self._reader = reader
        self._info_keys = info_keys
        self._metrics = metrics
        self._metric_errors: dict[str, dict[int, str]] = {}
        self._start_states: dict[int, Any] = {}
        self._numeric_keys: set[str] = set()
        self._non_boolean_keys: set[str] = set()
        self._non_boolean_metrics: set[str] = set()
        self._running = [_EpisodeSteps() for _ in range(n_envs)]
        self._kept: dict[int, _EpisodeSteps] = {}
        self._max_steps = min(_MAX_FINISHED_BYTES, _MAX_RUNNING_BYTES // n_envs) // max(reader.bytes_each, 1)
        self._bytes_left = _MAX_FINISHED_BYTES

    def start(self, numbers: Sequence[int], observations: Batch) -> None:
        """Record the start states of new episodes."""
        for row, number in enumerate(numbers):
            if (number + 1) * self._reader.bytes_each <= _MAX_START_BYTES:
                self._start_states[number] = self._reader.one_for_user(observations, row)

    def add_steps(self, env_indices: list[int], chunk: StepChunk, observations: Batch) -> None:
        """Record steps of the running episodes."""
        for column, index in enumerate(env_indices):
            self._running[index].add(chunk, column, observations, self._max_steps)

    def finish(
        self, env_index: int, number: int, summed: Totals, monitor: Any, terminated: bool, info: Info, observation: Any
    ) -> None:
        """
        Record the end of an episode, and compute the user's episode metrics.

        :param monitor: the ``Monitor``'s ``info["episode"]``, if it defines the totals
        """
        steps = self._kept[number] = self._running[env_index]
        self._running[env_index] = _EpisodeSteps()
        steps.last_observation = observation
        self._bytes_left -= self._size(steps)
        monitored = summed
        if monitor is not None and not math.isnan(reward := finite_number(monitor["r"])):  # NaN for vector rewards
            monitored = Totals(reward, int(monitor["l"]))
        info = as_plain(_own_entries(info, self._info_keys)) if info else {}
        info_sums = self._sum_infos(steps.infos)
        metrics = {name: self._compute_metric(name, number, steps) for name in self._metrics}
        self.finished[number] = FinishedEpisode(summed, monitored, terminated, info, metrics, info_sums)

    def limit_memory(self, n_needed: int) -> None:
        """
        If the kept steps are too large, keep only the extreme episodes and those nearest to the median.

        :param n_needed: episodes with this number or a higher one may not count
        """
        if self._bytes_left >= 0:
            return
        ranked = sorted(self.finished, key=lambda number: self.finished[number].monitored.reward)
        needed = [number for number in ranked if number < n_needed] or ranked
        kept = {ranked[0], ranked[-1], needed[0], needed[-1]} & self._kept.keys()
        room = _MAX_FINISHED_BYTES // 2
        for number in self._nearest_to_median(needed):
            kept.add(number)
            room -= self._size(self._kept[number])
            if room <= 0:
                break
        self._kept = {number: self._kept[number] for number in kept}
        for steps in self._kept.values():
            steps.detach()
        self._bytes_left = _MAX_FINISHED_BYTES // 2

    def episode(self, number: int, starts: Starts, uses_step_rewards: bool) -> Episode:
        """Return the public record of a finished episode."""
        record = self.finished[number]
        reward, length = record.summed if uses_step_rewards else record.monitored
        start = self._start_states.get(number)
        return Episode(reward, length, record.terminated, start, starts.replay(number), record.info, record.metrics)

    def trajectories(self, rewards: Mapping[int, float]) -> dict[str, Trajectory]:
        """
        Return the worst, the median and the best episode.

        :param rewards: the reward of each episode that counts, by number, in order
        """
        ranked = sorted(rewards, key=rewards.__getitem__)
        kept = [number for number in ranked if number in self._kept]
        if not kept:
            return {}
        positions = {number: position for position, number in enumerate(rewards)}
        trajectories = {}
        for name, number in {"worst": kept[0], "median": self._nearest_to_median(ranked)[0], "best": kept[-1]}.items():
            trajectory = self._kept[number].as_trajectory(self._reader)
            infos = [as_plain(info) for info in trajectory.infos]
            trajectories[name] = dataclasses.replace(trajectory, infos=infos, episode=positions[number])
        return trajectories

    def info_sums(self, numbers: Sequence[int], required: Collection[str]) -> dict[str, np.ndarray]:
        """
        Return the sum of each ``info`` key in each episode. An episode without the key has the sum 0.

        :param required: keys that are always returned. Other keys must be numeric at one step or more, and the
            most frequent ones are preferred
        """
        episodes = [self.finished[number].info_sums for number in numbers]
        counts = Counter(key for sums in episodes for key in sums if key in required or key in self._numeric_keys)
        keys = sorted(counts, key=lambda key: (key not in required, -counts[key]))[:MAX_SUMS]
        return {key: np.array([sums.get(key, 0.0) for sums in episodes]) for key in keys}

    def boolean_keys(self, keys: Iterable[str]) -> frozenset[str]:
        """Return the metric keys of the episode metrics and of these summed keys that are one boolean per episode."""
        sums = [f"sum/{key}" for key in keys if key not in self._non_boolean_keys]
        return frozenset([*sums, *(f"episode/{name}" for name in self._metrics.keys() - self._non_boolean_metrics)])

    def findings(self, numbers: Sequence[int]) -> list[Finding]:
        """Return a caution for each episode metric that failed on one of these episodes."""
        findings = []
        for name, errors in self._metric_errors.items():
            if reasons := [errors[number] for number in numbers if number in errors]:
                message = (
                    f"The episode metric {name!r} is omitted, because its function returned no number for "
                    f"{len(reasons)} of {len(numbers)} episodes: {reasons[0]}."
                )
                findings.append(caution("measure-left-out", message, key=f"episode/{name}"))
        return findings

    def _sum_infos(self, infos: Iterable[Info | None]) -> dict[str, float]:
        """Sum each key. A missing value or ``None`` adds nothing, and any other non-number makes the sum NaN."""
        sums: dict[Any, float] = {}
        for info in filter(None, infos):
            for key, value in info.items():
                if value is None:
                    continue
                if key in sums or type(value) not in _BOOLEANS:  # a sum of several booleans is a count
                    self._non_boolean_keys.add(key)
                number = float(value) if type(value) in _NUMBERS else _as_number(value)
                sums[key] = sums.get(key, 0.0) + number
                if not math.isnan(number):
                    self._numeric_keys.add(key)
        return {key: total for key, total in _own_entries(sums).items() if isinstance(key, str) and key != SUCCESS}

    def _compute_metric(self, name: str, number: int, steps: _EpisodeSteps) -> float:
        try:
            returned = self._metrics[name](steps.as_trajectory(self._reader))
        except Exception as error:
            reason = f"it raised {type(error).__name__}: {error}"
        else:
            if type(returned) not in _BOOLEANS:
                self._non_boolean_metrics.add(name)
            if not math.isnan(value := finite_number(returned)):
                return value
            reason = f"it returned {as_plain(returned)!r:.80}"
        if steps.observations is None:
            reason += ", and the episode's observations were too large to keep"
        self._metric_errors.setdefault(name, {})[number] = reason
        return math.nan

    def _nearest_to_median(self, ranked: list[int]) -> list[int]:
        ranks = [rank for rank, number in enumerate(ranked) if number in self._kept]
        return [ranked[rank] for rank in sorted(ranks, key=lambda rank: abs(rank - len(ranked) // 2))]

    def _size(self, steps: _EpisodeSteps) -> int:
        return steps.n_steps * (_STEP_BYTES + self._reader.bytes_each * (steps.observations is not None))


def as_numbers(values: Sequence[Any], dtype: type) -> np.ndarray:
    """Return one number for each environment, even if some returned an array of size one."""
    try:
        return np.array(values, dtype=dtype).reshape(len(values))
    except ValueError:
        pass
    try:
        return np.array([np.asarray(value).item() for value in values], dtype=dtype)
    except ValueError as error:
        raise InputError(
            f"The environment returned {values[0]!r} where one number was expected. If its reward is a vector, add the "
            "wrapper that converted it to one number in training."
        ) from error


def copy_info(info: Info, keep_objects: bool) -> Info:
    """
    Copy an ``info``.

    :param keep_objects: keep large arrays and arbitrary objects, for the user's episode metrics to read
    """
    if _IMMUTABLE.issuperset(map(type, info.values())):
        return dict(info)
    if keep_objects:
        return {key: _copy_containers(value) for key, value in info.items()}
    return {key: as_plain(value, depth=1) for key, value in info.items()}


def check_spelling(required: Iterable[str], info: Info) -> None:
    """Reject a key that ``info`` lacks if it has a very similar key. Other missing keys may appear at later steps."""
    present = {key.lower(): key for key in _own_entries(info) if isinstance(key, str)}
    for key in required:
        if key in info:
            continue
        # "cost_2" and "total_cost" are not misspellings of "cost_1" and "cost".
        candidates = [other for other in present if abs(len(other) - len(key)) <= 1 and _digits(other) == _digits(key)]
        if similar := difflib.get_close_matches(key.lower(), candidates, 1, _MIN_SIMILARITY):
            raise UnknownKeyError(
                f"The environment's info has no {key!r}. Did you mean {present[similar[0]]!r}? If {key!r} is correct "
                "and only appears at later steps, also name it in `info_keywords`."
            )


def _digits(key: str) -> list[str]:
    return [character for character in key if character.isdigit()]


def _as_number(value: Any) -> float:
    """Return NaN for anything that is not one number."""
    if isinstance(value, str | dict):
        return math.nan
    try:
        return float(value) if isinstance(value, int) else finite_number(value)
    except Exception:  # an int that is too large for a float, or an object whose own code raises
        return math.nan


def _own_entries(info: Info, required: Collection[str] = ()) -> Info:
    """Return the entries that the environment itself wrote, without those of SB3's wrappers."""
    entries = {key: value for key, value in info.items() if key not in _BOOKKEEPING or key in required}
    if isinstance(entries.get("episode"), Mapping) and "r" in entries["episode"]:
        del entries["episode"]
    return entries


def _copy_containers(value: Any, depth: int = 0) -> Any:
    """Copy containers and arrays. Other objects are not copied, because they may hold a whole simulator."""
    if depth > _MAX_DEPTH:
        return value
    if type(value) is dict:
        return {key: _copy_containers(item, depth + 1) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_copy_containers(item, depth + 1) for item in value)
    return copy.copy(value) if isinstance(value, dict | list | set | np.ndarray) else value
