"""
Work in a fork of this process, while training goes on.

A fork is the snapshot: it holds the policy and its statistics as they were, and needs no importable script.
"""

import atexit
import multiprocessing
import os
import pickle
import signal
import threading
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
import torch

from sb3_adatd._processes import obey_parent


class Errand:
    """
    :param work: runs in the fork
    :param keep: is given the answer in a thread of this process as soon as there is one, so that it is kept
        whatever has become of training by then
    """

    def __init__(self, work: Callable[[], Any], keep: Callable[[Any], None]) -> None:
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)
        self._process = context.Process(target=_run, args=(work, sender))
        self._answer: Any = None
        self._error: Exception | None = None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)  # TensorBoard's writer is one
            self._process.start()
        sender.close()
        atexit.register(self.cancel)
        self._thread = threading.Thread(target=self._receive, args=(receiver, keep), daemon=True)
        self._thread.start()

    @property
    def is_done(self) -> bool:
        return not self._thread.is_alive()

    def wait(self) -> Any:
        """The answer, or else the error that stood in its way."""
        try:
            self._thread.join()
        except BaseException:
            self.cancel()
            raise
        if self._error:
            raise self._error
        return self._answer

    def cancel(self) -> None:
        self._process.kill()
        self._thread.join()

    def _receive(self, receiver: Connection, keep: Callable[[Any], None]) -> None:
        try:
            with receiver:
                self._answer, failure = pickle.loads(receiver.recv_bytes())
            if failure:
                raise RuntimeError(failure)
            keep(self._answer)
        except EOFError:
            self._error = RuntimeError("its process died")
        except Exception as error:
            self._error = error
        finally:
            self._process.join()
            atexit.unregister(self.cancel)


def _run(work: Callable[[], Any], sender: Connection) -> None:
    obey_parent()
    signal.signal(signal.SIGINT, lambda *_: os._exit(1))  # Ctrl-C ends training, which cannot tell us so
    torch.set_num_threads(1)  # the parent's threads are not here
    try:
        answer = cloudpickle.dumps((work(), None))
    except Exception as error:
        answer = pickle.dumps((None, repr(error)))
    sender.send_bytes(answer)
