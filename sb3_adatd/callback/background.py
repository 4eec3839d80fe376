"""An evaluation in the evaluation process, while training goes on."""

import threading
from collections.abc import Callable

from sb3_adatd.isolation.process import give_back, take_process
from sb3_adatd.reports.evaluation import Evaluation
from sb3_adatd.rollouts.remote import Call


class BackgroundEvaluation:
    """
    :param keep: is given the result in a thread of this process as soon as there is one, so that it is kept
        whatever has become of training by then
    """

    def __init__(self, call: Call, timeout: float | None, keep: Callable[[Evaluation], Evaluation]) -> None:
        self._process = take_process()
        self._result: Evaluation | None = None
        self._error: Exception | None = None
        call.send(self._process)
        self._thread = threading.Thread(
            target=self._receive, args=(call, timeout, keep), name="sb3-adatd result", daemon=True
        )
        self._thread.start()

    @property
    def is_done(self) -> bool:
        return not self._thread.is_alive()

    def wait(self) -> Evaluation:
        """The result, or else the error that stood in its way."""
        try:
            while not self.is_done:
                self._thread.join(0.2)  # Ctrl-C cannot interrupt a longer wait on Windows
        except BaseException:
            self.cancel()
            raise
        give_back(self._process)
        if self._result is None:
            raise self._error or RuntimeError("it gave no result")
        return self._result

    def cancel(self) -> None:
        self._process.kill()
        self._thread.join()

    def _receive(self, call: Call, timeout: float | None, keep: Callable[[Evaluation], Evaluation]) -> None:
        try:
            self._result = keep(call.receive(self._process, timeout))
        except Exception as error:
            self._error = error
