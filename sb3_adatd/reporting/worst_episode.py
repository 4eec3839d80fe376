"""The part of a report that describes the worst episode: how to replay it, and where its value dropped."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sb3_adatd.episodes import Episode, Trajectory
from sb3_adatd.reporting.blocks import Block, Code, HtmlOnly, Paragraph, Picture, Table
from sb3_adatd.reporting.text import counted, rounded

if TYPE_CHECKING:
    from sb3_adatd.result import Evaluation

_MAX_DROPS = 3
#: A loss below this fraction of the largest value is rounding or fitting error.
_MIN_RELATIVE_LOSS = 0.001
# These keep the tables readable when observations and infos are large.
_MAX_ARRAY_SIZE = 32
_MAX_CELL_LENGTH = 400
_MAX_INFO_KEYS = 40


class ValueDrop(NamedTuple):
    """
    Consecutive steps whose TD errors are more negative than is usual in their episode.

    :param first: the index of the first step in the trajectory
    :param last: the index of the last step
    :param steepest: the index of the step with the most negative TD error
    :param loss: the sum over the steps of value − (reward + γ · next value)
    """

    first: int
    last: int
    steepest: int
    loss: float

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first}–{self.last}"


def find_value_drops(result: Evaluation) -> list[ValueDrop]:
    """Find the largest value drops of the worst episode, largest first. There are none without a fitted critic."""
    worst = result.trajectories["worst"]
    if worst.values is None or not np.isfinite(worst.values).all():
        return []
    terminated = worst.episode is not None and result.episodes[worst.episode].terminated
    next_values = worst.values[1:]
    if terminated or result.run.finite_horizon:  # after a truncation, the last state's value was not stored
        next_values = np.append(next_values, 0.0)
    n = len(next_values)
    if n == 0:
        return []
    losses = worst.values[:n] - (worst.rewards[:n] + result.gamma * next_values)

    is_large = (losses >= losses.clip(min=0).mean()) & (losses > _MIN_RELATIVE_LOSS * abs(worst.values).max())
    edges = np.flatnonzero(np.diff(is_large, prepend=False, append=False))
    drops = []
    for start, stop in edges.reshape(-1, 2).tolist():
        lost = losses[start:stop]
        drops.append(ValueDrop(start, stop - 1, start + int(lost.argmax()), float(lost.sum())))
    return sorted(drops, key=lambda drop: -drop.loss)[:_MAX_DROPS]


def worst_episode_blocks(result: Evaluation, pictures: Sequence[Picture]) -> list[Block]:
    """
    Describe the episode with the lowest reward.

    :param pictures: its figure and its video, if there are any
    """
    old_format = Paragraph(
        f"Format version {result.older_version} did not store an episode's start, steps or reset arguments. "
        "Evaluate the agent again to see them."
    )
    if not result.episodes:
        some_finished = result.older_version and result.metrics["n_episodes"]
        return [old_format if some_finished else Paragraph("No episode finished."), *pictures]

    trajectory = result.trajectories.get("worst")
    if trajectory is not None and trajectory.episode is not None:
        index = trajectory.episode
    else:
        index = int(np.argmin([episode.reward for episode in result.episodes]))
    summary = Paragraph(_summary(result.episodes, index))
    if result.older_version:
        return [summary, old_format]
    episode = result.episodes[index]
    drops = [] if trajectory is None else _value_drop_blocks(result, trajectory)
    return [summary, *_replay_blocks(result, episode), *pictures, HtmlOnly([*drops, _record(episode, trajectory)])]


def _summary(episodes: Sequence[Episode], index: int) -> str:
    episode = episodes[index]
    ending = {True: ", and terminated", False: ", and was truncated", None: ""}[episode.terminated]
    text = f"Episode {index} had a reward of {rounded(episode.reward)} in {counted(episode.length, 'step')}{ending}."
    rewards = [other.reward for other in episodes]
    if len(rewards) == 1:
        return f"{text} No other episode finished."
    if min(rewards) == max(rewards):
        return f"{text} All {len(rewards):,} episodes had the same reward."
    median, best = rounded(float(np.median(rewards))), rounded(max(rewards))
    return f"{text} The median reward of the {len(rewards):,} episodes is {median}, and the best is {best}."


def _replay_blocks(result: Evaluation, episode: Episode) -> list[Block]:
    if episode.reset is None:
        return [Paragraph("It cannot be replayed, because no seed or reset option is known to reproduce it.")]
    if result.deterministic:
        text = "To replay it, reset the environment with these arguments:"
    else:
        text = "These arguments of reset give the same start, but the actions were stochastic and will differ:"
    return [Paragraph(text), Code(repr(episode.reset))]


def _value_drop_blocks(result: Evaluation, worst: Trajectory) -> list[Block]:
    rows = []
    for drop in find_value_drops(result):
        step = drop.steepest
        action, observation = _cell(worst.actions[step]), _cell(_observation_at(worst.observations, step))
        rows.append([str(drop), rounded(drop.loss), str(step), rounded(worst.rewards[step]), action, observation])
    if not rows:
        return []
    head = ["Steps", "Drop", "Worst step", "Reward", "Action", "Observation"]
    explanation = (
        "The fitted value dropped most in these steps. A step's drop is value − (reward + γ · next value). The reward, "
        "action and observation are those of the worst step."
    )
    return [Paragraph(explanation), Table(rows, head, numeric=range(4), wide=[5])]


def _observation_at(observations: Any, step: int) -> Any:
    if isinstance(observations, dict):
        return {key: _observation_at(part, step) for key, part in observations.items()}
    return None if observations is None else observations[step]


def _record(episode: Episode, trajectory: Trajectory | None) -> Table:
    rows = [("First observation", _cell(episode.start))]
    if trajectory is not None:
        rows.append(("Last observation", _cell(trajectory.last_observation)))
    rows += [(f"episode/{name}", rounded(value)) for name, value in episode.metrics.items()]
    keys = list(episode.info)
    rows += [(f"info/{key}", _cell(episode.info[key], missing="None")) for key in keys[:_MAX_INFO_KEYS]]
    if len(keys) > _MAX_INFO_KEYS:
        rows.append(("", f"and {counted(len(keys) - _MAX_INFO_KEYS, 'more key')} in the last info"))
    return Table(rows)


def _cell(value: Any, missing: str = "not stored") -> str:
    """Format an observation, an action or a value from ``info``, short enough for a table."""
    text = missing if value is None else _format_value(value)
    return text if len(text) <= _MAX_CELL_LENGTH else f"{text[:_MAX_CELL_LENGTH]}…"


def _format_value(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size > _MAX_ARRAY_SIZE:
        return f"an array of shape {value.shape}"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_format_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(_format_value(item) for item in value) + "]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
