"""The figures. A diverged run is NaN from there on, and so is any mean that it is part of."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

_COLOURS = {"TD": "#d55e00", "ALRR": "#009e73", "AdaTD": "#0072b2"}
_STYLES = {"TD": "-", "ALRR": "--", "AdaTD": "-"}


def _log_axis(axes: Any) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(_Plain(minor_thresholds=(1.5, 0.6)))
    axes.grid(alpha=0.2)


class _Plain(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def draw_curves(path: Path, title: str, curves: dict[tuple[float, str], np.ndarray]) -> None:
    """:param curves: runtime MSBE by λ and method, shape (runs, episodes)"""
    lambdas = list(dict.fromkeys(lam for lam, _ in curves))
    figure = Figure(figsize=(3.2 * len(lambdas), 3.3), layout="constrained")
    panels = dict(zip(lambdas, figure.subplots(1, len(lambdas), squeeze=False)[0], strict=True))
    for (lam, method), runs in curves.items():
        axes, episode = panels[lam], np.arange(1, runs.shape[1] + 1)
        lost = int(np.isnan(runs[:, -1]).sum())
        label = f"{method} ({lost} of {len(runs)} diverged)" if lost else method
        axes.plot(episode, runs.mean(axis=0), _STYLES[method], color=_COLOURS[method], label=label, linewidth=0.9)
        axes.fill_between(episode, runs.min(axis=0), runs.max(axis=0), color=_COLOURS[method], alpha=0.15, linewidth=0)
    for lam, axes in panels.items():
        _log_axis(axes)
        axes.set(title=f"λ = {lam:g}", xlabel="episode")
        axes.legend(fontsize=8)
    panels[lambdas[0]].set_ylabel("runtime MSBE")
    figure.suptitle(f"{title}: mean of {len(runs)} runs, with their range")
    figure.savefig(path, dpi=90)


def draw_sweep(path: Path, rows: list[dict[str, Any]], titles: dict[str, str]) -> None:
    names = list(dict.fromkeys(row["experiment"] for row in rows))
    figure = Figure(figsize=(4 * len(names), 6), layout="constrained")
    grid = figure.subplots(2, len(names), sharex=True, squeeze=False)
    measures = {"value_rmse": "final RMSE against true values", "final_msbe": "final runtime MSBE"}
    for panels, (key, label) in zip(grid, measures.items(), strict=True):
        for axes, name in zip(panels, names, strict=True):
            for method, colour in _COLOURS.items():
                own = [row for row in rows if (row["experiment"], row["method"]) == (name, method)]
                etas, errors = (np.array([row[column] for row in own], dtype=float) for column in ("eta", key))
                axes.plot(etas, errors, _STYLES[method], marker=".", color=colour, label=method)
                lost = etas[np.isnan(errors)]
                height = np.full(len(lost), 0.97 - 0.05 * list(_COLOURS).index(method))
                axes.plot(lost, height, "x", color=colour, transform=axes.get_xaxis_transform())
            _log_axis(axes)
            axes.set_xscale("log")
        panels[0].set_ylabel(label)
    for top, bottom, name in zip(*grid, names, strict=True):
        top.set_title(titles[name])
        bottom.set_xlabel("η")
    grid[0, 0].legend()
    figure.suptitle(f"Final error against the step size, λ = {rows[0]['lam']:g}. A cross: some run diverged")
    figure.savefig(path, dpi=90)
