"""The report of a selection: the choice and its score first, then the rounds, and the winner's report when verbose."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_adatd.comparison.conditions import sample_of
from sb3_adatd.comparison.differences import CANNOT_TELL, WITHIN_NOISE
from sb3_adatd.comparison.ranking import agent_row, has_few_episodes
from sb3_adatd.comparison.report import FEW_EPISODES, describe_criterion, format_interval, mean_cells, table_of
from sb3_adatd.metrics.criteria import metric_label
from sb3_adatd.metrics.intervals import MIN_EPISODES, describe_unnoticed_rate
from sb3_adatd.reporting.blocks import Block, Details, Notice, Paragraph, Report, Section
from sb3_adatd.reporting.evaluation import evaluation_report, format_metric
from sb3_adatd.reporting.text import counted, listed, rounded
from sb3_adatd.selection.gates import Status
from sb3_adatd.selection.halving import MISSES, UNPROVED, Candidate, SuccessiveHalving

if TYPE_CHECKING:
    from sb3_adatd.result import Evaluation

#: The short report has this many rows of the table, and this many names in a sentence.
_MAX_ROWS, _MAX_NAMES = 8, 6
#: Equal episodes are a replay only if they have this many different values, which would not coincide by chance.
_MIN_DISTINCT_FOR_REPLAY = 5
_MORE_STEPS = "Increase `n_steps`."


def selection_report(
    halving: SuccessiveHalving,
    winner: Candidate | None,
    rows: list[dict[str, Any]],
    evaluation: Evaluation | None,
    seed: int,
) -> Report:
    """
    Build the report of a finished selection.

    :param rows: as in ``Selection.rows``
    :param evaluation: the winner's final evaluation
    """
    blocks: list[Block] = []
    if winner is not None and evaluation is not None:
        blocks += map(Paragraph, _describe_score(halving, evaluation))
    blocks += map(Paragraph, _describe_others(halving, winner, rows))
    blocks += [Paragraph(f"Left out {row['name']}: {row['reason']}", strong=True) for row in rows if "reason" in row]
    if winner is not None and evaluation is not None:
        blocks += [Paragraph(f"Warning: {text}", strong=True) for text in _warnings(halving, winner, evaluation)]
        problems = [Notice(finding) for finding in evaluation.findings if finding.severity == "problem"]
        blocks.append(Details([], brief=problems))  # the full report has them in the winner's section

    ranked = [row for row in rows if "reason" not in row]
    usage = f"The selection used {halving.n_steps_used:,} of {halving.n_steps:,} steps, with seed {seed}."
    brief = _table_blocks(halving, ranked[:_MAX_ROWS])
    hidden = f"{len(ranked) - _MAX_ROWS} more scored lower. " if len(ranked) > _MAX_ROWS else ""
    brief.append(Paragraph(f"{hidden}{usage} For details, use `save_report`.", quiet=True))
    bias = "These means are from the selection rounds, so the winner's mean is optimistic."
    full: list[Block] = [
        Section("The rounds", [*_table_blocks(halving, ranked), Paragraph(f"{bias} {usage}", quiet=True)])
    ]
    if evaluation is not None:
        full.append(Section("The chosen agent, on new episodes", evaluation_report(evaluation).blocks))
    return Report(_title(halving, winner), [*blocks, Details(full, brief=brief)])


def _title(halving: SuccessiveHalving, winner: Candidate | None) -> str:
    limits = " and ".join(map(str, halving.requirements))
    if winner is None:
        return f"No agent was shown to meet {limits}" if limits and not halving.winner() else "No agent was chosen"
    n = len(halving.ranked)
    title = f"Chosen: {winner.name}, "
    if n > 1:
        title += f"the best of {n} by {describe_criterion(halving.by)}"
    else:
        title += "the only agent" if len(halving.candidates) == 1 else "the only agent that was not left out"
    return f"{title}, within {limits}" if limits else title


def _describe_score(halving: SuccessiveHalving, evaluation: Evaluation) -> list[str]:
    key = halving.by.key
    row = agent_row(evaluation, key)
    if row["mean"] is None:
        return [f"The final evaluation gave no {metric_label(key)}. {_MORE_STEPS}"]
    score = f"Its score on {counted(row['n'], 'new episode')} is {mean_cells(row, False)['Mean']}"
    if row["low"] is None:
        score += f". There were too few episodes for an interval. {_MORE_STEPS}"
    else:
        score += f" (95% interval {format_interval(row['low'], row['high'])})."
    if has_few_episodes(row, sample_of(evaluation, key)):
        score += f" {describe_unnoticed_rate(row['n'])}"
    others = [other for other in _other_keys(halving) if other in evaluation.metrics]
    return [score, *(f"Its {metric_label(other)} is {format_metric(evaluation, other)}." for other in others)]


def _other_keys(halving: SuccessiveHalving) -> list[str]:
    """The metrics that have a requirement, apart from the one that is ranked by."""
    return [key for key in dict.fromkeys(limit.key for limit in halving.requirements) if key != halving.by.key]


def _describe_others(halving: SuccessiveHalving, winner: Candidate | None, rows: list[dict[str, Any]]) -> list[str]:
    def names_with(verdict: str) -> str:
        return listed([row["name"] for row in rows if row["verdict"] == verdict], _MAX_NAMES)

    if winner is None:
        if halving.winner():
            return [f"The leading agent failed its final evaluation, and no steps remained for another. {_MORE_STEPS}"]
        promising = [
            candidate.name
            for candidate in halving.ranked
            if all(limit.is_met_by(candidate.sample(limit.key).values.mean()) for limit in halving.requirements)
        ]
        if promising:
            return [f"Too few episodes to decide for: {listed(promising, _MAX_NAMES)}. {_MORE_STEPS}"]
        is_clear = all(Status.FAILED in halving.statuses(candidate) for candidate in halving.ranked)
        return ["Each agent clearly misses a limit." if is_clear else "The mean of each agent misses a limit."]
    labels = {
        WITHIN_NOISE: "Not significantly worse",
        CANNOT_TELL: "Not enough data to compare",
        UNPROVED: "Scored better, but had too few episodes to pass the limits",
    }
    lines = [f"{label}: {names}." for verdict, label in labels.items() if (names := names_with(verdict))]
    if lines or len(halving.ranked) == 1:
        return lines
    return ["Every other agent is significantly worse" + (", or misses a limit." if halving.requirements else ".")]


def _warnings(halving: SuccessiveHalving, winner: Candidate, evaluation: Evaluation) -> list[str]:
    texts = []
    sample, final = winner.sample(halving.by.key), sample_of(evaluation, halving.by.key)
    if len(sample.independent()) < MIN_EPISODES and (dependence := sample.why_dependent()):
        texts.append(f"for {winner.name}, {dependence}. Other episodes may favor another agent.")
    if final is not None and _is_replayed(winner, final.values, halving.by.key):
        texts.append(
            "the final episodes repeat those of the selection rounds, so the score may be optimistic. Draw the "
            "environment's randomness from self.np_random, after super().reset(seed=seed)."
        )
    return texts


def _is_replayed(winner: Candidate, final: np.ndarray, key: str) -> bool:
    """Whether the final episodes repeat earlier ones, as they may if an environment ignores its seed."""
    for batch in winner.batches.values():
        earlier = batch.samples[key].values[: len(final)]
        if len(np.unique(earlier)) >= _MIN_DISTINCT_FOR_REPLAY and np.array_equal(earlier, final[: len(earlier)]):
            return True
    return False


def _table_blocks(halving: SuccessiveHalving, rows: list[dict[str, Any]]) -> list[Block]:
    candidates = {candidate.name: candidate for candidate in halving.candidates}
    lines, any_marked = [], False
    for row in rows:
        candidate = candidates[row["name"]]
        is_marked = has_few_episodes(row, candidate.sample(halving.by.key))
        any_marked |= is_marked
        cells = {"Agent": row["name"], "Episodes": f"{row['n']:,}"} | mean_cells(row, is_marked)
        cells |= {key: rounded(candidate.sample(key).values.mean()) for key in _other_keys(halving)}
        outcome = row["verdict"]
        if outcome in (MISSES, UNPROVED):
            wanted, words = (
                (Status.FAILED, "misses") if outcome == MISSES else (Status.TOO_FEW_EPISODES, "not shown to meet")
            )
            statuses = zip(halving.requirements, halving.statuses(candidate), strict=True)
            outcome = f"{words} {' and '.join(str(limit) for limit, status in statuses if status is wanted)}"
        lines.append(cells | {"Outcome": outcome})
    return [table_of(lines), *([Paragraph(FEW_EPISODES, quiet=True)] if any_marked else [])]
