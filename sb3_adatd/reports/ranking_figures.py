"""The pictures of a comparison."""

import io
import textwrap

import numpy as np
from matplotlib.figure import Figure

from sb3_adatd.reports.rankings import LABELS, title_of
from sb3_adatd.reports.terminal import plain
from sb3_adatd.scoring.ranking import Ranking, scores

_CRITIC, _AGENT, _RETURN = "#0072b2", "#d55e00", "#222222"


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=120)
        return buffer.getvalue()


def draw_ranking(ranking: Ranking) -> Figure:
    rows = ranking.rows
    names = [plain(row["name"]) for row in rows]
    names = [
        "\n".join(textwrap.wrap(n if len(n) <= 76 else f"{n[:30]}…{n[-45:]}", 40, break_on_hyphens=False))
        for n in names
    ]
    figure = _Figure(figsize=(8.0, 1.5 + 0.38 * len(rows)), layout="constrained")
    axes = figure.add_subplot()
    for y, row in enumerate(rows):
        colour = {"best": _CRITIC, "worse": _AGENT}.get(row["verdict"], "0.45")
        if row["low"] is not None:
            axes.plot([row["low"], row["high"]], [y, y], color=colour, linewidth=7, alpha=0.35, solid_capstyle="butt")
        if ranking.of_methods:
            points = scores(ranking.runs[row["name"]], ranking.by)
            axes.plot(points, y + np.linspace(-0.12, 0.12, len(points)), ".", color=_RETURN, markersize=4, zorder=3)
        if row["mean"] is not None:
            axes.plot(row["mean"], y, "|", color=colour, markersize=14, markeredgewidth=2.5)
    axes.set_yticks(range(len(rows)), names, parse_math=False, fontsize=9)
    axes.secondary_yaxis("right").set_yticks(range(len(rows)), [row["verdict"] for row in rows], fontsize=9)
    dots = ", and a dot for each run" * ranking.of_methods
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"{LABELS[ranking.by]}: mean, 95% interval{dots}")
    axes.grid(axis="x", color="0.9")
    figure.suptitle(textwrap.fill(plain(title_of(ranking)), 80), parse_math=False, fontsize=11)
    return figure
