"""Rank several evaluations, and tell which differences from the best are more than noise."""

from collections.abc import Sequence
from typing import NamedTuple

from sb3_adatd.scoring.intervals import MIN_EPISODES, interval
from sb3_adatd.scoring.record import Record

_EPISODES = {"value": "episode_values", "mean_reward": "episode_rewards"}


class Standing(NamedTuple):
    """:param gap: the interval of its paired difference from the best, where there are enough episodes"""

    result: Record
    gap: tuple[float, float] | None


class Ranking(NamedTuple):
    """:param key: the metric that orders the agents, or ``None`` if they share none"""

    key: str | None
    standings: list[Standing]


def rank(results: Sequence[Record]) -> list[Ranking]:
    """One ranking for each environment, since rewards from different ones say nothing of each other."""
    groups: dict[tuple[str, str], list[Record]] = {}
    for result in results:
        groups.setdefault((result.settings["env"], result.settings["env_details"]), []).append(result)
    return [_rank_group(group) for group in groups.values()]


def _rank_group(results: list[Record]) -> Ranking:
    keys = ["value", "mean_reward"] if len({result.settings["gamma"] for result in results}) == 1 else ["mean_reward"]
    key = next((key for key in keys if all(key in result.metrics for result in results)), None)
    if key is None:
        return Ranking(None, [Standing(result, None) for result in results])
    best, *others = sorted(results, key=lambda result: -result.metrics[key])
    standings = [Standing(best, None)]
    for other in others:
        ours, theirs = other.samples[_EPISODES[key]], best.samples[_EPISODES[key]]
        n = min(len(ours), len(theirs))  # with one seed, episode k starts in the same state for every agent
        sure = n >= MIN_EPISODES and all(f"{key}_low" in result.metrics for result in (best, other))
        # The best was picked after looking, so any pair could have been this one (Bonferroni).
        alpha = 0.05 / (len(results) * len(others) / 2)
        standings.append(Standing(other, interval(ours[:n] - theirs[:n], alpha=alpha) if sure else None))
    return Ranking(key, standings)
