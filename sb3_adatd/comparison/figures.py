"""The figures of a comparison and of training histories."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, MaxNLocator

from sb3_adatd.comparison.differences import BEST, CANNOT_TELL, WITHIN_NOISE, WORSE
from sb3_adatd.comparison.ranking import Ranking, Scenarios, run_scores
from sb3_adatd.metrics.criteria import metric_label
from sb3_adatd.metrics.intervals import MIN_RUNS
from sb3_adatd.reporting.figures import NotebookFigure, without_tex
from sb3_adatd.reporting.text import counted, plain

if TYPE_CHECKING:
    from sb3_adatd.comparison.history import MeanCurve

_COLOURS = {BEST: "#0072b2", WITHIN_NOISE: "0.4", WORSE: "#d55e00", CANNOT_TELL: "0.7"}
_WORST_COLOUR = "#c2185b"
#: Okabe and Ito's palette, which colour-blind readers can tell apart.
_CURVE_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222")
_DASHES = ("-", "--", ":", "-.")
#: A curve with at most this many points gets a marker at each.
_MAX_MARKED_POINTS = 15
_MAX_AGENTS_DRAWN = 12
_MAX_DOTS = 2000


@without_tex()
def draw_comparison(outcome: Ranking | Scenarios, title: str, footnotes: list[str]) -> Figure:
    """Draw each mean with its interval. A method also gets a dot for each training run."""
    label = f"{plain(metric_label(outcome.by.key))}: mean, 95% interval"
    if outcome.of_methods:
        label += ", and a dot for each run"
    label = "\n".join(textwrap.fill(line, 70) for line in (label, *footnotes))
    if isinstance(outcome, Ranking):
        figure = _draw_ranking(outcome, label)
    elif len(outcome.names) == 1 and _share_a_scale(outcome):
        figure = _draw_robustness(outcome, label)
    else:
        figure = _draw_panels(outcome, label)
    figure.suptitle(textwrap.fill(plain(title), 80), parse_math=False, fontsize=11)
    return figure


@without_tex()
def draw_differences(ranking: Ranking) -> Figure:
    """For each agent that was paired with the best, draw the difference in each episode, and the mean's interval."""
    rows = [row for row in ranking.rows if row["name"] in ranking.differences][:_MAX_AGENTS_DRAWN]
    figure = NotebookFigure(figsize=(8.0, 1.3 + 0.55 * len(rows)), layout="constrained")
    axes = figure.add_subplot()
    axes.axvline(0, color="#222222", linewidth=1)
    for y, row in enumerate(rows):
        differences = ranking.differences[row["name"]]
        colour = _COLOURS[row["verdict"]]
        dots = differences[:: len(differences) // _MAX_DOTS + 1]
        axes.plot(dots, y + np.linspace(-0.3, 0.3, len(dots)), ".", color="#222222", markersize=3, alpha=0.5)
        axes.plot(
            [row["gap_low"], row["gap_high"]], [y, y], color=colour, linewidth=7, alpha=0.5, solid_capstyle="butt"
        )
        axes.plot(differences.mean(), y, "|", color=colour, markersize=14, markeredgewidth=2.5)
    _name_rows(axes, [row["name"] for row in rows])
    best = ranking.rows[0]["name"]
    label = f"{metric_label(ranking.by.key)} minus that of {best}: each episode, the mean and its interval"
    axes.set_xlabel(textwrap.fill(plain(label), 70), parse_math=False)
    return figure


@without_tex()
def draw_curves(curves: Mapping[str, MeanCurve], key: str, title: str) -> Figure:
    """Draw training histories. If some runs started late or stopped early, a strip below counts the runs."""
    counts_change = any((curve.n_runs < len(curve.runs)).any() for curve in curves.values())
    legend_rows = (len(curves) + 1) // 2
    figure = NotebookFigure(figsize=(8.0, (5.0 if counts_change else 4.2) + 0.35 * legend_rows), layout="constrained")
    if counts_change:
        axes, strip = figure.subplots(2, sharex=True, height_ratios=[5, 1])
        strip.set_ylabel("runs")
        strip.set_ylim(0, max(len(curve.runs) for curve in curves.values()) + 0.7)
        strip.yaxis.set_major_locator(MaxNLocator(nbins=3, integer=True))
    else:
        axes = figure.add_subplot()

    lines = []
    styles = itertools.cycle(itertools.product(_DASHES, _CURVE_COLOURS))
    for (name, curve), (dashes, colour) in zip(curves.items(), styles, strict=False):
        lines.append(_draw_curve(axes, name, curve, colour, dashes))
        if counts_change:
            _draw_count(strip, curve, colour, dashes)

    for panel in figure.axes:
        panel.grid(color="0.9")
        panel.set_axisbelow(True)
    figure.axes[-1].set_xlabel("timesteps")
    figure.axes[-1].xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_ylabel(_in_two_lines(metric_label(key)), parse_math=False)
    axes.set_title(_in_two_lines(title, 80), parse_math=False, fontsize=11)
    # Matplotlib leaves out a label that begins with an underscore, so the texts are set afterwards.
    legend = figure.legend(lines, ["name"] * len(lines), loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)
    meaning = f"The mean over training runs, with its 95% interval where there are {MIN_RUNS} or more."
    if counts_change:
        meaning += " The line is thin where some runs are missing."
    legend.set_title(meaning)
    legend.get_title().set_fontsize(9)
    return figure


def _in_two_lines(name: str, width: int = 40) -> str:
    """Wrap a name to two lines. A longer name loses its middle, because paths differ at their ends."""
    text = plain(name)
    if len(text) > 2 * width:
        return f"{text[:width]}…\n…{text[-width:]}"
    lines = textwrap.wrap(text, width, break_on_hyphens=False)
    return "\n".join(lines if len(lines) <= 2 else [text[:width], text[width:]])


def _draw_ranking(ranking: Ranking, label: str) -> Figure:
    rows = ranking.rows
    figure = NotebookFigure(figsize=(8.0, 1.5 + 0.38 * len(rows)), layout="constrained")
    axes = figure.add_subplot()
    for y, row in enumerate(rows):
        _draw_row(axes, y, row, ranking, _COLOURS[row["verdict"]])
    _name_rows(axes, [row["name"] for row in rows])
    axes.secondary_yaxis("right").set_yticks(range(len(rows)), [row["verdict"] for row in rows], fontsize=9)
    axes.set_xlabel(label, parse_math=False)
    return figure


def _draw_robustness(scenarios: Scenarios, label: str) -> Figure:
    """Draw one agent, with a line for each scenario."""
    (name,) = scenarios.names
    worst = _marked_as_worst(scenarios, name)
    figure = NotebookFigure(figsize=(8.0, 1.8 + 0.38 * len(scenarios.rankings)), layout="constrained")
    axes = figure.add_subplot()
    for y, (scenario, ranking) in enumerate(scenarios.rankings.items()):
        _draw_row(axes, y, ranking.rows[0], ranking, _WORST_COLOUR if scenario in worst else _COLOURS[BEST])
    _name_rows(axes, list(scenarios.rankings))
    places = [y for y, scenario in enumerate(scenarios.rankings) if scenario in worst]
    axes.secondary_yaxis("right").set_yticks(places, ["worst"] * len(places), fontsize=9, color=_WORST_COLOUR)
    axes.set_title(_in_two_lines(name, 60), parse_math=False, fontsize=10)
    axes.set_xlabel(label, parse_math=False)
    return figure


def _draw_panels(scenarios: Scenarios, label: str) -> Figure:
    """Draw a panel for each scenario, with the agents in the same order in all."""
    names = scenarios.names
    n_panels = len(scenarios.rankings)
    n_rows = math.ceil(n_panels / 3)
    n_columns = math.ceil(n_panels / n_rows)
    size = (max(3.0 + 2.6 * n_columns, 8.0), 1.2 + n_rows * (0.85 + 0.34 * len(names)))
    figure = NotebookFigure(figsize=size, layout="constrained")
    share_a_scale = _share_a_scale(scenarios)
    worst = {name: _marked_as_worst(scenarios, name) for name in names}

    for place, (scenario, ranking) in enumerate(scenarios.rankings.items()):
        shared = figure.axes[0] if place and share_a_scale else None
        axes = figure.add_subplot(n_rows, n_columns, place + 1, sharex=shared)
        rows = {row["name"]: row for row in ranking.rows}
        for y, name in enumerate(names):
            if name not in rows:
                _write_in_row(axes, y, "no result")
                continue
            _draw_row(axes, y, rows[name], ranking, _COLOURS[rows[name]["verdict"]])
            if scenario in worst[name]:
                axes.axhspan(y - 0.45, y + 0.45, facecolor="none", edgecolor=_WORST_COLOUR, linewidth=1.2)
        _name_rows(axes, names)
        axes.tick_params(labelleft=place % n_columns == 0, labelsize=9)
        axes.locator_params(axis="x", nbins=4)
        axes.set_title(_in_two_lines(scenario, 30), parse_math=False, fontsize=9)

    verdicts = {row["verdict"] for ranking in scenarios.rankings.values() for row in ranking.rows}
    shown = [verdict for verdict in _COLOURS if verdict in verdicts and len(names) > 1]
    handles = [Patch(color=_COLOURS[verdict], label=verdict) for verdict in shown]
    handles.append(Patch(facecolor="none", edgecolor=_WORST_COLOUR, label="worst scenario"))
    legend = figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False, fontsize=9)
    legend.set_title(label)
    legend.get_title().set_parse_math(False)
    return figure


def _share_a_scale(scenarios: Scenarios) -> bool:
    rankings = scenarios.rankings.values()
    envs = {results[0].identity.env for ranking in rankings for results in ranking.entries.values()}
    return len(envs) == 1 or scenarios.by.key == "success_rate"


def _marked_as_worst(scenarios: Scenarios, name: str) -> list[str]:
    worst = scenarios.worst_of(name)
    return worst if len(worst) < len(scenarios.rankings) else []


def _draw_row(axes: Axes, y: int, row: dict[str, Any], ranking: Ranking, colour: str) -> None:
    if row["mean"] is None:
        _write_in_row(axes, y, "not measured")
        return
    if row["low"] is not None:
        axes.plot([row["low"], row["high"]], [y, y], color=colour, linewidth=7, alpha=0.35, solid_capstyle="butt")
    if ranking.of_methods:
        points = run_scores(ranking.entries[row["name"]], ranking.by.key)
        axes.plot(points, y + np.linspace(-0.12, 0.12, len(points)), ".", color="#222222", markersize=4, zorder=3)
    if row["name"] in ranking.few_episodes:
        axes.plot(
            row["high"], y - 0.25, marker=(6, 2, 0), color="#222222", markersize=6, markeredgewidth=0.8
        )  # asterisk
    axes.plot(row["mean"], y, "|", color=colour, markersize=14, markeredgewidth=2.5)


def _write_in_row(axes: Axes, y: int, text: str) -> None:
    axes.text(0.5, y, text, transform=axes.get_yaxis_transform(), ha="center", va="center", color="0.5", fontsize=8)


def _name_rows(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), [_in_two_lines(name) for name in names], parse_math=False, fontsize=9)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(axis="x", color="0.9")
    axes.set_axisbelow(True)


def _draw_curve(axes: Axes, name: str, curve: MeanCurve, colour: str, dashes: str) -> Line2D:
    marker = "." if len(curve.timesteps) <= _MAX_MARKED_POINTS else ""
    label = f"{_in_two_lines(name)} ({counted(len(curve.runs), 'run')})"
    style: dict[str, Any] = {"color": colour, "linestyle": dashes, "marker": marker, "label": label}
    (line,) = axes.plot(curve.timesteps, curve.mean, **style)
    # The mean jumps where a run ends, which must not look like learning.
    has_all_runs = curve.n_runs == curve.n_runs.max()
    if not has_all_runs.all():
        line.set(alpha=0.45, linewidth=0.9)
        (line,) = axes.plot(curve.timesteps, np.where(has_all_runs, curve.mean, np.nan), **style)
    n_intervals = np.isfinite(curve.low).sum()
    if n_intervals > 1:
        axes.fill_between(curve.timesteps, curve.low, curve.high, color=colour, alpha=0.18, linewidth=0)
    elif n_intervals == 1:
        axes.vlines(curve.timesteps, curve.low, curve.high, color=colour, alpha=0.35, linewidth=5)
    elif len(curve.runs) > 1:
        for run in curve.runs:
            axes.plot(run.timesteps, run.values, color=colour, alpha=0.35, linewidth=0.7)
    return line


def _draw_count(axes: Axes, curve: MeanCurve, colour: str, dashes: str) -> None:
    """Draw the number of runs as steps, which change where a run starts or ends."""
    firsts = np.array([run.timesteps[0] for run in curve.runs])
    lasts = np.array([run.timesteps[-1] for run in curve.runs])
    edges = np.unique([firsts, lasts])
    counts = [np.sum((firsts <= start) & (end <= lasts)) for start, end in itertools.pairwise(edges)]
    if counts:
        axes.stairs(counts, edges, baseline=None, color=colour, linestyle=dashes, alpha=0.8)
