"""The evaluation of one file, as a job that can run here, in a joblib worker or on a Dask cluster."""

import contextlib
import dataclasses
import gc
import hashlib
import importlib
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sb3_adatd._collector import collector_paused
from sb3_adatd._version import __version__
from sb3_adatd.errors import InputError
from sb3_adatd.loading.paths import companions
from sb3_adatd.results.files import pack
from sb3_adatd.findings import note
from sb3_adatd.results.evaluation import Evaluation, with_findings

# Jobs seed the global generators, so two of them must not share a process, as a Dask worker's threads would.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    """
    :param name: the model's path as the user gave it
    :param label: its path within the folder that the user gave, without the suffix
    :param loading: the arguments of ``load_agent``
    :param settings: the arguments of ``evaluate``
    :param folder: the user's working directory, where their own modules are looked for
    """

    name: str
    label: str
    path: Path
    loading: dict[str, Any]
    settings: dict[str, Any]
    folder: str
    wants_file: bool
    wants_figures: bool

    @property
    def runs_users_code(self) -> bool:
        return bool(self._modules or self.loading["trust"])

    @property
    def _modules(self) -> list[str]:
        """Those that the user named."""
        wrappers = [name.replace(":", ".").rpartition(".")[0] for name in self.loading["wrappers"]]
        return list(filter(None, [*self.loading["imports"], *wrappers, (self.loading["env"] or "").rpartition(":")[0]]))

    def fingerprint(self) -> str:
        """The same for two jobs only if they give the same numbers."""
        loading = {key: value for key, value in self.loading.items() if key not in ("trust", "vecnormalize")}
        digest = hashlib.sha256(repr((__version__, loading, self.settings)).encode())
        sources = [Path(self.folder, f"{name.replace('.', '/')}.py") for name in self._modules]
        for path in filter(None, [self.path, *sources, *companions(self.path), self.loading["vecnormalize"]]):
            with contextlib.suppress(OSError), path.open("rb") as file:  # loading reports what cannot be read
                while chunk := file.read(2**20):
                    digest.update(chunk)
        return digest.hexdigest()[:12]


@dataclass
class Outcome:
    """
    :param result: without its critic, so that the parent need not import torch to receive it
    :param file: the saved form of the whole result
    :param status: the exit status that ``error`` calls for
    """

    result: Evaluation | None = None
    file: bytes = b""
    pngs: dict[str, bytes] = field(default_factory=dict)
    error: str = ""
    status: int = 0


def run_job(job: Job, on_progress: Callable[[float], None] | None = None) -> Outcome:
    """A failure comes back as an outcome, so that it costs no other job."""
    try:
        with _ONE_AT_A_TIME, _printing_to_stderr():
            import_evaluation()
            return _run(job, on_progress)
    except InputError as error:
        return Outcome(error=str(error), status=2)
    except Exception:
        return Outcome(error=f"The evaluation failed.\n{traceback.format_exc()}", status=1)


def import_evaluation() -> None:
    """Import torch and the rest, and hide them from the collector, which would walk them at exit and in each fork."""
    if "sb3_adatd.evaluation" in sys.modules:
        return
    with collector_paused(), _printing_to_stderr():
        for module in ("evaluation", "loading.agent"):
            importlib.import_module(f"sb3_adatd.{module}")
        gc.freeze()


def _run(job: Job, on_progress: Callable[[float], None] | None) -> Outcome:
    import torch
    from threadpoolctl import threadpool_limits

    from sb3_adatd.agents.agent import as_agent
    from sb3_adatd.evaluation import DEFAULT_STEPS, run_evaluation
    from sb3_adatd.loading.agent import load_agent
    from sb3_adatd.steps.settings import checked_settings

    if job.runs_users_code and job.folder not in sys.path:
        sys.path.append(job.folder)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the last digits of a sum depend on the threads, and the numbers must not
    try:
        agent = as_agent(load_agent(job.path, **job.loading))
        agent.name = job.name
        with threadpool_limits(1):
            settings = checked_settings(default_steps=DEFAULT_STEPS, **job.settings)
            result = run_evaluation(agent, None, dataclasses.replace(settings, refit=job.wants_file), on_progress)
    finally:
        torch.set_num_threads(threads)

    outcome = Outcome(dataclasses.replace(result, predictor=None))
    if job.wants_file:
        try:
            outcome.file = pack(result, critic=True)
        except InputError:
            unsaved = note("critic-not-saved", "The saved result has no critic, since that relies on the agent's own code.")
            result = outcome.result = with_findings(dataclasses.replace(result, predictor=None), [unsaved])
            outcome.file = pack(result, critic=False)
    if job.wants_figures:
        from sb3_adatd.reports.figures import as_pngs

        outcome.pngs = as_pngs(result)
    return outcome


@contextlib.contextmanager
def _printing_to_stderr() -> Iterator[None]:
    """Simulators print greetings, from Python and from C, and standard output is for results alone."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
