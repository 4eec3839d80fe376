"""Run a job in an evaluation process, where it can die without taking another job along."""

import atexit
import contextlib
import os
import warnings
from collections.abc import Callable

from sb3_adatd.cli.jobs import Job, Outcome, run_job
from sb3_adatd.processes.process import Process, ProcessError, give_back, start_in_advance, take_process

_SECONDS_TO_TIDY_UP = 60.0
_HIDDEN_BY_DEFAULT = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)


def run_apart(job: Job, on_progress: Callable[[float], None] | None = None, is_followed: bool = False) -> Outcome:
    """
    A process that has run the user's code serves no other job, which would meet what this one left in their modules.

    :param is_followed: another job comes next, whose process can start meanwhile
    """
    process = take_process()
    try:
        process.send(_run_inside, job)
        if is_followed and job.runs_users_code:
            start_in_advance()
        return process.receive(None, on_progress)
    except ProcessError:
        return Outcome(error="The process that evaluated it died.", status=1)
    finally:
        if job.runs_users_code:
            _retire(process)
        else:
            give_back(process)


def _run_inside(job: Job) -> Outcome:
    with contextlib.suppress(OSError):  # a cluster's worker may see the models and not this folder
        os.chdir(job.folder)
    with warnings.catch_warnings():  # an evaluation process hides them, and here nobody else has shown them
        warnings.simplefilter("default")
        for category in _HIDDEN_BY_DEFAULT:
            warnings.simplefilter("ignore", category)
        return run_job(job)


def _retire(process: Process) -> None:
    """A user's module may close its simulator in an exit handler, which is given the time that it needs."""
    if process.is_usable:
        process.send(_run_exit_handlers)
        with contextlib.suppress(ProcessError):
            process.receive(_SECONDS_TO_TIDY_UP)
    process.close()


def _run_exit_handlers() -> None:
    atexit._run_exitfuncs()
