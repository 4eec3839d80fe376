"""When the callback evaluates by default, and on how many steps, so that it keeps to its share of the time."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterator

_N_EVALUATIONS, _MIN_TIMESTEPS_APART = 10, 10_000
_FEWEST_STEPS = 2000
# Fewer steps are taken only to save more than this, so that a short run's numbers do not hang on the clock.
_SECONDS_WORTH_SAVING = 2.0
_SECONDS_FOR_FIGURES, _FIT_ON_TOP, _MARGIN = 1.0, 1.5, 0.95


class Schedule:
    """
    About ten evenly spaced points. With a ``share``, those that it cannot pay for are passed over.

    :param share: of the rest of the run's time; ``None`` never looks at the clock
    :param n_steps: the steps of an evaluation
    :param may_shorten: whether it may take fewer
    """

    def __init__(
        self,
        start: int,
        total: int,
        share: float | None,
        n_steps: int,
        may_shorten: bool,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self._start, self._total, self._share, self._clock = start, total, share, clock
        self._full, self._may_shorten = n_steps, may_shorten and share is not None
        self._gap = max(_MIN_TIMESTEPS_APART, (total - start) // _N_EVALUATIONS)
        self._passed = self._evaluated = start
        self._began, self._spent = clock(), 0.0
        self._costs: list[float] = []
        self._seconds_per_step: float | None = None
        self._has_spoken = False
        self.fewest_steps = _FEWEST_STEPS

    @contextlib.contextmanager
    def charged(self, n_steps: int = 0) -> Iterator[None]:
        """:param n_steps: those of an evaluation, if that is what the time goes to"""
        began = self._clock()
        try:
            yield
        finally:
            self._spent += (cost := self._clock() - began)
            if n_steps:
                self._costs.append(cost)
                self._seconds_per_step = cost / n_steps

    def is_due(self, timesteps: int) -> bool:
        if timesteps - self._passed < self._gap or self._total - timesteps < _MIN_TIMESTEPS_APART:
            return False
        self._passed = timesteps
        if self._share is not None and self._costs:
            affordable = math.floor(self._left(timesteps) / max(self._costs[-1], 1e-9))  # the final one among them
            if (
                affordable < 2
                or timesteps - self._evaluated + self._gap / 2 < (self._total - self._evaluated) / affordable
            ):
                self._say("evaluates less often")
                return False
        self._evaluated = timesteps
        return True

    def steps_for(self, timesteps: int, time_a_step: Callable[[], float]) -> int:
        """:param time_a_step: measures the seconds that a step of the rollouts takes"""
        if not self._may_shorten or timesteps <= self._start:
            return self._full
        allowed = max(self._left(timesteps) / (1 if timesteps >= self._total else 2), 0.0)
        if self._seconds_per_step is None:
            if self._full * self._training_seconds() / (timesteps - self._start) <= max(allowed, _SECONDS_WORTH_SAVING):
                return self._full  # even at the pace of training
            with self.charged():
                self._seconds_per_step = _FIT_ON_TOP * time_a_step()
        if self._full * self._seconds_per_step <= max(allowed, _SECONDS_WORTH_SAVING):
            return self._full
        steps = min(max(int(allowed / self._seconds_per_step), self.fewest_steps), self._full)
        if steps < self._full:
            self._say(f"evaluates less often, and on as few as {steps:,} steps,")
        return steps

    def _training_seconds(self) -> float:
        return self._clock() - self._began - self._spent

    def _left(self, timesteps: int) -> float:
        """The seconds that evaluations may still take, if training goes on at its pace so far."""
        whole_run = self._training_seconds() * max((self._total - self._start) / (timesteps - self._start), 1)
        return _MARGIN * (self._share or 0) * whole_run - self._spent - _SECONDS_FOR_FIGURES

    def _say(self, what: str) -> None:
        if not self._has_spoken:
            self._has_spoken = True
            warnings.warn(
                f"PolicyEvaluator {what} to stay within max_overhead={self._share:g} of the training time. For all ten "
                "evaluations in full, pass max_overhead=None or background=True.",
                stacklevel=2,
            )
