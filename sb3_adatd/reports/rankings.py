"""Comparisons in the terminal."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from sb3_adatd.criteria import Criterion
from sb3_adatd.errors import InputError
from sb3_adatd.reports import blocks, ranking_tables
from sb3_adatd.reports.terminal import HEAD_RULE, finding_text, number, printable
from sb3_adatd.scoring.ranking import Ranking, check_measured, rank
from sb3_adatd.scoring.scenarios import Scenarios

if TYPE_CHECKING:
    from sb3_adatd.results.evaluation import Evaluation

# These heads are far wider than their numbers.
_IN_TWO_LINES = {"Agent's bias": "Agent's\nbias", "Beats the best": "Beats\nthe best"}


def short_names(paths: Sequence[str]) -> list[str]:
    """Without the folders that all share."""
    shared = os.path.commonprefix([path.rstrip(os.sep) for path in paths]).rfind(os.sep) + 1  # noqa: RUF071
    return [path[shared:].rstrip(os.sep) for path in paths]


def for_terminal(outcome: Ranking | Scenarios) -> RenderableType:
    if isinstance(outcome, Scenarios):
        tables = [ranking_tables.scenario_table(outcome), ranking_tables.worst_table(outcome)]
    else:
        tables = [ranking_tables.ranking_table(outcome)]
    title = Text(printable(ranking_tables.title_of(outcome)), "bold")
    notes = [Text(printable(note)) for note in ranking_tables.notes_of(outcome)]
    return Group(title, *(_rich_table(table) for table in tables), *notes)


def several_agents(results: Sequence[Evaluation], by: str) -> RenderableType:
    """One ranking for each task, and then the agents' own findings."""
    names = short_names([os.path.abspath(one.run.name or one.run.algo) for one in results])
    named = dict(zip(names, results, strict=True))
    tasks = _by_task(named)
    parts = [part for agents in tasks for part in _ranked_somehow(agents, by)]
    if len(tasks) > 1:
        parts.append(Text("Agents in different environments are not ranked against each other."))
    parts += [finding_text(finding, f" for {who}") for finding, who in ranking_tables.shared_findings(named)]
    return Group(*parts)


def _rich_table(table: blocks.Table) -> Table:
    shown = Table(box=HEAD_RULE, pad_edge=False, collapse_padding=True)
    for column, head in enumerate(table.head):
        if column in table.numeric:
            shown.add_column(_IN_TWO_LINES.get(head, head), justify="right", overflow="fold", no_wrap=True)
        else:
            shown.add_column(head, overflow="fold")
    for row in table.rows:
        shown.add_row(*(Text(printable(cell)) for cell in row))
    return shown


def _by_task(results: dict[str, Evaluation]) -> list[dict[str, Evaluation]]:
    tasks: list[dict[str, Evaluation]] = []
    for name, result in results.items():
        for agents in tasks:
            if all(result.task.is_same(other.task) for other in agents.values()):
                agents[name] = result
                break
        else:
            tasks.append({name: result})
    return tasks


def _ranked_somehow(agents: dict[str, Evaluation], by: str) -> list[RenderableType]:
    """The evaluations are done, so a measure that will not serve gives way to one that does."""
    runs = {name: [result] for name, result in agents.items()}
    task = next(iter(agents.values())).task
    parts: list[RenderableType] = []
    for text in dict.fromkeys([by, "mean_reward", "value"]):
        try:
            criterion = Criterion.parse(text)
            check_measured(list(runs.values()), criterion.key)
            return [*parts, for_terminal(rank(runs, criterion, of_methods=False)), Text()]
        except InputError as error:
            parts.append(Text(printable(f"{task} cannot be ranked by {text}. {error}"), "yellow"))
    return [*parts, *(Text(printable(f"{name}: value {number(one, 'value')}")) for name, one in agents.items())]
