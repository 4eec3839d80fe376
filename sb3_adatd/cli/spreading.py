"""Run jobs here, over this machine's cores, or on a Dask cluster."""

import contextlib
import sys
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor
from typing import Any

from sb3_adatd.cli.jobs import Job, Outcome, import_evaluation, run_job
from sb3_adatd.errors import InputError, missing_extra
from sb3_adatd.reports.progress import progress

_Outcomes = Generator[tuple[int, Outcome], None, None]
_SECONDS_TO_CONNECT, _SECONDS_FOR_A_WORKER = 10, 120


def spread(jobs: dict[int, Job], n_jobs: int, scheduler: str | None) -> _Outcomes:
    """Give each job's key and outcome as soon as it finishes."""
    on_terminal = sys.stderr.isatty()
    if not jobs:
        return
    if scheduler is None and (n_jobs == 1 or len(jobs) == 1):
        for number, (key, job) in enumerate(jobs.items(), 1):
            label = "Evaluating" + (f" {number} of {len(jobs)}" if len(jobs) > 1 else "")
            with progress(label, 1, on_terminal) as on_progress:
                outcome = run_job(job, on_progress)
            yield key, outcome
        return
    with contextlib.ExitStack() as stack:
        outcomes = _on_dask(jobs, scheduler) if scheduler else _on_cores(jobs, stack.enter_context(_pool(jobs, n_jobs)))
        stack.callback(outcomes.close)
        # After the workers, since the bar runs in a thread.
        on_progress = stack.enter_context(progress(f"Evaluating {len(jobs)} agents", len(jobs), on_terminal))
        for done, finished in enumerate(outcomes, 1):
            on_progress(done)
            yield finished


def _keyed(key: int, job: Job) -> tuple[int, Outcome]:
    return key, run_job(job)


@contextlib.contextmanager
def _pool(jobs: dict[int, Job], n_jobs: int) -> Iterator[Any]:
    """A ``joblib.Parallel``. Where forking is safe, its workers share one import of torch."""
    from joblib import Parallel, effective_n_jobs

    from sb3_adatd.cli.forking import ForkedWorkers, can_fork

    n_workers = min(effective_n_jobs(n_jobs), len(jobs))
    # A fork runs no exit handlers, and a user's module may close its simulator in one.
    are_plain = all(job.loading["device"] == "cpu" and not job.runs_users_code for job in jobs.values())
    with contextlib.ExitStack() as stack:
        backend = None
        if n_workers > 1 and are_plain and can_fork():
            import_evaluation()
            backend = stack.enter_context(contextlib.closing(ForkedWorkers(n_workers)))
        yield Parallel(n_workers, backend, return_as="generator_unordered", batch_size=1, pre_dispatch="all")


def _on_cores(jobs: dict[int, Job], parallel: Any) -> _Outcomes:
    from joblib import Parallel, delayed

    waiting = dict(jobs)
    try:
        for key, outcome in parallel(delayed(_keyed)(key, job) for key, job in jobs.items()):
            del waiting[key]
            yield key, outcome
    except BrokenExecutor:  # a worker died and took the pool along; one at a time, only the culprit is lost
        for key, job in waiting.items():
            try:
                yield Parallel(2)([delayed(_keyed)(key, job)])[0]
            except BrokenExecutor:
                yield key, Outcome(error="The process that evaluated it died.", status=1)


def _on_dask(jobs: dict[int, Job], scheduler: str) -> _Outcomes:
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise missing_extra("--scheduler", "distributed", "dask") from error
    try:
        client = Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
        except TimeoutError as error:
            raise InputError(f"The Dask scheduler at {scheduler} has no workers. Start some.") from error
        futures = {client.submit(run_job, job, pure=False): key for key, job in jobs.items()}
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Outcome(error=f"The cluster could not run it: {error!r}", status=1)
            yield futures[future], outcome
