"""Rankings as tables."""

import os
from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from sb3_adatd.errors import InputError
from sb3_adatd.reports.terminal import number, plain, rounded
from sb3_adatd.scoring.ranking import Ranking, rank, task_of
from sb3_adatd.scoring.record import Record

LABELS = {"mean_reward": "episode reward", "value": "the value of the start states", "success_rate": "success rate"}
_BESIDE = {"mean_reward": "Reward", "value": "Value", "agent_bias": "Agent's\nbias"}
_COLUMNS = "IQM: the mean of the middle half of the runs. Beats the best: how often a run beats one of the best's."


def short_names(paths: Sequence[str]) -> list[str]:
    """Without the folders that all share."""
    shared = os.path.commonprefix([path.rstrip(os.sep) for path in paths]).rfind(os.sep) + 1  # noqa: RUF071
    return [path[shared:].rstrip(os.sep) for path in paths]


def title_of(ranking: Ranking) -> str:
    first = next(iter(ranking.runs.values()))[0]
    discount = f" at γ = {first.settings['gamma']:g}" * (ranking.by == "value")
    return f"{task_of(first)}, ranked by {LABELS[ranking.by]}{discount}"


def ranking_table(ranking: Ranking) -> RenderableType:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    lines = [{"#": str(place)} | _cells(ranking, row) for place, row in enumerate(ranking.rows, 1)]
    for header in lines[0]:
        is_text = header in ("Agent", "Method", "Against the best")
        table.add_column(header, justify="left" if is_text else "right", overflow="fold", no_wrap=not is_text)
    for line in lines:
        table.add_row(*(Text(plain(cell)) for cell in line.values()))
    notes = [_COLUMNS] * ranking.of_methods + ranking.notes
    return Group(Text(plain(title_of(ranking)), "bold"), table, *(Text(plain(note)) for note in notes))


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
        if len({one.settings["gamma"] for (one,) in ranking.runs.values()}) > 1:
            cells["Value"] += f" (γ {result.settings['gamma']:g})"
    has_gap = row["verdict"] in ("worse", "within noise")
    return cells | {"Against the best": row["verdict"] + f" ({_span(row['gap_low'], row['gap_high'])})" * has_gap}


def _figure(x: float | None, width: float) -> str:
    return "-" if x is None else rounded(x, width)


def _span(low: float | None, high: float | None) -> str:
    return "-" if low is None or high is None else f"{rounded(low, high - low)} to {rounded(high, high - low)}"


def several_agents(results: Sequence[Record], by: str) -> RenderableType:
    """One ranking for each environment, and then the agents' own warnings."""
    named = dict(zip(short_names([os.path.abspath(one.settings["name"]) for one in results]), results, strict=True))
    tasks: dict[str, dict[str, list[Record]]] = {}
    warned: dict[str, list[str]] = {}
    for name, result in named.items():
        tasks.setdefault(task_of(result), {})[name] = [result]
        for warning in result.warnings:
            warned.setdefault(warning, []).append(name)
    parts = [part for task, runs in tasks.items() for part in _ranked_somehow(task, runs, by)]
    if len(tasks) > 1:
        parts.append(Text("Agents in different environments are not ranked against each other."))
    for warning, agents in warned.items():
        who = "all" if len(agents) == len(results) else ", ".join(agents)
        parts.append(Text(plain(f"Warning for {who}: {warning}"), "yellow"))
    return Group(*parts)


def _ranked_somehow(task: str, runs: dict[str, list[Record]], by: str) -> list[RenderableType]:
    """The evaluations are done, so a measure that will not serve gives way to one that does."""
    parts: list[RenderableType] = []
    for key in dict.fromkeys([by, "mean_reward", "value"]):
        try:
            return [*parts, ranking_table(rank(runs, key, of_methods=False)), Text()]
        except InputError as error:
            parts.append(Text(plain(f"{task} cannot be ranked by {key}. {error}"), "yellow"))
    return [*parts, *(Text(plain(f"{name}: value {number(one, 'value')}")) for name, (one,) in runs.items())]
