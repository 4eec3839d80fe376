"""The inside of an evaluation process: it runs each function that it is sent, and ends when its parent does."""

import atexit
import contextlib
import ctypes
import gc
import importlib
import os
import pickle
import queue
import signal
import sys
import threading
import time
import warnings
from typing import IO

from sb3_adatd._gc import gc_paused
from sb3_adatd.isolation.messages import Answer, Failure, Heartbeat, read_frame, write_frame

_SECONDS_BETWEEN_SIGNS = 0.2
_PR_SET_PDEATHSIG = 1
_SECONDS_TO_TIDY_UP = 3.0


class _Parent:
    """The way to the parent, in a process that has one."""

    pipe: IO[bytes] | None = None
    last_sign = 0.0


def serve(dies_with_thread: bool) -> None:
    """:param dies_with_thread: the thread that started this process lives as long as its own process does"""
    requests, _Parent.pipe = _take_pipes()
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is the parent's to act on
    if dies_with_thread and sys.platform == "linux":  # which works even if a simulator never lets another thread run
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    inbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    warnings.simplefilter("ignore")  # the environment has given its warnings in the parent already
    while (request := inbox.get()) is not None:
        try:
            function, arguments = pickle.loads(request)
            reply = pickle.dumps(Answer(function(*arguments)), pickle.HIGHEST_PROTOCOL)
        except Exception as error:
            reply = pickle.dumps(Failure.of(error))
        write_frame(_Parent.pipe, reply)
    atexit._run_exitfuncs()  # a simulator may need them, while taking torch apart would only cost a second
    os._exit(0)


def heartbeat(share_done: float | None = None, quiet_for: float = 0.0) -> None:
    """Tell the parent that the work goes on. Outside an evaluation process it does nothing."""
    if _Parent.pipe is None:
        return
    now = time.monotonic()
    if quiet_for or now - _Parent.last_sign > _SECONDS_BETWEEN_SIGNS:
        _Parent.last_sign = 0.0 if quiet_for else now
        write_frame(_Parent.pipe, pickle.dumps(Heartbeat(share_done, quiet_for)))


def adopt(folder: str, path: list[str], variables: dict[str, str]) -> None:
    """Take on the parent's working folder, module path and environment variables of the moment."""
    os.chdir(folder)
    sys.path[:] = path
    for name in os.environ.keys() - variables.keys():
        del os.environ[name]
    os.environ.update({name: value for name, value in variables.items() if os.environ.get(name) != value})
    if "sb3_adatd.rollouts.collecting" not in sys.modules:
        with gc_paused():
            importlib.import_module("sb3_adatd.rollouts.collecting")
        gc.freeze()


def _take_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """A simulator may print or read, so the pipes are moved out of its way, and what it prints goes to stderr."""
    requests = os.fdopen(os.dup(0), "rb", buffering=0)
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(nothing if sys.stderr is None else 2, 1)
    sys.stdout = sys.stderr
    return requests, replies


def _listen(requests: IO[bytes], inbox: "queue.SimpleQueue[bytes | None]") -> None:
    with contextlib.suppress(EOFError, OSError):
        while True:
            inbox.put(read_frame(requests))
    inbox.put(None)  # an idle process now ends by itself
    time.sleep(_SECONDS_TO_TIDY_UP)
    os._exit(1)
