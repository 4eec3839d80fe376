"""Call a function in an evaluation process, on copies of all that it is given: at once, or in the background."""

import concurrent.futures
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sb3_adatd.isolation.process import Process, borrowed_process
from sb3_adatd.isolation.serialization import Serialized, pack, read_reply, write_reply
from sb3_adatd.isolation.server import heartbeat
from sb3_adatd.isolation.state_pickler import Reductions

#: A simulator may take long to build and to connect.
SECONDS_TO_OPEN = 120.0
_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Call:
    """:param code: the user's classes and functions that went by value, to which the answer may refer"""

    serialized: Serialized
    code: list[Any]

    def send(self, process: Process) -> None:
        process.send(_answer, self.serialized)

    def receive(self, process: Process, timeout: float, on_progress: Callable[[float], None] | None = None) -> Any:
        return read_reply(process.receive(timeout, on_progress), self.code)


def packed_call(
    function: Callable[..., Any], arguments: tuple[Any, ...], reductions: Reductions, imports_code: bool = False
) -> Call:
    """Serialize a call now, so that training may go on at once. Raise a ``CopyError`` if something cannot be copied."""
    return Call(*pack((function, arguments), reductions, imports_code))


class BackgroundCall(concurrent.futures.Future[Any]):
    """
    A call that a thread sends and waits for.

    :param process_lock: held during the call. Calls that share it run one after the other, and so in one process
    :param then: is given the answer in that thread, and returns the result
    """

    def __init__(
        self,
        call: Call,
        timeout: float,
        process_lock: threading.Lock,
        then: Callable[[Any], Any] = lambda answer: answer,
    ) -> None:
        super().__init__()
        self._process: Process | None = None
        self._is_unwanted = self._has_answer = False
        self._cancel_lock = threading.Lock()
        self.set_running_or_notify_cancel()
        threading.Thread(
            target=self._run, args=(call, timeout, process_lock, then), name="sb3-adatd call", daemon=True
        ).start()

    def result(self, timeout: float | None = None) -> Any:
        """Wait for it. Ctrl-C ends the call too."""
        try:
            while timeout is None and not self.done():  # Ctrl-C cannot interrupt one long wait on Windows
                concurrent.futures.wait([self], _POLL_SECONDS)
        except BaseException:
            self.cancel()
            raise
        return super().result(timeout)

    def cancel(self) -> bool:
        """End its process, unless that has answered already. Return whether there will now be no result."""
        with self._cancel_lock:
            self._is_unwanted = True
            if self._process is not None:
                self._process.kill()
            return not (self._has_answer or self.done())

    def _run(self, call: Call, timeout: float, process_lock: threading.Lock, then: Callable[[Any], Any]) -> None:
        try:
            with process_lock, borrowed_process() as process:
                answer = self._ask(process, call, timeout)
            self.set_result(then(answer))
        except BaseException as error:
            self.set_exception(error)

    def _ask(self, process: Process, call: Call, timeout: float) -> Any:
        with self._cancel_lock:
            if self._is_unwanted:
                raise concurrent.futures.CancelledError
            self._process = process
        try:
            call.send(process)
            answer = call.receive(process, timeout)
        finally:
            with self._cancel_lock:
                self._process = None
        with self._cancel_lock:
            if self._is_unwanted:
                raise concurrent.futures.CancelledError
            self._has_answer = True
        return answer


def _answer(serialized: Serialized) -> bytes:
    heartbeat(quiet_for=SECONDS_TO_OPEN)
    with serialized.opened() as ((function, arguments), code):
        return write_reply(function(*arguments), code)
