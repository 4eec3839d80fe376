"""
One evaluation of a training run, from opening the environments to the result.

A ``Job`` is plain data, so ``run_job`` does the same work in the training process and in a background worker.
"""

import contextlib
import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import gymnasium as gym

from sb3_adatd.agents.agent import Agent
from sb3_adatd.callback.finding_tracker import cross_check
from sb3_adatd.callback.schedule import Allowance
from sb3_adatd.config import EvalConfig
from sb3_adatd.diagnostics.checks import Diagnosis, diagnose
from sb3_adatd.diagnostics.experiments import Experiments, run_experiments
from sb3_adatd.diagnostics.inputs import CheckInputs, TrainingHistory
from sb3_adatd.env_identity import EnvIdentity
from sb3_adatd.envs.layers import layers_of
from sb3_adatd.errors import CopyError
from sb3_adatd.evaluation import Extras, build_evaluation, choose_budget, compute_metrics
from sb3_adatd.findings import Finding
from sb3_adatd.isolation.pickling import Reductions
from sb3_adatd.isolation.preserve_state import preserving_state
from sb3_adatd.isolation.serialization import BackgroundCall, pack_call
from sb3_adatd.isolation.worker import heartbeat
from sb3_adatd.metrics.fit import CriticFit, fit_critic
from sb3_adatd.reporting.text import counted
from sb3_adatd.result import Evaluation, with_run
from sb3_adatd.rollouts.baselines import BASELINE_STEPS, BaselineRunner, Baselines, why_no_baselines
from sb3_adatd.rollouts.budget import Budget, Deadline, StepBudget, derive_seed
from sb3_adatd.rollouts.buffer import EpisodeBuffer
from sb3_adatd.rollouts.collect import collect_episodes, collect_opposite
from sb3_adatd.rollouts.copies import portable_agent, portable_source
from sb3_adatd.rollouts.opening import OpenEnvs, open_envs, runs_with_envs
from sb3_adatd.rollouts.source import Origin, find_source, holds_training_env, is_environment, resolve_env
from sb3_adatd.rollouts.video import Video, record_video
from sb3_adatd.runs import Proof

_ONLY_TRAINING = "these are training's own episodes, and no others are run"
_OTHER_ENVIRONMENT = "eval_env differs from the training environment; to send it random actions, pass `baselines=True`"


@dataclass(frozen=True, kw_only=True)
class Environments:
    """
    What an evaluation runs in.

    :param env: the ``env`` argument of ``open_envs``
    :param env_is_copy: ``env`` is the training environment, which is only ever copied
    :param training_episodes: training's own episodes, which take the place of ``env``
    :param baseline_env: the training environment, if the baselines run in a copy of it instead of in ``env``
    :param why_no_baselines: set if they would run there, but no faithful copy can be made
    :param copy_status: the result of the replay check
    :param import_modules: see ``open_envs``, also for ``timeout``
    :param findings: cautions to add to the result
    """

    env: Any = None
    env_is_copy: bool = False
    training_episodes: EpisodeBuffer | None = None
    baseline_env: Any = None
    why_no_baselines: str | None = None
    copy_status: Proof = "unproved"
    import_modules: bool = False
    timeout: float
    findings: list[Finding] = field(default_factory=list)


@dataclass(frozen=True)
class EnvSettings:
    """
    The state of an environment's attributes, in which a curriculum shows.

    :param attributes: the value of each public number of the environment and of the user's wrappers, and the type of
        each other public attribute
    """

    identity: EnvIdentity
    attributes: dict[str, object]

    def differences(self, other: "EnvSettings") -> set[str]:
        """The names of the attributes that differ."""
        names = {*self.attributes, *other.attributes}
        return {name for name in names if self.attributes.get(name) != other.attributes.get(name)}

    def is_same(self, other: "EnvSettings", state_names: set[str]) -> bool:
        """Whether both are the same environment, apart from the attributes that episodes change."""
        return self.identity.is_same(other.identity) and self.differences(other) <= state_names


@dataclass(frozen=True)
class StageBaselines:
    """
    The baselines and the experiments, which later evaluations reuse until the environment changes.

    :param settings: those of the evaluation environment when the baselines ran
    :param state_names: the attributes that episodes change, which are no sign of a changed environment
    :param experiments: they run only once the run has had a bad verdict
    """

    baselines: Baselines
    settings: EnvSettings
    state_names: set[str]
    experiments: Experiments | None = None


@dataclass(frozen=True, kw_only=True)
class Job:
    """
    Everything that one evaluation needs, decided before it starts.

    :param n_episodes: run exactly this many episodes, as every candidate for the best model does
    :param episode_length: the mean length of training's latest episodes, or 0 if unknown
    :param waits_for_episodes: exceed the default steps until an episode ends. False if none ended the last time
    :param is_final: the call of ``learn`` ends with this evaluation
    :param is_last: the run ends too, so no later evaluation can confirm a problem
    :param refits: see ``fit_critic``
    :param collects_opposite: also run a few episodes with the opposite ``deterministic``
    :param skipped_checks: the codes of the checks that are left to a later evaluation, with the reason
    :param confirmed_codes: the codes of the problems that have been reported
    :param baselines: from an earlier evaluation
    """

    agent: Agent
    config: EvalConfig
    seed: int
    environments: Environments
    allowance: Allowance
    n_episodes: int | None
    episode_length: float
    waits_for_episodes: bool
    is_final: bool
    is_last: bool
    refits: bool
    collects_opposite: bool
    skipped_checks: dict[str, str]
    confirmed_codes: tuple[str, ...]
    history: TrainingHistory
    baselines: StageBaselines | None


@dataclass(frozen=True)
class JobResult:
    """
    The result of a job. Its findings have not been confirmed over time yet.

    :param baselines: for the next job
    :param extra_steps: the steps that were taken beyond the evaluation's own episodes
    :param was_shortened: the evaluation stopped well before ``Allowance.n_steps``, because time was short
    """

    evaluation: Evaluation
    diagnosis: Diagnosis
    baselines: StageBaselines | None = None
    extra_steps: int = 0
    was_shortened: bool = False


def run_job(job: Job, while_waiting: Callable[[], None] | None = None) -> JobResult:
    """
    Run one evaluation.

    :param while_waiting: called once the episodes have started. If a worker runs them, the call takes no extra time
    """
    start_time = time.perf_counter()
    if (buffer := job.environments.training_episodes) is not None:
        extras = Extras(Baselines(why_none=_ONLY_TRAINING), None, _ONLY_TRAINING, Video())
        with preserving_state(job.agent.policy, job.seed):
            fit = fit_critic(job.agent, buffer, job.config, refit=job.refits)
            diagnosis = _diagnose(job, _check_inputs(job, buffer, fit, extras))
        return JobResult(_build_result(job, buffer, fit, extras, diagnosis, start_time), diagnosis)
    with contextlib.ExitStack() as stack:
        return _Rollouts(job, stack).evaluate(start_time, functools.cache(while_waiting or heartbeat))


def send_job(job: Job, worker_lock: threading.Lock) -> BackgroundCall:
    """Start ``run_job`` in a worker, on copies. Raise a ``CopyError`` if something cannot be copied."""
    environments = job.environments
    reductions: Reductions = {}
    if (buffer := environments.training_episodes) is not None:
        buffer = dataclasses.replace(buffer, encoder=buffer.encoder.on_cpu())
        environments = dataclasses.replace(environments, training_episodes=buffer)
    else:
        env, reductions = _portable_env(job, environments.env)
        environments = dataclasses.replace(environments, env=env)
    if environments.baseline_env is not None:
        env, more_reductions = _portable_env(job, environments.baseline_env)
        environments, reductions = dataclasses.replace(environments, baseline_env=env), reductions | more_reductions
    job = dataclasses.replace(job, agent=portable_agent(job.agent), environments=environments)
    call = pack_call(run_job, (job,), reductions, environments.import_modules)
    return BackgroundCall(call, environments.timeout, worker_lock)


def _portable_env(job: Job, env: Any) -> tuple[Any, Reductions]:
    """The ``env`` argument in a form for a worker, and the rules for pickling it."""
    resolved = resolve_env(job.agent, env)
    if not (is_environment(resolved) or holds_training_env(job.agent, resolved)):
        return resolved, {}
    with contextlib.ExitStack() as stack:
        source = find_source(job.agent, env, stack, during_training=True)
        if source.origin is Origin.GIVEN and source.env_info.renders_or_logs:
            raise CopyError("it renders or logs its episodes, which a copy would not do")
        if source.origin is Origin.MADE:
            return resolved, {}
        return portable_source(source, job.environments.import_modules)


class _Rollouts:
    """The part of a job that needs open environments. ``stack`` closes them."""

    def __init__(self, job: Job, stack: contextlib.ExitStack) -> None:
        self._job = job
        self._stack = stack
        self._envs = self._open(job.environments.env, job.config)
        self._extra_steps = 0

    def evaluate(self, start_time: float, while_waiting: Callable[[], None]) -> JobResult:
        job, envs = self._job, self._envs

        def on_progress(fraction_done: float) -> None:
            heartbeat()
            while_waiting()

        initial_settings = _read_settings(envs)
        buffer = collect_episodes(envs, self._budget(), on_progress=on_progress)
        settings = _read_settings(envs)
        # All other episodes come after the scored ones, so that they cannot change any metric.
        analysed = self._episodes_for_analysis(buffer)
        opposite, why_no_opposite = (
            None,
            "it needs deterministic and stochastic episodes, and only some evaluations run both",
        )
        if job.collects_opposite and job.config.diagnose:
            opposite, why_no_opposite = collect_opposite(envs, analysed)
            self._extra_steps += opposite.n_steps if opposite else 0
        video = record_video(envs, buffer) if job.config.video else Video()
        stage = self._baselines(buffer, settings, state_names=settings.differences(initial_settings))
        extras = Extras(stage.baselines, opposite, why_no_opposite, video)

        fit = analysed_fit = fit_critic(job.agent, analysed, job.config, refit=job.refits)
        if analysed is not buffer:  # the report shows the trajectories of the scored episodes
            fit = dataclasses.replace(
                fit, trajectories=fit_critic(job.agent, buffer, job.config, refit=False).trajectories
            )
        inputs = _check_inputs(job, analysed, analysed_fit, extras, stage.experiments)
        collect_fresh = functools.cache(self._collect_fresh) if self._may_run_more and not job.is_last else None
        may_experiment = stage.baselines.random is not None and self._why_no_baselines is None
        diagnosis = _diagnose(job, inputs, collect_fresh, self._experiments if may_experiment else None)
        if analysed is not buffer and (verdict := diagnosis.verdict):  # its mean differs from mean_reward
            origin = f"This verdict is from a separate, larger sample of {counted(len(analysed.rewards), 'episode')}."
            diagnosis.verdict = dataclasses.replace(verdict, message=f"{verdict.message} {origin}")
        return JobResult(
            _build_result(job, buffer, fit, extras, diagnosis, start_time),
            diagnosis,
            dataclasses.replace(stage, experiments=diagnosis.experiments or stage.experiments),
            self._extra_steps,
            was_shortened=job.n_episodes is None and job.allowance.was_shortened(buffer.n_steps),
        )

    def _open(self, env: Any, config: EvalConfig) -> OpenEnvs:
        job = self._job
        options: dict[str, Any] = {
            "import_modules": job.environments.import_modules,
            "timeout": job.environments.timeout,
        }
        return self._stack.enter_context(
            open_envs(job.agent, env, config, during_training=True, seed=job.seed, **options)
        )

    def _budget(self) -> Budget:
        job = self._job
        if job.config.n_eval_episodes is not None:
            return choose_budget(job.config)[0]
        if job.n_episodes is None:
            return self._step_budget()
        n_steps = max(job.allowance.n_steps, math.ceil(job.n_episodes * job.episode_length))
        n_steps = min(n_steps, self._envs.encoder.max_steps)
        return StepBudget(n_steps, job.n_episodes, job.n_episodes, patient=job.waits_for_episodes)

    def _step_budget(self) -> StepBudget:
        job, allowance = self._job, self._job.allowance
        return StepBudget(
            allowance.n_steps,
            patient=job.waits_for_episodes and job.config.n_steps is None,
            keep_going=Deadline(time.monotonic() + allowance.seconds),
            min_steps=allowance.min_steps,
        )

    @property
    def _may_run_more(self) -> bool:
        """Whether the checks may have more episodes than the evaluation itself."""
        config = self._job.config
        return config.diagnose and config.n_eval_episodes is None and not self._envs.shows_episodes

    def _episodes_for_analysis(self, buffer: EpisodeBuffer) -> EpisodeBuffer:
        """
        The episodes for the critic and the checks.

        The fixed episodes of a best model may be far fewer than the user's ``n_steps``, or than the run's last
        evaluation should have. The critic and the checks then get a collection of the full size.
        """
        job, config = self._job, self._job.config
        wants_full_size = (job.is_last or config.n_steps is not None) and (config.diagnose or config.critic is not None)
        is_small = job.n_episodes is not None and 2 * buffer.n_steps < job.allowance.n_steps
        if not (wants_full_size and is_small) or self._envs.shows_episodes:
            return buffer
        return collect_episodes(self._envs, self._step_budget(), details=False)

    def _collect_fresh(self) -> EpisodeBuffer:
        """Episodes from another seed. It depends on the timestep, since all evaluations of a run share one seed."""
        job = self._job
        seed = derive_seed(job.seed, 0, job.agent.num_timesteps)
        fresh = collect_episodes(self._envs, StepBudget(job.allowance.n_steps), seed=seed, details=False)
        self._extra_steps += fresh.n_steps
        return fresh

    @property
    def _why_no_baselines(self) -> str | None:
        """Why no environment may receive actions other than the policy's, or ``None`` if ``_baseline_envs`` may."""
        environments = self._job.environments
        if environments.baseline_env is not None and self._job.config.baselines is None:
            return None
        is_safe = self._envs.env_info.is_builtin or environments.env_is_copy
        return environments.why_no_baselines or why_no_baselines(self._envs, is_safe)

    @functools.cached_property
    def _baseline_envs(self) -> OpenEnvs:
        """The environments of the baselines and the experiments."""
        job = self._job
        if job.environments.baseline_env is None:
            return self._envs
        return self._open(job.environments.baseline_env, EvalConfig(critic=None, n_envs=job.config.n_envs))

    def _baselines(self, buffer: EpisodeBuffer, settings: EnvSettings, state_names: set[str]) -> StageBaselines:
        """Reuse the earlier baselines if the environment has not changed, and otherwise run new ones."""
        job, envs, earlier = self._job, self._envs, self._job.baselines
        state_names = state_names | (earlier.state_names if earlier else set())
        was_attempted = earlier is not None and (earlier.baselines.random or earlier.baselines.has_failed)
        if earlier is not None and was_attempted and settings.is_same(earlier.settings, state_names):
            return dataclasses.replace(earlier, state_names=state_names)

        if (reason := self._why_no_baselines) is not None:
            return StageBaselines(Baselines(why_none=reason), settings, state_names)
        try:
            n_steps = min(BASELINE_STEPS, job.config.n_steps or job.allowance.n_steps)
            longest = int(buffer.lengths.max(initial=0))
            baselines, samples = _run_baselines(self._baseline_envs, n_steps, longest, buffer.uses_step_rewards)
        except Exception as error:  # an environment may reject an action that the agent never takes
            reason = f"random or constant actions raised {type(error).__name__}: {error}"
            return StageBaselines(Baselines(why_none=reason, has_failed=True), settings, state_names)
        self._extra_steps += baselines.n_steps
        state_names = state_names.union(*(sample.differences(samples[0]) for sample in samples))
        if self._baseline_envs is not envs and not settings.is_same(samples[-1], state_names):
            baselines = Baselines(why_none=_OTHER_ENVIRONMENT, has_failed=True)
        return StageBaselines(baselines, settings, state_names)

    def _experiments(self) -> Experiments:
        return run_experiments(self._baseline_envs)


def _check_inputs(
    job: Job, buffer: EpisodeBuffer, fit: CriticFit, extras: Extras, experiments: Experiments | None = None
) -> CheckInputs:
    return CheckInputs(
        buffer,
        job.agent,
        gamma=fit.gamma,
        fit=fit,
        baselines=extras.baselines,
        opposite=extras.opposite,
        why_no_opposite=extras.why_no_opposite,
        history=job.history,
        experiments=experiments,
        finite_horizon=job.config.finite_horizon,
        seed=job.seed,
    )


def _diagnose(
    job: Job,
    inputs: CheckInputs,
    collect_fresh: Callable[[], EpisodeBuffer] | None = None,
    experiments: Callable[[], Experiments] | None = None,
) -> Diagnosis:
    if not job.config.diagnose:
        return Diagnosis.all_skipped("diagnose=False was passed")
    diagnosis = diagnose(inputs, skip=job.skipped_checks, known=job.confirmed_codes, run_experiments=experiments)
    return cross_check(diagnosis, inputs, job.confirmed_codes, collect_fresh)


def _build_result(
    job: Job, buffer: EpisodeBuffer, fit: CriticFit, extras: Extras, diagnosis: Diagnosis, start_time: float
) -> Evaluation:
    config, environments = job.config, job.environments
    scores = compute_metrics(buffer, fit, extras.baselines, config)
    result = build_evaluation(job.agent, config, buffer, fit, extras, scores, diagnosis, start_time)
    copy_status = environments.copy_status if environments.env_is_copy else "unproved"
    result = with_run(result, n_steps=job.allowance.n_steps, copy_proof=result.run.copy_proof and copy_status)
    findings = [*result.findings, *environments.findings]
    if copy_status == "proved":  # the replay check has verified what a rebuilt copy only assumes
        findings = [finding for finding in findings if finding.code != "rebuilt-environment"]
    return dataclasses.replace(result, findings=findings)


@runs_with_envs
def _run_baselines(
    envs: OpenEnvs, n_steps: int, episode_length: int, uses_step_rewards: bool
) -> tuple[Baselines, list[EnvSettings]]:
    """Run the baselines, and read the environment's settings at several moments, to learn which are only state."""
    samples: list[EnvSettings] = []
    n_calls = 0

    def on_step() -> None:
        nonlocal n_calls
        heartbeat()
        n_calls += 1
        if n_calls.bit_count() == 1:
            samples.append(_read_settings(envs))

    runner = BaselineRunner(
        envs.pool,
        envs.starts,
        envs.seed,
        n_steps=n_steps,
        episode_length=episode_length,
        uses_masks=envs.agent.needs_masks,
        uses_step_rewards=uses_step_rewards,
        on_step=on_step,
    )
    baselines = runner.run()
    return baselines, [*samples, _read_settings(envs)]


@runs_with_envs
def _read_settings(envs: OpenEnvs) -> EnvSettings:
    return EnvSettings(envs.env_info.identity, (envs.pool.run(_public_attributes, [0]) or [{}])[0])


_LIBRARY_WRAPPERS = ("gymnasium.wrappers", "stable_baselines3.", "sb3_contrib.", "rl_zoo3.", "sb3_adatd.")


def _public_attributes(env: gym.Env) -> dict[str, object]:
    """Two instances of one environment may differ in their seed, their id and their rendering."""
    return {
        f"{type(layer).__name__}.{name}": repr(float(value)) if isinstance(value, Real) else type(value).__name__
        for layer in layers_of(env)
        if not type(layer).__module__.startswith(_LIBRARY_WRAPPERS)
        for name, value in vars(layer).items()
        if not (name.startswith("_") or "seed" in name or name in ("spec", "render_mode"))
    }
