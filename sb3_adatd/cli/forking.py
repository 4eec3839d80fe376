"""
Run jobs in forks, on Linux.

A process that starts afresh spends longer on importing torch than on evaluating a small agent.
"""

import atexit
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from typing import IO, Any

from joblib import ParallelBackendBase


def can_fork() -> bool:
    """Only on Linux, and before torch or anything else has started threads, which do not survive a fork."""
    return sys.platform == "linux" and "torch" not in sys.modules and threading.active_count() == 1


def in_a_fork(work: Callable[[], Any]) -> Any:
    """What ``work`` returns in a fork of this process, or ``None`` if that dies. Its exit handlers are run."""
    # A file, since a pipe would be held open by any process that a dead simulator has left behind.
    with tempfile.TemporaryFile() as file:
        fork = multiprocessing.get_context("fork").Process(target=_work_and_run_exit_handlers, args=(work, file))
        fork.start()
        fork.join()
        file.seek(0)
        try:
            return pickle.load(file)
        except (EOFError, pickle.UnpicklingError):
            return None


def _work_and_run_exit_handlers(work: Callable[[], Any], file: IO[bytes]) -> None:
    _tie_to_parent()
    pickle.dump(work(), file)
    file.flush()
    atexit._run_exitfuncs()


def _tie_to_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, lambda *_: None)  # unlike SIG_IGN, this is not passed on to a simulator
    threading.Thread(target=_exit_after_parent, daemon=True).start()


def _exit_after_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


class ForkedWorkers(ParallelBackendBase):
    """A joblib backend. Its workers are forked at once, before any thread starts, and ``close`` ends them."""

    supports_retrieve_callback = True

    def __init__(self, n_workers: int) -> None:
        super().__init__(nesting_level=0)
        others = set(multiprocessing.active_children())
        self._pool = ProcessPoolExecutor(n_workers, multiprocessing.get_context("fork"), initializer=_tie_to_parent)
        self._pool.submit(int)  # the pool forks at its first task
        self._workers = set(multiprocessing.active_children()) - others

    def effective_n_jobs(self, n_jobs: int) -> int:
        return n_jobs

    def submit(self, func: Callable[[], Any], callback: Callable[[Future[Any]], None]) -> Future[Any]:
        future = self._pool.submit(func)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, out: Future[Any]) -> Any:
        return out.result()

    def abort_everything(self, ensure_ready: bool = True) -> None:
        for worker in self._workers:
            worker.kill()

    def close(self) -> None:
        self._pool.shutdown()
