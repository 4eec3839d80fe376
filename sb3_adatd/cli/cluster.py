"""Run jobs on a Dask cluster. Dask blames every task on a worker that dies, so each job runs outside its worker."""

from collections.abc import Generator
from typing import Any

from sb3_adatd.cli.jobs import Job, Outcome
from sb3_adatd.cli.subprocess_jobs import run_in_subprocess
from sb3_adatd.errors import InputError, missing_extra

_SECONDS_TO_CONNECT = 10
_SECONDS_FOR_A_WORKER = 120


def on_cluster(jobs: dict[int, Job], scheduler: str) -> Generator[tuple[int, Outcome], None, None]:
    """Give each job's key and outcome as soon as it finishes."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError as error:
        raise missing_extra("--scheduler", "distributed", "dask") from error
    try:
        client = Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from error

    with client:
        _wait_for_a_worker(client, scheduler)
        futures = {client.submit(run_in_subprocess, job, pure=False): key for key, job in jobs.items()}
        to_retry = []
        for future in as_completed(futures, loop=client.loop):
            if future.status == "error" and isinstance(future.exception(), KilledWorker):
                to_retry.append(futures[future])
            else:
                yield futures[future], _outcome_of(future)
        # A job can still end its worker, as by using up the machine's memory. So each is tried again alone.
        for key in to_retry:
            _wait_for_a_worker(client, scheduler)
            yield key, _outcome_of(client.submit(run_in_subprocess, jobs[key], pure=False))


def _wait_for_a_worker(client: Any, scheduler: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
    except TimeoutError as error:
        raise InputError(f"The Dask scheduler at {scheduler} has no workers. Start some.") from error


def _outcome_of(future: Any) -> Outcome:
    try:
        return future.result()
    except Exception as error:
        return Outcome(error=f"The cluster could not run it: {error!r}", status=1)
