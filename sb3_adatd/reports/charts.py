"""The layout of TensorBoard's Custom Scalars tab."""

import functools
import re
import threading
from collections import Counter
from collections.abc import Iterable

from tensorboard.plugins.custom_scalar import layout_pb2

from sb3_adatd.scoring.scores import ends_of

#: TensorBoard colours a line by its run and not by its tag, so no chart holds more than a pair.
_PAIRS = {
    "Value, and the agent's own estimate": ("value", "agent_value"),
    "TD error (RMSBE) of both critics": ("rmsbe", "agent_rmsbe"),
    "Error on returns of both critics": ("return_rmse", "agent_rmse"),
}
_DETAILS = {
    "Value of the start states": "value",
    "Bias of the agent's critic": "agent_bias",
    "Variance that the fitted critic explains": "explained_variance",
    "Episode length": "mean_ep_length",
}


class Charts:
    """
    The charts for all that one run has logged.

    TensorBoard reads only the last layout of a run, so each must cover the earlier evaluations, under every prefix.
    """

    def __init__(self) -> None:
        self._counts: dict[str, Counter[str]] = {}
        self._lock = threading.Lock()

    def add(self, prefix: str, keys: Iterable[str]) -> None:
        """:param keys: those of one evaluation's metrics"""
        with self._lock:
            self._counts.setdefault(prefix, Counter()).update(list(keys))

    def layout(self) -> layout_pb2.Layout:
        with self._lock:
            categories = [_main(prefix, counts) for prefix, counts in self._counts.items()]
            if len(self._counts) > 1:
                rewards = _lines("Episode reward", [f"{prefix}/mean_reward" for prefix in self._counts])
                categories.append(layout_pb2.Category(title="All evaluators", chart=[rewards]))
            categories += [_details(prefix, counts) for prefix, counts in self._counts.items()]
        return layout_pb2.Layout(category=[category for category in categories if category.chart])


@functools.cache
def charts_of(folder: str) -> Charts:
    """Those of the run in this folder. They outlive its writer, which SB3 replaces at each call of ``learn``."""
    return Charts()


def _main(prefix: str, counts: Counter[str]) -> layout_pb2.Category:
    singles = {"Episode reward": "mean_reward", "Success rate": "success_rate"}
    users_keys = [key for key in counts if key.startswith(("info/", "episode/"))]
    ends = {end for key in users_keys for end in ends_of(key)}
    singles |= {key: key for key in users_keys if key not in ends}

    charts = [_single(title, prefix, key, counts) for title, key in singles.items() if counts[key]]
    for title, keys in _PAIRS.items():
        if any(counts[key] for key in keys):
            charts.append(_lines(title, [f"{prefix}/{key}" for key in keys]))
    return layout_pb2.Category(title=prefix, chart=charts)


def _details(prefix: str, counts: Counter[str]) -> layout_pb2.Category:
    charts = [_single(title, prefix, key, counts) for title, key in _DETAILS.items() if counts[key]]
    return layout_pb2.Category(title=f"{prefix}, in detail", chart=charts, closed=True)


def _single(title: str, prefix: str, key: str, counts: Counter[str]) -> layout_pb2.Chart:
    low, high = ends_of(key)
    # Where a point lacks its interval, TensorBoard shows an error in place of the band and the line.
    if not counts[key] == counts[low] == counts[high]:
        return _lines(title, [f"{prefix}/{key}"])
    series = layout_pb2.MarginChartContent.Series(
        value=f"{prefix}/{key}", lower=f"{prefix}/{low}", upper=f"{prefix}/{high}"
    )
    return layout_pb2.Chart(title=f"{title}, 95% interval", margin=layout_pb2.MarginChartContent(series=[series]))


def _lines(title: str, tags: list[str]) -> layout_pb2.Chart:
    patterns = [f"^{re.escape(tag)}$" for tag in tags]
    return layout_pb2.Chart(title=title, multiline=layout_pb2.MultilineChartContent(tag=patterns))
