"""What a comparison says, as titles and tables of plain text. The terminal and the HTML page both show these."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sb3_adatd.criteria import Criterion
from sb3_adatd.findings import Finding, gravest_first
from sb3_adatd.reports.blocks import Table
from sb3_adatd.reports.terminal import number, rounded
from sb3_adatd.results.ranking import Ranking
from sb3_adatd.results.result import Result
from sb3_adatd.results.scenarios import Scenarios

_LABELS = {
    "mean_reward": "episode reward",
    "value": "the value of the start states",
    "success_rate": "success rate",
    "mean_ep_length": "episode length",
}
_BESIDE = {"mean_reward": "Reward", "value": "Value", "agent_bias": "Agent's bias"}
_TEXT_COLUMNS = ("Scenario", "Agent", "Method", "Against the best", "Worst scenario")
_SHORT_NAME = 32
_IQM = "IQM is the mean of the middle half of the runs."
_BEATS = "Beats the best is the chance that one of its runs scores better than one of the best method's."


def label_of(key: str) -> str:
    return _LABELS.get(key, key)


def title_of(outcome: Ranking | Scenarios) -> str:
    rankings = list(outcome.rankings.values()) if isinstance(outcome, Scenarios) else [outcome]
    results = [one for ranking in rankings for results in ranking.runs.values() for one in results]
    measure = _measure(outcome.by, {one.run.gamma for one in results})
    if isinstance(outcome, Ranking):
        return f"{results[0].task}, ranked by {measure}"
    envs = {one.task.env for one in results}
    count = "1 scenario" if len(rankings) == 1 else f"{len(rankings)} scenarios"
    return f"{results[0].task.env} in {count}, by {measure}" if len(envs) == 1 else f"{count}, by {measure}"


def notes_of(outcome: Ranking | Scenarios) -> list[str]:
    """The notes, after the meaning of the columns that need one."""
    if not outcome.of_methods:
        return outcome.notes
    return [_IQM if _is_alone(outcome) else f"{_IQM} {_BEATS}", *outcome.notes]


def ranking_table(ranking: Ranking) -> Table:
    lines = []
    for place, row in enumerate(ranking.rows, 1):
        cells = {"#": str(place)} | _cells(row, ranking.of_methods)
        if not ranking.of_methods:
            cells |= _other_metrics(ranking, row["name"])
        lines.append(cells | _against_the_best(row, ranking.of_methods))
    return _table(lines)


def scenario_table(scenarios: Scenarios) -> Table:
    """A line for each agent in each scenario."""
    lines = []
    for scenario, ranking in scenarios.rankings.items():
        for place, row in enumerate(ranking.rows):
            cells = {"Scenario": "" if place else scenario} | _cells(row, scenarios.of_methods)
            if _is_alone(scenarios):
                del cells[_who(scenarios.of_methods)]
            else:
                cells |= _against_the_best(row, scenarios.of_methods)
                if len(ranking.rows) == 1:
                    cells["Against the best"] = "alone"
            lines.append(cells)
    return _table(lines)


def scenario_grid(scenarios: Scenarios) -> Table:
    """A line for each scenario and a column for each agent, as in a paper."""
    columns = [scenarios.rows_of(name) for name in scenarios.names]
    lines = []
    for scenario, ranking in scenarios.rankings.items():
        has_rivals = len(ranking.rows) > 1
        lines.append([scenario, *(_grid_cell(rows.get(scenario), has_rivals) for rows in columns)])
    # A numeric column is never broken, and neither is its head, which a long name needs to be.
    numeric = [column for column, name in enumerate(scenarios.names, 1) if len(name) <= _SHORT_NAME]
    return Table(lines, head=["Scenario", *scenarios.names], numeric=numeric)


def worst_table(scenarios: Scenarios) -> Table:
    """A line for each agent, with its worst scenario."""
    lines = []
    for name in scenarios.names:
        rows = scenarios.rows_of(name)
        worst = scenarios.worst_of(name)
        numbers = rows[worst[0]] if worst else {"mean": None, "low": None, "high": None}
        where = "the same in all" if 1 < len(worst) == len(scenarios.rankings) else ", ".join(worst)
        lines.append({_who(scenarios.of_methods): name, "Worst scenario": where or "-"} | _mean_and_interval(numbers))
    return _table(lines)


def shared_findings(results: Mapping[str, Result]) -> list[tuple[Finding, str]]:
    """Each finding once, problems first, with the names of the results that have it, or ``all``."""
    findings: dict[str, Finding] = {}
    names: dict[str, list[str]] = {}
    for name, result in results.items():
        for finding in result.findings:
            findings.setdefault(str(finding), finding)
            names.setdefault(str(finding), []).append(name)
    shared = []
    for finding in gravest_first(list(findings.values())):
        concerned = names[str(finding)]
        shared.append((finding, "all" if 1 < len(concerned) == len(results) else ", ".join(concerned)))
    return shared


def _measure(by: Criterion, gammas: set[float]) -> str:
    text = label_of(by.key)
    if by.key == "value" and len(gammas) == 1:
        text += f" at γ = {min(gammas):g}"
    return f"{text} (lower is better)" if by.lower_is_better else text


def _who(of_methods: bool) -> str:
    return "Method" if of_methods else "Agent"


def _is_alone(outcome: Ranking | Scenarios) -> bool:
    return isinstance(outcome, Scenarios) and len(outcome.names) == 1


def _table(lines: list[dict[str, str]]) -> Table:
    """:param lines: the cells of each line, by the head of their column"""
    head = list(lines[0])
    numeric = [column for column, name in enumerate(head) if name not in _TEXT_COLUMNS]
    return Table([list(line.values()) for line in lines], head=head, numeric=numeric)


def _cells(row: dict[str, Any], of_methods: bool) -> dict[str, str]:
    if not of_methods:
        return {"Agent": row["name"], "Episodes": f"{row['n']:,}"} | _mean_and_interval(row)
    cells = {"Method": row["name"], "Runs": f"{row['n']:,}"} | _mean_and_interval(row)
    return cells | {"IQM": _figure(row["iqm"], row)}


def _mean_and_interval(row: dict[str, Any]) -> dict[str, str]:
    return {"Mean": _figure(row["mean"], row), "95% interval": _span(row["low"], row["high"])}


def _other_metrics(ranking: Ranking, name: str) -> dict[str, str]:
    """Those that say most about an agent beside its rank, where any agent has them."""
    results = [one for (one,) in ranking.runs.values()]
    (result,) = ranking.runs[name]
    cells = {}
    for key, head in _BESIDE.items():
        if key != ranking.by.key and any(key in one.metrics for one in results):
            cells[head] = number(result, key)
    if "Value" in cells and len({one.run.gamma for one in results}) > 1:
        cells["Value"] += f" (γ {result.run.gamma:g})"
    return cells


def _against_the_best(row: dict[str, Any], of_methods: bool) -> dict[str, str]:
    cells = {}
    is_best = row["verdict"] == "best"
    if of_methods:
        chance = row["probability_of_improvement"]
        cells["Beats the best"] = "-" if is_best or chance is None else f"{chance:.0%}"
    cells["Against the best"] = row["verdict"]
    if not is_best and row["gap_low"] is not None:
        cells["Against the best"] += f" ({_span(row['gap_low'], row['gap_high'])})"
    return cells


def _grid_cell(row: dict[str, Any] | None, has_rivals: bool) -> str:
    if row is None or row["mean"] is None:
        return "-"
    text = _figure(row["mean"], row)
    if row["low"] is not None:
        text += f" ({_span(row['low'], row['high'])})"
    return f"{text}, {row['verdict']}" if has_rivals else text


def _figure(x: float | None, row: dict[str, Any]) -> str:
    """With the digits that the row's interval needs."""
    width = 0 if row["low"] is None else row["high"] - row["low"]
    return "-" if x is None else rounded(x, width)


def _span(low: float | None, high: float | None) -> str:
    return "-" if low is None or high is None else f"{rounded(low, high - low)} to {rounded(high, high - low)}"
