"""SB3 tells no callback when an exception ends ``learn``. This notes such runs, so that they can be finished later."""

import atexit
import sys
import threading
import traceback
import weakref
from collections.abc import Callable


class LearnCall:
    """
    The call of ``learn`` in which it is made. Its owner keeps it until that call ends in the usual way.

    :param finish: is called some time after ``learn`` has ended in any other way
    """

    def __init__(self, finish: Callable[[], None]) -> None:
        frames = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
        self._frame = next((frame for frame in frames if frame.f_code.co_name == "learn"), frames[-1])
        self._thread = threading.get_ident()
        self.finish = finish
        _calls.add(self)

    @property
    def has_ended(self) -> bool:
        innermost = sys._current_frames().get(self._thread)
        return innermost is None or all(frame is not self._frame for frame, _ in traceback.walk_stack(innermost))


_calls: weakref.WeakSet[LearnCall] = weakref.WeakSet()


@atexit.register
def finish_interrupted_runs() -> None:
    """Finish each run that an exception ended. This happens when the next run begins, and when Python exits."""
    for call in list(_calls):
        if call.has_ended:
            _calls.discard(call)
            call.finish()
