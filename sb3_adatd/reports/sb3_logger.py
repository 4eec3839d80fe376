"""
Write an evaluation into an agent's own log.

It goes straight to the formats, since ``logger.dump`` would flush the agent's pending values at our timestep.
"""

from __future__ import annotations

import re

from stable_baselines3.common.logger import DISABLED, HumanOutputFormat, KVWriter, Logger, TensorBoardOutputFormat

from sb3_adatd.reports.charts import charts_of
from sb3_adatd.reports.tensorboard import scalars, summary_of
from sb3_adatd.results.result import Result

_INDENT = 3


def event_writers(logger: Logger) -> list[TensorBoardOutputFormat]:
    return [writer for writer in _writers(logger) if isinstance(writer, TensorBoardOutputFormat)]


def row_writers(logger: Logger) -> list[KVWriter]:
    return [writer for writer in _writers(logger) if not isinstance(writer, TensorBoardOutputFormat)]


def write_events(output: TensorBoardOutputFormat, result: Result, prefix: str, with_figures: bool) -> None:
    """Any thread may do this. If the figures cannot be drawn, the numbers are written before the error is raised."""
    charts = charts_of(output.writer.log_dir)
    summary = None
    try:
        summary = summary_of(result, with_figures, prefix=prefix, charts=charts)
    finally:
        if summary is None:
            summary = summary_of(result, False, prefix=prefix, charts=charts)
        output.writer._get_file_writer().add_summary(summary, result.run.num_timesteps)
        output.writer.flush()


def write_row(output: KVWriter, result: Result, prefix: str) -> None:
    step = result.run.num_timesteps
    # The CSV format writes its header unquoted.
    row = {re.sub(r"[^\w/.+-]", "_", key): value for key, value in scalars(result, prefix).items()}
    row["time/total_timesteps"] = step
    excluded: dict[str, tuple[str, ...]] = dict.fromkeys(row, ("",))
    if not isinstance(output, HumanOutputFormat):
        output.write(row, excluded, step)
        return
    # The table cuts long keys, and raises if two then match.
    usual = output.max_length
    output.max_length = max(usual, _INDENT + max(map(len, row)))
    try:
        output.write(row, excluded, step)
    finally:
        output.max_length = usual


def _writers(logger: Logger) -> list[KVWriter]:
    if logger.level == DISABLED:
        return []
    return [output for output in logger.output_formats if isinstance(output, KVWriter)]
