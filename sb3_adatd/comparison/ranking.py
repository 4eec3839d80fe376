"""Rank agents or methods in one environment or in several scenarios, with a verdict on each difference."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_adatd.comparison import conditions
from sb3_adatd.comparison.conditions import sample_of, why_missing
from sb3_adatd.comparison.differences import BEST, CANNOT_TELL, WORSE, Difference, between_runs, between_samples
from sb3_adatd.errors import InputError
from sb3_adatd.metrics.criteria import Criterion
from sb3_adatd.metrics.episode_scores import mean_interval, why_no_interval
from sb3_adatd.metrics.intervals import ENOUGH_EPISODES, MIN_EPISODES, MIN_RUNS, interval_over_runs
from sb3_adatd.metrics.samples import Sample, ends_of

if TYPE_CHECKING:
    from sb3_adatd.comparison.conditions import Entries
    from sb3_adatd.result import Evaluation

#: The probability that any interval of a ranking misses its difference.
ALPHA = 0.05
#: The orders by reward and by value are checked against each other only among this many of the best entries.
_MAX_CROSS_CHECKED = 8
_TEST_OF_MEANS = (
    "The paired test is the sign-flip permutation test of the mean difference. It asks whether the lead would be as "
    "large if each episode's difference had a random sign."
)
_TEST_OF_RATES = "The paired test compares the numbers of episodes in which only one of the two agents succeeded."


@dataclass(frozen=True, kw_only=True)
class Ranking:
    """
    The ranking in one environment.

    :param rows: as in ``Comparison.rows``, best first
    :param entries: the results behind each row, in the same order
    :param of_methods: whether a row's unit is a training run, and not an episode
    :param method_notes: how the differences were tested
    :param warnings: what limits the verdicts
    :param differences: for each agent that was paired with the best, its value minus the best agent's in each pair
    :param few_episodes: the agents whose interval rests on so few episodes that it may miss rare failures
    """

    by: Criterion
    rows: list[dict[str, Any]]
    entries: Entries
    of_methods: bool
    method_notes: list[str]
    warnings: list[str]
    differences: dict[str, np.ndarray]
    few_episodes: list[str]


@dataclass(frozen=True, kw_only=True)
class Scenarios:
    """
    A separate ranking for each scenario. No number ever pools two scenarios.

    :param names: the agents or methods, in the order in which they were given
    :param rankings: by scenario, in the order in which they were given
    """

    by: Criterion
    names: list[str]
    rankings: dict[str, Ranking]
    of_methods: bool
    method_notes: list[str]
    warnings: list[str]

    def rows_of(self, name: str) -> dict[str, dict[str, Any]]:
        """Return one agent's row in each scenario in which it was evaluated."""
        return {
            scenario: row for scenario, ranking in self.rankings.items() for row in ranking.rows if row["name"] == name
        }

    def worst_of(self, name: str) -> list[str]:
        """Return the scenario in which an agent's mean is worst. There are several if they tie."""
        rows = self.rows_of(name)
        scores = {scenario: self.by.sign * row["mean"] for scenario, row in rows.items() if row["mean"] is not None}
        return [scenario for scenario, score in scores.items() if score == min(scores.values())]


def rank(entries: Entries, by: Criterion, of_methods: bool) -> Ranking:
    """
    Rank the entries, and test each against the best.

    An entry with a missing metric or missing episodes comes last, with the verdict "cannot tell". Its mean leaves out
    what may be its worst episodes, so it is never the best.
    """
    conditions.check_comparable(entries, by.key)
    entries, warnings = dict(entries), []
    if of_methods:
        for name, results in entries.items():
            entries[name], notes = conditions.one_result_per_run(name, results)
            warnings += notes
    unranked = {name: reason for name, results in entries.items() if (reason := _why_unranked(results, by.key))}
    warnings += [f"{name} {reason}." for name, reason in unranked.items()]

    rows = [
        {"name": name} | (_method_row(results, by.key) if of_methods else agent_row(results[0], by.key))
        for name, results in entries.items()
    ]
    rows.sort(key=lambda row: (row["name"] in unranked, math.inf if row["mean"] is None else -by.sign * row["mean"]))
    entries = {row["name"]: entries[row["name"]] for row in rows}

    # The best entry was picked after looking at the data, so any pair could have been tested (Bonferroni).
    alpha = ALPHA / max(math.comb(len(rows), 2), 1)
    best = entries[rows[0]["name"]]
    tested: dict[str, Difference] = {}
    for row in rows:
        results = entries[row["name"]]
        row.update(gap_low=None, gap_high=None, verdict=CANNOT_TELL)
        if row is rows[0] and row["name"] not in unranked:
            row.update(gap_low=0.0, gap_high=0.0, verdict=BEST)
        elif gap := difference(results, best, by.key, alpha, of_methods):
            row.update(gap_low=gap.low, gap_high=gap.high, verdict=gap.verdict(by))
            tested[row["name"]] = gap
        if of_methods:
            row.update(_robust_statistics(run_scores(results, by.key), run_scores(best, by.key), by))

    undecided = [row["name"] for row in rows if row["verdict"] == CANNOT_TELL and row["name"] not in unranked]
    warnings += _why_undecided(entries, undecided, tested, by.key, of_methods)
    has_few = [row["name"] for row in rows if has_few_episodes(row, sample_of(entries[row["name"]][0], by.key))]
    return Ranking(
        by=by,
        rows=rows,
        entries=entries,
        of_methods=of_methods,
        method_notes=["Each training run counts once."] if of_methods else _describe_tests(list(tested.values())),
        warnings=[*warnings, *conditions.caveats(entries), *_disagreement(entries, by, alpha, of_methods)],
        differences={name: gap.pairs for name, gap in tested.items() if gap.pairs is not None},
        few_episodes=[] if of_methods else has_few,
    )


def rank_scenarios(scenarios: Mapping[str, Entries], names: list[str], by: Criterion, of_methods: bool) -> Scenarios:
    """
    Rank the entries of each scenario separately.

    :param names: all the agents or methods. A scenario may lack some
    """
    rankings = {}
    for scenario, entries in scenarios.items():
        try:
            rankings[scenario] = rank(entries, by, of_methods)
        except InputError as error:
            raise InputError(f"In the scenario {scenario!r}: {error}") from None

    warnings = _merge_notes({scenario: ranking.warnings for scenario, ranking in rankings.items()})
    for name in names:
        if missing := [scenario for scenario, entries in scenarios.items() if name not in entries]:
            warnings.append(f"{name} has no result in {', '.join(missing)}, which could be its worst scenario.")
    envs = {result.identity.env for entries in scenarios.values() for results in entries.values() for result in results}
    if len(envs) > 1 and by.key != "success_rate":
        warnings.append("These environments may have different scales, so the worst scenario need not be the hardest.")
    notes = ["Each scenario is ranked separately."] if len(names) > 1 else []
    notes += _merge_notes({scenario: ranking.method_notes for scenario, ranking in rankings.items()})
    return Scenarios(
        by=by, names=names, rankings=rankings, of_methods=of_methods, method_notes=notes, warnings=warnings
    )


def difference(
    ours: Sequence[Evaluation], theirs: Sequence[Evaluation], key: str, alpha: float, of_methods: bool = False
) -> Difference | None:
    """Estimate our mean minus theirs, or return ``None`` if the data are incomplete or too few."""
    if _why_unranked([*ours, *theirs], key):
        return None
    if of_methods:
        return between_runs(run_scores(ours, key), run_scores(theirs, key), alpha)
    our_sample, their_sample = sample_of(ours[0], key), sample_of(theirs[0], key)
    if our_sample is None or their_sample is None or any(f"{key}_low" in one.omitted for one in (*ours, *theirs)):
        return None
    return between_samples(our_sample, their_sample, alpha, conditions.paired_samples(ours[0], theirs[0], key))


def run_scores(results: Sequence[Evaluation], key: str) -> np.ndarray:
    """Return the score of each run. It is empty if any run lacks one, because the others would be a biased sample."""
    if any(why_missing(result, key) for result in results):
        return np.array([])
    return np.array([result.metrics[key] for result in results])


def agent_row(result: Evaluation, key: str) -> dict[str, Any]:
    """Return the number of episodes ``n``, the ``mean``, and its interval from ``low`` to ``high``, or ``None``s."""
    sample = sample_of(result, key)
    n = int(result.metrics["n_episodes"]) if sample is None else len(sample.values)
    if why_missing(result, key):
        return {"n": n, "mean": None, "low": None, "high": None}
    # A user's own metric "cost_low" takes the place of an end of the interval on "cost".
    low, high = (None if end in result.samples.measures else result.metrics.get(end) for end in ends_of(key))
    if low is None or high is None:  # the metrics hold no interval on a length or on a critic's error
        low = high = None
        if sample is not None and not why_no_interval(sample) and f"{key}_low" not in result.omitted:
            low, high = mean_interval(sample)
    return {"n": n, "mean": result.metrics[key], "low": low, "high": high}


def has_few_episodes(row: Mapping[str, Any], sample: Sample | None) -> bool:
    """Whether a row's interval may miss rare failures. The interval on a rate is exact, so it never does."""
    if row["low"] is None or sample is None or sample.is_rate:
        return False
    return len(sample.independent()) < ENOUGH_EPISODES


def _why_unranked(results: Sequence[Evaluation], key: str) -> str | None:
    """Return a predicate that says why an entry cannot be ranked, or ``None`` if it can."""
    for result in results:
        if reason := why_missing(result, key):
            return f"has no {key}: {reason}"
        if (sample := sample_of(result, key)) and (reason := sample.why_incomplete()):
            return f"cannot be ranked, because {reason}. Increase `n_steps`, or add a TimeLimit"
    return None


def _method_row(results: Sequence[Evaluation], key: str) -> dict[str, Any]:
    scores = run_scores(results, key)
    low = high = None
    if len(scores) >= MIN_RUNS:
        is_rate = all((sample := sample_of(result, key)) is not None and sample.is_rate for result in results)
        low, high = interval_over_runs(scores, is_rate)
    return {"n": len(results), "mean": float(scores.mean()) if len(scores) else None, "low": low, "high": high}


def _robust_statistics(ours: np.ndarray, best: np.ndarray, by: Criterion) -> dict[str, float | None]:
    """As in rliable: the interquartile mean, and the probability that a run beats a run of the best method."""
    if not len(ours) or not len(best):
        return {"iqm": None, "probability_of_improvement": None}
    quarter = len(ours) // 4
    middle = np.sort(ours)[quarter : len(ours) - quarter]
    leads = by.sign * (ours[:, None] - best)
    probability = np.mean(leads > 0) + np.mean(leads == 0) / 2
    return {"iqm": float(middle.mean()), "probability_of_improvement": float(probability)}


def _why_undecided(
    entries: Entries, undecided: list[str], tested: Mapping[str, Difference], key: str, of_methods: bool
) -> list[str]:
    """Explain the verdicts "cannot tell" of entries whose data are complete."""
    notes = []
    if too_wide := [name for name in undecided if name in tested]:
        units = "training runs" if of_methods else "episodes"
        notes.append(f"There are too few {units} to rule out a large loss for {', '.join(too_wide)}.")
    if not (untested := [name for name in undecided if name not in tested]):
        return notes
    if of_methods:
        return [*notes, f"A verdict needs {MIN_RUNS} training runs of each method."]
    notes.append(f"A verdict needs {MIN_EPISODES} independent episodes of each agent.")
    for name in (next(iter(entries)), *untested):
        sample = sample_of(entries[name][0], key)
        if sample is None:
            return [*notes, f"The result of {name} is from an older version, without {key} by episode. Evaluate again."]
        if len(sample.independent()) < MIN_EPISODES and sample.labels is not None:
            return [*notes, f"For {name}, {sample.why_dependent()}. {sample.how_to_add_evidence()}"]
    return notes


def _describe_tests(tested: list[Difference]) -> list[str]:
    if not tested:
        return []
    paired = [gap for gap in tested if gap.pairs is not None]
    how = "paired where both agents ran enough of the same episodes" if paired else "not paired"
    if len(paired) == len(tested):
        how = "paired, episode by episode"
    notes = [f"Differences are {how}. With 95% confidence, all their intervals contain the true differences."]
    if paired:
        notes.append(_TEST_OF_RATES if all(gap.is_binary for gap in paired) else _TEST_OF_MEANS)
    return notes


def _disagreement(entries: Entries, by: Criterion, alpha: float, of_methods: bool) -> list[str]:
    """Return a warning if reward and value significantly order two entries in opposite ways."""
    other_key = {"mean_reward": "value", "value": "mean_reward"}.get(by.key)
    if other_key is None or by.lower_is_better or conditions.how_discounts_differ(entries):
        return []

    def is_worse(ours: str, theirs: str, key: str) -> bool:
        gap = difference(entries[ours], entries[theirs], key, alpha, of_methods)
        return gap is not None and gap.verdict(Criterion(key)) == WORSE

    for higher, lower in itertools.combinations(list(entries)[:_MAX_CROSS_CHECKED], 2):
        if is_worse(higher, lower, other_key) and is_worse(lower, higher, by.key):
            return [
                f"The orders by {by.key} and by {other_key} disagree: {lower} has a higher {other_key} than {higher}. "
                "The value is discounted, so it depends mostly on the start of an episode."
            ]
    return []


def _merge_notes(by_scenario: dict[str, list[str]]) -> list[str]:
    """List each note once, with the scenarios that it concerns unless that is all of them."""
    concerned: dict[str, list[str]] = {}
    for scenario, notes in by_scenario.items():
        for note in notes:
            concerned.setdefault(note, []).append(scenario)
    return [
        note if len(scenarios) == len(by_scenario) else f"In {', '.join(scenarios)}: {note}"
        for note, scenarios in concerned.items()
    ]
