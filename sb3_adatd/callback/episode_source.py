"""Where the callback's episodes come from: ``eval_env``, a copy of the training environment, or training itself."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_adatd.agents.agent import Agent, as_agent
from sb3_adatd.agents.encoding import Encoder
from sb3_adatd.agents.preprocessing import split_preprocessing
from sb3_adatd.callback.job import Environments
from sb3_adatd.callback.outputs import warn
from sb3_adatd.callback.replay_check import CopyVerifier, Lookahead, exposes_steps
from sb3_adatd.callback.schedule import FULL_STEPS, Stopwatch
from sb3_adatd.callback.training_episodes import TrainingEpisodes
from sb3_adatd.config import EvalConfig
from sb3_adatd.env_identity import EnvIdentity
from sb3_adatd.episodes import SUCCESS
from sb3_adatd.errors import CopyError, InputError
from sb3_adatd.findings import Finding, caution
from sb3_adatd.isolation.worker import WorkerError, start_workers
from sb3_adatd.rollouts.budget import EpisodeBudget
from sb3_adatd.rollouts.collect import collect_episodes
from sb3_adatd.rollouts.env_info import EnvInfo, get_env_info
from sb3_adatd.rollouts.opening import check_memory, open_envs
from sb3_adatd.rollouts.source import Origin, Place, choose_strategy, holds_training_env, is_environment

_PASS_EVAL_ENV = "Pass a second environment, or a function that makes one, as eval_env."
#: A copy is given up after this many evaluations in a row have failed.
_MAX_FAILURES = 3
#: The arguments that apply only to rollouts, with the value that each takes when training's episodes are used.
_ROLLOUT_ARGUMENTS: dict[str, Any] = {
    "deterministic": None,
    "resets": None,
    "n_eval_episodes": None,
    "episode_metrics": {},
    "video": False,
    "n_envs": None,
    "subprocesses": False,
    "independent": False,
    "baselines": None,
}


def check_source(source: str, eval_env: Any, config: EvalConfig) -> None:
    """Raise an ``InputError`` if ``source`` is unknown, or if other arguments contradict it."""
    if source not in ("rollouts", "training"):
        raise InputError(f"source must be 'rollouts' or 'training', not {source!r}.")
    unused = ["eval_env"] * (eval_env is not None) + _given_rollout_arguments(config)
    if source == "training" and unused:
        raise InputError(f"source='training' runs no episodes of its own. Remove {' and '.join(unused)}.")


class EpisodeSource:
    """
    Choose the environments of each evaluation, and verify the copy of the training environment if one is used.

    If no faithful copy can be made, evaluations fall back on training's own episodes. A custom ``eval_env`` may be real
    hardware, so by default the baselines run on the copy instead.

    :param uses_training: the user asked for ``source="training"``
    :ivar env_info: that of the evaluation environment, once it is known
    :ivar fallback: the caution that says why training's episodes are used, if the copy was given up
    :ivar worker_lock: makes replay checks and background evaluations run one at a time
    """

    def __init__(self, uses_training: bool, stopwatch: Stopwatch) -> None:
        self.env_info: EnvInfo | None = None
        self.fallback: Finding | None = None
        self._was_training_requested = uses_training
        self._stopwatch = stopwatch
        self._setup: list[Any] = []
        self._verifier: CopyVerifier | None = None
        self._training_episodes: TrainingEpisodes | None = None
        self._evaluates_copy = False
        self._runs_baselines_on_copy = False
        self._why_no_baselines: str | None = None
        self._n_successes = 0
        self._n_failures_in_a_row = 0

    @property
    def env_identity(self) -> EnvIdentity | None:
        """The identity of the evaluation environment, once it is known."""
        return None if self.env_info is None else self.env_info.identity

    @property
    def uses_training(self) -> bool:
        """Whether evaluations use training's own episodes."""
        return self._was_training_requested or self.fallback is not None

    @property
    def is_busy(self) -> bool:
        """Whether a replay check is in progress, for which an evaluation would have to wait."""
        return self._verifier is not None and self._verifier.is_busy

    def start_learn(self, model: BaseAlgorithm, eval_env: Any, config: EvalConfig) -> None:
        """Check the set-up before the first step of ``learn``, and raise an ``InputError`` if it cannot work."""
        self._model, self._config = model, config
        self._last_step: dict[str, Any] | None = None
        self._last_timestep = model.num_timesteps
        if not self._setup:  # not created earlier, so that an unused evaluator can be copied
            self.worker_lock = threading.Lock()
        if self._training_episodes is not None and not self._training_episodes.continues(model):
            self._training_episodes = None
        self._set_up(eval_env)

    def _set_up(self, eval_env: Any) -> None:
        """Check the model and the environments, unless they are those that were checked last."""
        model = self._model
        setup = [model, model.get_env(), eval_env]
        if not self._was_training_requested and list(map(id, setup)) != list(map(id, self._setup)):
            self.end_learn()
            self.fallback = self._verifier = self._training_episodes = self._why_no_baselines = None
            self._runs_baselines_on_copy = False
            with self._catching_copy_errors():
                self._check_setup(as_agent(model), eval_env)
        self._setup = setup
        self._update_recording()

    def start_workers(self) -> None:
        """If each copy runs in its own process, start the processes now, so that no evaluation waits for them."""
        if self.uses_training or not self._evaluates_copy or self.env_info is None:
            return
        strategy = choose_strategy(Origin.TRAINING, self.env_info, as_agent(self._model), self._config)
        if strategy.place is Place.ONE_WORKER_EACH:
            start_workers(import_callback, n_processes=self._model.n_envs)

    def on_step(self, locals_: dict[str, Any], look_ahead: Callable[[], Lookahead]) -> None:
        """
        Pass a step of training on to the recorder of training's episodes and to the replay check.

        :param locals_: the local variables of ``collect_rollouts``, which SB3 may pass twice after one step
        """
        if self._model.num_timesteps == self._last_timestep:
            return
        self._last_timestep, self._last_step = self._model.num_timesteps, locals_
        try:
            if self._training_episodes is not None:
                self._training_episodes.add_step(locals_)
            if self._verifier is not None:
                self._verifier.on_step(locals_, look_ahead)
                self._update_recording()
        except CopyError as error:
            self._reject_copy(str(error))
        except Exception as error:
            doubt = self._verifier and self._verifier.doubt
            self.end_learn()
            self._verifier = self._training_episodes = None
            warn(f"PolicyEvaluator can no longer follow training's steps: {error}")
            if doubt:  # no retry can clear it now
                self._reject_copy(doubt)

    def end_learn(self) -> None:
        """Drop any replay check that is in progress."""
        if self._verifier is not None:
            self._verifier.cancel()

    def prepare(self, eval_env: Any, seed: int) -> Environments | None:
        """Complete the replay check, and return what the next evaluation runs in, or ``None`` if it has no steps."""
        if eval_env is not self._setup[-1]:  # the script has replaced it during training
            self._set_up(eval_env)
        if self._verifier is not None:
            with self._catching_copy_errors():
                self._verifier.finish_check()
        timeout = self._stopwatch.worker_timeout
        if self.uses_training:
            if self._training_episodes is None or self._training_episodes.is_empty:
                return None
            buffer = self._training_episodes.to_buffer(seed)
            return Environments(training_episodes=buffer, timeout=timeout, findings=list(filter(None, [self.fallback])))

        verifier, findings = self._verifier, []
        if verifier is not None and verifier.doubt and self._evaluates_copy:
            message = f"These results may be wrong, because {verifier.doubt}. There was no time to try another copy."
            findings.append(caution("copy-in-doubt", message, _PASS_EVAL_ENV))
        is_copy_usable = self._runs_baselines_on_copy and not (verifier and verifier.doubt)
        return Environments(
            env=eval_env,
            env_is_copy=self._evaluates_copy,
            baseline_env=self._model.get_env() if is_copy_usable else None,
            why_no_baselines=self._why_no_baselines,
            copy_status="unproved" if verifier is None else verifier.status,
            import_modules=verifier is not None and verifier.imports_code,
            timeout=timeout,
            findings=findings,
        )

    def adapt(self, config: EvalConfig) -> EvalConfig:
        """The config without the arguments that the current source cannot apply."""
        return dataclasses.replace(config, **_ROLLOUT_ARGUMENTS) if self.uses_training else config

    def after_evaluation_started(self) -> None:
        """If training's states are the features of a CNN, use the CNN's current weights from now on."""
        if self.uses_training and self._training_episodes is not None:
            self._training_episodes.refresh_features()

    def record_success(self) -> None:
        """Record that an evaluation has succeeded."""
        self._n_successes += 1
        self._n_failures_in_a_row = 0

    def record_failure(self, error: Exception) -> bool:
        """Record that an evaluation has failed, and return whether the copy is given up because of that."""
        self._n_failures_in_a_row += 1
        if self.uses_training or not self._evaluates_copy or self._last_step is None:
            return False
        if not isinstance(error, CopyError) and self._n_failures_in_a_row < _MAX_FAILURES:
            return False
        self._reject_copy(str(error) if isinstance(error, CopyError) else f"its copies keep failing with {error!r}")
        return True

    def _check_setup(self, agent: Agent, eval_env: Any) -> None:
        config = self._config
        self._evaluates_copy = eval_env is None or (is_environment(eval_env) and holds_training_env(agent, eval_env))
        if self._evaluates_copy:
            self.env_info = get_env_info(agent.env if eval_env is None else eval_env)
            self._start_verifier(agent)
            # The replay check shows whether a copy works, but it does not try the policy or the user's resets.
            if self._verifier is not None and self.env_info.is_separable and config.resets is None:
                return
        trial_config = dataclasses.replace(config, n_envs=min(config.n_envs or 2, 2))
        import_modules = self._verifier is not None and self._verifier.imports_code
        try:
            with open_envs(agent, eval_env, trial_config, during_training=True, import_modules=import_modules) as envs:
                if not envs.is_users:
                    collect_episodes(envs, EpisodeBudget(1, max_steps=2), details=False)
        except WorkerError as error:
            warn(f"A test of the environment's copy failed: {error}. If the evaluations fail too, pass eval_env.")
            return
        self.env_info = envs.env_info
        if self._evaluates_copy:
            return
        wants_baselines = config.baselines is None and config.diagnose and config.n_eval_episodes is None
        if envs.strategy.copies_custom_env:  # eval_env is a function that returns the training environment
            self._evaluates_copy = True
            self._start_verifier(agent)
        elif wants_baselines and (envs.shows_episodes or not envs.env_info.is_builtin):
            self._plan_baselines_on_copy(agent, envs.env_info.identity)

    def _plan_baselines_on_copy(self, agent: Agent, eval_identity: EnvIdentity) -> None:
        try:
            training_identity = get_env_info(agent.env).identity
        except InputError:  # the training environment has wrappers that cannot be copied
            return
        if training_identity.is_same(eval_identity) and not training_identity.differing_attributes(eval_identity):
            self._runs_baselines_on_copy = True
            self._start_verifier(agent)

    def _start_verifier(self, agent: Agent) -> None:
        """Start the replay check, if the training environment is a custom one and its steps can be recorded."""
        env_info = get_env_info(agent.env)
        if env_info.is_builtin or not exposes_steps(self._model):
            return
        start_workers(import_callback)
        encoder = Encoder.of(agent.policy, split_preprocessing(agent.env)[0].observation_space, agent.preprocessing)
        self._check_memory(encoder if self._config.critic is not None else encoder.without_critic())
        self._verifier = CopyVerifier(self._model, env_info, self._stopwatch, self.worker_lock)
        self._verifier.start_check()

    def _check_memory(self, encoder: Encoder) -> None:
        if self._config.n_eval_episodes is None:
            check_memory(encoder, self._config.n_steps or FULL_STEPS)

    @contextlib.contextmanager
    def _catching_copy_errors(self) -> Iterator[None]:
        try:
            yield
        except CopyError as error:
            self._reject_copy(str(error))

    def _reject_copy(self, cause: str) -> None:
        """Stop using copies of the training environment."""
        self.end_learn()
        self._verifier = None
        if self._runs_baselines_on_copy:
            self._runs_baselines_on_copy = False
            self._why_no_baselines = (
                f"the training environment cannot be copied faithfully, because {cause}; to send random actions to "
                "eval_env, pass `baselines=True`"
            )
            return
        opening = f"The training environment cannot be copied faithfully, because {cause}."
        try:
            self._start_recording()
        except InputError as error:
            if self._last_step is None:  # training has not started, so nothing is lost by raising
                raise InputError(f"{opening} {_PASS_EVAL_ENV}") from error
        message = (
            f"{opening} PolicyEvaluator now reports training's own latest episodes, which include exploration and come "
            "from a changing policy."
        )
        if unused := _given_rollout_arguments(self._config):
            message += f" It cannot apply {' and '.join(unused)} to those episodes."
        if self._n_successes:
            message += " Its earlier evaluations used a copy and are not comparable, so the best score is reset."
        self.fallback = caution("copy-not-used", message, _PASS_EVAL_ENV, cause=cause)
        warn(str(self.fallback))

    def _update_recording(self) -> None:
        """Record training's episodes if they are evaluated, or while a fallback may need them."""
        may_fall_back = self._evaluates_copy and self._verifier is not None and self._verifier.status == "unproved"
        if self.uses_training or may_fall_back:
            self._start_recording()
        else:
            self._training_episodes = None

    def _start_recording(self) -> None:
        if self._training_episodes is not None:
            return
        config = self._config
        info_keys, has_critic = (SUCCESS, *config.info_keywords), config.critic is not None
        episodes = TrainingEpisodes(self._model, config.n_steps or FULL_STEPS, info_keys, has_critic, self._last_step)
        self._check_memory(episodes.encoder)
        self._training_episodes, self.env_info = episodes, episodes.env_info


def _given_rollout_arguments(config: EvalConfig) -> list[str]:
    names = [name for name in _ROLLOUT_ARGUMENTS if getattr(config, name)]
    return [name for name in names if name != "n_eval_episodes" or "resets" not in names]


def import_callback() -> None:
    """Do nothing. To unpickle this function, a worker imports this module, and with it all that the worker needs."""
