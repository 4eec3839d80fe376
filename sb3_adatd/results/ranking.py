"""Rank agents or methods on one task, and tell which differences from the best are more than noise."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_adatd.criteria import Criterion
from sb3_adatd.errors import InputError
from sb3_adatd.results.result import Result
from sb3_adatd.results.training_runs import one_for_each_run
from sb3_adatd.scoring.differences import are_flags, between_episodes, between_pairs, between_runs
from sb3_adatd.scoring.intervals import MIN_EPISODES, MIN_RUNS, interval, interval_over_runs
from sb3_adatd.scoring.samples import Measure
from sb3_adatd.scoring.scores import ends_of

#: By name, the one result of an agent, or the results of a method's training runs.
Entries = Mapping[str, Sequence[Result]]
#: Pairing is given up where it would leave out all but this share of the longer evaluation.
_LEAST_PAIRED = 0.25
# Means that differ by less than this share of their size differ by rounding alone.
_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True)
class Ranking:
    """
    :param rows: those of ``Comparison.rows``, best first
    :param runs: the results behind each row, by its name
    :param of_methods: a row's unit is a training run, and not an episode
    """

    by: Criterion
    rows: list[dict[str, Any]]
    runs: Entries
    of_methods: bool
    notes: list[str]


@dataclass(frozen=True, kw_only=True)
class _Judge:
    """:param alpha: the chance that the interval of one difference misses"""

    by: Criterion
    of_methods: bool
    alpha: float

    def gap(self, ours: Sequence[Result], theirs: Sequence[Result]) -> tuple[float, float] | None:
        """The interval of our mean minus theirs, if there is enough to go on."""
        key = self.by.key
        if self.of_methods:
            our_scores = scores(ours, key)
            their_scores = scores(theirs, key)
            if min(len(our_scores), len(their_scores)) < MIN_RUNS:
                return None
            return between_runs(our_scores, their_scores, self.alpha)

        if not (_has_enough_episodes(ours[0], key) and _has_enough_episodes(theirs[0], key)):
            return None
        if pairs := _pairs(ours[0], theirs[0], key):
            return between_pairs(*pairs, self.alpha)
        return between_episodes(ours[0].samples.measures[key], theirs[0].samples.measures[key], self.alpha)

    def is_worse(self, ours: Sequence[Result], theirs: Sequence[Result]) -> bool:
        gap = self.gap(ours, theirs)
        if gap is None:
            return False
        margin = _ROUNDING * abs(scores(theirs, self.by.key).mean())
        low, high = gap
        return bool(low > margin if self.by.lower_is_better else high < -margin)


def rank(runs: Entries, by: Criterion, of_methods: bool) -> Ranking:
    """An entry that lacks the measure comes last, with a note."""
    _check_comparable(runs, by.key)
    notes: list[str] = []
    if of_methods:
        runs = {name: one_for_each_run(name, results, notes) for name, results in runs.items()}

    rows = []
    for name, results in runs.items():
        numbers = _method_row(results, by.key) if of_methods else _agent_row(results[0], by.key)
        rows.append({"name": name} | numbers)
        if reason := _why_missing(results, by.key):
            notes.append(f"{name} has no {by.key}: {reason}.")
    rows.sort(key=lambda row: math.inf if row["mean"] is None else -by_merit(row["mean"], by))
    runs = {row["name"]: runs[row["name"]] for row in rows}

    # The best was picked after looking, so any pair could have been this one (Bonferroni).
    n_pairs = max(math.comb(len(rows), 2), 1)
    judge = _Judge(by=by, of_methods=of_methods, alpha=0.05 / n_pairs)
    best = runs[rows[0]["name"]]
    for row in rows:
        results = runs[row["name"]]
        if row is rows[0] and row["mean"] is not None:
            row.update(gap_low=0.0, gap_high=0.0, verdict="best")
        elif gap := judge.gap(results, best):
            verdict = "worse" if judge.is_worse(results, best) else "within noise"
            row.update(gap_low=gap[0], gap_high=gap[1], verdict=verdict)
        else:
            row.update(gap_low=None, gap_high=None, verdict="cannot tell")
        if of_methods:
            row.update(_robust_numbers(scores(results, by.key), scores(best, by.key), by))

    notes = [*_how_judged(runs, judge), *notes, *_unlike_conditions(runs), *_disagreement(runs, judge)]
    return Ranking(by=by, rows=rows, runs=runs, of_methods=of_methods, notes=notes)


def check_measured(entries: Sequence[Sequence[Result]], key: str) -> None:
    """Refuse a comparison in which no entry has the measure."""
    if not entries or not all(entries):
        raise InputError("There is nothing to compare. Give at least one result for each name.")
    reasons = [_why_missing(results, key) for results in entries]
    if all(reasons):
        raise InputError(f"These results have no {key}: {reasons[0]}.")


def scores(results: Sequence[Result], key: str) -> np.ndarray:
    """The score of each run; none if any lacks one, since those that do have it are no fair sample."""
    if _why_missing(results, key):
        return np.array([])
    return np.array([one.metrics[key] for one in results])


def by_merit(score: Any, by: Criterion) -> Any:
    """A score or an array of them, with the sign at which higher is better."""
    return -score if by.lower_is_better else score


def _why_missing(results: Sequence[Result], key: str) -> str | None:
    kind, _, name = key.partition("/")
    for result in results:
        # A user's key must be a measure, since the ends of its interval are metrics too.
        if key in result.metrics and (not name or key in result.samples.measures):
            continue
        if key in result.omitted:
            return result.omitted[key]
        if kind == "info":
            return f"{name!r} was not among the info_keywords of the evaluation"
        if kind == "episode":
            return f"{name!r} was not among the episode_metrics of the evaluation"
        return "the episodes did not report it"
    return None


def _check_comparable(runs: Entries, key: str) -> None:
    named = [(name, one.task) for name, results in runs.items() for one in results]
    for (first, task), (second, other) in itertools.combinations(named, 2):
        if not task.is_same(other):
            raise InputError(
                f"Results from different environments cannot be compared: {first} ran on {task}, and {second} on "
                f"{other}. To judge each environment by itself, give each a name as a scenario: "
                'compare({"ppo": {"earth": result1, "moon": result2}, "sac": {"earth": result3, "moon": result4}}).'
            )
    if key in ("mean_reward", "mean_ep_length"):
        _check_counted_alike(runs)
    if key == "value" and (difference := _how_values_differ(runs)):
        raise InputError(
            f"Values {difference} cannot be compared. Compare by mean_reward, or evaluate all in the same way."
        )


def _check_counted_alike(runs: Entries) -> None:
    """Each file says by itself where its Monitor lay, and the rewards on either side of a wrapper differ."""
    counted = {
        finding.evidence["order"]: name
        for name, results in runs.items()
        for result in results
        for finding in result.findings
        if finding.code in ("monitor-order", "monitor-order-assumed")
    }
    if len(counted) > 1:
        raise InputError(
            f"Episodes were counted beneath the wrappers for {counted['beneath']}, and above them for "
            f"{counted['above']}. To count all alike, name Monitor first or last in --wrapper (wrappers= in Python)."
        )


def _how_values_differ(runs: Entries) -> str | None:
    settings = [one.run for results in runs.values() for one in results]
    gammas = sorted({run.gamma for run in settings})
    if len(gammas) > 1:
        return f"at different discounts (gamma = {', '.join(f'{gamma:g}' for gamma in gammas)})"
    if len({run.finite_horizon for run in settings}) > 1:
        return "with and without finite_horizon"
    return None


def _agent_row(result: Result, key: str) -> dict[str, Any]:
    measure = result.samples.measures.get(key)
    n = int(result.metrics["n_episodes"]) if measure is None else len(measure.values)
    if _why_missing([result], key):
        return {"n": n, "mean": None, "low": None, "high": None}
    low, high = (result.metrics.get(end) for end in ends_of(key))
    # The metrics hold no interval on a length, and a user's own "cost_low" takes the place of an end on "cost".
    lacks_interval = key == "mean_ep_length" or any(end in result.samples.measures for end in ends_of(key))
    if lacks_interval:
        low = high = None
        if measure is not None and _has_enough_episodes(result, key):
            low, high = interval(measure.independent())
    return {"n": n, "mean": result.metrics[key], "low": low, "high": high}


def _method_row(results: Sequence[Result], key: str) -> dict[str, Any]:
    run_scores = scores(results, key)
    mean = float(run_scores.mean()) if len(run_scores) else None
    low = high = None
    if len(run_scores) >= MIN_RUNS:
        measures = [one.samples.measures.get(key) for one in results]
        is_share = key == "success_rate" or all(measure is not None and are_flags(measure) for measure in measures)
        low, high = interval_over_runs(run_scores, is_share)
    return {"n": len(results), "mean": mean, "low": low, "high": high}


def _robust_numbers(ours: np.ndarray, best: np.ndarray, by: Criterion) -> dict[str, float | None]:
    """As in rliable: the mean of the middle half, and the chance that a run beats one of the best method's."""
    if not len(ours):
        return {"iqm": None, "probability_of_improvement": None}
    quarter = len(ours) // 4
    middle = np.sort(ours)[quarter : len(ours) - quarter]
    leads = by_merit(ours[:, None] - best, by)
    chance = np.mean(leads > 0) + np.mean(leads == 0) / 2
    return {"iqm": float(middle.mean()), "probability_of_improvement": float(chance)}


def _has_enough_episodes(result: Result, key: str) -> bool:
    measure = result.samples.measures.get(key)
    if measure is None or key not in result.metrics or f"{key}_low" in result.omitted:
        return False
    return len(measure.independent()) >= MIN_EPISODES


def _pairs(ours: Result, theirs: Result, key: str) -> tuple[Measure, Measure] | None:
    """The episodes that began alike in both, if they are enough to be worth pairing."""
    if not ours.run.is_paired_with(theirs.run):
        return None
    one = ours.samples.measures[key]
    other = theirs.samples.measures[key]
    # Up to the first episode that either left unfinished, so that short ones are not favoured.
    n = min(len(one.values), len(other.values), _n_before_a_gap(ours), _n_before_a_gap(theirs))
    if n <= _LEAST_PAIRED * max(len(one.values), len(other.values)):
        return None
    labels = [measure.groups[:n] for measure in (one, other) if measure.groups is not None]
    if len(labels) == 2 and not np.array_equal(labels[0], labels[1]):
        return None
    groups = labels[0] if labels else None
    pairs = Measure(one.values[:n], groups), Measure(other.values[:n], groups)
    return pairs if len(pairs[0].independent()) >= MIN_EPISODES else None


def _n_before_a_gap(result: Result) -> int:
    numbers = result.samples.numbers
    return 0 if numbers is None else int(np.sum(numbers == np.arange(len(numbers))))


def _how_judged(runs: Entries, judge: _Judge) -> list[str]:
    if judge.of_methods:
        return [f"Each training run counts once, and a verdict needs {MIN_RUNS} on both sides."]
    key = judge.by.key
    best, *others = (results[0] for results in runs.values())
    judged = [one for one in others if _has_enough_episodes(one, key) and _has_enough_episodes(best, key)]
    notes = []
    if judged:
        n_paired = sum(_pairs(one, best, key) is not None for one in judged)
        if n_paired == len(judged):
            how = "are paired, episode by episode"
        elif n_paired:
            how = "are paired where both agents played the same episodes"
        else:
            how = "are not paired"
        notes.append(f"Differences {how}. Their intervals hold together at 95%.")
    if len(judged) < len(others):
        notes.append(f"A verdict needs {MIN_EPISODES} independent episodes on both sides.")
    return notes


def _unlike_conditions(runs: Entries) -> list[str]:
    results = [one for results in runs.values() for one in results]
    notes = []
    if len({one.run.deterministic for one in results}) > 1:
        notes.append("Some acted deterministically and others sampled their actions.")
    if len({one.run.resets for one in results}) > 1:
        notes.append("They were not all given the same resets, so some may have had easier episodes.")
    attributes = sorted({one.task.as_settings()["env_attributes"] for one in results} - {""})
    if len(attributes) > 1:
        notes.append(f"The environments may not be the same: one had {attributes[0]}, and another {attributes[1]}.")
    return notes


def _disagreement(runs: Entries, judge: _Judge) -> list[str]:
    """A note, if reward and value clearly order two entries in opposite ways."""
    key = judge.by.key
    other_key = {"mean_reward": "value", "value": "mean_reward"}.get(key)
    if other_key is None or judge.by.lower_is_better or _how_values_differ(runs):
        return []
    other_judge = _Judge(by=Criterion(other_key), of_methods=judge.of_methods, alpha=judge.alpha)
    for (above, higher), (below, lower) in itertools.combinations(runs.items(), 2):
        if other_judge.is_worse(higher, lower) and judge.is_worse(lower, higher):
            return [
                f"The orders by {key} and by {other_key} disagree: {below} has the higher {other_key} than {above}. "
                "Value is discounted, and so sees only the start of an episode."
            ]
    return []
