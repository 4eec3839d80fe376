"""
An evaluation as TensorBoard summaries. They are built without torch, which a Dask client never loads.

:var critic_vs_returns: an image of the fitted critic's values against the returns that followed
:var episode: an image of both critics and the return, along the median episode
:var value_map: an image of the value of the visited states, where they have two dimensions
:var td_error_histogram: an image of the TD errors on held-out episodes
:var td_errors: the same as a histogram
:var report: the printed report with its warnings, as text
"""

from __future__ import annotations

import contextlib
import struct
import textwrap
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.plugins.custom_scalar import layout_pb2

from sb3_adatd._collector import collector_paused
from sb3_adatd.reports.terminal import file_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sb3_adatd.results.evaluation import Evaluation

_MARK = "adatd/runtime_msbe"  # by its value a point is known to be logged already


def scalars(result: Evaluation, prefix: str = "adatd") -> dict[str, float]:
    return {f"{prefix}/{key}": value for key, value in result.metrics.items()}


def summary_of(
    result: Evaluation, with_figures: bool, pngs: dict[str, bytes] | None = None, prefix: str = "adatd"
) -> Summary:
    """:param pngs: the figures, if they have been drawn already"""
    if with_figures and not pngs:
        with collector_paused():
            from sb3_adatd.reports.figures import as_pngs

        pngs = as_pngs(result)
    values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars(result, prefix).items()]
    if result.samples.figures:
        values.append(Summary.Value(tag=f"{prefix}/td_errors", histo=_histogram(result.samples.figures["td_errors"])))
    for name, png in (pngs or {}).items():
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        values.append(Summary.Value(tag=f"{prefix}/{name}", image=image))
    # Indented, it is a code block, in which TensorBoard reads neither Markdown nor HTML.
    values.append(_for_plugin("text", f"{prefix}/report", textwrap.indent(str(result), "    ").encode()))
    values.append(_for_plugin("custom_scalars", "custom_scalars__config__", _layout().SerializeToString()))
    return Summary(value=values)


def write_curve(folder: Path, results: Sequence[tuple[Evaluation, dict[str, bytes]]]) -> None:
    """
    Write results with their figures as one run, each at its agent's timestep, unless it is there already.

    An agent that cannot be a point on the first one's curve gets a run of its own beneath it.
    """
    from tensorboard.summary.writer.event_file_writer import EventFileWriter

    runs: dict[Path, dict[int, tuple[Evaluation, dict[str, bytes]]]] = {}
    for number, (result, pngs) in enumerate(results, 1):
        settings, run = result.settings, folder
        same_kind = all(settings[key] == results[0][0].settings[key] for key in ("algo", "env", "gamma"))
        if not same_kind or settings["num_timesteps"] in runs.get(folder, {}):
            run = folder / f"{number}_{file_name(Path(settings['name']).name.removesuffix('.zip'))}"
        runs.setdefault(run, {})[settings["num_timesteps"]] = result, pngs
    for run, points in runs.items():
        logged = _logged(run)
        marks = {step: np.float32(scalars(result).get(_MARK, np.nan)) for step, (result, _) in points.items()}
        if not (steps := [step for step in sorted(points) if (step, marks[step]) not in logged]):
            continue
        with contextlib.closing(EventFileWriter(str(run), filename_suffix=".adatd")) as writer:
            for step in steps:
                result, pngs = points[step]
                writer.add_event(Event(wall_time=time.time(), step=step, summary=summary_of(result, True, pngs)))


def _logged(run: Path) -> list[tuple[int, float]]:
    from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

    events = (event for file in run.glob("*tfevents*.adatd") for event in LegacyEventFileLoader(str(file)).Load())
    return [(e.step, value.simple_value) for e in events for value in e.summary.value if value.tag == _MARK]


def _histogram(samples: np.ndarray) -> HistogramProto:
    x = samples.astype(float)
    low, high = np.quantile(x, [0.005, 0.995])  # a few outliers would squeeze all the rest into one bin
    margin = max(1e-6 * max(-low, high), 1e-30)
    counts, edges = np.histogram(x.clip(low, high), bins=40, range=(low - margin, high + margin))
    return HistogramProto(
        min=edges[0],
        max=edges[-1],
        num=len(x),
        sum=x.sum(),
        sum_squares=x @ x,
        bucket_limit=edges[1:].tolist(),
        bucket=counts.tolist(),
    )


def _for_plugin(plugin: str, tag: str, content: bytes) -> Summary.Value:
    metadata = SummaryMetadata(plugin_data=SummaryMetadata.PluginData(plugin_name=plugin))
    return Summary.Value(tag=tag, metadata=metadata, tensor=TensorProto(dtype="DT_STRING", string_val=[content]))


def _layout() -> layout_pb2.Layout:
    charts = []
    for key, title in (
        ("value", "Value of the start states"),
        ("mean_reward", "Episode reward"),
        ("success_rate", "Success rate"),
    ):
        tag = f"adatd/{key}"
        series = layout_pb2.MarginChartContent.Series(value=tag, lower=f"{tag}_low", upper=f"{tag}_high")
        margin = layout_pb2.MarginChartContent(series=[series])
        charts.append(layout_pb2.Chart(title=f"{title}, 95% interval", margin=margin))
    # TensorBoard colours lines by their run and not by their tag, so only those that belong together share a chart.
    for keys, title in (
        ("value|agent_value", "Value of the start states, and the agent's own estimate"),
        ("return_rmse", "Error of the fitted critic"),
        ("agent_rmse", "Error of the agent's critic"),
    ):
        charts.append(
            layout_pb2.Chart(title=title, multiline=layout_pb2.MultilineChartContent(tag=[f"^adatd/({keys})$"]))
        )
    return layout_pb2.Layout(category=[layout_pb2.Category(title="adatd", chart=charts)])
