"""Rank agents or methods, and tell which differences from the best are more than noise."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sb3_adatd.errors import InputError
from sb3_adatd.scoring.intervals import MIN_EPISODES, difference_interval, interval
from sb3_adatd.scoring.runs import one_for_each_run
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sb3_adatd.results.evaluation import Evaluation

MEASURES = ("mean_reward", "value", "success_rate")
MIN_RUNS = 3
_Gap = tuple[float, float] | None


class Ranking(NamedTuple):
    """
    :param rows: best first
    :param runs: the results behind each row, by its name
    :param of_methods: a row's unit is a training run, and not an episode
    """

    by: str
    rows: list[dict[str, Any]]
    runs: Mapping[str, Sequence[Evaluation]]
    of_methods: bool
    notes: list[str]


def rank(runs: Mapping[str, Sequence[Evaluation]], by: str, of_methods: bool) -> Ranking:
    _check(runs, by)
    notes: list[str] = []
    if of_methods:
        runs = {name: one_for_each_run(name, results, notes) for name, results in runs.items()}
    rows = [(_method_row if of_methods else _agent_row)(results, by) for results in runs.values()]
    rows = [{"name": name} | row for name, row in zip(runs, rows, strict=True)]
    rows.sort(key=lambda row: np.inf if row["mean"] is None else -row["mean"])
    # The best was picked after looking, so any pair could have been this one (Bonferroni).
    alpha = 0.05 / max(len(rows) * (len(rows) - 1) / 2, 1)
    best = runs[rows[0]["name"]]
    for row in rows:
        results = runs[row["name"]]
        gap = (0.0, 0.0) if row is rows[0] else _gap(results, best, by, of_methods, alpha)
        verdict = (
            "best" if row is rows[0] else "cannot tell" if gap is None else "worse" if gap[1] < 0 else "within noise"
        )
        row.update(gap_low=gap and gap[0], gap_high=gap and gap[1], verdict=verdict)
        if of_methods:
            row.update(_robust(scores(results, by), scores(best, by)))
        if missing := [one for one in results if by not in one.metrics]:
            notes.append(f"{row['name']} has no {by}: {missing[0].omitted.get(by, 'its episodes did not report it')}.")

    if not of_methods and len(rows) > 1:
        n_paired = sum(runs[row["name"]][0].run.is_paired_with(best[0].run) for row in rows[1:])
        how = (
            "are paired, episode by episode"
            if n_paired == len(rows) - 1
            else "are paired where a seed determined the episodes"
        )
        notes.insert(0, f"Differences {how if n_paired else 'are not paired'}. Their intervals hold together at 95%.")
    if of_methods:
        notes.insert(0, f"Each training run counts once, and a verdict needs {MIN_RUNS} on both sides.")
    if len({one.run.deterministic for results in runs.values() for one in results}) > 1:
        notes.append("Some acted deterministically and others sampled their actions.")
    attributes = {one.settings.get("env_attributes") for results in runs.values() for one in results} - {None}
    if len(attributes) > 1:
        first, second, *_ = sorted(map(str, attributes))
        notes.append(f"The environments may not be the same: one had {first}, and another {second}.")
    ordered = {row["name"]: runs[row["name"]] for row in rows}
    return Ranking(by, rows, ordered, of_methods, notes + _disagreement(ordered, by, of_methods, alpha))


def scores(results: Sequence[Evaluation], by: str) -> np.ndarray:
    """Of each run; none, if any lacks one, since those that do have it are no fair sample."""
    return np.array([one.metrics[by] for one in results] if all(by in one.metrics for one in results) else [])


def _check(runs: Mapping[str, Sequence[Evaluation]], by: str) -> None:
    if by not in MEASURES:
        raise InputError(f"by must be one of {', '.join(MEASURES)}, not {by!r}.")
    if not runs or not all(runs.values()):
        raise InputError("There is nothing to compare. Give at least one result for each name.")
    named = [(name, one.task) for name, results in runs.items() for one in results]
    for (first, task), (second, other) in itertools.combinations(named, 2):
        if not task.is_same(other):
            raise InputError(
                f"Results from different environments cannot be compared: {first} ran on {task}, and {second} on {other}."
            )
    if by == "value" and len(gammas := _gammas(runs)) > 1:
        raise InputError(
            f"Values at different discounts cannot be compared (γ = {', '.join(f'{g:g}' for g in sorted(gammas))}). "
            "Compare by mean_reward, or evaluate all with one gamma."
        )
    if not any(len(scores(results, by)) for results in runs.values()):
        reason = next(one.omitted.get(by) for results in runs.values() for one in results if by not in one.metrics)
        raise InputError(f"These results have no {by}: {reason or 'their episodes did not report it'}.")


def _gammas(runs: Mapping[str, Sequence[Evaluation]]) -> set[float]:
    return {one.run.gamma for results in runs.values() for one in results}


def _agent_row(results: Sequence[Evaluation], by: str) -> dict[str, Any]:
    metrics = results[0].metrics
    numbers = {name: metrics.get(by + end) for name, end in (("mean", ""), ("low", "_low"), ("high", "_high"))}
    measure = results[0].samples.measures.get(by)
    return {"n": 0 if measure is None else len(measure.values)} | numbers


def _method_row(results: Sequence[Evaluation], by: str) -> dict[str, Any]:
    x = scores(results, by)
    low, high = interval(x) if len(x) >= MIN_RUNS else (None, None)
    if by == "success_rate" and low is not None and high is not None:
        low, high = max(low, 0.0), min(high, 1.0)
    return {"n": len(results), "mean": float(x.mean()) if len(x) else None, "low": low, "high": high}


def _robust(x: np.ndarray, best: np.ndarray) -> dict[str, float | None]:
    """As in rliable: the mean of the middle half, and the chance that a run beats one of the best method's."""
    if not len(x):
        return {"iqm": None, "probability_of_improvement": None}
    return {
        "iqm": float(np.sort(x)[len(x) // 4 : len(x) - len(x) // 4].mean()),
        "probability_of_improvement": float(np.mean(np.sign(x[:, None] - best)) + 1) / 2,
    }


def _gap(ours: Sequence[Evaluation], theirs: Sequence[Evaluation], by: str, of_methods: bool, alpha: float) -> _Gap:
    """The interval of our mean minus theirs, if there is enough to go on."""
    if of_methods:
        x, y = scores(ours, by), scores(theirs, by)
        return difference_interval(x, y, alpha) if min(len(x), len(y)) >= MIN_RUNS else None
    pair = ours[0], theirs[0]
    if not all(f"{by}_low" in one.metrics for one in pair):
        return None
    x, y = (one.samples.measures[by].independent() for one in pair)
    if min(len(x), len(y)) < MIN_EPISODES:
        return None
    if pair[0].run.is_paired_with(pair[1].run):
        # Up to the first episode that either left unfinished, so that short ones are not favoured.
        numbers = [np.asarray(one.samples.numbers) for one in pair]
        n = min(len(x), len(y), *(int(np.sum(k == np.arange(len(k)))) for k in numbers))
        if n >= MIN_EPISODES and 4 * n > max(len(x), len(y)):
            return interval(x[:n] - y[:n], alpha=alpha)
    return difference_interval(x, y, alpha)


def _disagreement(runs: Mapping[str, Sequence[Evaluation]], by: str, of_methods: bool, alpha: float) -> list[str]:
    if by == "success_rate" or len(_gammas(runs)) > 1:
        return []
    other = "value" if by == "mean_reward" else "mean_reward"
    for (above, higher), (below, lower) in itertools.combinations(runs.items(), 2):
        reverse = _gap(higher, lower, other, of_methods, alpha)
        if reverse and reverse[1] < 0 and (gap := _gap(lower, higher, by, of_methods, alpha)) and gap[1] < 0:
            return [
                f"The orders by {by} and by {other} disagree: {below} has the higher {other} than {above}. "
                "Value is discounted, and so sees only the start of an episode."
            ]
    return []
