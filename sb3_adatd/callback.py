"""``PolicyEvaluator``: evaluation while an agent trains."""

import contextlib
import math
import multiprocessing
import os
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Literal

from stable_baselines3.common import callbacks
from stable_baselines3.common.callbacks import BaseCallback, EventCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from sb3_adatd._processes import can_fork
from sb3_adatd.agents.agent import Agent, as_agent
from sb3_adatd.errors import InputError, check_count, check_number
from sb3_adatd.evaluation import Collected, Plan
from sb3_adatd.experience import SUCCESS
from sb3_adatd.reports.sb3_logger import write_events, write_row
from sb3_adatd.results.evaluation import Evaluation, as_evaluation
from sb3_adatd.results.history import History
from sb3_adatd.rollouts.stream import TrainingStream
from sb3_adatd.scoring.record import Record
from sb3_adatd.simulators.opening import detached, without_env
from sb3_adatd.simulators.pickling import CopyError
from sb3_adatd.training.background import Errand
from sb3_adatd.training.best_model import BestModel, Candidate
from sb3_adatd.training.schedule import Schedule

_READ_REWARDS = (callbacks.StopTrainingOnNoModelImprovement, callbacks.StopTrainingOnRewardThreshold)
_N_STEPS, _TIMED_STEPS = 10_000, 256
# Drawing takes up to a second, so this holds it to a third of a percent of the run.
_SECONDS_BETWEEN_FIGURES = 300.0
_NOT_SAVED = "The best model could not be saved:"
# Nobody may read a report during training, and these are about what the user asked for.
_MUST_BE_HEARD = ("The info keyword", _NOT_SAVED)

_Outcome = tuple[Record, Candidate | None]


class PolicyEvaluator(EventCallback):
    """
    Evaluate the policy during training, and log ``adatd/*`` beside the agent's own curves.

    It never steps or resets the training environment, and with the same seed training ends with the same weights as
    it would without it.

    :param eval_env: an id, a ``gym.Env``, a ``VecEnv``, or a function that makes one. ``None`` takes copies
        of the training environment
    :param critic: the critic to fit, as in ``evaluate``, but the default is the lighter ``"fast"``
    :param eval_freq: evaluate every so many calls of the callback, whatever it costs. One call is one step of all the
        training environments. ``None`` spreads up to ten evaluations over the run, at least 10,000 timesteps apart.
        The final policy is evaluated either way
    :param n_steps: the budget of environment steps for each evaluation. ``None`` means 10,000, or fewer to keep to
        ``max_overhead``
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
        each new best ``mean_reward``
    :param callback_on_new_best: called on each new best ``mean_reward``, as by ``EvalCallback``
    :param max_overhead: the share of training time that the default schedule aims to stay within. ``None``, or a
        child callback, gives the fixed schedule
    :param background: evaluate a snapshot in another process, while training goes on
    :param render: ``EvalCallback``'s argument, which must be false; give ``eval_env`` a ``render_mode`` instead
    :param warn: ``EvalCallback``'s argument, which has no effect, since no ``Monitor`` is needed
    :ivar last_evaluation: the latest ``Evaluation``, or ``None`` before the first
    :ivar last_mean_reward: the latest ``mean_reward`` that could be measured
    :ivar best_mean_reward: the highest so far
    """

    def __init__(
        self,
        eval_env: Any = None,
        *,
        critic: Any = "fast",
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
    ) -> None:
        if source not in ("rollouts", "training"):
            raise InputError(f"source must be 'rollouts' or 'training', not {source!r}.")
        if source == "training" and (eval_env is not None or deterministic or n_eval_episodes):
            raise InputError(
                "source='training' takes training as it comes. Leave eval_env, deterministic and n_eval_episodes out."
            )
        if render:
            raise InputError("To watch the episodes, pass an eval_env made with render_mode='human', not render=True.")
        for child in filter(None, (callback_after_eval, callback_on_new_best)):
            if not isinstance(child, BaseCallback):
                raise InputError(f"A child callback must be an SB3 BaseCallback, not {child!r}.")
        if eval_freq is not None:
            check_count("eval_freq", eval_freq)
        if max_overhead is not None:
            check_number("max_overhead", max_overhead, 0, ends="()")
        super().__init__(callback_after_eval, verbose)
        self.eval_env, self.eval_freq, self.source, self.log_path = eval_env, eval_freq, source, log_path
        self.best_model_save_path, self.callback_on_new_best = best_model_save_path, callback_on_new_best
        self.max_overhead, self.background = max_overhead, background
        if callback_on_new_best is not None:
            callback_on_new_best.parent = self
        self.last_evaluation: Evaluation | None = None
        self.best_mean_reward = self.last_mean_reward = -math.inf
        self._n_steps = _N_STEPS if n_steps is None else n_steps
        self._may_shorten = n_steps is None and n_eval_episodes is None and source == "rollouts"
        self._plan = Plan(
            critic,
            self._n_steps,
            gamma,
            deterministic,
            seed,
            n_envs,
            subprocesses,
            n_eval_episodes,
            info_keywords,
            False,
        )
        self._stream: TrainingStream | None = None
        self._errand: Errand | None = None
        self._said: set[str] = set()
        self._is_ready = False

    def _init_callback(self) -> None:
        self._is_ready = False
        if self._errand is not None:  # left by a run that an error ended
            self._errand.cancel()
            self._errand = None
        if self._plan.seed is None and self.model.seed is not None:
            self._plan.used_seed = abs(int(self.model.seed))
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.init_callback(self.model)
        self._history = None if self.log_path is None else History(self.log_path)
        self._start = self._evaluated_at = self.model.num_timesteps
        self._total = self.model._total_timesteps
        # A child can stop training, and the seed alone must decide when.
        self._is_exact = bool(self.eval_freq or self.callback or self.callback_on_new_best or self.max_overhead is None)
        self._in_background = self.background
        if self.background and (not can_fork() or multiprocessing.current_process().daemon):
            self._stay_in_foreground("it needs to fork, which takes Linux, no CUDA, and a process that is no daemon")
        share = None if self._is_exact or self._in_background else self.max_overhead
        self._schedule = Schedule(self._start, self._total, share, self._n_steps, self._may_shorten)

        with self._schedule.charged():
            if self.source == "rollouts":
                traits = self._plan.rehearse(self._agent(), self.eval_env)[1]
                self._schedule.fewest_steps = max(self._schedule.fewest_steps, traits.time_limit or 0)
            else:
                if not (self._stream is not None and self._stream.follows(self.model)):
                    self._stream = TrainingStream(self.model, self._n_steps, (SUCCESS, *self._plan.info_keywords))
                    self._plan.check_size(self._stream.encoder)
                traits = self._stream.traits
        folder, is_resumed = self.best_model_save_path, bool(self._start or vars(self.model).get("_n_updates"))
        self._best = None if folder is None else BestModel(folder, traits, is_resumed)
        self._drawn_at, self._is_ready = time.monotonic(), True

    def _on_training_start(self) -> None:
        if self.source == "training" and self.parent is not None:
            raise InputError("source='training' must hear every step. Pass it to learn(), not to another callback.")
        if self.parent is not None and self._in_background:
            self._stay_in_foreground("its parent would not tell it to wait for the last result")
        super()._on_training_start()
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.on_training_start(self.locals, self.globals)

    def update_child_locals(self, locals_: dict[str, Any]) -> None:
        for child in filter(None, (self.callback, self.callback_on_new_best)):
            child.update_locals(locals_)

    def _on_step(self) -> bool:
        if self._stream is not None:
            try:
                self._stream.record(self.locals)
            except Exception as error:
                self._stream = None
                warnings.warn(f"PolicyEvaluator can no longer follow training: {error}", stacklevel=2)
        if self._errand is not None and not (self.callback or self.callback_on_new_best):
            if self._errand.is_done:
                self._settle()
            elif not self._is_exact:
                return True
        return not self._is_due() or (self._settle() and self._evaluate(final=False))

    def _on_training_end(self) -> None:
        if not self._is_ready:  # a caller's clean-up must not hide the mistake that stopped the set-up
            return
        self._settle()
        if self.num_timesteps != self._evaluated_at or self.last_evaluation is None:
            self._evaluate(final=True)
        if self._best is not None:
            self._best.explain_if_unbeaten()
        for child in filter(None, (self.callback, self.callback_on_new_best)):
            child.on_training_end()

    def _is_due(self) -> bool:
        if self.parent is not None:  # which never tells its child that training has ended
            return self.n_calls % (self.eval_freq or 1) == 0
        if self.eval_freq is None:
            return self._schedule.is_due(self.num_timesteps)
        # On the very last step the final evaluation follows at once, and would log a second point there.
        rollout = self.model.n_steps * self.model.n_envs if isinstance(self.model, OnPolicyAlgorithm) else 1
        is_last = self.num_timesteps >= self._total and (self.num_timesteps - self._start) % rollout == 0
        return self.n_calls % self.eval_freq == 0 and not is_last

    def _agent(self) -> Agent:
        return as_agent(self.model, is_learning=True)

    def _evaluate(self, final: bool) -> bool:
        """Return whether training should go on."""
        self._evaluated_at, outcome = self.num_timesteps, None
        if self.source == "training" and (self._stream is None or self._stream.is_empty):
            return True
        with self._forgiving():
            agent, env = self._agent(), self.eval_env
            if self._in_background and not final and self._send_away(agent):
                return True
            if self.parent is None:
                self._plan.n_steps = self._schedule.steps_for(
                    self.num_timesteps, lambda: self._plan.rehearse(agent, env, _TIMED_STEPS)[0]
                )
            with self._schedule.charged():
                self._plan.warm_up()
            with self._schedule.charged(self._plan.n_steps):
                outcome = self._work(agent, env if self._stream is None else self._heard(self._stream))
            with self._schedule.charged():
                self._keep(outcome, final)
        return outcome is None or self._announce(outcome[0])

    def _send_away(self, agent: Agent) -> bool:
        self._plan.warm_up()  # once here, and not in each fork
        try:
            with contextlib.ExitStack() as stack:
                env: Any
                if self._stream is None:
                    alone, env = stack.enter_context(detached(agent, self.eval_env))
                else:
                    alone, env = without_env(agent), self._heard(self._stream)
                self._errand = Errand(lambda: self._work(alone, env), lambda outcome: self._keep(outcome, False))
        except (CopyError, OSError) as error:
            self._stay_in_foreground(f"the environment cannot be sent to another process, since {error}")
        return self._in_background

    def _stay_in_foreground(self, reason: str) -> None:
        self._in_background = False
        warnings.warn(f"PolicyEvaluator evaluates in this process, not in the background: {reason}.", stacklevel=2)

    def _settle(self) -> bool:
        """Wait for the evaluation that is away, if one is. Return whether training should go on."""
        errand, self._errand, outcome = self._errand, None, None
        with self._forgiving():
            outcome = None if errand is None else errand.wait()
        return outcome is None or self._announce(outcome[0])

    @contextlib.contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            message = f"The evaluation at timestep {self._evaluated_at} failed, and training goes on: {error!r}"
            warnings.warn(message, stacklevel=2)

    def _heard(self, stream: TrainingStream) -> Collected:
        how = {"source": "training", "deterministic": False, "way": "as given", "way_reason": "it only listens"}
        return Collected(*stream.take(), stream.traits, how | {"n_envs": self.model.n_envs, "paired": False})

    def _work(self, agent: Agent, env: Any) -> _Outcome:
        """:param env: where to collect, or what has been collected"""
        began = time.perf_counter()
        result = self._plan.analyse(agent, env if isinstance(env, Collected) else self._plan.collect(agent, env), began)
        try:
            return result, None if self._best is None else self._best.candidate(self.model, agent, result)
        except Exception as error:
            result.warnings.append(f"{_NOT_SAVED} {error!r}")
            return result, None

    def _keep(self, outcome: _Outcome, final: bool) -> None:
        """All that must outlast the run. In the background another thread does this."""
        result, candidate = outcome
        self.last_evaluation = as_evaluation(result)
        if self._history is not None:
            self._history.append(result)
        if self._best is not None and candidate is not None:
            try:
                self._best.write(candidate)
            except (InputError, OSError) as error:
                result.warnings.append(f"{_NOT_SAVED} {error}")
        waited = time.monotonic() - self._drawn_at >= _SECONDS_BETWEEN_FIGURES
        if draw := final or waited or (self.parent is not None and self.n_calls <= (self.eval_freq or 1)):
            self._drawn_at = time.monotonic()
        write_events(self.logger, result, draw)

    def _announce(self, result: Record) -> bool:
        """Tell the logger, the user and the children. Return whether training should go on."""
        with self._forgiving():
            write_row(self.logger, result)
        if self.verbose:
            print(as_evaluation(result))
        for warning in result.warnings:
            if (topic := warning.partition(", since")[0]).startswith(_MUST_BE_HEARD) and topic not in self._said:
                self._said.add(topic)
                warnings.warn(warning, stacklevel=2)
        if "mean_reward" not in result.metrics:  # SB3's stopping rules would take that for no improvement
            return False not in [one.on_step() for one in _leaves(self.callback) if not isinstance(one, _READ_REWARDS)]
        self.last_mean_reward, go_on = result.metrics["mean_reward"], True
        if self.last_mean_reward > self.best_mean_reward:
            self.best_mean_reward = self.last_mean_reward
            go_on = self.callback_on_new_best is None or self.callback_on_new_best.on_step()
        return go_on and self._on_event()


def _leaves(callback: BaseCallback | None) -> list[BaseCallback]:
    if isinstance(callback, callbacks.CallbackList):
        return [leaf for one in callback.callbacks for leaf in _leaves(one)]
    return [] if callback is None else [callback]
