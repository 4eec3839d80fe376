"""``compare``: find the best of several agents, critics or methods from their results."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sb3_adatd.comparison import report
from sb3_adatd.comparison.conditions import why_missing
from sb3_adatd.comparison.ranking import Ranking, Scenarios, rank, rank_scenarios
from sb3_adatd.errors import InputError, MissingFileError
from sb3_adatd.files import member_names
from sb3_adatd.metrics.criteria import Criterion
from sb3_adatd.reporting.blocks import Report
from sb3_adatd.reporting.reportable import Reportable
from sb3_adatd.result import Evaluation, load_result
from sb3_adatd.storage.result_file import MANIFEST

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Reportable):
    """
    The result of ``compare``. ``print`` it for a table.

    :ivar rows: a dict for each agent or method, best first. It has ``name``; ``n``, the number of episodes or training
        runs; ``mean`` and its 95% interval from ``low`` to ``high``; the interval from ``gap_low`` to ``gap_high`` of
        its mean minus the best mean; and ``verdict``, which is ``"best"``, ``"worse"``, ``"within noise"`` or
        ``"cannot tell"``. A method also has ``iqm``, the interquartile mean, and ``probability_of_improvement``, the
        probability that one of its runs beats one of the best method's. What cannot be measured is ``None``. With
        scenarios, the rows are grouped by scenario, and each has its ``scenario``
    :ivar worst_scenarios: for each name, a list with the scenario in which its mean is worst, or several if they tie.
        Empty without scenarios
    :ivar warnings: how the differences were tested, and what limits the verdicts
    """

    def __init__(self, outcome: Ranking | Scenarios) -> None:
        self._outcome = outcome
        self.warnings = [*report.few_episodes_note(outcome), *outcome.method_notes, *outcome.warnings]
        self.worst_scenarios: dict[str, list[str]] = {}
        if isinstance(outcome, Scenarios):
            rankings = outcome.rankings.items()
            self.rows = [{"scenario": scenario} | row for scenario, ranking in rankings for row in ranking.rows]
            self.worst_scenarios = {name: outcome.worst_of(name) for name in outcome.names}
        else:
            self.rows = outcome.rows

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the intervals, with a point for each training run. It needs no display."""
        return report.draw(self._outcome)

    def ranking_report(self) -> Report:
        """Describe only the ranking, without the evaluations behind it."""
        return report.ranking_report(self._outcome)

    def build_report(self) -> Report:
        """Describe the ranking and the findings. The report of each evaluation follows when verbose, and in HTML."""
        return Report(self.ranking_report().title, report.page_blocks([self], report.named_results(self._outcome)))

    def __repr__(self) -> str:
        return str(self)


def compare(results: Mapping[Any, Any] | Sequence[Any], by: str = "mean_reward") -> Comparison:
    """
    Rank agents, critics, or methods over their training runs, and say which differences are significant.

    :param results: by name, an ``Evaluation`` or the path of a saved one for each agent. For each method, a list of
        these with one per training run, or a folder of them. The entries of a plain list keep their own names. For
        several scenarios, give each name a dict of entries, as in ``{"ppo": {"earth": r1, "moon": r2}}``
    :param by: ``"mean_reward"``, ``"success_rate"``, ``"value"``, ``"mean_ep_length"``, ``"info/<key>"``,
        ``"sum/<key>"`` or ``"episode/<name>"``. If lower is better, add the prefix ``min:``, as in ``"min:sum/cost"``.
        To compare critics, use ``"min:rmsbe"``, ``"min:return_rmse"`` or ``"min:agent_rmse"``
    """
    criterion = Criterion.parse(by)
    if isinstance(results, str | os.PathLike) or not isinstance(results, Iterable):
        raise InputError("compare takes a dict or a list of results, not a single result.")
    if isinstance(results, Mapping) and any(isinstance(entry, Mapping) for entry in results.values()):
        return Comparison(_compare_scenarios(results, criterion))

    given = list(results.values() if isinstance(results, Mapping) else results)
    loaded = [_load(entry) for entry in given]
    _check_measured(loaded, criterion.key)
    names = _key_names(results) if isinstance(results, Mapping) else _default_names(given, loaded, criterion)
    return Comparison(rank(dict(zip(names, loaded, strict=True)), criterion, any(map(_is_method, given))))


def short_names(paths: Sequence[str]) -> list[str]:
    """Remove the leading folders that all the paths share."""
    separators = os.sep + (os.altsep or "")
    paths = [path.rstrip(separators) for path in paths]
    shared = os.path.commonprefix(paths)  # noqa: RUF071
    length = max(map(shared.rfind, separators)) + 1
    return [path[length:] for path in paths]


def _compare_scenarios(results: Mapping[Any, Any], by: Criterion) -> Scenarios:
    names = _key_names(results)
    scenarios: dict[str, dict[str, list[Evaluation]]] = {}
    of_methods = False
    for name, by_scenario in zip(names, results.values(), strict=True):
        if not isinstance(by_scenario, Mapping):
            raise InputError(f"Some names have a dict of scenarios, and {name!r} has none. Give each name such a dict.")
        for scenario, entry in zip(_key_names(by_scenario), by_scenario.values(), strict=True):
            entries = scenarios.setdefault(scenario, {})
            if entry is not None and (loaded := _load(entry)):
                entries[name] = loaded
                of_methods = of_methods or _is_method(entry)

    _check_measured([loaded for entries in scenarios.values() for loaded in entries.values()], by.key)
    if empty := [scenario for scenario, entries in scenarios.items() if not entries]:
        raise InputError(f"The scenario {empty[0]!r} has no result. Add one, or remove the scenario.")
    return rank_scenarios(scenarios, names, by, of_methods)


def _check_measured(entries: Sequence[Sequence[Evaluation]], key: str) -> None:
    """Refuse a comparison in which no entry has the metric."""
    if not entries or not all(entries):
        raise InputError("There is nothing to compare. Give at least one result for each name.")
    reasons = [next(filter(None, (why_missing(result, key) for result in results)), None) for results in entries]
    if all(reasons):
        raise InputError(f"These results have no {key}: {reasons[0]}.")


def _key_names(entries: Mapping[Any, Any]) -> list[str]:
    names = [str(key) for key in entries]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Two keys both read {repeated[0]!r} as text. Give each a different name.")
    return names


def _is_method(entry: Any) -> bool:
    if isinstance(entry, str | os.PathLike):
        return Path(entry).expanduser().is_dir()
    return isinstance(entry, list | tuple)


def _load(entry: Any) -> list[Evaluation]:
    if isinstance(entry, Evaluation):
        return [entry]
    if isinstance(entry, list | tuple):
        return [result for item in entry for result in _load(item)]
    if not isinstance(entry, str | os.PathLike):
        raise InputError(f"compare takes results of evaluate, or the paths of saved ones. Got {type(entry).__name__}.")
    if not (path := Path(entry).expanduser()).is_dir():
        return [load_result(path, critic=False)]
    files = [file for file in sorted(path.rglob("*")) if file.is_file() and file.name[0] != "."]
    files = [file for file in files if file.name.endswith(".adatd.zip") or MANIFEST in (member_names(file) or ())]
    if not files:
        raise MissingFileError(
            f"{path} contains no saved result. Run `sb3-adatd evaluate MODELS --output RESULTS`, and compare RESULTS."
        )
    return [load_result(file, critic=False) for file in files]


def _default_names(given: list[Any], loaded: list[list[Evaluation]], by: Criterion) -> list[str]:
    """Name each entry of a plain list after its file, its algorithm or its critic. Equal names get numbers."""
    own = short_names([_default_name(entry, results[0]) for entry, results in zip(given, loaded, strict=True)])
    critics = [results[0].run.critic for results in loaded]
    if by.is_critic_error and len(set(critics)) > 1:
        own = (
            critics if len(set(own)) == 1 else [f"{name}, {critic}" for name, critic in zip(own, critics, strict=True)]
        )
    names: list[str] = []
    for base in own:
        name, count = base, 1
        while name in names:
            count += 1
            name = f"{base} ({count})"
        names.append(name)
    return names


def _default_name(entry: Any, first: Evaluation) -> str:
    if first.run.name and not _is_method(entry):
        return first.run.name
    return os.fspath(entry) if isinstance(entry, str | os.PathLike) else first.run.algo
