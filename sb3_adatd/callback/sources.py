"""Where the callback's experience comes from: episodes that it plays, or the steps of training itself."""

import contextlib
import dataclasses
from typing import Any, Protocol

from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_adatd.agents.agent import Agent, as_agent
from sb3_adatd.callback.user_warnings import warn
from sb3_adatd.callback.warm_up import warm_up
from sb3_adatd.episodes import SUCCESS
from sb3_adatd.errors import CopyError
from sb3_adatd.isolation.process import ProcessError
from sb3_adatd.isolation.state_pickler import Reductions
from sb3_adatd.rollouts import copies
from sb3_adatd.rollouts.collecting import dry_run
from sb3_adatd.rollouts.env_source import chosen_env, find_source, holds_training_env, is_environment
from sb3_adatd.rollouts.playing import Collected, check_size
from sb3_adatd.rollouts.strategy import Origin
from sb3_adatd.rollouts.training_stream import TrainingStream
from sb3_adatd.rollouts.traits import Traits
from sb3_adatd.settings import Settings

_STEPS_TO_TIME = 256


class ExperienceSource(Protocol):
    """:ivar traits: the environment's, once they are known"""

    traits: Traits | None

    @property
    def is_empty(self) -> bool: ...

    def begin(self, model: BaseAlgorithm, env: Any, settings: Settings) -> None:
        """Before the first step of each ``learn``. A mistake in the set-up is raised here."""

    def hear(self, variables: dict[str, Any]) -> None:
        """:param variables: the local variables of a step of training"""

    def subject(self, env: Any, is_a_glance: bool = False) -> Any:
        """
        What ``run_evaluation`` takes.

        :param is_a_glance: another evaluation of the same steps follows
        """

    def subject_to_send(self, agent: Agent, env: Any) -> tuple[Any, Reductions]:
        """The same for another process, with how to pickle it. Raise a ``CopyError`` if it cannot go there."""

    def seconds_per_step(self, agent: Agent, env: Any, settings: Settings) -> float: ...


class FreshEpisodes:
    def __init__(self) -> None:
        self.traits: Traits | None = None
        self._rehearsed: list[Any] = []

    @property
    def is_empty(self) -> bool:
        return False

    def begin(self, model: BaseAlgorithm, env: Any, settings: Settings) -> None:
        set_up = [model, model.get_env(), env]
        if list(map(id, set_up)) == list(map(id, self._rehearsed)):
            return
        try:
            rehearsed = dry_run(as_agent(model, is_learning=True), env, settings, meanwhile=lambda: warm_up(settings))
        except ProcessError as error:
            warn(f"A copy of the environment was tried, and {error}. If the evaluations fail too, pass eval_env.")
            return
        self.traits = rehearsed.traits
        self._rehearsed = set_up

    def hear(self, variables: dict[str, Any]) -> None:
        pass

    def subject(self, env: Any, is_a_glance: bool = False) -> Any:
        return env

    def subject_to_send(self, agent: Agent, env: Any) -> tuple[Any, Reductions]:
        chosen = chosen_env(agent, env)
        if not (is_environment(chosen) or holds_training_env(agent, chosen)):
            return chosen, {}
        with contextlib.ExitStack() as stack:
            source = find_source(agent, env, stack)
            if source.origin is Origin.GIVEN and source.traits.is_watched:
                raise CopyError("it draws or logs its episodes, which a copy would not")
            return (chosen, {}) if source.origin is Origin.MADE else copies.for_another_process(source)

    def seconds_per_step(self, agent: Agent, env: Any, settings: Settings) -> float:
        return dry_run(agent, env, settings, _STEPS_TO_TIME).seconds_per_step


class TrainingSteps:
    def __init__(self) -> None:
        self.traits: Traits | None = None
        self._stream: TrainingStream | None = None

    @property
    def is_empty(self) -> bool:
        return self._stream is None or self._stream.is_empty

    def begin(self, model: BaseAlgorithm, env: Any, settings: Settings) -> None:
        self._model = model
        if self._stream is None or not self._stream.follows(model):
            self._stream = TrainingStream(model, settings.n_steps, (SUCCESS, *settings.info_keywords))
            check_size(self._stream.encoder, settings)
        self.traits = self._stream.traits

    def hear(self, variables: dict[str, Any]) -> None:
        if self._stream is None:
            return
        try:
            self._stream.record(variables)
        except Exception as error:
            self._stream = None
            warn(f"PolicyEvaluator can no longer follow training: {error}")

    def subject(self, env: Any, is_a_glance: bool = False) -> Any:
        assert self._stream is not None
        experience, encoder = self._stream.take()
        if not is_a_glance:
            self._stream.renew_features()
        return Collected(
            experience=experience,
            encoder=encoder,
            traits=self._stream.traits,
            action_space=self._model.action_space,
            deterministic=False,
            strategy=None,
            n_envs=self._model.n_envs,
        )

    def subject_to_send(self, agent: Agent, env: Any) -> tuple[Any, Reductions]:
        collected = self.subject(env)
        return dataclasses.replace(collected, encoder=collected.encoder.on_cpu()), {}

    def seconds_per_step(self, agent: Agent, env: Any, settings: Settings) -> float:
        return 0.0
