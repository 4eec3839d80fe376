"""The report of a comparison: the answer, the ranking and its warnings first, and the details when verbose."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_adatd.comparison.conditions import DISCOUNTED_KEYS
from sb3_adatd.comparison.differences import BEST, CANNOT_TELL, WITHIN_NOISE, WORSE
from sb3_adatd.comparison.ranking import Ranking, Scenarios, run_scores
from sb3_adatd.findings import SEVERITIES, Finding
from sb3_adatd.metrics.criteria import Criterion, metric_label, when_measured
from sb3_adatd.metrics.intervals import ENOUGH_EPISODES
from sb3_adatd.metrics.samples import hidden_sums
from sb3_adatd.reporting.blocks import (
    Block,
    Details,
    Fold,
    HtmlOnly,
    Notice,
    Paragraph,
    Picture,
    Report,
    Section,
    Table,
)
from sb3_adatd.reporting.evaluation import (
    NARROW_INTERVAL_CODES,
    caveats_of,
    evaluation_report,
    format_metric,
    listed_findings,
    one_line_summary,
)
from sb3_adatd.reporting.text import counted, listed, rounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sb3_adatd.comparison.compare import Comparison
    from sb3_adatd.result import Evaluation

#: The footnote of an interval that is marked with an asterisk.
FEW_EPISODES = f"* Fewer than {ENOUGH_EPISODES} episodes can miss a rare failure, so the interval may be too narrow."
#: The columns beside the ranked metric, when agents are ranked and when critics are.
_BESIDE_AGENTS = {"mean_reward": "Reward", "value": "Value", "agent_bias": "Agent bias"}
_BESIDE_CRITICS = {"rmsbe": "RMSBE", "return_rmse": "Return RMSE", "agent_rmse": "Agent RMSE"}
_OTHER_METRICS = {"mean_reward": "Reward", "success_rate": "Success rate", "mean_ep_length": "Length"}
_TEXT_COLUMNS = ("Scenario", "Agent", "Method", "Result", "Difference from the best", "Worst scenario", "Outcome")
_METRICS_PER_TABLE = 4
#: A longer column name must be allowed to wrap, which that of a numeric column is not.
_MAX_UNWRAPPED_NAME = 32
_MAX_NAMES = 5
#: A finding with more wordings than this, such as different numbers, is shown once. It would bury the table.
_MAX_WORDINGS = 2
#: With more evaluations than this, their figures would make the HTML file too large to share.
_MAX_WITH_FIGURES = 30
_IQM = "IQM is the mean of the middle half of the runs."
_BEATS = "'Beats the best' is the probability that one of a method's runs scores better than one of the best method's."


def ranking_report(outcome: Ranking | Scenarios) -> Report:
    """Build the report of a ranking, without the reports of the evaluations."""
    blocks: list[Block] = []
    if isinstance(outcome, Ranking):
        blocks += [Paragraph(_answer(outcome), strong=True), _ranking_table(outcome)]
    else:
        grid: list[Block] = [
            _scenario_grid(outcome),
            Paragraph("Each cell shows the mean and its 95% interval.", quiet=True),
        ]
        table = _scenario_table(outcome)
        blocks += [HtmlOnly(grid), Details([], brief=[table]), _worst_table(outcome)]
        blocks.append(Fold("Each scenario in detail", [table]))

    footnotes, details = few_episodes_note(outcome), list(outcome.method_notes)
    if outcome.of_methods:
        footnotes.append(_IQM if _has_one_name(outcome) else f"{_IQM} {_BEATS}")
    else:
        caveats = _metric_caveats(outcome)
        footnotes += [text for key, text in caveats if key == outcome.by.key][:_MAX_NAMES]
        details += [text for key, text in caveats if key != outcome.by.key][:_MAX_NAMES]
    blocks += [*map(Paragraph, outcome.warnings), *(Paragraph(text, quiet=True) for text in footnotes)]
    blocks.append(Details([Paragraph(text, quiet=True) for text in details]))
    blocks.append(Picture(functools.partial(draw, outcome), "Each mean, with its 95% interval"))
    blocks.append(Details(_details(outcome, with_figure=True)))
    return Report(_title(outcome), blocks)


def page_blocks(comparisons: Sequence[Comparison], results: Mapping[str, Evaluation]) -> list[Block]:
    """
    Describe several evaluations: their rankings, then their findings, then the report of each in a fold.

    :param comparisons: one for each environment. Without any, a table lists the evaluations
    :param results: all the evaluations, by name
    """
    rankings = [comparison.ranking_report() for comparison in comparisons]
    blocks: list[Block] = [Section(ranking.title, ranking.blocks) for ranking in rankings]
    if len(rankings) == 1:
        blocks = list(rankings[0].blocks)
    elif not rankings:
        blocks = [Table([(name, one_line_summary(result)) for name, result in results.items()])]
    notices = _shared_findings(results)
    blocks += [notice for notice in notices if notice.finding.severity != "note"]
    blocks.append(Details([notice for notice in notices if notice.finding.severity == "note"]))

    folds: list[Block] = []
    if is_large := len(results) > _MAX_WITH_FIGURES:
        remark = f"With more than {_MAX_WITH_FIGURES} evaluations, the episodes and figures of each are left out."
        folds.append(Paragraph(remark, quiet=True))
    for name, result in results.items():
        content = evaluation_report(result).blocks
        if is_large:
            content = [part for block in content for part in (block.brief if isinstance(block, Details) else [block])]
        folds.append(Fold(name, content, one_line_summary(result)))
    return [*blocks, Details([Section("Each evaluation", folds)])]


def named_results(outcome: Ranking | Scenarios) -> dict[str, Evaluation]:
    """Return every evaluation behind a comparison, under a name that includes its scenario and its run."""
    if isinstance(outcome, Scenarios):
        return {
            f"{scenario}: {name}": result
            for scenario, ranking in outcome.rankings.items()
            for name, result in named_results(ranking).items()
        }
    return {
        f"{name}, run {number}" if outcome.of_methods else name: result
        for name, results in outcome.entries.items()
        for number, result in enumerate(results, 1)
    }


def draw(outcome: Ranking | Scenarios) -> Figure:
    """Draw the means and their intervals."""
    from sb3_adatd.comparison.figures import draw_comparison  # Matplotlib is slow to import

    return draw_comparison(outcome, _title(outcome), few_episodes_note(outcome))


def few_episodes_note(outcome: Ranking | Scenarios) -> list[str]:
    """Return the footnote about few episodes, if any interval is marked."""
    return [FEW_EPISODES] if any(ranking.few_episodes for ranking in _rankings(outcome)) else []


def describe_criterion(by: Criterion, gamma: float | None = None) -> str:
    """Name the ranked metric and its direction in words."""
    text = metric_label(by.key)
    if by.key in DISCOUNTED_KEYS and gamma is not None:
        text += f" at γ = {gamma:g}"
    return f"{text} (lower is better)" if by.lower_is_better else text


def mean_cells(row: Mapping[str, Any], has_few_episodes: bool) -> dict[str, str]:
    """Format the mean and the interval of a row, by column name."""
    interval = format_interval(row["low"], row["high"]) + (" *" if has_few_episodes else "")
    return {"Mean": _format_like_mean(row["mean"], row), "95% interval": interval}


def format_interval(low: float | None, high: float | None) -> str:
    """Format an interval with as many digits as its width needs."""
    return "-" if low is None or high is None else f"{rounded(low, high - low)} to {rounded(high, high - low)}"


def table_of(lines: list[dict[str, str]]) -> Table:
    """Build a table from the cells of each line, by column name. There must be at least one line."""
    head = list(lines[0])
    numeric = [column for column, name in enumerate(head) if name not in _TEXT_COLUMNS]
    subheads = {column: when for column, name in enumerate(head) if (when := when_measured(name))}
    return Table([list(line.values()) for line in lines], head=head, numeric=numeric, subheads=subheads)


def _title(outcome: Ranking | Scenarios) -> str:
    results = list(named_results(outcome).values())
    gammas = {result.run.gamma for result in results}
    metric = describe_criterion(outcome.by, gammas.pop() if len(gammas) == 1 else None)
    if isinstance(outcome, Ranking):
        return f"{results[0].identity}, ranked by {metric}"
    envs = {result.identity.env for result in results}
    scenarios = counted(len(outcome.rankings), "scenario")
    return f"{envs.pop()} in {scenarios}, by {metric}" if len(envs) == 1 else f"{scenarios}, by {metric}"


def _shared_findings(results: Mapping[str, Evaluation]) -> list[Notice]:
    """List each finding once, problems first, with the results that it concerns."""

    def describe(names: Collection[str], everyone: str, n_all: int) -> str:
        return everyone if 1 < len(names) == n_all else listed(list(names), _MAX_NAMES)

    kinds: dict[tuple[str, str], dict[str, tuple[Finding, list[str]]]] = {}
    for name, result in results.items():
        for finding in listed_findings(result):
            wordings = kinds.setdefault((finding.severity, finding.code), {})
            wordings.setdefault(str(finding), (finding, []))[1].append(name)
    notices = []
    for kind in sorted(kinds, key=lambda kind: SEVERITIES.index(kind[0])):
        cases = list(kinds[kind].values())
        example, first = cases[0][0], cases[0][1][0]
        others = dict.fromkeys(name for _, names in cases for name in names if name != first)
        if len(cases) > _MAX_WORDINGS and others:
            likewise = describe(others, "all the others", len(results) - 1)
            notices.append(Notice(example, f"for {first} (and likewise for {likewise})"))
        else:
            notices += [Notice(finding, f"for {describe(names, 'all', len(results))}") for finding, names in cases]
    return notices


def _answer(ranking: Ranking) -> str:
    first, *others = ranking.rows
    if first["verdict"] != BEST:
        return "Nothing can be ranked, because episodes are missing."
    if others and all(row["verdict"] == WORSE for row in others):
        return f"Best: {first['name']}. All others are significantly worse."
    sentences = [f"Best: {first['name']}."]
    for verdict, label in {WITHIN_NOISE: "Not significantly worse", CANNOT_TELL: "Not enough data"}.items():
        if names := [row["name"] for row in others if row["verdict"] == verdict]:
            sentences.append(f"{label}: {listed(names, _MAX_NAMES)}.")
    return " ".join(sentences)


def _details(outcome: Ranking | Scenarios, with_figure: bool) -> list[Block]:
    """The other metrics and the paired differences."""
    if isinstance(outcome, Scenarios):
        details = {scenario: _details(ranking, with_figure=False) for scenario, ranking in outcome.rankings.items()}
        return [Fold(f"More about {scenario}", blocks) for scenario, blocks in details.items() if blocks]
    blocks: list[Block] = []
    if tables := _other_metrics_tables(outcome):
        blocks.append(Section("Other metrics", tables))
    if outcome.differences:
        figure = Picture(functools.partial(_draw_differences, outcome), "The difference in each pair of episodes")
        content: list[Block] = [_differences_table(outcome), *([figure] if with_figure else [])]
        blocks.append(Section(f"Paired differences from {outcome.rows[0]['name']}, episode by episode", content))
    return blocks


def _draw_differences(ranking: Ranking) -> Figure:
    from sb3_adatd.comparison.figures import draw_differences  # Matplotlib is slow to import

    return draw_differences(ranking)


def _ranking_table(ranking: Ranking) -> Table:
    lines = []
    for place, row in enumerate(ranking.rows, 1):
        cells = {"#": str(place)} | _row_cells(row, ranking)
        if not ranking.of_methods:
            cells |= _cells_beside(ranking, row["name"])
        lines.append(cells | _verdict_cells(row, ranking.of_methods))
    return table_of(lines)


def _other_metrics_tables(ranking: Ranking) -> list[Table]:
    """The metrics that the ranking's table does not show, a few per table. A method gets the mean of its runs."""
    results = named_results(ranking).values()
    measured = dict.fromkeys(key for result in results for key in result.samples.measures if key in result.metrics)
    shown = {ranking.by.key, *hidden_sums(measured), *([] if ranking.of_methods else _beside(ranking))}
    keys = [key for key in measured if key not in shown and (key in _OTHER_METRICS or "/" in key)]
    tables = []
    for first in range(0, len(keys), _METRICS_PER_TABLE):
        lines = []
        for name, runs in ranking.entries.items():
            cells = {_name_column(ranking): name}
            for key in keys[first : first + _METRICS_PER_TABLE]:
                scores = run_scores(runs, key)
                cells[_OTHER_METRICS.get(key, key)] = rounded(scores.mean()) if len(scores) else "-"
            lines.append(cells)
        tables.append(table_of(lines))
    return tables


def _differences_table(ranking: Ranking) -> Table:
    lines = []
    for name, differences in ranking.differences.items():
        leads = ranking.by.sign * differences
        counts = {"Won": leads > 0, "Tied": leads == 0, "Lost": leads < 0}
        statistics = {"Mean": differences.mean(), "Median": np.median(differences)}
        statistics |= {"Lowest": differences.min(), "Highest": differences.max()}
        cells = {_name_column(ranking): name} | {head: f"{mask.sum():,}" for head, mask in counts.items()}
        lines.append(cells | {head: rounded(float(value)) for head, value in statistics.items()})
    return table_of(lines)


def _scenario_table(scenarios: Scenarios) -> Table:
    """One line for each agent in each scenario."""
    lines = []
    for scenario, ranking in scenarios.rankings.items():
        for place, row in enumerate(ranking.rows):
            cells = {"Scenario": "" if place else scenario} | _row_cells(row, ranking)
            if _has_one_name(scenarios):
                del cells[_name_column(scenarios)]
            else:
                cells |= _verdict_cells(row, scenarios.of_methods)
                if len(ranking.rows) == 1:
                    cells["Difference from the best"] = "alone"
            lines.append(cells)
    return table_of(lines)


def _scenario_grid(scenarios: Scenarios) -> Table:
    """One line for each scenario and one column for each agent, as in a paper."""
    columns = [scenarios.rows_of(name) for name in scenarios.names]
    lines = [
        [scenario, *(_grid_cell(rows.get(scenario), ranking) for rows in columns)]
        for scenario, ranking in scenarios.rankings.items()
    ]
    numeric = [column for column, name in enumerate(scenarios.names, 1) if len(name) <= _MAX_UNWRAPPED_NAME]
    return Table(lines, head=["Scenario", *scenarios.names], numeric=numeric)


def _grid_cell(row: dict[str, Any] | None, ranking: Ranking) -> str:
    if row is None or row["mean"] is None:
        return "-"
    text = _format_like_mean(row["mean"], row)
    if row["low"] is not None:
        text += f" ({format_interval(row['low'], row['high'])})"
    if row["name"] in ranking.few_episodes:
        text += " *"
    return f"{text}, {row['verdict']}" if len(ranking.rows) > 1 else text


def _worst_table(scenarios: Scenarios) -> Table:
    """One line for each agent, with its worst scenario."""
    lines = []
    for name in scenarios.names:
        worst = scenarios.worst_of(name)
        row = scenarios.rows_of(name)[worst[0]] if worst else {"mean": None, "low": None, "high": None}
        where = "the same in all" if 1 < len(worst) == len(scenarios.rankings) else ", ".join(worst)
        has_few = bool(worst) and name in scenarios.rankings[worst[0]].few_episodes
        lines.append({_name_column(scenarios): name, "Worst scenario": where or "-"} | mean_cells(row, has_few))
    return table_of(lines)


def _metric_caveats(outcome: Ranking | Scenarios) -> list[tuple[str, str]]:
    """Return what limits the metrics that are shown, such as a long tail of rewards, each with the metric's key."""
    concerned: dict[tuple[str, str], dict[str, None]] = {}
    for ranking in _rankings(outcome):
        for key in dict.fromkeys([ranking.by.key, *_beside(ranking)]):
            for name, (result,) in ranking.entries.items():
                is_marked = key == "mean_reward" and name in ranking.few_episodes
                for text in caveats_of(result, key, but=NARROW_INTERVAL_CODES if is_marked else ()):
                    concerned.setdefault((key, text), {})[name] = None
    labels = _BESIDE_AGENTS | _BESIDE_CRITICS
    return [
        (key, f"{labels.get(key, key)} of {listed(list(names), _MAX_NAMES)}: {text}.")
        for (key, text), names in concerned.items()
    ]


def _row_cells(row: dict[str, Any], ranking: Ranking) -> dict[str, str]:
    cells = {_name_column(ranking): row["name"], "Runs" if ranking.of_methods else "Episodes": f"{row['n']:,}"}
    cells |= mean_cells(row, row["name"] in ranking.few_episodes)
    return cells | {"IQM": _format_like_mean(row["iqm"], row)} if ranking.of_methods else cells


def _cells_beside(ranking: Ranking, name: str) -> dict[str, str]:
    results = named_results(ranking)
    cells = {
        head: format_metric(results[name], key)
        for key, head in _beside(ranking).items()
        if key != ranking.by.key and any(key in result.metrics for result in results.values())
    }
    if "Value" in cells and len({result.run.gamma for result in results.values()}) > 1:
        cells["Value"] += f" (γ {results[name].run.gamma:g})"
    return cells


def _verdict_cells(row: dict[str, Any], of_methods: bool) -> dict[str, str]:
    cells = {}
    is_best = row["verdict"] == BEST
    if of_methods:
        probability = row["probability_of_improvement"]
        cells["Beats the best"] = "-" if is_best or probability is None else f"{probability:.0%}"
    cells["Difference from the best"] = row["verdict"]
    if not is_best and row["gap_low"] is not None:
        cells["Difference from the best"] += f" ({format_interval(row['gap_low'], row['gap_high'])})"
    return cells


def _format_like_mean(value: float | None, row: Mapping[str, Any]) -> str:
    """Format a number with the digits that the row's interval needs."""
    return "-" if value is None else rounded(value, 0 if row["low"] is None else row["high"] - row["low"])


def _beside(ranking: Ranking) -> dict[str, str]:
    return _BESIDE_CRITICS if ranking.by.is_critic_error else _BESIDE_AGENTS


def _name_column(outcome: Ranking | Scenarios) -> str:
    return "Method" if outcome.of_methods else "Result" if outcome.by.is_critic_error else "Agent"


def _rankings(outcome: Ranking | Scenarios) -> list[Ranking]:
    return list(outcome.rankings.values()) if isinstance(outcome, Scenarios) else [outcome]


def _has_one_name(outcome: Ranking | Scenarios) -> bool:
    return isinstance(outcome, Scenarios) and len(outcome.names) == 1
