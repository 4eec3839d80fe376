"""Rankings as tables."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from sb3_adatd.errors import InputError
from sb3_adatd.reports.terminal import HEAD_RULE, number, printable, rounded
from sb3_adatd.scoring.ranking import Ranking, rank
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sb3_adatd.results.evaluation import Evaluation

LABELS = {"mean_reward": "episode reward", "value": "the value of the start states", "success_rate": "success rate"}
_BESIDE = {"mean_reward": "Reward", "value": "Value", "agent_bias": "Agent's\nbias"}
_COLUMNS = "IQM: the mean of the middle half of the runs. Beats the best: how often a run beats one of the best's."


def short_names(paths: Sequence[str]) -> list[str]:
    """Without the folders that all share."""
    shared = os.path.commonprefix([path.rstrip(os.sep) for path in paths]).rfind(os.sep) + 1  # noqa: RUF071
    return [path[shared:].rstrip(os.sep) for path in paths]


def title_of(ranking: Ranking) -> str:
    first = next(iter(ranking.runs.values()))[0]
    discount = f" at γ = {first.run.gamma:g}" * (ranking.by == "value")
    return f"{first.task}, ranked by {LABELS[ranking.by]}{discount}"


def ranking_table(ranking: Ranking) -> RenderableType:
    table = Table(box=HEAD_RULE, pad_edge=False, collapse_padding=True)
    lines = [{"#": str(place)} | _cells(ranking, row) for place, row in enumerate(ranking.rows, 1)]
    for header in lines[0]:
        is_text = header in ("Agent", "Method", "Against the best")
        table.add_column(header, justify="left" if is_text else "right", overflow="fold", no_wrap=not is_text)
    for line in lines:
        table.add_row(*(Text(printable(cell)) for cell in line.values()))
    notes = [_COLUMNS] * ranking.of_methods + ranking.notes
    return Group(Text(printable(title_of(ranking)), "bold"), table, *(Text(printable(note)) for note in notes))


def _cells(ranking: Ranking, row: dict[str, Any]) -> dict[str, str]:
    width = 0 if row["low"] is None else row["high"] - row["low"]
    cells = {
        "Method" if ranking.of_methods else "Agent": row["name"],
        "Runs" if ranking.of_methods else "Episodes": f"{row['n']:,}",
        "Mean": _figure(row["mean"], width),
        "95% interval": _span(row["low"], row["high"]),
    }
    if ranking.of_methods:
        chance = None if row["verdict"] == "best" else row["probability_of_improvement"]
        cells |= {"IQM": _figure(row["iqm"], width), "Beats\nthe best": "-" if chance is None else f"{chance:.0%}"}
    else:
        (result,) = ranking.runs[row["name"]]
        cells |= {header: number(result, key) for key, header in _BESIDE.items() if key != ranking.by}
        if len({one.run.gamma for (one,) in ranking.runs.values()}) > 1:
            cells["Value"] += f" (γ {result.run.gamma:g})"
    has_gap = row["verdict"] in ("worse", "within noise")
    return cells | {"Against the best": row["verdict"] + f" ({_span(row['gap_low'], row['gap_high'])})" * has_gap}


def _figure(x: float | None, width: float) -> str:
    return "-" if x is None else rounded(x, width)


def _span(low: float | None, high: float | None) -> str:
    return "-" if low is None or high is None else f"{rounded(low, high - low)} to {rounded(high, high - low)}"


def several_agents(results: Sequence[Evaluation], by: str) -> RenderableType:
    """One ranking for each environment, and then the agents' own warnings."""
    named = dict(zip(short_names([os.path.abspath(one.run.name) for one in results]), results, strict=True))
    tasks: dict[str, dict[str, list[Evaluation]]] = {}
    warned: dict[str, list[str]] = {}
    for name, result in named.items():
        tasks.setdefault(str(result.task), {})[name] = [result]
        for warning in result.warnings:
            warned.setdefault(warning, []).append(name)
    parts = [part for task, runs in tasks.items() for part in _ranked_somehow(task, runs, by)]
    if len(tasks) > 1:
        parts.append(Text("Agents in different environments are not ranked against each other."))
    for warning, agents in warned.items():
        who = "all" if len(agents) == len(results) else ", ".join(agents)
        parts.append(Text(printable(f"Warning for {who}: {warning}"), "yellow"))
    return Group(*parts)


def _ranked_somehow(task: str, runs: dict[str, list[Evaluation]], by: str) -> list[RenderableType]:
    """The evaluations are done, so a measure that will not serve gives way to one that does."""
    parts: list[RenderableType] = []
    for key in dict.fromkeys([by, "mean_reward", "value"]):
        try:
            return [*parts, ranking_table(rank(runs, key, of_methods=False)), Text()]
        except InputError as error:
            parts.append(Text(printable(f"{task} cannot be ranked by {key}. {error}"), "yellow"))
    return [*parts, *(Text(printable(f"{name}: value {number(one, 'value')}")) for name, (one,) in runs.items())]
