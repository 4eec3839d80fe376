"""``compare``: which of several agents or methods is best, from results alone."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sb3_adatd.archives import member_names
from sb3_adatd.errors import InputError, MissingFileError
from sb3_adatd.reports.rankings import ranking_table, short_names
from sb3_adatd.reports.terminal import as_text
from sb3_adatd.results.evaluation import Evaluation, load_result
from sb3_adatd.results.files import MANIFEST
from sb3_adatd.scoring.ranking import Ranking, rank

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison:
    """
    The result of ``compare``. ``print`` it for a table.

    :ivar rows: a dict for each agent or method, best first. ``name``, ``n`` (episodes, or training runs), ``mean``
        and its 95% interval ``low`` to ``high``; the interval ``gap_low`` to ``gap_high`` of its difference from
        the best; and ``verdict``: ``"best"``, ``"worse"``, ``"within noise"`` or ``"cannot tell"``. A method also has
        ``iqm``, the interquartile mean, and ``probability_of_improvement``, the chance that one of its runs beats one
        of the best method's. What cannot be measured is ``None``
    :ivar warnings: how the differences were taken, and what limits them
    """

    def __init__(self, ranking: Ranking) -> None:
        self._ranking = ranking
        self.rows, self.warnings = ranking.rows, ranking.notes

    def plot(self) -> "Figure":
        """A Matplotlib figure of the intervals, with a point for each training run. It needs no display."""
        from sb3_adatd.reports.ranking_figures import draw_ranking

        return draw_ranking(self._ranking)

    def __str__(self) -> str:
        return as_text(ranking_table(self._ranking), width=120)

    def __repr__(self) -> str:
        return str(self)


def compare(results: Mapping[str, Any] | Sequence[Any], by: str = "mean_reward") -> Comparison:
    """
    Rank agents, or methods over their training runs, and say which differences are more than noise.

    :param results: by name, an ``Evaluation`` or a saved one's path for each agent; or for each method a list of
        those, one for each training run, or a folder of them. In a plain list they go by their own names
    :param by: ``"mean_reward"``, ``"value"`` or ``"success_rate"``
    """
    if isinstance(results, str | os.PathLike | Evaluation):
        raise InputError("compare takes a dict or a list of results, not a single one.")
    entries = list(results.values() if isinstance(results, Mapping) else results)
    runs = [_records(entry) for entry in entries]
    names = [str(name) for name in results] if isinstance(results, Mapping) else _own_names(entries, runs)
    return Comparison(rank(dict(zip(names, runs, strict=True)), by, of_methods=any(map(_is_method, entries))))


def _is_method(entry: Any) -> bool:
    return isinstance(entry, list | tuple) or (
        isinstance(entry, str | os.PathLike) and Path(entry).expanduser().is_dir()
    )


def _records(entry: Any) -> list[Evaluation]:
    if isinstance(entry, Evaluation):
        return [entry]
    if isinstance(entry, list | tuple):
        return [record for one in entry for record in _records(one)]
    if not isinstance(entry, str | os.PathLike):
        raise InputError(f"compare takes results of evaluate, or the paths of saved ones. Got {type(entry).__name__}.")
    if not (path := Path(entry).expanduser()).is_dir():
        return [load_result(path, critic=False)]
    files = [file for file in sorted(path.rglob("*")) if file.is_file() and file.name[0] != "."]
    files = [file for file in files if file.name.endswith(".adatd.zip") or MANIFEST in (member_names(file) or ())]
    if not files:
        raise MissingFileError(
            f"{path} holds no saved result. Run `sb3-adatd evaluate MODELS --output RESULTS`, and compare RESULTS."
        )
    return [load_result(file, critic=False) for file in files]


def _own_names(entries: list[Any], runs: list[list[Evaluation]]) -> list[str]:
    names = []
    for entry, results in zip(entries, runs, strict=True):
        settings = results[0].settings if results else {"name": None, "algo": "?"}
        if isinstance(entry, str | os.PathLike):
            names.append(os.fspath(entry if _is_method(entry) or not settings["name"] else settings["name"]))
        else:
            names.append(settings["algo"] if _is_method(entry) else settings["name"] or settings["algo"])
    names, seen = short_names(names), Counter[str]()
    for k, name in enumerate(list(names)):
        seen[name] += 1
        names[k] += f" ({seen[name]})" * (seen[name] > 1)
    return names
