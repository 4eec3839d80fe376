"""Write an evaluation into an agent's own log."""

from stable_baselines3.common.logger import DISABLED, KVWriter, Logger, TensorBoardOutputFormat

from sb3_adatd.reports.tensorboard import scalars, summary_of
from sb3_adatd.scoring.record import Record


def write_to_logger(logger: Logger, result: Record, with_figures: bool) -> None:
    """Go straight to the formats, since ``logger.dump`` would flush the agent's pending values at our timestep."""
    if logger.level == DISABLED:
        return
    step = result.settings["num_timesteps"]
    row = {**scalars(result), "time/total_timesteps": step}
    for output in logger.output_formats:
        if isinstance(output, TensorBoardOutputFormat):
            output.writer._get_file_writer().add_summary(summary_of(result, with_figures), step)
            output.writer.flush()
        elif isinstance(output, KVWriter):
            output.write(dict(row), dict.fromkeys(row, ("",)), step)
