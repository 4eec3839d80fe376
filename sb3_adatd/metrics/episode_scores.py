"""The metrics of whole episodes: reward, length, success, values from ``info`` and the user's own metrics."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_adatd.episodes import SUCCESS, Episode, finite_number
from sb3_adatd.findings import Finding, caution, note
from sb3_adatd.metrics.dependence import repeat_labels, stretch_labels
from sb3_adatd.metrics.intervals import (
    ENOUGH_EPISODES,
    MIN_EPISODES,
    MIN_EPISODES_FOR_PRECISION,
    describe_unnoticed_rate,
    has_natural_floor,
    interval,
    lower_bound,
    rarest_seen,
    rate_interval,
    skewness,
)
from sb3_adatd.metrics.samples import Sample, Samples, Scores, ends_of, merge_by_label

if TYPE_CHECKING:
    from sb3_adatd.rollouts.buffer import EpisodeBuffer

#: An interval needs this many groups of correlated episodes.
_MIN_GROUPS = 3
#: The interval is doubted if the skewness of the mean, which is that of the rewards over √n, is below minus this.
_MAX_SKEWNESS_OF_MEAN = 0.3
#: The interval is doubted if the correlation of consecutive rewards is significant and above this.
_MAX_CORRELATION = 0.3
#: The moments of larger numbers would overflow, so they count as not finite.
_MAX_VALUE = 1e100


def score_episodes(
    buffer: "EpisodeBuffer",
    groups: np.ndarray | None,
    info_keys: Sequence[str] = (),
    metric_names: Sequence[str] = (),
    precision: float | None = None,
) -> Scores:
    """
    Compute the metrics of the finished episodes, with their intervals, samples and findings.

    :param groups: the result of ``correlated_groups``
    :param info_keys: the ``info_keywords`` of the evaluation
    :param metric_names: the names of its ``episode_metrics``
    :param precision: the precision that the user asked for, if any
    """
    samples = _episode_samples(buffer, groups, info_keys, metric_names)
    n = len(buffer.episodes)
    scores = Scores(measures=samples)
    scores.put("n_steps", buffer.n_steps)
    scores.put("n_episodes", n)
    if n < MIN_EPISODES:
        message = f"Too few episodes finished ({n}) to trust these numbers."
        cure = f"Run about {ENOUGH_EPISODES} episodes: increase `n_steps` or `n_eval_episodes`."
        scores.findings.append(caution("few-episodes", message, cure, n_episodes=n))
    if not buffer.has_mean_reward:
        _omit_unfinished(scores, buffer.n_steps)
        return scores
    if buffer.n_unfinished:
        message = f"{samples['mean_reward'].why_incomplete()}. mean_reward leaves them out, and they may be the worst."
        cure = "Increase `n_steps`, or give the environment a TimeLimit."
        scores.findings.append(
            caution("some-unfinished", message, cure, n_finished=n, n_unfinished=buffer.n_unfinished)
        )

    _score_rewards(scores, samples["mean_reward"], buffer.in_turn, wants_precision=precision is not None)
    scores.put("mean_ep_length", samples["mean_ep_length"].values.mean())
    if "success_rate" in samples:
        _score_success(scores, samples["success_rate"], buffer.episodes)
    # A user's own "cost_low" comes after "cost", so that the lower end of the interval on "cost" does not replace it.
    for key in sorted((key for key in samples if "/" in key), key=len):
        _score_user_metric(scores, key, samples[key], buffer.episodes)
    return scores


def _episode_samples(
    buffer: "EpisodeBuffer", groups: np.ndarray | None, info_keys: Sequence[str] = (), metric_names: Sequence[str] = ()
) -> dict[str, Sample]:
    """Return the ``Sample`` of each metric of whole episodes, by key. See ``score_episodes`` for the arguments."""
    episodes = buffer.episodes
    columns = {"mean_reward": buffer.rewards, "mean_ep_length": buffer.lengths.astype(float)}
    if (successes := success_flags(episodes)) is not None:
        columns["success_rate"] = successes
    for key in info_keys:
        columns[f"info/{key}"] = np.array([finite_number(episode.info.get(key)) for episode in episodes])
    columns |= {f"sum/{key}": sums for key, sums in buffer.info_sums.items()}
    for name in metric_names:
        columns[f"episode/{name}"] = np.array([episode.metrics.get(name, math.nan) for episode in episodes])

    is_builtin = buffer.env_info.is_builtin
    labels = {"groups": None if groups is None else groups[buffer.numbers]}
    labels["repeats"] = repeat_labels(episodes, is_builtin)
    if buffer.in_turn and not is_builtin and labels["repeats"] is None:
        env_indices = None if buffer.origins is None else buffer.origins.env_indices[buffer.numbers]
        labels["stretches"] = stretch_labels(buffer.rewards, [episode.start for episode in episodes], env_indices)

    samples = {}
    for key, values in columns.items():
        known = np.abs(values) < _MAX_VALUE if "/" in key or key == "success_rate" else np.ones(len(values), bool)
        known_labels: dict[str, Any] = {name: array[known] for name, array in labels.items() if array is not None}
        samples[key] = Sample(
            values[known],
            n_unfinished=buffer.n_unfinished,
            n_missing=int(np.sum(~known)),
            is_rate=key in buffer.boolean_keys or _is_boolean(key, episodes),
            **known_labels,
        )
    return samples


def success_flags(episodes: Sequence[Episode]) -> np.ndarray | None:
    """
    Read ``is_success`` from the last ``info`` of each episode.

    :return: 1 for a success, 0 for a failure or a missing flag, and NaN for any other value, such as 0.2 or -1.
        ``None`` if no episode has the flag
    """
    flags = [episode.info.get(SUCCESS) for episode in episodes]
    if all(flag is None for flag in flags):
        return None
    values = np.array([0.0 if flag is None else finite_number(flag) for flag in flags])
    return np.where(np.isin(values, (0, 1)), values, np.nan)


def upgrade_samples(
    samples: Samples, findings: Sequence[Finding], episodes: Sequence[Episode], paired: bool
) -> Samples:
    """
    Fill in the fields of ``Sample`` that result files before format version 5 did not store.

    :param paired: whether the seed or the resets determined each episode
    """
    by_code = {finding.code: finding for finding in findings}
    n_unfinished = 0
    if finding := by_code.get("some-unfinished") or by_code.get("no-mean-reward"):
        n_unfinished = int(finding.evidence.get("n_unfinished", 1))
    elif samples.numbers is not None and len(samples.numbers):  # versions 1 and 2 show them only as gaps
        n_unfinished = max(int(samples.numbers.max()) + 1 - len(samples.numbers), 0)
    repeats = repeat_labels(episodes, is_builtin=paired and "repeated-starts" not in by_code)
    stretches = None
    if not paired and repeats is None:
        stretches = stretch_labels(np.array([one.reward for one in episodes]), [one.start for one in episodes])

    measures = dict(samples.measures)
    for key, sample in measures.items():
        if key != "value" and len(sample.values) == len(episodes):
            is_rate = _is_boolean(key, episodes) and bool(np.isin(sample.values, (0, 1)).all())
            measures[key] = dataclasses.replace(
                sample, n_unfinished=n_unfinished, repeats=repeats, stretches=stretches, is_rate=is_rate
            )
    return dataclasses.replace(samples, measures=measures)


def why_no_interval(sample: Sample) -> str | None:
    """Return the reason why the sample is too small for an interval, or ``None`` if it is large enough."""
    if len(sample.values) < MIN_EPISODES:
        return f"an interval needs {MIN_EPISODES} episodes, and there were {len(sample.values)}"
    if sample.groups is not None and (n_groups := len(np.unique(sample.groups))) < _MIN_GROUPS:
        return f"the episodes are correlated, and count as {n_groups} independent"
    return None


def mean_interval(sample: Sample) -> tuple[float, float]:
    """
    The 95% interval that is reported for a sample's mean.

    It describes the starts that were evaluated, so only ``groups`` widen it. Findings point out repeats and sequences.
    """
    values = merge_by_label(sample.values, sample.groups)
    return rate_interval(float(sample.values.mean()), len(values)) if sample.is_rate else interval(values)


def _is_boolean(key: str, episodes: Sequence[Episode]) -> bool:
    """Whether a metric is ``is_success``, or a value of the last ``info`` that was a boolean in every episode."""
    kind, _, name = key.partition("/")
    if key in ("success_rate", f"info/{SUCCESS}"):
        return True
    values = (episode.info.get(name) for episode in episodes)
    return kind == "info" and all(isinstance(value, bool) or getattr(value, "dtype", None) == bool for value in values)  # noqa: E721


def _omit_unfinished(scores: Scores, n_steps: int) -> None:
    rewards = scores.measures["mean_reward"]
    n, n_unfinished = len(rewards.values), rewards.n_unfinished
    reason = f"{rewards.why_incomplete()}, which leaves only the short ones" if n else "no episode finished"
    keys = [*scores.measures, *ends_of("mean_reward"), "mean_reward_at_least"]
    scores.omit(keys + ends_of("success_rate") if "success_rate" in keys else keys, reason)
    message = f"There is no mean_reward after {n_steps:,} steps, because {reason}."
    cure = "Increase `n_steps`, or give the environment a TimeLimit if it never ends."
    scores.findings.append(caution("no-mean-reward", message, cure, n_finished=n, n_unfinished=n_unfinished))


def _score_rewards(scores: Scores, rewards: Sample, in_sequence: bool, wants_precision: bool) -> None:
    scores.put("mean_reward", rewards.values.mean())
    if reason := rewards.why_incomplete():
        scores.omit(["mean_reward_at_least"], reason)
    elif has_natural_floor(rewards.values):
        scores.put("mean_reward_at_least", lower_bound(rewards))
    else:
        reason = "rewards are mostly negative, so a bound needs an assumed worst case; a gate on mean_reward states one"
        scores.omit(["mean_reward_at_least"], reason)

    values = merge_by_label(rewards.values, rewards.groups)
    if rewards.groups is not None:
        message = (
            "Parallel episodes are correlated, like the agents of one game. The intervals count the "
            f"{len(rewards.values)} episodes as {len(values)} independent ones."
        )
        scores.findings.append(note("shared-luck", message, n_episodes=len(rewards.values), n_groups=len(values)))
    if reason := why_no_interval(rewards):
        scores.omit(ends_of("mean_reward"), reason)
        return
    scores.put_interval("mean_reward", interval(values))
    if doubt := _doubt_about_interval(values, in_sequence):
        scores.findings.append(doubt)
    if wants_precision:
        scores.findings.append(_unseen_failures(len(values)))


def _unseen_failures(n: int) -> Finding:
    message = f"{describe_unnoticed_rate(n)} The interval on mean_reward does not allow for such failures."
    if n >= MIN_EPISODES_FOR_PRECISION:
        return note("unseen-failures", message, n_episodes=n, once_in=rarest_seen(n))
    cure = f"`precision` needs {MIN_EPISODES_FOR_PRECISION} episodes where failures are rare: increase `n_steps`."
    return caution("unseen-failures", message, cure, n_episodes=n, once_in=rarest_seen(n))


def _doubt_about_interval(rewards: np.ndarray, in_sequence: bool) -> Finding | None:
    """Return a caution if the two-sided interval is likely to be too narrow."""
    n = len(rewards)
    more_episodes = f"Run at least {ENOUGH_EPISODES} episodes."
    if np.ptp(rewards) == 0:
        message = f"All {n} episodes had the same reward, so its interval has no width. {describe_unnoticed_rate(n)}"
        return caution("same-rewards", message, more_episodes if n < ENOUGH_EPISODES else "", n_episodes=n)

    narrow = "The interval on mean_reward may be too narrow"
    centred = rewards - rewards.mean()
    correlation = centred[1:] @ centred[:-1] / (centred @ centred)
    if in_sequence and correlation > max(_MAX_CORRELATION, 3 / math.sqrt(n)):
        cure = "If the episodes go through a data set, run enough of them to cover it."
        message = f"{narrow}: each episode resembles the previous one."
        return caution("narrow-interval", message, cure, correlation=correlation)
    skew = skewness(rewards)
    if skew < -_MAX_SKEWNESS_OF_MEAN * math.sqrt(n):
        wanted = max(math.ceil(2.5 * skew**2) * 10, ENOUGH_EPISODES)  # Cochran's rule
        message = f"{narrow}: a few of the {n} episodes lie far below the rest."
        return caution("narrow-interval", message, f"Run about {wanted:,} episodes.", skewness=skew)
    if n < ENOUGH_EPISODES:
        return caution("narrow-interval", f"{narrow}. {describe_unnoticed_rate(n)}", more_episodes, n_episodes=n)
    return None


def _score_success(scores: Scores, successes: Sample, episodes: Sequence[Episode]) -> None:
    if successes.n_missing:
        reason = f"{SUCCESS} is neither true nor false in {successes.n_missing} of {len(episodes)} episodes"
        scores.omit(["success_rate", *ends_of("success_rate")], reason)
        cure = "Report True or False, or 1 or 0."
        scores.findings.append(caution("bad-success-flag", f"There is no success_rate, because {reason}.", cure))
        return
    scores.put("success_rate", successes.values.mean())
    scores.put_interval("success_rate", mean_interval(successes))
    if n_missing := sum(episode.info.get(SUCCESS) is None for episode in episodes):
        message = f"{n_missing} of {len(episodes)} episodes ended without {SUCCESS}, and count as failures."
        scores.findings.append(caution("missing-success-flag", message, n_missing=n_missing))


def _score_user_metric(scores: Scores, key: str, sample: Sample, episodes: Sequence[Episode]) -> None:
    """Score an ``info/``, ``sum/`` or ``episode/`` metric, or say why it is omitted."""
    kind, _, name = key.partition("/")
    affected = f"{sample.n_missing} of {len(episodes)} episodes"
    scores.metrics.pop(key, None)
    scores.omitted.pop(key, None)
    if not sample.n_missing:
        scores.put(key, sample.values.mean())
        if reason := why_no_interval(sample):
            scores.omit(ends_of(key), reason)
        else:
            scores.put_interval(key, mean_interval(sample))
    elif kind == "sum":  # nobody asked for this metric, so it gets no finding
        scores.omit([key], f"it is not a finite number at some step of {affected}")
    elif kind == "episode":  # the rollout has already reported what the function did
        scores.omit([key], f"its function gave no number for {affected}")
    else:
        fault = "missing from" if any(name not in episode.info for episode in episodes) else "not a number in"
        reason = f"it is {fault} the last info of {affected}"
        scores.omit([key], reason)
        message = f"The info keyword {name!r} was left out, because {reason}."
        scores.findings.append(caution("measure-left-out", message, key=key))
