"""Comparisons in the terminal."""

from __future__ import annotations

import os
from collections.abc import Sequence

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from sb3_adatd.reports import blocks, ranking_tables
from sb3_adatd.reports.terminal import HEAD_RULE, printable
from sb3_adatd.results.ranking import Ranking
from sb3_adatd.results.scenarios import Scenarios

# These heads are far wider than their numbers.
_IN_TWO_LINES = {"Agent's bias": "Agent's\nbias", "Beats the best": "Beats\nthe best"}


def short_names(paths: Sequence[str]) -> list[str]:
    """Without the folders that all share."""
    separators = os.sep + (os.altsep or "")
    paths = [path.rstrip(separators) for path in paths]
    shared = os.path.commonprefix(paths)  # noqa: RUF071
    length = max(map(shared.rfind, separators)) + 1
    return [path[length:] for path in paths]


def for_terminal(outcome: Ranking | Scenarios) -> RenderableType:
    if isinstance(outcome, Scenarios):
        tables = [ranking_tables.scenario_table(outcome), ranking_tables.worst_table(outcome)]
    else:
        tables = [ranking_tables.ranking_table(outcome)]
    title = Text(printable(ranking_tables.title_of(outcome)), "bold")
    notes = [Text(printable(note)) for note in ranking_tables.notes_of(outcome)]
    return Group(title, *(_rich_table(table) for table in tables), *notes)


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
