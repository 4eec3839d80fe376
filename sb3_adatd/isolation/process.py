"""An evaluation process as its parent sees it. One that has done its work is kept for the next."""

import atexit
import contextlib
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from sb3_adatd.isolation import server
from sb3_adatd.isolation.messages import Answer, ErrorReply, Heartbeat, read_frame, skip_to_greeting, write_frame

_BOOTSTRAP = "import sys; sys.path[:] = sys.argv[1:]; from sb3_adatd.isolation.server import serve; serve()"
#: Starting takes seconds, but minutes on a cold network drive, and so may a simulator's own start.
SECONDS_TO_START = 600.0
_SECONDS_TO_END = 1.0
_POLL_SECONDS = 0.2

_idle: list["Process"] = []
_living: set["Process"] = set()
_lock = threading.RLock()


class ProcessError(RuntimeError):
    """An evaluation process died or stopped answering."""


class Process:
    """
    A handle on one evaluation process. Calls are answered in the order in which they were sent, and sending never
    waits.
    """

    def __init__(self) -> None:
        path = [*_module_path(), str(Path(__file__).parents[2])]
        self._popen = subprocess.Popen(
            [sys.executable, "-c", _BOOTSTRAP, *path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL if sys.__stderr__ is None else None,
            bufsize=0,
            start_new_session=True,
        )
        self._requests: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[Answer | ErrorReply | Heartbeat | None] = queue.SimpleQueue()
        self._n_unanswered = 0
        self._n_to_skip = 0
        _living.add(self)
        threading.Thread(target=self._relay_messages, name="sb3-adatd pipe", daemon=True).start()

    @property
    def is_usable(self) -> bool:
        """Whether it lives, and has no call under way that anyone waits for."""
        return self._popen.poll() is None and self._n_unanswered == self._n_to_skip

    def send(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._requests.put(pickle.dumps((function, arguments), pickle.HIGHEST_PROTOCOL))
        self._n_unanswered += 1

    def tell(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Send a call whose answer nobody waits for. No other may be under way."""
        self.send(function, *arguments)
        self._n_to_skip += 1

    def receive(self, timeout: float | None, on_progress: Callable[[float], None] | None = None) -> Any:
        """
        The answer to the oldest call, or its error.

        :param timeout: the seconds without a sign of life after which the process is taken to hang, and is ended
        """
        try:
            while self._n_to_skip:
                self._next_reply(timeout and max(timeout, SECONDS_TO_START), None)
                self._n_to_skip -= 1
            reply = self._next_reply(timeout, on_progress)
        except BaseException:
            self.kill()
            raise
        if isinstance(reply, ErrorReply):
            raise reply.error from RuntimeError(f"In the evaluation process:\n{reply.traceback}")
        return reply.value

    def kill(self) -> None:
        """End it at once, with the processes that it has started."""
        if self not in _living:
            return
        _living.discard(self)
        if self._is_alive:
            server.kill_with_descendants(self._popen.pid)
        else:
            server.kill_group(self._popen.pid)
        self._popen.wait()
        self._requests.put(None)

    def close(self) -> None:
        """Let an idle one end by itself, and end any other."""
        if self.is_usable:
            self._requests.put(None)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._popen.wait(_SECONDS_TO_END)
        self.kill()

    def forget(self) -> None:
        """Close the pipes in a fork of the parent, which must neither use them nor keep them open."""
        for pipe in filter(None, (self._popen.stdin, self._popen.stdout)):
            pipe.close()
        self._popen.returncode = 0

    @property
    def _is_alive(self) -> bool:
        return self._popen.poll() is None

    def _next_reply(self, timeout: float | None, on_progress: Callable[[float], None] | None) -> Answer | ErrorReply:
        # Silence is counted in polls and not by the clock, which also runs while the machine sleeps.
        allowed, silence = timeout, 0.0
        while True:
            try:
                reply = self._replies.get(timeout=_POLL_SECONDS)  # Ctrl-C cannot interrupt a longer wait on Windows
            except queue.Empty:
                silence += _POLL_SECONDS
                if allowed is not None and silence > allowed:
                    raise ProcessError(f"its process gave no sign of life for {allowed:.0f} seconds") from None
                if self._is_alive or not self._replies.empty():
                    continue
                reply = None
            if reply is None:
                raise ProcessError("its process died")
            if not isinstance(reply, Heartbeat):
                self._n_unanswered -= 1
                return reply
            allowed, silence = timeout and max(timeout, reply.quiet_for), 0.0
            if on_progress and reply.share_done is not None:
                on_progress(reply.share_done)

    def _relay_messages(self) -> None:
        """Write requests and read replies. Only this thread touches the pipes, so a hung process blocks no other."""
        requests, replies = self._popen.stdin, self._popen.stdout
        assert requests is not None and replies is not None
        with contextlib.suppress(EOFError, OSError, ValueError), replies, requests:
            skip_to_greeting(replies)
            while (request := self._requests.get()) is not None:
                write_frame(requests, request)
                while isinstance(reply := pickle.loads(read_frame(replies)), Heartbeat):
                    self._replies.put(reply)
                self._replies.put(reply)
        self._replies.put(None)


def take_process() -> Process:
    """An idle process or a new one, which is ours until ``give_back``."""
    with _lock:
        while _idle and not _idle[-1].is_usable:
            _idle.pop().kill()
        process = _idle.pop() if _idle else Process()
    process.tell(server.adopt, os.getcwd(), _module_path(), dict(os.environ))
    return process


def give_back(process: Process) -> None:
    if not process.is_usable:
        process.kill()
        return
    process.tell(os.chdir, tempfile.gettempdir())  # Windows cannot delete a folder that a process stands in
    with _lock:
        _idle.append(process)


@contextlib.contextmanager
def borrowed_process() -> Iterator[Process]:
    process = take_process()
    try:
        yield process
    finally:
        give_back(process)


def start_in_advance(prepare: Callable[..., Any] = os.getpid, *arguments: Any, n_processes: int = 1) -> None:
    """See that so many evaluation processes are idle and have each call ``prepare``, without waiting for them."""
    with contextlib.ExitStack() as stack:
        for _ in range(n_processes):
            stack.enter_context(borrowed_process()).tell(prepare, *arguments)


def close_spare_processes() -> None:
    """Close all idle processes but one, since each holds some hundred megabytes."""
    with _lock:
        spare = _idle[:-1]
        del _idle[:-1]
    for process in spare:
        process.close()


def _module_path() -> list[str]:
    return [os.path.abspath(entry) for entry in sys.path if isinstance(entry, str)]


@atexit.register
def _close_all() -> None:
    for process in list(_living):
        process.close()


def _forget_all() -> None:
    global _lock
    for process in _living:
        process.forget()
    _living.clear()
    _idle.clear()
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_all)
