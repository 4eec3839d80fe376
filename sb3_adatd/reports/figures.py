"""The pictures of an evaluation. They are made without pyplot, so they need no display and change no state."""

from __future__ import annotations

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sb3_adatd.results.evaluation import Evaluation

_Samples = dict[str, np.ndarray]
_CRITIC, _AGENT, _RETURN = "#0072b2", "#d55e00", "#222222"


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=120)
        return buffer.getvalue()


class _Figures(dict[str, Figure]):
    def _ipython_display_(self) -> None:
        from IPython.display import display

        display(*self.values())


def draw_all(result: Evaluation) -> dict[str, Figure]:
    samples = result.samples.figures
    if not samples:
        return _Figures()
    painters = {
        "critic_vs_returns": _critic_vs_returns if len(samples["scored_values"]) else None,
        "episode": _episode,
        "value_map": _value_map if "map" in samples else None,
        "td_error_histogram": _td_errors,
    }
    figures = _Figures()
    for name, paint in painters.items():
        if paint:
            figure = figures[name] = _Figure(figsize=(5.0, 3.4))
            figure.subplots_adjust(left=0.16, right=0.94, bottom=0.15, top=0.9)
            paint(figure.add_subplot(), samples)
    return figures


def as_pngs(result: Evaluation) -> dict[str, bytes]:
    return {name: figure._repr_png_() for name, figure in draw_all(result).items()}  # type: ignore[attr-defined]


def _limits(*series: np.ndarray) -> tuple[float, float]:
    """Wide enough that rounding noise around a constant does not look like a pattern."""
    low, high = min(float(x.min()) for x in series), max(float(x.max()) for x in series)
    margin = max(0.05 * (high - low), 0.005 * max(-low, high)) or 1.0
    return low - margin, high + margin


def _critic_vs_returns(axes: Axes, samples: _Samples) -> None:
    values, returns = samples["scored_values"], samples["scored_returns"]
    limits = _limits(values, returns)
    axes.plot(values, returns, ".", color=_CRITIC, alpha=0.25, markersize=4, markeredgewidth=0)
    axes.plot(limits, limits, color=_RETURN, linewidth=1, label="value = return")
    axes.set(xlim=limits, ylim=limits, xlabel="fitted critic's value", ylabel="return that followed")
    axes.set_title("The critic against held-out returns")
    axes.legend(loc="upper left")


def _episode(axes: Axes, samples: _Samples) -> None:
    returns, scored = samples["trace_returns"], samples["trace_scored"] > 0
    lines = [("return that followed", returns, _RETURN), ("fitted critic", samples["trace_values"], _CRITIC)]
    if "trace_agent" in samples:
        lines.append(("agent's own critic", samples["trace_agent"], _AGENT))
    for label, values, colour in lines:
        axes.plot(values, color=colour, label=label, marker="." if len(values) < 30 else None)
    if not scored.all():
        axes.axvspan(scored.sum(), len(scored) - 1, color="0.92", label="return is mostly a guess")
    axes.set(xlabel="step", ylabel="discounted return", ylim=_limits(*(line[1] for line in lines)))
    axes.set_title("Along the median held-out episode")
    axes.legend(loc="best")


def _value_map(axes: Axes, samples: _Samples) -> None:
    x, y, values = samples["map"].T
    cells = axes.hexbin(x, y, values, gridsize=40, extent=(*_limits(x), *_limits(y)), linewidths=0.2)
    axes.figure.colorbar(cells, ax=axes, label="fitted critic's value")
    axes.set(xlabel="observation[0]", ylabel="observation[1]", title="Value of the visited states")


def _td_errors(axes: Axes, samples: _Samples) -> None:
    errors = samples["td_errors"].astype(float)
    axes.stairs(*np.histogram(errors, bins=60, range=_limits(errors)), fill=True, color=_CRITIC)
    axes.set(xlabel="r + γ·V(s′) − V(s)", ylabel="transitions", yscale="log", title="Held-out TD errors")
    axes.yaxis.set_major_formatter("{x:g}")
