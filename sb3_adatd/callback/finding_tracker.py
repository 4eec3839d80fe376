"""
Track suspected and confirmed problems during a training run.

Every evaluation of a healthy run is a chance of a false alarm, and a healthy agent passes through states that would be
a problem if it stayed in them. So in the middle of a run, a problem is reported only once it is confirmed.
"""

import dataclasses
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from numbers import Real

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_adatd.agents.agent import training_rewards_of
from sb3_adatd.diagnostics.checks import CHECKS, Diagnosis, diagnose
from sb3_adatd.diagnostics.inputs import CheckInputs, RewardPoint, Sign, TrainingHistory, TrainingLog
from sb3_adatd.env_identity import EnvIdentity
from sb3_adatd.findings import Finding, note
from sb3_adatd.result import Evaluation
from sb3_adatd.rollouts.buffer import EpisodeBuffer

#: A problem has lasted once it has been seen for this many timesteps, and for this share of all training so far.
_MIN_DURATION = 15_000
_MIN_DURATION_SHARE = 1 / 3
#: No rule delays a report by more timesteps than this, however long the run is.
_MAX_WAIT = 1_000_000
#: A problem that depends on chance has cleared up once this many evaluations have ruled it out.
_EVALUATIONS_TO_CLEAR = 2

#: The problems that need episodes with the opposite value of ``deterministic``. They are not reported before 60,000
#: timesteps and must have lasted by then, so earlier episodes of that kind would be wasted.
OPPOSITE_CODES = ("deterministic-is-worse", "stuck-in-loop")
_FIRST_OPPOSITE_TIMESTEP = 40_000


@dataclass(frozen=True)
class _Rule:
    """
    What confirms a problem in the middle of a run.

    :param n_evaluations: the consecutive evaluations that must show it
    :param must_last: those evaluations must span a good part of the training so far
    :param min_timesteps: it is not confirmed before this timestep
    :param min_share_of_run: nor before this share of the planned run
    """

    n_evaluations: int = 1
    must_last: bool = False
    min_timesteps: int = 0
    min_share_of_run: float = 0.0


_RULES = {
    Sign.CERTAIN: _Rule(),
    Sign.STATISTICAL: _Rule(n_evaluations=2),
    Sign.TRANSIENT: _Rule(n_evaluations=2, must_last=True),
    Sign.LONG_TRANSIENT: _Rule(n_evaluations=3, must_last=True, min_timesteps=60_000),
    Sign.SLOW_START: _Rule(n_evaluations=3, must_last=True, min_timesteps=100_000, min_share_of_run=1 / 3),
}


@dataclass
class _Problem:
    """
    A problem, and when it was seen.

    :param finding: from the latest evaluation that showed it, at the timestep ``last_seen``
    :param n_seen: the consecutive evaluations that showed it
    :param n_ruled_out: the evaluations since then that ruled it out
    """

    finding: Finding
    sign: Sign
    first_seen: int
    last_seen: int
    n_seen: int = 1
    n_ruled_out: int = 0

    def is_confirmed(self, planned_end: int | None) -> bool:
        rule, now = _RULES[self.sign], self.last_seen
        earliest = max(rule.min_timesteps, min(rule.min_share_of_run * (planned_end or 0), _MAX_WAIT))
        has_lasted = now - self.first_seen >= min(max(_MIN_DURATION, _MIN_DURATION_SHARE * now), _MAX_WAIT)
        return self.n_seen >= rule.n_evaluations and now >= earliest and (has_lasted or not rule.must_last)


class FindingTracker:
    """Decide which problems of one model's run are confirmed, and which have cleared up."""

    def __init__(self) -> None:
        self._suspected: dict[str, _Problem] = {}
        self._confirmed: dict[str, _Problem] = {}
        self._cleared: dict[str, Finding] = {}
        self._last_thorough_timestep = 0

    @property
    def confirmed_codes(self) -> tuple[str, ...]:
        """The codes of the problems that have been reported, and have not cleared up."""
        return tuple(self._confirmed)

    def plan(self, timesteps: int) -> tuple[dict[str, str], bool]:
        """
        Plan a cheap evaluation. Slow checks run each time the run has doubled in length, and to settle a suspicion.

        :return: the checks to skip with the reason, and whether to run episodes with the opposite ``deterministic``
        """
        is_thorough = not self._last_thorough_timestep < timesteps < 2 * self._last_thorough_timestep
        if is_thorough:
            self._last_thorough_timestep = timesteps
        slow = [check.code for check in CHECKS if check.is_slow and check.code not in self._suspected]
        skip = dict.fromkeys(() if is_thorough else slow, "it is slow, so only some intermediate evaluations run it")
        is_suspected = any(code in self._suspected for code in OPPOSITE_CODES)
        return skip, is_suspected or (is_thorough and timesteps >= _FIRST_OPPOSITE_TIMESTEP)

    def review(self, diagnosis: Diagnosis, timesteps: int, planned: int | None, is_last: bool) -> list[Finding]:
        """
        Take the diagnosis of one evaluation into account.

        :param planned: the timestep at which the run is to end, if that is known
        :param is_last: no later evaluation can confirm a problem, so none is held back
        :return: the confirmed problems, a note for each problem that has cleared up, and the diagnosis's other findings
        """
        findings = diagnosis.findings
        found = {finding.code: finding for finding in findings if finding.severity == "problem"}

        self._suspected = {code: one for code, one in self._suspected.items() if code in {*found, *diagnosis.skipped}}
        for code, finding in found.items():
            problem = _Problem(finding, diagnosis.signs[code], first_seen=timesteps, last_seen=timesteps)
            if earlier := self._confirmed.get(code) or self._suspected.pop(code, None):
                problem.first_seen, problem.n_seen = min(earlier.first_seen, timesteps), earlier.n_seen + 1
            if code in self._confirmed or is_last or problem.is_confirmed(planned):
                self._confirm(problem)
            else:
                self._suspected[code] = problem

        problems = [finding for code, finding in found.items() if code in self._confirmed]
        for code in [code for code in self._confirmed if code not in found]:
            problems += self._review_unseen(code, diagnosis, timesteps, is_last)
        return [*problems, *self._cleared.values(), *(one for one in findings if one.severity != "problem")]

    def release(self, timesteps: int) -> list[Finding]:
        """Confirm and return the problems that were held back at this timestep, because training has stopped there."""
        held_back = [problem for problem in self._suspected.values() if problem.last_seen == timesteps]
        for problem in held_back:
            del self._suspected[problem.finding.code]
            self._confirm(problem)
        return [problem.finding for problem in held_back]

    def _confirm(self, problem: _Problem) -> None:
        self._confirmed[problem.finding.code] = problem
        self._cleared.pop(problem.finding.code, None)

    def _review_unseen(self, code: str, diagnosis: Diagnosis, timesteps: int, is_last: bool) -> list[Finding]:
        """A confirmed problem stays listed until it is ruled out, or until another problem explains it."""
        problem = self._confirmed[code]
        if code in diagnosis.ruled_out:
            problem.n_ruled_out += 1
            is_certain = all(check.sign is Sign.CERTAIN for check in CHECKS if check.code == code)
            if is_last or is_certain or problem.n_ruled_out >= _EVALUATIONS_TO_CLEAR:
                del self._confirmed[code]
                message = f"The problem {code} has disappeared. It was last seen at timestep {problem.last_seen:,}."
                self._cleared[code] = note("cleared", message, problem=code, last_seen=problem.last_seen, at=timesteps)
                return []
        elif code not in diagnosis.skipped:
            return []
        message = f"As seen at timestep {problem.last_seen:,}: {problem.finding.message}"
        return [dataclasses.replace(problem.finding, message=message)]


def cross_check(
    diagnosis: Diagnosis,
    inputs: CheckInputs,
    confirmed_codes: Collection[str],
    collect_fresh: Callable[[], EpisodeBuffer] | None,
) -> Diagnosis:
    """
    Test statistical problems on episodes that had no part in finding them.

    All evaluations of a run share one seed, so an unlucky sample could repeat. A new problem is certain if random
    actions or fresh episodes show it too, and is dropped if fresh episodes rule it out. A confirmed problem has not
    cleared up while random actions still show it.

    :param collect_fresh: returns episodes from another seed, or is ``None`` if no more episodes may be run
    """

    def recheck(code: str, buffer: EpisodeBuffer | None) -> Diagnosis:
        checks = [check for check in CHECKS if check.code == code and check.sign is Sign.STATISTICAL]
        if buffer is None or not checks:
            return Diagnosis()
        return diagnose(dataclasses.replace(inputs, buffer=buffer, fit=None, opposite=None), checks)

    findings, signs, ruled_out = list(diagnosis.findings), dict(diagnosis.signs), list(diagnosis.ruled_out)
    for code in [code for code in confirmed_codes if code in ruled_out]:
        if code in (on_random := recheck(code, inputs.baselines.random)).signs:
            findings += on_random.findings
            signs[code] = Sign.STATISTICAL
            ruled_out.remove(code)
    for code in [code for code, sign in signs.items() if sign is Sign.STATISTICAL and code not in confirmed_codes]:
        second = recheck(code, inputs.baselines.random)
        if code not in second.signs and collect_fresh is not None:
            second = recheck(code, collect_fresh())
            if code in second.ruled_out:
                findings = [finding for finding in findings if finding.code != code]
        if code in second.signs:
            signs[code] = Sign.CERTAIN
    return dataclasses.replace(diagnosis, findings=findings, signs=signs, ruled_out=ruled_out)


_LOG_KEYS = ("train/approx_kl", "train/clip_fraction", "train/entropy_loss", "train/learning_rate")
#: A2C and the off-policy algorithms update every few steps, and no single update of theirs matters to a check.
_TIMESTEPS_BETWEEN_ENTRIES = 500
_MAX_ENTRIES = 1024
#: A mean over fewer training episodes is too noisy to record.
_MIN_TRAINING_EPISODES = 5


class RunHistory:
    """Record the course of one model's run for the checks: its evaluations, and SB3's log, which each dump clears."""

    def __init__(self, model: BaseAlgorithm) -> None:
        self.model = model
        self._evaluations: list[RewardPoint] = []
        self._evaluated_in: tuple[object, ...] = ()
        self._rows: list[list[float]] = []
        self._n_updates = vars(model).get("_n_updates")
        self._read_at = model.num_timesteps
        self._started_untrained = not (model.num_timesteps or self._n_updates)
        self._first_rewards: np.ndarray | None = None

    def start_stage(self) -> None:
        """Forget the earlier evaluations, because later rewards cannot be compared with them."""
        self._evaluations = []

    def add_evaluation(self, result: Evaluation) -> None:
        """Record an evaluation, if it measured a reward."""
        if "mean_reward" in result.metrics:
            rewards = np.array([episode.reward for episode in result.episodes])
            has_agents_gamma = "agent_value" in result.metrics
            value = result.metrics.get("value") if has_agents_gamma else None
            self._evaluations.append(RewardPoint(result.run.num_timesteps, rewards, value))

    def read_log(self) -> None:
        """Add an entry if the model has been updated since the previous entry. Call this before each rollout."""
        model = self.model
        logged = model.logger.name_to_value
        if _LOG_KEYS[0] not in logged and abs(model.num_timesteps - self._read_at) < _TIMESTEPS_BETWEEN_ENTRIES:
            return
        self._read_at = model.num_timesteps
        rewards = training_rewards_of(model)
        if rewards is not None and len(rewards) < _MIN_TRAINING_EPISODES:
            rewards = None
        if self._started_untrained and self._first_rewards is None:
            self._first_rewards = rewards
        if vars(model).get("_n_updates") == self._n_updates:
            return
        self._n_updates = vars(model).get("_n_updates")
        values = [float(value) if isinstance(value := logged.get(key), Real) else math.nan for key in _LOG_KEYS]
        self._rows.append([model.num_timesteps, *values, math.nan if rewards is None else float(rewards.mean())])
        if len(self._rows) > _MAX_ENTRIES:  # of each pair of entries, keep the one with the larger update
            pairs = zip(self._rows[:-1:2], self._rows[1::2], strict=True)
            self._rows = [*(first if first[1] > second[1] else second for first, second in pairs), self._rows[-1]]

    def so_far(self, env: EnvIdentity | None, uses_training: bool, final_timestep: int | None) -> TrainingHistory:
        """The history for the next evaluation. Another environment or another source of episodes starts a new stage."""
        evaluated_in = id(self.model.get_env()), str(env), uses_training
        if evaluated_in != self._evaluated_in:
            self._evaluated_in = evaluated_in
            self.start_stage()
        timesteps, kl, clipped, entropy_loss, rate, rewards = np.array(self._rows).reshape(-1, len(_LOG_KEYS) + 2).T
        log = TrainingLog(
            timesteps=timesteps,
            approx_kl=kl,
            clip_fraction=clipped,
            entropy=-entropy_loss,
            learning_rate=rate,
            rewards=rewards,
            first_rewards=self._first_rewards,
        )
        return TrainingHistory(log, list(self._evaluations), final_timestep)
