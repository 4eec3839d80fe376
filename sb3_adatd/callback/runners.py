"""Where the callback's evaluations run: at once, or in the background."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sb3_adatd.agents.agent import Agent
from sb3_adatd.callback.background import BackgroundEvaluation
from sb3_adatd.callback.outputs import Keeper
from sb3_adatd.callback.sources import ExperienceSource
from sb3_adatd.callback.timing import Timing
from sb3_adatd.callback.user_warnings import warn
from sb3_adatd.callback.warm_up import warm_up
from sb3_adatd.errors import CopyError
from sb3_adatd.evaluation import run_evaluation
from sb3_adatd.isolation.process import start_in_advance
from sb3_adatd.reports.evaluation import Evaluation
from sb3_adatd.rollouts.remote import packed_call, portable_agent
from sb3_adatd.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Job:
    """:param keeper: makes the function that writes the result, with the model as it stands now or will then"""

    agent: Agent
    env: Any
    settings: Settings
    keeper: Callable[[bool], Keeper]


class Foreground:
    """Training waits for each evaluation."""

    def __init__(self, source: ExperienceSource, timing: Timing) -> None:
        self._source = source
        self._timing = timing

    @property
    def is_busy(self) -> bool:
        return False

    @property
    def has_result(self) -> bool:
        return False

    def run(self, job: Job) -> Evaluation:
        with self._timing.charged():
            warm_up(job.settings)
        with self._timing.charged(job.settings.n_steps):
            result = run_evaluation(job.agent, self._source.subject(job.env), job.settings)
        with self._timing.charged():
            return job.keeper(False)(result)

    def start(self, job: Job) -> Evaluation | None:
        """The result, unless it is to be had later from ``wait``."""
        return self.run(job)

    def wait(self) -> Evaluation | None:
        return None

    def cancel(self) -> None:
        pass


class Background(Foreground):
    """One evaluation at a time is away. What cannot be sent is evaluated in the foreground from then on."""

    def __init__(self, source: ExperienceSource, timing: Timing) -> None:
        super().__init__(source, timing)
        self._away: BackgroundEvaluation | None = None
        self._can_send = True
        start_in_advance()

    @property
    def is_busy(self) -> bool:
        return self._away is not None and not self._away.is_done

    @property
    def has_result(self) -> bool:
        return self._away is not None and self._away.is_done

    def start(self, job: Job) -> Evaluation | None:
        if self._can_send:
            try:
                self._send(job)
                return None
            except CopyError as error:
                self._can_send = False
                warn(
                    "PolicyEvaluator evaluates in this process, not in the background: the environment or the agent "
                    f"cannot be copied to another process, since {error}."
                )
        return self.run(job)

    def wait(self) -> Evaluation | None:
        away, self._away = self._away, None
        return None if away is None else away.wait()

    def cancel(self) -> None:
        if self._away is not None:
            self._away.cancel()
            self._away = None

    def _send(self, job: Job) -> None:
        agent = portable_agent(job.agent)
        subject, reductions = self._source.subject_to_send(job.agent, job.env)
        call = packed_call(run_evaluation, (agent, subject, job.settings), reductions)
        self._away = BackgroundEvaluation(call, job.settings.timeout, job.keeper(True))
