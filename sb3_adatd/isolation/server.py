"""
The inside of an evaluation process. It runs each function that it is sent.

It has one way to end: its parent's end of the pipe closes, as it does when the parent dies. It then takes every process
that it has started with it.
"""

import atexit
import contextlib
import gc
import importlib
import os
import pickle
import queue
import select
import signal
import sys
import threading
import time
import warnings
from typing import IO

import psutil

from sb3_adatd._gc import gc_paused
from sb3_adatd.isolation.messages import GREETING, Answer, ErrorReply, Heartbeat, read_frame, write_frame

_SECONDS_BETWEEN_HEARTBEATS = 0.2
_SECONDS_TO_TIDY_UP = 1.0


class _Parent:
    """The pipe to the parent, in a process that has one."""

    pipe: IO[bytes] | None = None
    last_heartbeat = 0.0


def serve() -> None:
    requests, _Parent.pipe = _take_pipes()
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is the parent's to act on
    if hasattr(os, "fork"):
        _start_watchdog(requests)
    _Parent.pipe.write(GREETING)
    inbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
    threading.Thread(target=_read_requests, args=(requests, inbox), daemon=True).start()
    warnings.simplefilter("ignore")  # the environment has given its warnings in the parent already
    with contextlib.suppress(OSError):  # the parent has gone
        while (request := inbox.get()) is not None:
            write_frame(_Parent.pipe, _reply_to(request))
    atexit._run_exitfuncs()  # a simulator may need them, while taking torch apart would only cost a second
    kill_with_descendants(os.getpid())


def heartbeat(share_done: float | None = None, quiet_for: float = 0.0) -> None:
    """Tell the parent that the work goes on. Outside an evaluation process it does nothing."""
    if _Parent.pipe is None:
        return
    now = time.monotonic()
    if quiet_for or now - _Parent.last_heartbeat > _SECONDS_BETWEEN_HEARTBEATS:
        _Parent.last_heartbeat = 0.0 if quiet_for else now
        write_frame(_Parent.pipe, pickle.dumps(Heartbeat(share_done, quiet_for)))


def adopt(folder: str, path: list[str], variables: dict[str, str]) -> None:
    """Take on the parent's working folder, module path and environment variables of the moment."""
    os.chdir(folder)
    sys.path[:] = path
    for name in os.environ.keys() - variables.keys():
        del os.environ[name]
    os.environ.update({name: value for name, value in variables.items() if os.environ.get(name) != value})
    if "torch" not in sys.modules:  # it takes seconds, which must not count towards the timeout of a call
        with gc_paused():
            importlib.import_module("stable_baselines3")
        gc.freeze()


def kill_with_descendants(pid: int) -> None:
    """:param pid: that of an evaluation process. Except on Windows, it leads a process group of its own"""
    family = []
    with contextlib.suppress(psutil.Error):
        family = [*psutil.Process(pid).children(recursive=True), psutil.Process(pid)]
    for process in family[:-1]:
        with contextlib.suppress(psutil.Error):
            process.kill()
    kill_group(pid)
    with contextlib.suppress(psutil.Error, IndexError):
        family[-1].kill()


def kill_group(pid: int) -> None:
    """The group also holds the descendants whose own parent has ended."""
    if hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def _reply_to(request: bytes) -> bytes:
    try:
        function, arguments = pickle.loads(request)
        return pickle.dumps(Answer(function(*arguments)), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        return pickle.dumps(ErrorReply.of(error))


def _take_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """A simulator may print or read, so the pipes are moved out of its way, and what it prints goes to stderr."""
    requests = os.fdopen(os.dup(0), "rb", buffering=0)
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(nothing if sys.stderr is None else 2, 1)
    sys.stdout = sys.stderr
    return requests, replies


def _read_requests(requests: IO[bytes], inbox: "queue.SimpleQueue[bytes | None]") -> None:
    with contextlib.suppress(EOFError, OSError):
        while True:
            inbox.put(read_frame(requests))
    inbox.put(None)  # an idle process now ends by itself
    time.sleep(_SECONDS_TO_TIDY_UP)
    kill_with_descendants(os.getpid())


def _start_watchdog(requests: IO[bytes]) -> None:
    """
    A simulator that hangs in compiled code lets no other thread run, so a small process watches the pipe too.

    It is forked twice, so that it is no child for which an environment's own code might wait.
    """
    server = os.getpid()
    if child := os.fork():
        os.waitpid(child, 0)
        return
    try:
        if not os.fork():
            os.closerange(0, requests.fileno())
            os.closerange(requests.fileno() + 1, 256)
            closing = select.poll()
            closing.register(requests, select.POLLHUP)
            closing.poll()
            time.sleep(2 * _SECONDS_TO_TIDY_UP)
            kill_with_descendants(server)
    finally:
        os._exit(0)
