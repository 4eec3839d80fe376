"""
The blocks that every report is built from.

A tool builds one ``Report``. The modules ``terminal``, ``html`` and ``tensorboard`` render it. Blocks hold plain text,
which each renderer escapes, so a user's names are never read as markup.

The terminal shows ``Details`` and ``Fold`` only when verbose, and never ``HtmlOnly`` or ``Picture``.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from sb3_adatd.findings import Finding

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Paragraph:
    """
    A sentence or a few.

    :param quiet: show it in grey, as a footnote
    :param strong: show it in bold, as an answer
    :param wrap: ``False`` keeps it on one line in the terminal, so that a search of a log finds it whole
    """

    text: str
    quiet: bool = False
    strong: bool = False
    wrap: bool = True


@dataclass(frozen=True)
class Code:
    """A line to copy. The terminal never wraps it."""

    text: str


@dataclass(frozen=True)
class Table:
    """
    Rows of formatted cells. A table with no rows is left out.

    :param head: the column names, if any
    :param numeric: the indices of the columns that are right-aligned and not wrapped
    :param wide: the indices of the columns of long text, which a narrow browser window must not squeeze
    :param subheads: a second line for a column's name, by column index
    """

    rows: Sequence[Sequence[str]]
    head: Sequence[str] = ()
    numeric: Collection[int] = ()
    wide: Collection[int] = ()
    subheads: Mapping[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Notice:
    """
    A finding with its code and its fix, in the colour of its severity.

    :param about: which results it concerns, as in ``for all``
    """

    finding: Finding
    about: str = ""

    @property
    def label(self) -> str:
        """The severity, as a reader sees it."""
        return "Warning" if self.finding.severity == "caution" else self.finding.severity.capitalize()


@dataclass(frozen=True)
class Verdict:
    """A finding's message as the overall answer. As a report's first block, it is the terminal's first line."""

    finding: Finding


@dataclass(frozen=True)
class Picture:
    """
    An image, embedded in the HTML file. Consecutive pictures stand side by side where they fit.

    :param source: a function that draws a Matplotlib figure, called only when a file is written; or a PNG or GIF
    :param description: what it shows, for screen readers
    :param caption: how to read it
    """

    source: Callable[[], Figure] | bytes
    description: str
    caption: str = ""


@dataclass(frozen=True)
class Section:
    """Blocks under a heading, whose level follows from the nesting. A section with nothing to show is left out."""

    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Details:
    """
    Blocks that the terminal shows only when verbose. HTML always shows them.

    :param brief: what the terminal shows instead when it is not verbose, such as the first rows of a long table
    """

    blocks: Sequence[Block]
    brief: Sequence[Block] = ()


@dataclass(frozen=True)
class Fold:
    """
    A section that HTML shows on a click, and the terminal only when verbose.

    :param remark: a few words beside the title
    """

    title: str
    blocks: Sequence[Block]
    remark: str = ""


@dataclass(frozen=True)
class HtmlOnly:
    """Blocks that are too long even for a verbose terminal."""

    blocks: Sequence[Block]


Block = Paragraph | Code | Table | Notice | Verdict | Picture | Section | Details | Fold | HtmlOnly


@dataclass(frozen=True)
class Report:
    """
    A whole report. To include it in another, use ``Section(report.title, report.blocks)`` or a ``Fold``.

    :param title: the first line, which should give the answer where there is a short one
    """

    title: str
    blocks: Sequence[Block]


def reasons_table(reasons: Mapping[str, str]) -> Table:
    """Make a table from the reason for each name, with one row for all names that share a reason."""
    names_by_reason: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        names_by_reason.setdefault(reason, []).append(name)
    return Table([(", ".join(names), reason) for reason, names in names_by_reason.items()])


def skipped_checks_blocks(skipped_checks: Mapping[str, str]) -> list[Block]:
    """
    List the checks that did not run, grouped by reason. A terminal that is not verbose shows only their number.

    :param skipped_checks: the reason for each finding code
    """
    if not skipped_checks:
        return []
    n = len(skipped_checks)
    count = f"{n} check was skipped" if n == 1 else f"{n} checks were skipped"
    brief = Paragraph(f"{count}. For the reasons, use `save_report`.", quiet=True)
    return [Details([Fold("Skipped checks", [reasons_table(skipped_checks)], str(n))], brief=[brief])]
