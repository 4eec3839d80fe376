"""
Detect episodes that are not independent: agents of one game, repeated starts, and episodes in sequence.

Each detector returns one label per episode for a field of ``Sample``, or ``None`` if it finds nothing.
"""

import hashlib
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import fdtrc

from sb3_adatd.episodes import Episode
from sb3_adatd.findings import Finding, caution
from sb3_adatd.metrics.intervals import MIN_EPISODES

if TYPE_CHECKING:
    from sb3_adatd.rollouts.buffer import EpisodeOrigins

#: The significance level of the tests for groups and for repeated starts.
_ALPHA = 0.01
#: Fewer distinct starts than this may be the cells of a small grid or a counter, and not the cases of a data set.
_MIN_CASES = 10
#: Starts count as repeated once the average start has this many episodes.
_EPISODES_PER_START = 1.5
#: A number with more decimals than this is taken for measured or random data. It is not equal twice by chance.
_ROUND_DECIMALS = 3
#: The serial correlation, in standard errors, at which episodes are in sequence. Start observations need more, because
#: several of their features are tested.
_REWARD_Z, _START_Z = 3.0, 4.0
_MAX_START_FEATURES = 32
#: Stretches grow until the serial correlation of their means is insignificant, and also below this.
_MAX_CORRELATION = 0.3


def correlated_groups(origins: "EpisodeOrigins | None", numbers: np.ndarray, rewards: np.ndarray) -> np.ndarray | None:
    """
    Label the episodes of a ``VecEnv`` that belong to one multi-agent game.

    The agents of one game have neighboring env indices and start together. Each possible size of a game is tested by
    how much more alike the rewards are within games than between games.

    :param numbers: the numbers of the finished episodes
    :param rewards: the rewards of the finished episodes
    :return: a label for every started episode, indexed by the episode's number
    """
    if origins is None or origins.n_envs < 2 or len(rewards) < 2:
        return None
    if np.ptp(rewards) == 0:  # equal rewards cannot distinguish one game from many
        is_doubtful = origins.is_opaque and len(np.unique(origins.times)) < MIN_EPISODES
        return origins.times if is_doubtful else None

    sizes = [size for size in range(origins.n_envs, 1, -1) if origins.n_envs % size == 0]
    candidates = [origins.times * origins.n_envs + origins.env_indices // size for size in sizes]
    p_values = [_anova_p_value(rewards, labels[numbers]) for labels in candidates]
    best = int(np.argmin(p_values))
    return candidates[best] if p_values[best] < _ALPHA / len(candidates) else None


def repeated_starts(episodes: Sequence[Episode]) -> list[Finding]:
    """Return a caution if the episodes repeat a limited set of starts, and the start affects the reward."""
    known = [episode for episode in episodes if episode.start is not None]
    labels = _start_labels(known)
    if not _are_repeated_cases(labels, np.array([episode.reward for episode in known])):
        return []
    n_starts = len(np.unique(labels))
    message = (
        f"The {len(known):,} episodes repeat only {n_starts:,} different starts. If these are cases from a data set, "
        f"such as days, the intervals are valid for these {n_starts:,} cases only, and are too narrow for new cases."
    )
    cure = 'Run each case once with `resets`, such as [{"options": {"day": 0}}, ...].'
    return [caution("repeated-starts", message, cure, n_starts=n_starts, n_episodes=len(known))]


def repeat_labels(episodes: Sequence[Episode], is_builtin: bool) -> np.ndarray | None:
    """
    Label the episodes that repeat one start, and so are no new evidence about other starts.

    These are episodes with the same seeded ``reset``, the cases that ``repeated_starts`` reports, and exact replays,
    such as a back-test of one series or an environment that reseeds itself with a constant. Episodes with different
    seeds are independent, even if they have the same start.

    :param is_builtin: a built-in environment may have few starts, but it has no others that the agent could meet
    """
    is_seeded = all((episode.reset or {}).get("seed") is not None for episode in episodes)
    if is_seeded and len({episode.reset["seed"] for episode in episodes if episode.reset}) < len(episodes):
        labels = np.array([_checksum(repr(episode.reset).encode()) for episode in episodes])
        if len(np.unique(labels)) < len(labels):
            return labels
    if is_builtin or is_seeded or any(episode.start is None for episode in episodes):
        return None
    labels, rewards = _start_labels(episodes), np.array([episode.reward for episode in episodes])
    if _are_repeated_cases(labels, rewards) or _are_replays(labels, rewards, episodes):
        return labels
    return None


def stretch_labels(
    rewards: np.ndarray, starts: Sequence[Any] = (), env_indices: np.ndarray | None = None
) -> np.ndarray | None:
    """
    Label stretches of consecutive episodes, if each episode resembles the previous one (the method of batch means).

    The stretches double in length until their means are uncorrelated. A trend that spans the whole evaluation, such as
    part of a year, leaves too few stretches for any verdict.

    :param starts: the start observations. They can show a sequence that noise hides in the rewards
    :param env_indices: the sub-environment of each episode. Each has a sequence of its own
    """
    n = len(rewards)
    if n < MIN_EPISODES or np.ptp(rewards) == 0:
        return None
    order = np.arange(n) if env_indices is None else np.argsort(env_indices, kind="stable")
    series, limits = rewards[:, None], np.array([_REWARD_Z])
    if len(starts) and all(start is not None for start in starts):
        features = np.array([_flatten(start)[:_MAX_START_FEATURES] for start in starts])
        series, limits = np.column_stack([rewards, features]), np.append(limits, [_START_Z] * features.shape[1])
    series = series[order]
    series = series[:, _serial_correlation(series) > limits * _correlation_error(n)]
    if not series.size:
        return None

    length = 2
    while (count := n // length) >= MIN_EPISODES:
        means = series[: count * length].reshape(count, length, -1).mean(axis=1)
        if _serial_correlation(means).max() < min(_MAX_CORRELATION, _REWARD_Z * _correlation_error(count)):
            break
        length *= 2
    labels = np.empty(n, dtype=np.int64)
    labels[order] = np.arange(n) * count // n
    return labels


def _serial_correlation(series: np.ndarray) -> np.ndarray:
    """For each column, the lag-1 correlation from von Neumann's ratio. It is 0 for a constant column."""
    with np.errstate(all="ignore"):
        ratio = np.sum(np.diff(series, axis=0) ** 2, axis=0) / (len(series) * series.var(axis=0))
        return np.where((np.ptp(series, axis=0) > 0) & np.isfinite(ratio), 1 - ratio / 2, 0.0)


def _correlation_error(n: int) -> float:
    """The standard deviation of ``_serial_correlation`` for independent values."""
    return math.sqrt((n - 2) / (n**2 - 1))


def _are_repeated_cases(labels: np.ndarray, rewards: np.ndarray) -> bool:
    n_starts = len(np.unique(labels))
    if n_starts < _MIN_CASES or len(labels) < _EPISODES_PER_START * n_starts:
        return False
    return bool(np.ptp(rewards) > 0) and _anova_p_value(rewards, labels) <= _ALPHA


def _are_replays(labels: np.ndarray, rewards: np.ndarray, episodes: Sequence[Episode]) -> bool:
    """Whether each start always led to the same reward, with numbers that would not coincide by chance."""
    _, firsts, inverse = np.unique(labels, return_index=True, return_inverse=True)
    if (
        not len(labels)
        or len(labels) < _EPISODES_PER_START * len(firsts)
        or (rewards != rewards[firsts][inverse]).any()
    ):
        return False
    numbers = np.concatenate([rewards[firsts], _flatten(episodes[0].start)])
    return not np.allclose(numbers, numbers.round(_ROUND_DECIMALS), rtol=2e-7, atol=2e-6, equal_nan=True)


def _anova_p_value(rewards: np.ndarray, labels: np.ndarray) -> float:
    """The p-value of a one-way analysis of variance."""
    groups = np.unique(labels, return_inverse=True)[1]
    n, n_groups = len(rewards), groups.max() + 1
    if n_groups < 2 or n - n_groups < 2:
        return 1.0
    means = (np.bincount(groups, rewards) / np.bincount(groups))[groups]
    within = np.sum((rewards - means) ** 2) / (n - n_groups)
    between = np.sum((means - rewards.mean()) ** 2) / (n_groups - 1)
    if within > 1e-12 * between:
        return float(fdtrc(n_groups - 1, n - n_groups, between / within))
    # The rewards within each group are equal. That can happen by chance if they take few values, such as 0 and 1.
    most_common = np.unique(rewards, return_counts=True)[1].max() / n
    return float(most_common ** (n - n_groups)) if most_common > 0.5 else 0.0


def _start_labels(episodes: Sequence[Episode]) -> np.ndarray:
    contents = (b"".join(part.tobytes() for part in _parts(episode.start)) for episode in episodes)
    return np.array([_checksum(content) for content in contents], dtype=np.int64)


def _checksum(content: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), "little", signed=True)


def _parts(observation: Any) -> list[np.ndarray]:
    return [np.asarray(part) for part in (observation.values() if isinstance(observation, dict) else [observation])]


def _flatten(observation: Any) -> np.ndarray:
    numeric = [part.ravel() for part in _parts(observation) if part.dtype.kind in "biuf"]
    return np.concatenate([np.empty(0), *numeric])
