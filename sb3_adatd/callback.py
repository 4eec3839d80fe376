"""``PolicyEvaluator``: evaluation while an agent trains."""

import math
import os
import time
import warnings
from typing import Any, Literal

from stable_baselines3.common.callbacks import (
    BaseCallback,
    CallbackList,
    EventCallback,
    StopTrainingOnNoModelImprovement,
    StopTrainingOnRewardThreshold,
)
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from sb3_adatd.agents.agent import as_agent
from sb3_adatd.errors import InputError, check_count
from sb3_adatd.evaluation import Collected, Plan
from sb3_adatd.reports.sb3_logger import write_to_logger
from sb3_adatd.results.evaluation import Evaluation, as_evaluation
from sb3_adatd.results.history import History
from sb3_adatd.rollouts.stream import TrainingStream
from sb3_adatd.scoring.record import Record

_READ_REWARDS = (StopTrainingOnNoModelImprovement, StopTrainingOnRewardThreshold)
_N_EVALUATIONS, _MIN_TIMESTEPS_APART = 10, 10_000
# Drawing takes up to a second, so this holds it to a third of a percent of the run.
_SECONDS_BETWEEN_FIGURES = 300.0


class PolicyEvaluator(EventCallback):
    """
    Evaluate the policy during training, and log ``adatd/*`` beside the agent's own curves.

    It is a bystander: it never steps or resets the training environment, and with the same seed training
    ends with the same weights as it would without it.

    :param eval_env: an id, a ``gym.Env``, a ``VecEnv``, or a function that makes one. ``None`` takes copies
        of the training environment
    :param critic: as in ``evaluate``
    :param eval_freq: evaluate every so many calls of the callback. ``None`` spreads about ten evaluations over
        the run, at least 10,000 timesteps apart. The final policy is evaluated either way
    :param n_steps: the budget of environment steps for each evaluation
    :param gamma: the discount; ``None`` takes the model's
    :param deterministic: ``None`` takes the policy that the agent's own critic describes
    :param seed: ``None`` takes the model's. Every evaluation uses it, so all begin in the same states
    :param source: ``"rollouts"``, or ``"training"`` to take no step and learn from the latest ``n_steps``
        transitions of training. Those come from the behaviour policy, exploration included
    :param log_path: a folder to keep the history of evaluations in, for ``read_history``
    :param callback_after_eval: called after each evaluation, as by ``EvalCallback``
    :param verbose: 1 prints a report of each evaluation
    :param n_envs: as in ``evaluate``
    :param subprocesses: as in ``evaluate``
    :ivar last_evaluation: the latest ``Evaluation``, or ``None`` before the first
    """

    def __init__(
        self,
        eval_env: Any = None,
        *,
        critic: Any = "auto",
        eval_freq: int | None = None,
        n_steps: int = 10_000,
        gamma: float | None = None,
        deterministic: bool | None = None,
        seed: int | None = None,
        source: Literal["rollouts", "training"] = "rollouts",
        log_path: str | os.PathLike[str] | None = None,
        callback_after_eval: BaseCallback | None = None,
        verbose: int = 0,
        n_envs: int | None = None,
        subprocesses: bool = False,
    ) -> None:
        super().__init__(callback_after_eval, verbose)
        if source not in ("rollouts", "training"):
            raise InputError(f"source must be 'rollouts' or 'training', not {source!r}.")
        if source == "training" and (eval_env is not None or deterministic):
            raise InputError("source='training' takes training as it comes. Leave eval_env and deterministic out.")
        if eval_freq is not None:
            check_count("eval_freq", eval_freq)
        self.eval_env, self.eval_freq, self.source, self.log_path = eval_env, eval_freq, source, log_path
        self.last_evaluation: Evaluation | None = None
        # SB3's StopTrainingOn… callbacks read these from their parent.
        self.best_mean_reward = self.last_mean_reward = -math.inf
        self._plan = Plan(critic, n_steps, gamma, deterministic, seed, n_envs, subprocesses, refit=False)
        self._stream: TrainingStream | None = None
        self._is_ready = False

    def _init_callback(self) -> None:
        self._is_ready = False
        if self._plan.seed is None and self.model.seed is not None:
            self._plan.used_seed = abs(int(self.model.seed))
        self._history = None if self.log_path is None else History(self.log_path)
        if self.source == "rollouts":
            self._plan.rehearse(as_agent(self.model, is_learning=True), self.eval_env)
        elif not (self._stream is not None and self._stream.follows(self.model)):
            self._stream = TrainingStream(self.model, self._plan.n_steps)
            self._plan.check_size(self._stream.encoder)

        self._start = self._evaluated_at = self.model.num_timesteps
        self._gap = max(_MIN_TIMESTEPS_APART, (self.model._total_timesteps - self._start) // _N_EVALUATIONS)
        self._drawn_at = time.monotonic()
        self._is_ready = True

    def _on_training_start(self) -> None:
        if self.source == "training" and self.parent is not None:
            raise InputError("source='training' must hear every step. Pass it to learn(), not to another callback.")
        super()._on_training_start()

    def _on_step(self) -> bool:
        if self._stream is not None:
            try:
                self._stream.record(self.locals)
            except Exception as error:
                self._stream = None
                warnings.warn(f"PolicyEvaluator can no longer follow training: {error}", stacklevel=2)
        return not self._is_due() or self._evaluate(final=False)

    def _on_training_end(self) -> None:
        if not self._is_ready:  # a caller's clean-up must not hide the mistake that stopped the set-up
            return
        if self.num_timesteps != self._evaluated_at or self.last_evaluation is None:
            self._evaluate(final=True)
        if self.callback is not None:
            self.callback.on_training_end()

    def _is_due(self) -> bool:
        if self.parent is not None:  # which never tells its child that training has ended
            return self.n_calls % (self.eval_freq or 1) == 0
        left = self.model._total_timesteps - self.num_timesteps
        if self.eval_freq is None:
            return self.num_timesteps - self._evaluated_at >= self._gap and left >= _MIN_TIMESTEPS_APART
        # On the very last step the final evaluation follows at once, and would log a second point there.
        rollout = self.model.n_steps * self.model.n_envs if isinstance(self.model, OnPolicyAlgorithm) else 1
        is_last = left <= 0 and (self.num_timesteps - self._start) % rollout == 0
        return self.n_calls % self.eval_freq == 0 and not is_last

    def _evaluate(self, final: bool) -> bool:
        """Return whether training should go on."""
        self._evaluated_at = self.num_timesteps
        try:
            if (result := self._result()) is None:
                return True
            self.last_evaluation = as_evaluation(result)
            self._publish(result, final)
        except Exception as error:
            message = f"The evaluation at timestep {self.num_timesteps} failed, and training goes on: {error!r}"
            warnings.warn(message, stacklevel=2)
            return True
        if "mean_reward" not in result.metrics:  # SB3's stopping rules would take that for no improvement
            return False not in [one.on_step() for one in _leaves(self.callback) if not isinstance(one, _READ_REWARDS)]
        self.last_mean_reward = result.metrics["mean_reward"]
        self.best_mean_reward = max(self.best_mean_reward, self.last_mean_reward)
        return self._on_event()

    def _result(self) -> Record | None:
        agent = as_agent(self.model, is_learning=True)
        if self.source == "rollouts":
            return self._plan.run(agent, self.eval_env)
        if self._stream is None or self._stream.is_empty:
            return None
        began = time.perf_counter()
        how = {"source": "training", "deterministic": False, "way": "as given", "way_reason": "it only listens"}
        how |= {"n_envs": self.model.n_envs, "paired": False}
        return self._plan.analyse(agent, Collected(*self._stream.take(), self._stream.traits, how), began)

    def _publish(self, result: Record, final: bool) -> None:
        if self._history is not None:
            self._history.append(result)
        if self.verbose:
            print(self.last_evaluation)
        waited = time.monotonic() - self._drawn_at >= _SECONDS_BETWEEN_FIGURES
        if draw := final or waited or (self.parent is not None and self.n_calls <= (self.eval_freq or 1)):
            self._drawn_at = time.monotonic()
        write_to_logger(self.logger, result, draw)


def _leaves(callback: BaseCallback | None) -> list[BaseCallback]:
    if isinstance(callback, CallbackList):
        return [leaf for one in callback.callbacks for leaf in _leaves(one)]
    return [] if callback is None else [callback]
