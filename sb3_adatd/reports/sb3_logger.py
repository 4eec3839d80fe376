"""
Write an evaluation into an agent's own log.

It goes straight to the formats, since ``logger.dump`` would flush the agent's pending values at our timestep.
"""

from __future__ import annotations

import re

from stable_baselines3.common.logger import DISABLED, KVWriter, Logger, TensorBoardOutputFormat

from sb3_adatd.reports.tensorboard import scalars, summary_of
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sb3_adatd.results.evaluation import Evaluation


def write_events(logger: Logger, result: Evaluation, with_figures: bool) -> None:
    """To TensorBoard. Any thread may do this."""
    for output in logger.output_formats if logger.level != DISABLED else ():
        if isinstance(output, TensorBoardOutputFormat):
            summary = summary_of(result, with_figures)
            output.writer._get_file_writer().add_summary(summary, result.run.num_timesteps)
            output.writer.flush()


def write_row(logger: Logger, result: Evaluation) -> None:
    """To the other formats."""
    step = result.run.num_timesteps
    # The CSV format writes its header unquoted.
    row = {re.sub(r"[^\w/.+-]", "_", key): value for key, value in scalars(result).items()} | {
        "time/total_timesteps": step
    }
    for output in logger.output_formats if logger.level != DISABLED else ():
        if isinstance(output, KVWriter) and not isinstance(output, TensorBoardOutputFormat):
            output.write(dict(row), dict.fromkeys(row, ("",)), step)
