"""Write an evaluation to each place where it belongs. One that fails costs neither the others nor training."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_adatd.agents.agent import Agent, as_agent
from sb3_adatd.callback.best_model import BestModel, Snapshot
from sb3_adatd.callback.best_score import Standing, about_best_model
from sb3_adatd.callback.timing import Timing
from sb3_adatd.criteria import Criterion
from sb3_adatd.errors import InputError
from sb3_adatd.findings import Finding, caution
from sb3_adatd.reports.evaluation import Evaluation
from sb3_adatd.reports.sb3_logger import event_writers, row_writers, write_events, write_row
from sb3_adatd.results.history import History, read_history
from sb3_adatd.results.result import with_findings
from sb3_adatd.settings import Settings
from sb3_adatd.tasks import Task

#: Writes a result, and returns it with a finding for each output that failed. Any thread may call it.
Keeper = Callable[[Evaluation], Evaluation]
Folder = str | os.PathLike[str] | None

_CLAIMED = "_sb3_adatd_prefixes"
# Drawing takes up to a second. The second figure is for scripts that call learn again and again.
_SECONDS_BETWEEN_FIGURES = 300.0
_SECONDS_BETWEEN_FINAL_FIGURES = 100.0


class Outputs:
    """:ivar best_model_findings: the problems of the model that is now in the file"""

    def __init__(self, standing: Standing, timing: Timing) -> None:
        self._standing = standing
        self._timing = timing
        self._drawn_at = 0.0
        self._has_drawn_a_last = False
        self._history: History | None = None
        self._best: BestModel | None = None
        self._waives_best = False
        self._run = ""
        self._ended_at: tuple[int, int] | None = None
        self.prefix = ""
        self.best_model_findings: list[Finding] = []

    def begin(self, model: BaseAlgorithm, task: Task | None, log_path: Folder, best_folder: Folder) -> None:
        self._model = model
        self._history = None if log_path is None else History(log_path)
        if self._ended_at != (id(model), model.num_timesteps) or not model.num_timesteps:
            self._run = _run_that_is_resumed(model, log_path) or uuid.uuid4().hex[:12]
        if best_folder is None:
            self._best = None
            return
        if self._best is None or self._best.folder != best_folder:
            self._best = BestModel(best_folder, self._standing.criterion)
        if self._waives_best:
            self.waive_best_model()
        self._best.begin(task, is_resumed=bool(model.num_timesteps or vars(model).get("_n_updates")))

    def end(self) -> None:
        self._ended_at = id(self._model), self._model.num_timesteps
        if self._best is not None:
            self._best.explain_if_unbeaten()

    def waive_best_model(self) -> None:
        self._waives_best = self._best is None
        if self._best is not None:
            self._best.waive()

    def keeper(self, agent: Agent, is_for_later: bool, may_be_last: bool) -> Keeper:
        """:param is_for_later: training will have gone on by the time that it is called"""
        with_figures = self._draws_now(may_be_last)
        failures: list[Finding] = []
        snapshot = None
        if is_for_later and self._best is not None:
            with _guarded("The best model", failures):
                snapshot = Snapshot.of(self._model, agent)
        logger = self._model.logger

        def keep(result: Evaluation) -> Evaluation:
            if self._best is not None and not failures and self._is_candidate(result):
                with _guarded("The best model", failures):
                    self._offer(self._best, result, lambda: snapshot or Snapshot.of(self._model, agent))
            key = self._standing.criterion.key
            if self._best is not None and key not in result.metrics and "mean_reward" in result.metrics:
                reason = result.omitted.get(key, "the environment does not report it")
                failures.append(caution("no-best-model", f"No best model can be chosen by {key}: {reason}."))
            if self._history is not None:
                with _guarded("The history", failures):
                    self._history.append(with_findings(result, failures), self._run, self.prefix)
            for writer in event_writers(logger):
                with _guarded("TensorBoard's log", failures):
                    write_events(writer, with_findings(result, failures), self.prefix, with_figures)
            return with_findings(result, failures)

        return keep

    def show(self, result: Evaluation, verbose: int) -> list[Finding]:
        """Write to the formats that only training's own thread may use. Return what failed."""
        failures: list[Finding] = []
        for writer in row_writers(self._model.logger):
            with _guarded(f"The log's {type(writer).__name__}", failures):
                write_row(writer, result, self.prefix)
        if verbose:
            with _guarded("The report", failures):
                print(result)
        return failures

    def _draws_now(self, may_be_last: bool) -> bool:
        now = self._timing.training_seconds
        waited = now - self._drawn_at
        is_due = waited >= _SECONDS_BETWEEN_FIGURES
        if may_be_last:
            is_due = not self._has_drawn_a_last or waited >= _SECONDS_BETWEEN_FINAL_FIGURES
            self._has_drawn_a_last = True
        if is_due:
            self._drawn_at = now
        return is_due

    def _is_candidate(self, result: Evaluation) -> bool:
        """A best that could not be written is no bar, so it is the file that is asked, and a bar that the user set."""
        score = result.metrics.get(self._standing.criterion.key)
        bar = self._standing.users_bar
        return score is not None and (bar is None or self._standing.criterion.is_better(score, bar))

    def _offer(self, best: BestModel, result: Evaluation, snapshot: Callable[[], Snapshot]) -> None:
        if best.is_beaten_by(result) and best.offer(snapshot(), result):
            self.best_model_findings = about_best_model(result)


def claim_prefix(wanted: str, learn_locals: dict[str, Any]) -> str:
    """Each callback of one ``learn`` is handed the same dict of its variables, in which a prefix can be claimed."""
    claimed = learn_locals.setdefault(_CLAIMED, set())
    prefix, number = wanted, 1
    while prefix in claimed:
        number += 1
        prefix = f"{wanted}_{number}"
    claimed.add(prefix)
    return prefix


def checked_criterion(best_by: str, settings: Settings) -> Criterion:
    criterion = Criterion.parse(best_by, "best_by")
    kind, _, name = criterion.key.partition("/")
    if kind in ("info", "sum") and name not in settings.info_keywords:
        raise InputError(f"best_by={best_by!r} needs {name!r} in info_keywords.")
    if kind == "episode" and name not in settings.episode_metrics:
        raise InputError(f"best_by={best_by!r} needs {name!r} in episode_metrics.")
    if kind == "value" and settings.critic is None:
        raise InputError(f"best_by={best_by!r} needs a critic.")
    return criterion


@contextlib.contextmanager
def _guarded(output: str, failures: list[Finding]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else repr(error)
        failures.append(caution("output-failed", f"{output} could not be written: {cause}", key=output))


def _run_that_is_resumed(model: BaseAlgorithm, log_path: Folder) -> str | None:
    """That which left these very weights, or else the only one in the history that came this far."""
    if log_path is None or not model.num_timesteps:
        return None
    try:
        records = [record for record in read_history(log_path) if record["run"]]
    except (InputError, OSError):
        return None
    weights = as_agent(model, is_learning=True).checksum()
    same = [record["run"] for record in records if record["settings"].get("weights") == weights]
    runs = {record["run"] for record in records}
    if same:
        return same[-1]
    return runs.pop() if len(runs) == 1 else None
