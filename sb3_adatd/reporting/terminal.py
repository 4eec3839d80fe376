"""Reports and progress bars in the terminal, with Rich. All text goes in as ``Text``, so none is read as markup."""

from __future__ import annotations

import contextlib
import io
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TextIO

from rich import box
from rich.console import Console, Group, RenderableType
from rich.padding import Padding
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table as RichTable
from rich.text import Text

from sb3_adatd.reporting.blocks import (
    Block,
    Code,
    Details,
    Fold,
    Notice,
    Paragraph,
    Report,
    Section,
    Table,
    Verdict,
)
from sb3_adatd.reporting.text import printable

#: A rule under a table's head, in characters that every encoding has.
_HEAD_RULE = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
_SEVERITY_STYLES = {"problem": "bold red", "caution": "yellow", "note": "dim"}
#: The width of ``str(result)``, and of output that is redirected to a file.
_STRING_WIDTH, _FILE_WIDTH = 100, 120


def render_text(report: Report, verbose: bool = False) -> str:
    """
    Render a report as a string without colours, which standard output can encode.

    :param verbose: include ``Details`` and ``Fold`` blocks
    """
    return _capture(report, verbose, width=_STRING_WIDTH, color_system=None)


def print_report(report: Report, verbose: bool = False, file: TextIO | None = None) -> None:
    """
    Print a report, in colour and at the window's width if the stream is a terminal.

    :param verbose: include ``Details`` and ``Fold`` blocks
    :param file: the stream, by default standard output
    """
    file = file or sys.stdout
    if file.isatty():
        Console(file=file, force_jupyter=False).print(_render(report, verbose), crop=False)
    else:  # Rich would pad lines with spaces, and exit the process if a pipe's reader has gone
        print(_capture(report, verbose, width=_FILE_WIDTH), file=file, flush=True)


@contextlib.contextmanager
def progress(label: str, total: int, shown: bool) -> Iterator[Callable[[float], None]]:
    """
    Show a progress bar on standard error.

    :param shown: if ``False``, show nothing
    :return: a function to call with the amount done so far
    """
    with stages(total, shown and _can_draw_bar()) as (begin, update):
        begin(label)
        yield update


@contextlib.contextmanager
def stages(total: int, shown: bool) -> Iterator[tuple[Callable[[str], None], Callable[[float], None]]]:
    """
    Show a progress bar with named stages. Where no bar can be drawn, as in a CI log, print a line for each stage.

    :param shown: if ``False``, show nothing
    :return: a function to call with the name of each stage, and one to call with the amount done so far
    """
    if not shown:
        yield lambda _: None, lambda _: None
    elif not _can_draw_bar():
        yield lambda stage: print(f"{printable(stage)}...", file=sys.stderr, flush=True), lambda _: None
    else:
        label = TextColumn("{task.description}", markup=False)
        columns = label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("", total=total)
            yield (
                lambda stage: bar.update(task, description=printable(stage)),
                # At 100% Rich stops the clock, although the critic may still be fitting.
                lambda done: bar.update(task, completed=min(done, 0.99 * total)),
            )


def _can_draw_bar() -> bool:
    console = Console(stderr=True)
    return console.is_terminal or console.is_jupyter


def _capture(report: Report, verbose: bool, **options: Any) -> str:
    buffer = io.StringIO()
    console = Console(file=buffer, force_jupyter=False, legacy_windows=False, **options)
    console.print(_render(report, verbose), crop=False)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def _render(report: Report, verbose: bool) -> RenderableType:
    """Lay out the title and the visible blocks."""
    blocks = list(_visible(report.blocks, verbose))
    if report.title:
        has_verdict = bool(blocks) and isinstance(blocks[0], Verdict)
        blocks.insert(int(has_verdict), Paragraph(report.title, strong=not has_verdict))
    parts: list[RenderableType] = []
    previous: Block | None = None
    for block in blocks:
        if previous is not None and _needs_blank_line(previous, block):
            parts.append(Text())
        parts.append(_render_block(block))
        previous = block
    return Group(*parts)


def _visible(blocks: Sequence[Block], verbose: bool) -> Iterator[Block]:
    """Flatten the blocks that the terminal shows. A section is yielded as its heading, followed by its content."""
    for block in blocks:
        if isinstance(block, Details):
            yield from _visible(block.blocks if verbose else block.brief, verbose)
        elif isinstance(block, Section) or (isinstance(block, Fold) and verbose):
            if content := list(_visible(block.blocks, verbose)):
                remark = f" ({block.remark})" if isinstance(block, Fold) and block.remark else ""
                yield from (Section(block.title + remark, ()), *content)
        elif isinstance(block, Paragraph | Code | Notice | Verdict) or (isinstance(block, Table) and block.rows):
            yield block


def _needs_blank_line(previous: Block, block: Block) -> bool:
    """A blank line precedes a heading, follows code, and surrounds a table, a problem and a list of other findings."""
    if isinstance(block, Section) or isinstance(previous, Section):
        return isinstance(block, Section)
    if isinstance(previous, Notice) and isinstance(block, Notice):
        return "problem" in (previous.finding.severity, block.finding.severity)
    is_after_code = isinstance(previous, Code) and not isinstance(block, Code)
    return is_after_code or isinstance(previous, Table | Notice) or isinstance(block, Table | Notice)


def _render_block(block: Block) -> RenderableType:
    match block:
        case Section():
            return Text(printable(block.title), "bold")
        case Paragraph():
            text = Text(printable(block.text), "bold" if block.strong else "dim" if block.quiet else "")
            return text if block.wrap else _unwrapped(text)
        case Code():
            return _unwrapped(Text(f"  {printable(block.text)}"))
        case Notice(finding=finding):
            label = f"{block.label} ({finding.code}) {block.about.strip()}".strip()
            return Text.assemble((printable(f"{label}: "), _SEVERITY_STYLES[finding.severity]), printable(finding))
        case Verdict(finding=finding):
            return Text(printable(finding.message), "bold red" if finding.severity == "problem" else "bold")
        case Table():
            return _render_table(block)
    raise TypeError(f"The terminal cannot show a {type(block).__name__}.")


def _unwrapped(text: Text) -> Text:
    text.no_wrap, text.overflow = True, "ignore"
    return text


def _render_table(table: Table) -> RenderableType:
    shown = RichTable(
        box=_HEAD_RULE, show_header=bool(table.head), show_edge=False, pad_edge=False, collapse_padding=bool(table.head)
    )
    for column in range(len(table.head or table.rows[0])):
        lines = [*table.head[column : column + 1], *filter(None, [table.subheads.get(column)])]
        head = Text("\n".join(map(printable, lines)))
        if column in table.numeric:
            shown.add_column(head, justify="right", overflow="fold", no_wrap=column not in table.subheads)
        else:
            shown.add_column(head, overflow="fold")
    for row in table.rows:
        shown.add_row(*(Text(printable(cell)) for cell in row))
    return Padding(shown, (0, 0, 0, 2), expand=False)
