"""
``PolicyEvaluator``, which evaluates an agent while it trains, and ``StopTrainingOnProblem``.

Read ``PolicyEvaluator`` from top to bottom: start, is an evaluation due, evaluate, log, finish.
"""

import atexit
import dataclasses
import difflib
import functools
import math
import os
import sys
import threading
import traceback
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from stable_baselines3.common.callbacks import (
    BaseCallback,
    CallbackList,
    EventCallback,
    StopTrainingOnNoModelImprovement,
    StopTrainingOnRewardThreshold,
)
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from sb3_adatd.agents.agent import as_agent
from sb3_adatd.callback.best_model import MIN_EPISODES, BestModelTracker, Snapshot
from sb3_adatd.callback.episode_source import EpisodeSource, check_source, import_callback
from sb3_adatd.callback.finding_tracker import OPPOSITE_CODES, FindingTracker, RunHistory
from sb3_adatd.callback.job import Job, JobResult, StageBaselines, run_job, send_job
from sb3_adatd.callback.outputs import Outputs, catch_failure, claim_prefix, warn
from sb3_adatd.callback.replay_check import Lookahead
from sb3_adatd.callback.schedule import FULL_STEPS, Allowance, EpisodeLengths, Schedule, Stopwatch
from sb3_adatd.config import EvalConfig, resolve_seed
from sb3_adatd.critics.named import check_critic
from sb3_adatd.diagnostics.checks import CHECKS
from sb3_adatd.episodes import Trajectory
from sb3_adatd.errors import CopyError, InputError, as_count, check_number
from sb3_adatd.findings import Finding, note
from sb3_adatd.isolation.serialization import BackgroundCall
from sb3_adatd.isolation.worker import close_spare_workers, start_workers
from sb3_adatd.result import Evaluation, with_findings
from sb3_adatd.storage.history import DEFAULT_PREFIX

#: A parent callback may call at any time, so its child treats a replay check as needed within this many calls.
_CALLS_UNTIL_PARENT_MAY_CALL = 64
#: A built-in environment runs many episodes side by side, so this many cost about as much as one.
_PARALLEL_EPISODES = 10


class _BackgroundJob(NamedTuple):
    """An evaluation that a worker is running, and the model as it was at the start, unless saving that failed."""

    job: Job
    call: BackgroundCall
    take_snapshot: Callable[[], Snapshot] | None


class PolicyEvaluator(EventCallback):
    """
    Evaluate the policy during training, and log ``adatd/*`` beside the agent's own curves.

    The training environment is never stepped or reset. With the same seed, training ends with the same weights as it
    would without this callback.

    :param eval_env: an id, a ``gym.Env``, a ``VecEnv``, or a function that makes one. ``None`` uses a copy of the
        training environment
    :param critic: the critic to fit, as in ``evaluate``
    :param eval_freq: evaluate every ``eval_freq`` calls of the callback, whatever that costs. One call is one step of
        all the training environments. ``None`` spreads about ten evaluations over the run, and more over a very long
        run. The final policy is evaluated in both cases. 0 switches all evaluations off
    :param n_steps: the environment steps for each evaluation. ``None`` means up to 10,000, within ``max_overhead``, or
        more if that is needed to finish an episode
    :param gamma: the discount factor. ``None`` uses the model's
    :param deterministic: ``None`` evaluates the policy that the agent's own critic describes
    :param seed: the seed of every evaluation. ``None`` uses the model's, or else 0 if a best model is kept. An
        ``eval_env`` object is seeded only if you pass a seed or keep a best model
    :param source: ``"rollouts"``, or ``"training"`` to take no steps and use the latest ``n_steps`` transitions of
        training. Those come from the behavior policy, and include exploration
    :param log_path: a folder for the history of evaluations, which ``read_history`` reads
    :param callback_after_eval: called after each evaluation, as by ``EvalCallback``
    :param verbose: 1 prints a report of each evaluation
    :param n_envs: the maximum number of environments to run at once, as in ``evaluate``
    :param subprocesses: run each environment in its own process
    :param n_eval_episodes: run exactly this many episodes in each evaluation, however many steps they take
    :param info_keywords: keys of each episode's last ``info``, whose means are logged as ``adatd/info/<key>``
    :param best_model_save_path: a folder in which ``best_model.zip`` and its normalization statistics are saved at each
        new best. Every evaluation then runs the same number of episodes, at least 10, from the same seed
    :param callback_on_new_best: called at each new best, as by ``EvalCallback``. It fixes the episodes in the same way
    :param max_overhead: the steps of an evaluation as a share of the training steps since the previous one. ``None``, a
        child callback or ``background=True`` gives every evaluation its full ``n_steps``
    :param background: evaluate a snapshot in another process while training continues
    :param render: accepted for compatibility with ``EvalCallback``, and must be false. Give ``eval_env`` a
        ``render_mode`` instead
    :param warn: accepted for compatibility with ``EvalCallback``. It has no effect, since no ``Monitor`` is needed
    :param independent: declare that an episode depends only on its seed, as in ``evaluate``
    :param finite_horizon: declare that the time limit is the real end of the task
    :param diagnose: look for common mistakes during training, and warn of each problem once, when it is confirmed
    :param resets: one dict of ``reset``'s arguments for each episode of an evaluation
    :param episode_metrics: functions of a ``Trajectory`` by name, whose means are logged as ``adatd/episode/<name>``
    :param video: record an episode of each evaluation, for TensorBoard's Images tab
    :param prefix: the prefix of each logged key. A second evaluator with the same prefix in one call of ``learn`` gets
        ``adatd_2``, and so on
    :param best_by: the metric that chooses the best model, such as ``"success_rate"``, or ``"min:info/cost"`` if lower
        is better
    :param baselines: run random and constant actions once per run, and again if the environment changes. ``True`` runs
        them in ``eval_env``. ``None`` never sends them to a custom ``eval_env``, and uses a copy of the training
        environment if that is the same environment. ``None`` runs none if ``n_eval_episodes`` or ``resets`` is given,
        or if ``diagnose`` is off
    :ivar last_evaluation: the latest ``Evaluation``, or ``None`` before the first
    :ivar last_mean_reward: the latest ``mean_reward`` that could be measured
    :ivar best_mean_reward: the highest ``mean_reward`` so far. Set it to ``-inf`` between the stages of a curriculum,
        so that the next stage saves its own best model
    """

    #: An environment may hold the evaluator, for example to read its rewards. Its copies leave these attributes out.
    _not_copied = ("_source", "_history", "_lengths", "_baselines", "_background_job", "_learn_call")

    def __init__(
        self,
        eval_env: Any = None,
        *,
        critic: Any = "auto",
        eval_freq: int | None = None,
        n_steps: int | None = None,
        gamma: float | None = None,
        deterministic: bool | None = None,
        seed: int | None = None,
        source: Literal["rollouts", "training"] = "rollouts",
        log_path: str | os.PathLike[str] | None = None,
        callback_after_eval: BaseCallback | None = None,
        verbose: int = 0,
        n_envs: int | None = None,
        subprocesses: bool = False,
        n_eval_episodes: int | None = None,
        info_keywords: Sequence[str] = (),
        best_model_save_path: str | os.PathLike[str] | None = None,
        callback_on_new_best: BaseCallback | None = None,
        max_overhead: float | None = 0.1,
        background: bool = False,
        render: bool = False,
        warn: bool = True,
        independent: bool = False,
        finite_horizon: bool = False,
        diagnose: bool = True,
        resets: Iterable[dict[str, Any]] | None = None,
        episode_metrics: Mapping[str, Callable[[Trajectory], Any]] | None = None,
        video: bool = False,
        prefix: str = DEFAULT_PREFIX,
        best_by: str = "mean_reward",
        baselines: bool | None = None,
    ) -> None:
        config = EvalConfig.from_arguments(locals())
        check_critic(config.critic)
        check_source(source, eval_env, config)
        if render:
            raise InputError("To watch the episodes, pass an eval_env made with render_mode='human', not render=True.")
        for child in filter(None, (callback_after_eval, callback_on_new_best)):
            if not isinstance(child, BaseCallback):
                raise InputError(f"A child callback must be an SB3 BaseCallback, not {child!r}.")
        if max_overhead is not None:
            check_number("max_overhead", max_overhead, 0, ends="()")
        if not isinstance(prefix, str) or not prefix.strip("/ "):
            raise InputError(f"prefix must be a name, such as 'validation', not {prefix!r}.")

        super().__init__(callback_after_eval, verbose)
        self.eval_env = eval_env
        self.eval_freq = None if eval_freq is None else as_count("eval_freq", eval_freq, 0)
        self.source = source
        self.log_path = log_path
        self.best_model_save_path = best_model_save_path
        self.callback_on_new_best = callback_on_new_best
        self.max_overhead = max_overhead
        self.background = background
        self.diagnose = config.diagnose
        self.prefix = prefix.strip("/ ")
        self.last_evaluation: Evaluation | None = None
        self.last_mean_reward = -math.inf
        if callback_on_new_best is not None:
            callback_on_new_best.parent = self

        self._config = config
        self._seed = resolve_seed(config.seed)
        self._stopwatch = Stopwatch()
        self._schedule = Schedule()
        self._source = EpisodeSource(source == "training", self._stopwatch)
        self._best = BestModelTracker(best_by, config)
        self._outputs = Outputs()
        self._history: RunHistory | None = None
        self._baselines: StageBaselines | None = None
        self._best_model_problems: list[Finding] = []
        self._background_job: _BackgroundJob | None = None
        #: The latest result, and whether it is a new best, until the child callbacks have been called with it.
        self._event_for_children: tuple[Evaluation, bool] | None = None
        #: The call of ``learn`` that is in progress.
        self._learn_call: _LearnCall | None = None

    @property
    def best_mean_reward(self) -> float:
        """The highest ``mean_reward`` so far."""
        return self._best.best_mean_reward

    @best_mean_reward.setter
    def best_mean_reward(self, value: float) -> None:
        self._receive_background_job()  # an evaluation in progress belongs to the stage that has ended
        if self._best.set_best_mean_reward(value) and self._history is not None:
            self._history.start_stage()
            self._baselines = None

    # Start

    def _init_callback(self) -> None:
        _finish_interrupted_runs()
        self._finish(is_interrupted=True)
        model = self.model
        self._stopwatch.resume()
        if self._config.seed is None and model.seed is not None:
            self._seed = abs(int(model.seed))
        elif self._config.seed is None and self._keeps_best:  # a resumed run must beat a score from the same seed
            self._seed = 0
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.init_callback(model)
        if self._history is None or self._history.model is not model:
            self._history, self._findings, self._baselines = RunHistory(model), FindingTracker(), None
            self._lengths = EpisodeLengths(model)
        with self._stopwatch.evaluating():
            self._source.start_learn(model, self.eval_env, self._config)
            is_resumed = bool(model.num_timesteps or vars(model).get("_n_updates"))
            self._best.start_learn(self.best_model_save_path, self._source.env_identity, is_resumed)
        self._start_learn()  # some parent callbacks never call on_training_start

    def _on_training_start(self) -> None:
        if self.parent is not None and self.source == "training":
            raise InputError("source='training' needs every step. Pass it to learn(), not to another callback.")
        if self.parent is not None and self.background:
            warn("PolicyEvaluator evaluates in this process, not in the background: its parent callback cannot wait.")
        self.prefix = claim_prefix(self.prefix, self.locals)
        self._start_learn()
        if self.parent is None and not self._is_off:
            with self._stopwatch.evaluating():
                if self._in_background:
                    start_workers(import_callback)
                else:
                    self._source.start_workers()
        super()._on_training_start()
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.on_training_start(self.locals, self.globals)

    def _start_learn(self) -> None:
        """Set up the schedule and the outputs for this call of ``learn``."""
        model, env_info = self.model, self._source.env_info
        self._in_background = self.background and self.parent is None
        # A child callback may stop training, and a seed must decide where. So then nothing may depend on the clock.
        self._is_fixed = self.max_overhead is None or self.parent is not None or bool(self._children)
        self._is_fixed |= self.eval_freq is not None
        max_overhead = None if self._is_fixed or self._in_background else self.max_overhead
        self._schedule.start_learn(model.num_timesteps, model._total_timesteps, max_overhead, self._keeps_best)
        self._lengths.time_limit = env_info.time_limit if env_info else None
        self._outputs.start_learn(model, self.log_path, self.prefix)
        # An on-policy algorithm completes its rollout, even beyond the total that it was given.
        rollout = model.n_steps * model.n_envs if isinstance(model, OnPolicyAlgorithm) else 1
        self._start = self._evaluated_at = model.num_timesteps
        self._end = self._start + math.ceil((model._total_timesteps - self._start) / rollout) * rollout
        self._learn_call = _LearnCall(functools.partial(self._finish, is_interrupted=True))

    # Follow training

    def update_child_locals(self, locals_: dict[str, Any]) -> None:
        """Record a step of training. SB3 calls this before any callback can have changed the step's results."""
        if self._learn_call is not None:
            self._stopwatch.tick()
            self._lengths.add_step(self.locals)
            self._source.on_step(self.locals, self._look_ahead)
        for child in self._children:
            child.update_locals(locals_)

    def _on_rollout_start(self) -> None:
        if self._learn_call is not None and self._history is not None:
            self._history.read_log()

    def _on_step(self) -> bool:
        if self._background_job is not None and self._background_job.call.done():
            self._receive_background_job()
        if not self._is_due():
            return True
        # Children hear of a background result only now, so that the worker's speed does not decide where they stop.
        self._receive_background_job()
        if not self._call_children():
            return False
        if self.model.num_timesteps < self._end or self.parent is not None:
            self._evaluate(is_final=False)
        elif type(self)._on_step is not PolicyEvaluator._on_step:
            # The final evaluation follows the last update, at this same timestep, and takes the place of this one.
            # But a subclass, such as RL Zoo's for Optuna, reads the reward as soon as this method returns.
            self._measure_reward()
        return self._call_children()

    # Is an evaluation due?

    def _is_due(self) -> bool:
        if self.eval_freq is not None:  # read at every step, since a script may change it
            return self.eval_freq > 0 and self.n_calls % int(self.eval_freq) == 0
        if self.parent is not None:
            return True
        if self.model.num_timesteps < self._schedule.next_point:
            return False
        if self._may_postpone and (self._background_job is not None or self._source.is_busy):
            return False
        return self._schedule.take_point(self.model.num_timesteps, self._min_cost())

    def _min_cost(self) -> float:
        """The cost of the smallest evaluation that the arguments allow, in training steps."""
        if self._source.uses_training:
            return 0.0
        length, env_info = self._lengths.mean(), self._source.env_info
        n_episodes = self._config.n_eval_episodes or self._n_best_model_episodes()
        n_steps = n_episodes * length if n_episodes else self._config.n_steps or 0
        return max(length, n_steps / _PARALLEL_EPISODES if env_info and env_info.is_builtin else n_steps)

    def _n_best_model_episodes(self) -> int | None:
        """The episodes of every evaluation, if a best model is kept and the user has not fixed the episodes."""
        if not self._keeps_best or self._config.n_eval_episodes is not None:
            return None
        n_steps = self._config.n_steps or self._schedule.usual_steps
        return self._best.n_episodes(n_steps, self._lengths)

    def _look_ahead(self) -> Lookahead:
        """How far away the next evaluation is. 0 means that it follows at once, since ``n_calls`` lags by one here."""
        timesteps, n_envs = self.model.num_timesteps, self.model.n_envs
        until_end = (self._end - timesteps) // n_envs
        if self.parent is not None:  # each replay check then follows the previous evaluation
            return Lookahead(until_due=2, until_needed=min(until_end, _CALLS_UNTIL_PARENT_MAY_CALL))
        if self.eval_freq is not None and self.eval_freq > 0:
            until_due = min(-(self.n_calls + 1) % int(self.eval_freq), until_end)
        else:
            until_due = math.ceil(min((self._schedule.next_point - timesteps) / n_envs, until_end))
        return Lookahead(until_due, until_needed=until_end if self._may_postpone else until_due)

    # Evaluate

    def _evaluate(self, is_final: bool) -> None:
        """Run an evaluation and log it, or start it in the background. A failure is only a warning."""
        with self._stopwatch.evaluating():
            try:
                if (job := self._plan_job(is_final)) is None:
                    return
                self._source.after_evaluation_started()
                take_snapshot = functools.cache(functools.partial(Snapshot.of, self.model, job.agent))
                if self._in_background and self._send_background_job(job, take_snapshot):
                    return
                outcome = run_job(job, while_waiting=self._outputs.import_plotting if is_final else None)
            except Exception as error:
                self._report_failure(error, self.model.num_timesteps)
                return
            self._log(job, outcome, take_snapshot)

    def _plan_job(self, is_final: bool) -> Job | None:
        """Decide what the evaluation consists of. Return ``None`` if there are no steps to evaluate yet."""
        assert self._history is not None
        source, timesteps = self._source, self.model.num_timesteps
        if (environments := source.prepare(self.eval_env, self._seed)) is None:
            return None
        self._best.set_source(has_fallen_back=source.fallback is not None)
        n_episodes = self._n_best_model_episodes()
        # Training's own episodes cannot be fixed in number, but a handful must not choose the model.
        self._best.min_episodes = MIN_EPISODES if self._keeps_best and source.uses_training else n_episodes or 0
        config = source.adapt(self._config)
        if self._keeps_best:  # equal evidence needs the same seed in the user's own environment too
            config = dataclasses.replace(config, seed=self._seed)

        if config.n_steps is not None or config.n_eval_episodes is not None or source.uses_training:
            allowance = Allowance(config.n_steps or FULL_STEPS, config.n_steps or FULL_STEPS)
        else:
            spare_seconds = self._stopwatch.spare_seconds(self.max_overhead or 0.0)
            allowance = self._schedule.allowance(timesteps, is_final, self._lengths.mean(), spare_seconds)

        # If a script calls learn in a loop, the end of a short call is in the middle of the run.
        is_one_of_many = self._schedule.n_finished_calls > 0 and timesteps - self._start < timesteps / 3
        is_last = is_final and not is_one_of_many
        # On a fixed schedule a callback may stop training, which makes any evaluation the last, so none is cheap.
        skipped_checks, collects_opposite = ({}, True) if is_last or self._is_fixed else self._findings.plan(timesteps)
        last = self.last_evaluation
        return Job(
            agent=as_agent(self.model),
            config=config,
            seed=self._seed,
            environments=environments,
            allowance=allowance,
            n_episodes=n_episodes,
            episode_length=self._lengths.mean(),
            waits_for_episodes=last is None or "mean_reward" in last.metrics,
            is_final=is_final,
            is_last=is_last,
            refits=is_final and (allowance.n_steps >= FULL_STEPS or config.n_steps is not None),
            # People deploy the best model with deterministic=True, so every candidate is tried that way.
            collects_opposite=collects_opposite or self._best.path is not None,
            skipped_checks=skipped_checks,
            confirmed_codes=self._findings.confirmed_codes,
            history=self._history.so_far(
                source.env_identity, source.uses_training, timesteps if is_last else self._planned_end
            ),
            baselines=self._baselines,
        )

    def _send_background_job(self, job: Job, take_snapshot: Callable[[], Snapshot]) -> bool:
        """Start the job in a worker, and return whether that was possible."""
        try:
            call = send_job(job, self._source.worker_lock)
        except CopyError as error:
            self._in_background = False
            warn(
                "PolicyEvaluator evaluates in this process, not in the background: the environment or the agent "
                f"cannot be copied to another process, because {error}."
            )
            return False
        failures: list[Finding] = []
        if self._best.path is not None:  # training will have changed the model by the time the result arrives
            with catch_failure("The best model", failures):
                take_snapshot()
        self._background_job = _BackgroundJob(job, call, None if failures else take_snapshot)
        self._outputs.warn_of(failures)
        if job.is_final:
            self._outputs.import_plotting()
        return True

    def _receive_background_job(self) -> None:
        """Wait for the background evaluation, if there is one, and log it."""
        if self._background_job is None:
            return
        (job, call, take_snapshot), self._background_job = self._background_job, None
        with self._stopwatch.evaluating():
            try:
                outcome = call.result()
            except Exception as error:
                self._report_failure(error, job.agent.num_timesteps)
                return
            self._log(job, outcome, take_snapshot)

    def _measure_reward(self) -> None:
        """Update ``last_mean_reward`` without logging anything."""
        with self._stopwatch.evaluating():
            try:
                if job := self._plan_job(is_final=False):
                    config = dataclasses.replace(job.config, critic=None, diagnose=False, baselines=False, video=False)
                    metrics = run_job(dataclasses.replace(job, config=config)).evaluation.metrics
                    self.last_mean_reward = metrics.get("mean_reward", self.last_mean_reward)
            except Exception as error:
                self._report_failure(error, self.model.num_timesteps)

    def _report_failure(self, error: Exception, timesteps: int) -> None:
        has_fallen_back = self._source.record_failure(error)  # the fallback has its own warning
        if not has_fallen_back or self._learn_call is None:
            warn(f"The evaluation at timestep {timesteps} failed, and training continues: {error!r}")

    # Log

    def _log(self, job: Job, outcome: JobResult, take_snapshot: Callable[[], Snapshot] | None) -> None:
        """Review the findings, save the model if it is the best, and write the result to every output."""
        assert self._history is not None
        result, diagnosis, timesteps = outcome.evaluation, outcome.diagnosis, job.agent.num_timesteps
        self._source.record_success()
        self._schedule.record_evaluation(timesteps, outcome.extra_steps, outcome.was_shortened)
        self._history.add_evaluation(result)
        self._baselines = outcome.baselines

        findings = self._findings.review(diagnosis, timesteps, self._planned_end, job.is_last)
        findings += [finding for finding in result.findings if finding not in diagnosis.findings]
        findings += self._best.findings(result)
        if job.is_final and self._schedule.was_reduced:
            message = f"Evaluations were made shorter or fewer, to stay within max_overhead={self.max_overhead:g}."
            cure = "For full evaluations, pass max_overhead=None, eval_freq or background=True."
            findings.append(note("kept-to-share", message, cure))
        with catch_failure("The best model", findings):
            if take_snapshot is not None and self._best.save_if_best(result, take_snapshot):
                opening = f"This concerns best_model.zip, from timestep {timesteps:,}."
                self._best_model_problems = [
                    dataclasses.replace(finding, message=f"{opening} {finding.message}")
                    for finding in diagnosis.findings
                    if finding.code in OPPOSITE_CODES
                ]

        result = dataclasses.replace(result, findings=findings)
        self.last_evaluation, self._evaluated_at = result, timesteps
        self.last_mean_reward = result.metrics.get("mean_reward", self.last_mean_reward)
        self._event_for_children = result, self._best.update(result)
        self.last_evaluation = self._outputs.write(result, self.verbose)  # last, since a warning may be an error
        if not job.is_final:  # a parent callback never says which evaluation is the last
            self._outputs.draw(result, self._stopwatch.training_seconds, is_final=self.parent is not None)

    def _call_children(self) -> bool:
        """Call the child callbacks if they have not heard of the latest result, and return whether to continue."""
        if self._event_for_children is None:
            return True
        (result, is_new_best), self._event_for_children = self._event_for_children, None
        if is_new_best and self.callback_on_new_best is not None and not self.callback_on_new_best.on_step():
            return False
        if "mean_reward" in result.metrics:
            return self._on_event()
        # SB3's stopping rules would take a missing reward for a lack of improvement.
        stopping_rules = StopTrainingOnNoModelImprovement, StopTrainingOnRewardThreshold
        answers = [child.on_step() for child in _flatten(self.callback) if not isinstance(child, stopping_rules)]
        return all(answers)

    # Finish

    def _on_training_end(self) -> None:
        self._on_rollout_start()  # no rollout follows the last update
        self._finish(is_interrupted=False)

    def _finish(self, is_interrupted: bool) -> None:
        """
        End this call of ``learn``: run the final evaluation, draw the figures, and call the children.

        :param is_interrupted: an exception ended ``learn``, so nothing more is run and no child is called
        """
        if self._learn_call is None:  # a caller's clean-up must not hide the error that stopped the set-up
            return
        self._learn_call = None
        try:
            if is_interrupted and self._background_job is not None and self._background_job.call.cancel():
                self._background_job = None
            self._receive_background_job()
            if not is_interrupted:
                self._evaluate_final_policy()
        finally:
            self._event_for_children = None
            self._source.end_learn()
            close_spare_workers()
        self._schedule.end_learn(self.num_timesteps)
        self._outputs.end_learn()
        if is_interrupted:
            return
        if self.last_evaluation is not None:
            with self._stopwatch.evaluating():
                self._outputs.draw(self.last_evaluation, self._stopwatch.training_seconds, is_final=True)
        self._best.end_learn()
        self._outputs.warn_of(self._best_model_problems)
        for child in self._children:
            child.on_training_end()

    def _evaluate_final_policy(self) -> None:
        self._call_children()
        if self.last_evaluation is not None and self._evaluated_at == self.num_timesteps:
            # Training was stopped at an evaluation, so no later one can confirm the problems that it showed.
            if held_back := self._findings.release(self.num_timesteps):
                self.last_evaluation = self._outputs.amend(with_findings(self.last_evaluation, held_back))
        elif not self._is_off:
            self._evaluate(is_final=True)
            self._receive_background_job()
            self._call_children()

    # What the arguments imply

    @property
    def _children(self) -> list[BaseCallback]:
        return [child for child in (self.callback, self.callback_on_new_best) if child is not None]

    @property
    def _is_off(self) -> bool:
        return self.eval_freq is not None and self.eval_freq <= 0

    @property
    def _keeps_best(self) -> bool:
        return self.best_model_save_path is not None or self.callback_on_new_best is not None

    @property
    def _may_postpone(self) -> bool:
        return self._in_background and not self._is_fixed

    @property
    def _planned_end(self) -> int | None:
        """The timestep at which the run is to end, or ``None`` if the script may be calling ``learn`` in a loop."""
        return None if self.locals.get("reset_num_timesteps") is False else self._end


class StopTrainingOnProblem(BaseCallback):
    """
    Stop training as soon as a problem is confirmed, so that a sweep does not spend the night on a broken environment.

    Pass it to ``PolicyEvaluator`` as ``callback_after_eval``.

    :param codes: stop only for these finding codes, such as ``["limit-as-terminated"]``. ``None`` stops for any problem
    :param verbose: 1 prints why training stopped
    :ivar problems: the findings of the latest evaluation for which it stops
    """

    def __init__(self, codes: Iterable[str] | str | None = None, verbose: int = 0) -> None:
        super().__init__(verbose)
        self.codes = None if codes is None else _validate_codes(codes)
        self.problems: list[Finding] = []

    def _on_training_start(self) -> None:
        self.problems = []
        if not self._evaluator().diagnose:
            raise InputError("StopTrainingOnProblem needs the checks. Remove diagnose=False.")

    def _on_step(self) -> bool:
        result = self._evaluator().last_evaluation
        problems = [finding for finding in (result.findings if result else ()) if finding.severity == "problem"]
        self.problems = [finding for finding in problems if self.codes is None or finding.code in self.codes]
        if self.problems and self.verbose:
            print(f"Stopping training because of {', '.join(finding.code for finding in self.problems)}")
        return not self.problems

    def _evaluator(self) -> PolicyEvaluator:
        if not isinstance(self.parent, PolicyEvaluator):
            raise InputError(
                "StopTrainingOnProblem reads an evaluator's findings. Pass it as "
                "PolicyEvaluator(callback_after_eval=StopTrainingOnProblem())."
            )
        return self.parent


def _validate_codes(codes: Iterable[str] | str) -> frozenset[str]:
    """A misspelled code would never stop anything."""
    given = [codes] if isinstance(codes, str) or not isinstance(codes, Iterable) else list(codes)
    known = list(dict.fromkeys(check.code for check in CHECKS))
    for code in given:
        if code not in known:
            close = difflib.get_close_matches(str(code), known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The codes are {', '.join(known)}."
            raise InputError(f"No problem has the code {code!r}. {hint}")
    return frozenset(given)


def _flatten(callback: BaseCallback | None) -> list[BaseCallback]:
    if isinstance(callback, CallbackList):
        return [leaf for child in callback.callbacks for leaf in _flatten(child)]
    return [] if callback is None else [callback]


class _LearnCall:
    """
    The call of ``learn`` in which this object is created. Its owner drops it when that call ends normally.

    SB3 tells no callback when an exception ends ``learn``, so such a call is recognized by its missing stack frame.

    :param finish: called some time after an exception has ended ``learn``
    """

    def __init__(self, finish: Callable[[], None]) -> None:
        frames = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
        self._frame = next((frame for frame in frames if frame.f_code.co_name == "learn"), frames[-1])
        self._thread = threading.get_ident()
        self.finish = finish
        _learn_calls.add(self)

    @property
    def has_ended(self) -> bool:
        innermost = sys._current_frames().get(self._thread)
        return innermost is None or all(frame is not self._frame for frame, _ in traceback.walk_stack(innermost))


_learn_calls: weakref.WeakSet[_LearnCall] = weakref.WeakSet()


@atexit.register
def _finish_interrupted_runs() -> None:
    """Finish each run that an exception ended. This happens when the next run starts, and when Python exits."""
    for call in list(_learn_calls):
        if call.has_ended:
            _learn_calls.discard(call)
            call.finish()
