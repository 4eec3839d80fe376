"""``PolicyEvaluator``: evaluation while an agent trains."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

from stable_baselines3.common import callbacks
from stable_baselines3.common.callbacks import BaseCallback, EventCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from sb3_adatd.agents.agent import as_agent
from sb3_adatd.callback.best_score import Standing
from sb3_adatd.callback.outputs import Keeper, Outputs, checked_criterion, claim_prefix
from sb3_adatd.callback.runners import Background, Foreground, Job
from sb3_adatd.callback.schedule import EveryFewCalls, Schedule, Span, WithinShare
from sb3_adatd.callback.sources import ExperienceSource, FreshEpisodes, TrainingSteps
from sb3_adatd.callback.timing import Timing
from sb3_adatd.callback.user_warnings import Notices, warn
from sb3_adatd.episodes import Trajectory
from sb3_adatd.errors import InputError, as_count, check_number
from sb3_adatd.evaluation import run_evaluation
from sb3_adatd.isolation.process import close_spare_processes
from sb3_adatd.reports.evaluation import Evaluation
from sb3_adatd.results.history import DEFAULT_PREFIX
from sb3_adatd.results.result import with_findings
from sb3_adatd.scoring.fitting import check_critic
from sb3_adatd.settings import Settings, checked_settings

_READ_REWARDS = (callbacks.StopTrainingOnNoModelImprovement, callbacks.StopTrainingOnRewardThreshold)
_DEFAULT_STEPS = 10_000


class PolicyEvaluator(EventCallback):
    """
    Evaluate the policy during training, and log ``adatd/*`` beside the agent's own curves.

    It never steps or resets the training environment, and with the same seed training ends with the same weights as
    it would without it.

    :param eval_env: an id, a ``gym.Env``, a ``VecEnv``, or a function that makes one. ``None`` takes a copy
        of the training environment
    :param critic: the critic to fit, as in ``evaluate``
    :param eval_freq: evaluate every so many calls of the callback, whatever it costs. One call is one step of all the
        training environments. ``None`` spreads about ten evaluations over the run, and more over a very long one.
        The final policy is evaluated either way
    :param n_steps: the budget of environment steps for each evaluation. ``None`` means 10,000: fewer to keep to
        ``max_overhead``, or more where that is needed to finish an episode
    :param gamma: the discount; ``None`` takes the model's
    :param deterministic: ``None`` takes the policy that the agent's own critic describes
    :param seed: ``None`` takes the model's. Every evaluation uses it, so all begin in the same states
    :param source: ``"rollouts"``, or ``"training"`` to take no step and learn from the latest ``n_steps``
        transitions of training. Those come from the behaviour policy, exploration included
    :param log_path: a folder to keep the history of evaluations in, for ``read_history``
    :param callback_after_eval: called after each evaluation, as by ``EvalCallback``
    :param verbose: 1 prints a report of each evaluation
    :param n_envs: the most environments to run at once, as in ``evaluate``
    :param subprocesses: run each of them in its own process
    :param n_eval_episodes: exactly so many finished episodes for each evaluation, however many steps they take
    :param info_keywords: keys of each episode's last ``info``, whose means are logged as ``adatd/info/<key>``
    :param best_model_save_path: a folder in which ``best_model.zip`` and its normalisation statistics are written on
        each new best
    :param callback_on_new_best: called on each new best, as by ``EvalCallback``
    :param max_overhead: the share of training time that the default schedule aims to stay within. ``None``, or a
        child callback, gives the fixed schedule
    :param background: evaluate a snapshot in another process, while training goes on
    :param render: ``EvalCallback``'s argument, which must be false; give ``eval_env`` a ``render_mode`` instead
    :param warn: ``EvalCallback``'s argument, which has no effect, since no ``Monitor`` is needed
    :param independent: your word that an episode depends on its seed alone, as in ``evaluate``
    :param finite_horizon: a time limit is the end of the task, so nothing follows it
    :param diagnose: look for common mistakes in the final evaluation, and tell each problem once
    :param resets: one dict of ``reset``'s arguments for each episode of an evaluation
    :param episode_metrics: functions of a ``Trajectory`` by name, whose means are logged as ``adatd/episode/<name>``
    :param video: film an episode of each evaluation, for TensorBoard's Images tab
    :param prefix: what stands before each logged key. A second evaluator of one ``learn`` with the same prefix gets
        ``adatd_2``, and so on
    :param best_by: the measure by which a model is the best, such as ``"success_rate"``, or ``"min:info/cost"`` where
        lower is better
    :ivar last_evaluation: the latest ``Evaluation``, or ``None`` before the first
    :ivar last_mean_reward: the latest ``mean_reward`` that could be measured
    :ivar best_mean_reward: the highest so far. Set it to ``-inf`` between the stages of a curriculum, and the next
        stage saves its own best model
    """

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
    ) -> None:
        settings = checked_settings(locals(), _DEFAULT_STEPS)
        check_critic(settings)
        self._source = _source_named(source, eval_env, settings)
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
        self.eval_freq = None if eval_freq is None else as_count("eval_freq", eval_freq)
        self.source = source
        self.log_path = log_path
        self.best_model_save_path = best_model_save_path
        self.callback_on_new_best = callback_on_new_best
        self.max_overhead = max_overhead
        self.background = background
        self.prefix = prefix.strip("/ ")
        self.last_evaluation: Evaluation | None = None
        self.last_mean_reward = -math.inf
        if callback_on_new_best is not None:
            callback_on_new_best.parent = self

        self._settings = settings
        self._timing = Timing()
        self._standing = Standing(checked_criterion(best_by, settings))
        self._outputs = Outputs(self._standing, self._timing)
        self._notices = Notices()
        self._runner = Foreground(self._source, self._timing)
        self._is_ready = False
        self._is_stopping = False

    @property
    def best_mean_reward(self) -> float:
        return self._standing.best_mean_reward

    @best_mean_reward.setter
    def best_mean_reward(self, value: float) -> None:
        self._take_result()  # one that is still away belongs to the stage that has ended
        if self._standing.set_best_mean_reward(value):
            self._outputs.waive_best_model()

    def _init_callback(self) -> None:
        self._is_ready = self._is_stopping = False
        self._runner.cancel()  # what a run that an error ended has left
        self._timing.resume()
        if not self._settings.is_seed_users and self.model.seed is not None:
            self._settings = dataclasses.replace(self._settings, seed=abs(int(self.model.seed)))
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.init_callback(self.model)
        self._start = self._evaluated_at = self.model.num_timesteps
        with self._timing.charged():
            self._runner = (Background if self.background else Foreground)(self._source, self._timing)
            self._source.begin(self.model, self.eval_env, self._patient_settings())
            task = None if self._source.traits is None else self._source.traits.task
            self._outputs.begin(self.model, task, self.log_path, self.best_model_save_path)
        self._standing.begin(self.model, task)
        self._outputs.prefix = self.prefix
        self._schedule = self._new_schedule()
        self._is_ready = True

    def _on_training_start(self) -> None:
        if self.parent is not None:  # which calls it when it likes, and never tells it that training has ended
            if self.source == "training":
                raise InputError("source='training' must hear every step. Pass it to learn(), not to another callback.")
            if self.background:
                warn("PolicyEvaluator evaluates in this process, not in the background: its parent would not wait.")
            self._runner = Foreground(self._source, self._timing)
            self._schedule = self._new_schedule()
        self.prefix = self._outputs.prefix = claim_prefix(self.prefix, self.locals)
        super()._on_training_start()
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.on_training_start(self.locals, self.globals)

    def update_child_locals(self, locals_: dict[str, Any]) -> None:
        for child in self._children():
            child.update_locals(locals_)

    def _on_step(self) -> bool:
        self._timing.tick()
        self._source.hear(self.locals)
        # A child can stop training, and the seed alone must decide when. So it hears only at the points that are due.
        if self._runner.has_result and not self._children():
            self._take_result()
        puts_off = self._runner.is_busy and not self._is_exact()
        if not puts_off and self._schedule.is_due(self.num_timesteps, self.n_calls):
            self._take_result()
            if self._is_last_step():
                self._glance()
            elif not self._is_stopping:
                self._evaluate(is_final=False)
        is_stopping, self._is_stopping = self._is_stopping, False
        return not is_stopping

    def _on_training_end(self) -> None:
        if not self._is_ready:  # a caller's clean-up must not hide the mistake that stopped the set-up
            return
        self._take_result()
        if self.num_timesteps != self._evaluated_at or self.last_evaluation is None:
            self._evaluate(is_final=True)
        self._timing.end_learn(self.num_timesteps - self._start)
        close_spare_processes()
        self._outputs.end()
        if self.last_evaluation is not None:
            self._notices.tell_problems(self.last_evaluation.findings, were_printed=bool(self.verbose))
        self._notices.tell_problems(self._outputs.best_model_findings)
        for child in self._children():
            child.on_training_end()

    def _children(self) -> list[BaseCallback]:
        return [child for child in (self.callback, self.callback_on_new_best) if child is not None]

    def _is_exact(self) -> bool:
        """Whether the clock must have no say in when it evaluates."""
        return bool(self.eval_freq or self._children() or self.max_overhead is None)

    def _new_schedule(self) -> Schedule:
        settings, traits = self._settings, self._source.traits
        is_default = settings.waits_for_episodes and settings.n_eval_episodes is None and self.source == "rollouts"
        span = Span(
            start=self._start,
            total=self.model._total_timesteps,
            n_steps=settings.n_steps,
            may_shorten=is_default and self.max_overhead is not None,
            time_limit=traits.time_limit if traits else None,
        )
        if self.eval_freq or self.parent is not None:
            return EveryFewCalls(span, self._timing, lambda: int(self.eval_freq or 1))
        if self.max_overhead is None or self._is_exact() or self.background:
            return Schedule(span, self._timing)
        return WithinShare(span, self._timing, self.max_overhead)

    def _is_last_step(self) -> bool:
        """Whether the final evaluation follows at once, and would log a second point at this timestep."""
        model = self.model
        rollout = model.n_steps * model.n_envs if isinstance(model, OnPolicyAlgorithm) else 1
        is_over = self.num_timesteps >= model._total_timesteps
        return self.parent is None and is_over and (self.num_timesteps - self._start) % rollout == 0

    def _patient_settings(self) -> Settings:
        waits = self._settings.waits_for_episodes and not self._standing.has_waited_in_vain
        return dataclasses.replace(self._settings, timeout=self._timing.timeout, waits_for_episodes=waits)

    def _glance(self) -> None:
        """Measure the reward for a subclass that reads it now, as one that prunes trials does. Nothing is logged."""
        if self._source.is_empty:
            return
        settings = dataclasses.replace(
            self._patient_settings(), critic=None, diagnose=False, plays_other_mode=False, video=False
        )
        with self._forgiving(self.num_timesteps), self._timing.charged():
            subject = self._source.subject(self.eval_env, is_a_glance=True)
            result = run_evaluation(as_agent(self.model, is_learning=True), subject, settings)
            self.last_mean_reward = result.metrics.get("mean_reward", self.last_mean_reward)

    def _evaluate(self, is_final: bool) -> None:
        self._evaluated_at = self.num_timesteps
        if self._source.is_empty:
            return
        result = None
        with self._forgiving(self.num_timesteps):
            job = self._job(is_final)
            result = self._runner.run(job) if is_final else self._runner.start(job)
        if result is not None:
            self._announce(result)

    def _job(self, is_final: bool) -> Job:
        agent = as_agent(self.model, is_learning=True)
        settings = self._patient_settings()
        n_steps = self._schedule.steps_for(
            self.num_timesteps, is_final, lambda: self._source.seconds_per_step(agent, self.eval_env, settings)
        )
        # A parent never says which is the last, and a child may make any the last.
        may_be_last = is_final or self.parent is not None or bool(self._children())
        diagnose = settings.diagnose and may_be_last
        settings = dataclasses.replace(
            settings,
            n_steps=n_steps,
            diagnose=diagnose,
            plays_other_mode=diagnose or (settings.diagnose and self.best_model_save_path is not None),
            refit=is_final and (n_steps == settings.n_steps or not self._timing.n_finals),
        )

        def keeper(is_for_later: bool) -> Keeper:
            keep = self._outputs.keeper(agent, is_for_later, is_final or self.parent is not None)
            notes = self._schedule.findings() if is_final else []
            return lambda result: keep(with_findings(result, [*self._standing.collapse(result, diagnose), *notes]))

        return Job(agent=agent, env=self.eval_env, settings=settings, keeper=keeper)

    def _take_result(self) -> None:
        """Wait for the evaluation that is away, if one is."""
        result = None
        if self._runner.is_busy or self._runner.has_result:
            with self._forgiving(self._evaluated_at), self._timing.charged():
                result = self._runner.wait()
        if result is not None:
            self._announce(result)

    @contextlib.contextmanager
    def _forgiving(self, timesteps: int) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            warn(f"The evaluation at timestep {timesteps} failed, and training goes on: {error!r}")

    def _announce(self, result: Evaluation) -> None:
        """Tell the logger, the user and the children."""
        self.last_evaluation = result
        self.last_mean_reward = result.metrics.get("mean_reward", self.last_mean_reward)
        is_new_best = self._standing.is_new_best(result)
        self._standing.add(result)
        with self._timing.charged():
            failures = self._outputs.show(result, self.verbose)
        self._notices.tell_what_is_missing([*result.findings, *failures])
        if self.parent is not None:
            self._notices.tell_problems(result.findings, were_printed=bool(self.verbose))

        go_on = True
        if is_new_best and self.callback_on_new_best is not None:
            go_on = self.callback_on_new_best.on_step()
        if "mean_reward" in result.metrics:
            go_on = go_on and self._on_event()
        else:  # SB3's stopping rules would take that for no improvement
            answers = [child.on_step() for child in _leaves(self.callback) if not isinstance(child, _READ_REWARDS)]
            go_on = go_on and False not in answers
        self._is_stopping = self._is_stopping or not go_on


def _source_named(source: str, eval_env: Any, settings: Settings) -> ExperienceSource:
    if source == "rollouts":
        return FreshEpisodes()
    if source != "training":
        raise InputError(f"source must be 'rollouts' or 'training', not {source!r}.")
    needs_episodes = settings.deterministic or settings.n_eval_episodes or settings.episode_metrics or settings.video
    if eval_env is not None or needs_episodes:
        raise InputError(
            "source='training' takes training as it comes. Leave eval_env, deterministic, n_eval_episodes, resets, "
            "episode_metrics and video out."
        )
    return TrainingSteps()


def _leaves(callback: BaseCallback | None) -> list[BaseCallback]:
    if isinstance(callback, callbacks.CallbackList):
        return [leaf for one in callback.callbacks for leaf in _leaves(one)]
    return [] if callback is None else [callback]
