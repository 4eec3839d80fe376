"""A progress bar on standard error."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn


@contextlib.contextmanager
def progress(label: str, total: int, shown: bool) -> Iterator[Callable[[float], None]]:
    """Give a function to call with the amount that is done."""
    if not shown:
        yield lambda _: None
        return
    columns = TextColumn(label), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        # Held short of the end, where the clock would stop while the critic is still being fitted.
        yield lambda done: bar.update(task, completed=min(done, 0.99 * total))
