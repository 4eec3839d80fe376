"""
What the results of a comparison allow: whether they have the metric, can be compared, and can be paired.

Gates and checkpoint selection apply the same rules.
"""

from __future__ import annotations

import dataclasses
import difflib
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from ntpath import dirname  # it knows both separators, and results travel between systems
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_adatd.errors import InputError
from sb3_adatd.findings import Finding
from sb3_adatd.metrics.criteria import CRITIC_ERRORS
from sb3_adatd.metrics.samples import Sample

if TYPE_CHECKING:
    from sb3_adatd.result import Evaluation

    #: By name, the one result of an agent, or the results of a method's training runs.
    Entries = Mapping[str, Sequence[Evaluation]]

#: The metrics that depend on the discount factor.
DISCOUNTED_KEYS = ("value", *CRITIC_ERRORS)
#: Pairing is given up if it would use less than this fraction of the longer evaluation.
_MIN_PAIRED_FRACTION = 0.25
_N_STARTS_COMPARED = 10
_CHECKPOINT = re.compile(r"_\d+_steps(\.zip)?$")


def sample_of(result: Evaluation, key: str) -> Sample | None:
    """Return the sample behind a metric, or ``None`` if the metric was not measured. The sample may be incomplete."""
    samples = result.samples.measures
    if key not in result.metrics or key not in samples:  # the ends of an interval are metrics without a sample
        return None
    sample, rewards = samples[key], samples.get("mean_reward")
    if key == "value" and rewards is not None and len(rewards.values) == len(sample.values):
        return dataclasses.replace(sample, repeats=rewards.repeats, stretches=rewards.stretches)
    return sample


def why_missing(result: Evaluation, key: str) -> str | None:
    """Return a clause that says why a result lacks a metric, or ``None`` if it has the metric."""
    kind, _, name = key.partition("/")
    if key in result.metrics and (not name or key in result.samples.measures):
        return None
    if key in result.omitted:
        return result.omitted[key]
    if kind == "info":
        return f"{name!r} was not among the `info_keywords` of the evaluation"
    if kind == "episode":
        return f"{name!r} was not among the episode_metrics of the evaluation"
    if kind == "sum":
        return why_no_sum(name, result.samples.measures)
    return "the episodes did not report it"


def why_no_sum(name: str, measured: Iterable[str]) -> str:
    """
    Return a clause that says that no step reported an ``info`` key, with a hint.

    :param measured: the keys of the metrics that were measured
    """
    summed = [key.removeprefix("sum/") for key in measured if key.startswith("sum/")]
    similar = difflib.get_close_matches(name, summed, 1)
    hint = f"did you mean {similar[0]!r}?" if similar else "report a rare event at every step, with 0 for none"
    return f"no step had a number under {name!r} in its info ({hint})"


def check_comparable(entries: Entries, key: str) -> None:
    """Raise an ``InputError`` if the metric does not mean the same in all the results."""
    named = [(name, result) for name, results in entries.items() for result in results]
    for (name, result), (other_name, other) in itertools.combinations(named, 2):
        if not result.identity.is_same(other.identity):
            raise InputError(
                f"Results from different environments cannot be compared: {name} ran on {result.identity}, and "
                f"{other_name} on {other.identity}. Compare each environment separately, or name each as a scenario: "
                'compare({"ppo": {"earth": result1, "moon": result2}, "sac": {"earth": result3, "moon": result4}}).'
            )
    if key in ("mean_reward", "mean_ep_length"):
        check_monitor_orders({monitor_order(result.findings): name for name, result in named})
    if key in DISCOUNTED_KEYS and (difference := how_discounts_differ(entries)):
        raise InputError(
            f"{key} cannot be compared {difference}. Compare by mean_reward, or evaluate all with the same settings."
        )


def monitor_order(findings: Iterable[Finding]) -> str | None:
    """Return ``"beneath"`` or ``"above"``, if a wrapper changes the rewards and one side of it was chosen."""
    codes = ("monitor-order", "monitor-order-assumed")
    return next((finding.evidence["order"] for finding in findings if finding.code in codes), None)


def check_monitor_orders(orders: Mapping[str | None, str]) -> None:
    """
    Raise an ``InputError`` if rewards were counted on different sides of the wrappers.

    :param orders: for each value of ``monitor_order``, the name of an agent that has it
    """
    if "beneath" in orders and "above" in orders:
        raise InputError(
            f"Episodes were counted below the wrappers for {orders['beneath']}, and above them for "
            f"{orders['above']}. To count all alike, name Monitor first or last in `wrappers`."
        )


def how_discounts_differ(entries: Entries) -> str | None:
    """Return a phrase that says how the definition of the return differs between the results, or ``None``."""
    runs = [result.run for results in entries.values() for result in results]
    gammas = sorted({run.gamma for run in runs})
    if len(gammas) > 1:
        return f"at different discounts (gamma = {', '.join(f'{gamma:g}' for gamma in gammas)})"
    if len({run.finite_horizon for run in runs}) > 1:
        return "with and without `finite_horizon`"
    return None


def paired_samples(ours: Evaluation, theirs: Evaluation, key: str) -> tuple[Sample, Sample] | None:
    """Return the episodes of both results that started alike, or ``None`` if there are too few to be worth pairing."""
    our_sample, their_sample = sample_of(ours, key), sample_of(theirs, key)
    if our_sample is None or their_sample is None or not _are_paired(ours, theirs, key):
        return None
    n, n_longer = sorted([len(our_sample.values), len(their_sample.values)])
    return (our_sample.head(n), their_sample.head(n)) if n > _MIN_PAIRED_FRACTION * n_longer else None


def caveats(entries: Entries) -> list[str]:
    """Return a sentence for each difference in conditions that a reader should know before trusting a verdict."""
    named = [(name, result) for name, results in entries.items() for result in results]
    results = [result for _, result in named]
    notes = []
    if len({result.run.deterministic for result in results}) > 1:
        notes.append("Some agents used deterministic actions, and others stochastic actions.")
    if len({result.run.resets for result in results}) > 1:
        notes.append("The agents were not all given the same `resets`, so some may have had easier episodes.")
    repeats = [finding for result in results for finding in result.findings if finding.code == "repeated-starts"]
    if repeats:
        n_starts = max(finding.evidence["n_starts"] for finding in repeats)
        notes.append(
            f"The episodes repeat only {n_starts:,} different starts. If these are cases from a data set, run each "
            "case once with `resets`."
        )
    first_name, first = named[0]
    for name, other in named[1:]:
        if first.run.is_paired_with(other.run) and _starts_match(first, other) is False:
            notes.append(
                f"The environments may not be the same: the same resets gave {first_name} and {name} different start "
                "states. Check that both ran on the same data, and that reset uses its seed."
            )
            break
    for pair in itertools.combinations([result.identity for result in results], 2):
        if names := pair[0].differing_attributes(pair[1]):
            texts = sorted(", ".join(f"{name}={identity.attributes[name]}" for name in names) for identity in pair)
            notes.append(f"The environments may not be the same: one had {texts[0]}, and another {texts[1]}.")
            break
    return notes


def one_result_per_run(name: str, results: Sequence[Evaluation]) -> tuple[list[Evaluation], list[str]]:
    """
    Keep one result for each training run of a method: the longest evaluation of the run's latest model.

    :return: the results, and warnings about them
    """
    ordered = sorted(results, key=lambda result: (result.run.num_timesteps, result.metrics.get("n_steps", 0)))
    # A saved model may have been evaluated several times.
    models = list(
        {(result.run.name and result.run.weights) or id(result.metrics): result for result in ordered}.values()
    )
    paths = [result.run.name for result in models if result.run.name]
    runs = list({_training_run(result, paths): result for result in models}.values())
    notes = []
    if len(runs) < len(results):
        notes.append(f"The {len(results)} results of {name} come from {len(runs)} runs. The last of each run was used.")
    weights = [result.run.weights for result in runs if result.run.weights]
    if len(set(weights)) < len(weights):
        notes.append(
            f"Some results of {name} have the same weights, and were counted as separate runs because they were "
            "listed separately. A verdict then applies to these agents, and not to the method."
        )
    if len(algorithms := sorted({result.run.algo for result in runs})) > 1:
        notes.append(f"{name} mixes {' and '.join(algorithms)}. Give each method its own folder or list.")
    return runs, notes


def _training_run(result: Evaluation, paths: list[str]) -> Any:
    """
    Return a key that all the results of one training run share.

    A model belongs to the checkpoints in its folder if they are one series. A best model belongs to the other model in
    its folder if there is exactly one.
    """
    if not (path := result.run.name):
        return id(result)
    if _CHECKPOINT.search(path):
        return _CHECKPOINT.sub("", path)
    in_folder = [other for other in paths if dirname(other) == dirname(path)]
    series = {_CHECKPOINT.sub("", other) for other in in_folder if _CHECKPOINT.search(other)}
    if len(series) == 1:
        return series.pop()
    has_best = sum(other.endswith("best_model.zip") for other in in_folder) == 1
    return (dirname(path),) if len(in_folder) == 2 and has_best else id(result)


def _are_paired(ours: Evaluation, theirs: Evaluation, key: str) -> bool:
    """Whether the episodes with the same number started alike in both results."""
    if ours.run.is_paired_with(theirs.run):
        # Options alone may fix the day and leave the rest of the start random. Such episodes are still worth pairing.
        episodes = ours.episodes[:_N_STARTS_COMPARED]
        is_seeded = all((episode.reset or {}).get("seed") is not None for episode in episodes)
        return not (is_seeded and _starts_match(ours, theirs) is False)
    our_rewards, their_rewards = (result.samples.measures.get("mean_reward") for result in (ours, theirs))
    if our_rewards is None or their_rewards is None:
        return False
    if key in CRITIC_ERRORS:  # several critics may have been fitted to one collection of episodes
        return np.array_equal(our_rewards.values, their_rewards.values)
    # Two new environments that walk through a time series start on the same day.
    starts = list(_first_starts(ours).values())
    starts_vary = any(not _are_close(starts[0], start) for start in starts)
    return our_rewards.stretches is not None and starts_vary and _starts_match(ours, theirs) is True


def _starts_match(ours: Evaluation, theirs: Evaluation) -> bool | None:
    """Whether the first start states are equal. ``None`` if different wrappers or statistics hide the answer."""
    wrappers = [wrapper.name for wrapper in ours.identity.wrappers]
    if wrappers != [wrapper.name for wrapper in theirs.identity.wrappers] or "NormalizeObservation" in wrappers:
        return None
    our_starts, their_starts = _first_starts(ours), _first_starts(theirs)
    common = our_starts.keys() & their_starts.keys()
    return all(_are_close(our_starts[number], their_starts[number]) for number in common) if common else None


def _first_starts(result: Evaluation) -> dict[int, Any]:
    """The first few start observations, by episode number."""
    numbers = [] if result.samples.numbers is None else result.samples.numbers[:_N_STARTS_COMPARED].tolist()
    return {k: episode.start for k, episode in zip(numbers, result.episodes, strict=False) if episode.start is not None}


def _are_close(first: Any, second: Any) -> bool:
    if isinstance(first, dict) or isinstance(second, dict):
        are_dicts = isinstance(first, dict) and isinstance(second, dict)
        return are_dicts and first.keys() == second.keys() and all(_are_close(first[k], second[k]) for k in first)
    return np.shape(first) == np.shape(second) and bool(np.allclose(first, second, rtol=1e-4, atol=1e-6))
