"""
Resolve the ``env`` argument (``EnvSource``), and decide how to run it (``Strategy``).

The reference is ``evaluate_policy`` on the user's own environment. No object is inspected to guess whether a shortcut
is safe: many copies are used only for built-in environments, or with ``independent=True``.
"""

import contextlib
import dataclasses
import enum
import functools
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv

from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.preprocessing import Preprocessing, split_preprocessing
from sb3_adatd.config import EvalConfig
from sb3_adatd.envs.factory import FunctionFactory, IdFactory, names_function
from sb3_adatd.envs.layers import layers_of, local_sub_envs, vec_layers_of
from sb3_adatd.errors import InputError
from sb3_adatd.findings import Finding
from sb3_adatd.isolation.references import globals_of, held_by, held_parts
from sb3_adatd.isolation.serialization import Serialized
from sb3_adatd.rollouts.env_info import EnvInfo, get_env_info

#: The values of ``result.settings["way"]``.
MANY_COPIES = "many copies"
ONE_COPY_EACH = "one copy each"
AS_GIVEN = "as given"


class Origin(enum.Enum):
    """Where an environment comes from."""

    GIVEN = "the user passed the object"
    MADE = "it was created from an id or a function"
    TRAINING = "the model trains in it, so it must not be stepped"
    COPIED = "it is a copy that was sent to this worker process"


class Place(enum.Enum):
    """Where the environments run. With ``WORKER`` the policy runs there too."""

    THIS_PROCESS = enum.auto()
    WORKER = enum.auto()
    ONE_WORKER_EACH = enum.auto()


@dataclass(frozen=True, kw_only=True)
class EnvSource:
    """
    An environment, before it is copied or stepped.

    :param env: the object itself, or the first instance that ``make`` returned
    :param make: creates another instance, if that is possible
    :param serialized: the sub-environments of a ``SubprocVecEnv``, which replace ``env`` in a worker process
    :param preprocessing: the SB3 wrappers around it, if it is a ``VecEnv``
    """

    origin: Origin
    env: Any
    env_info: EnvInfo
    make: Callable[[], gym.Env] | None = None
    serialized: list[Serialized] | None = None
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    findings: list[Finding] = field(default_factory=list)


@dataclass(frozen=True)
class Strategy:
    """
    How an environment is run.

    :param name: ``MANY_COPIES``, ``ONE_COPY_EACH`` or ``AS_GIVEN``
    :param reason: why, as part of a sentence
    :param seeds_each_episode: an episode depends on its seed alone, so it can be paired and replayed
    :param copies_custom_env: it runs a copy of a custom environment, which may have state that the copy lacks
    """

    name: str
    reason: str
    place: Place
    seeds_each_episode: bool
    copies_custom_env: bool


def resolve_env(agent: Agent, env: Any) -> Any:
    """
    Return an environment, or a function that creates one.

    :param env: ``None`` means the agent's environment. An id keeps the arguments and wrappers of a loaded agent
    """
    env = agent.env if env is None else env
    if env is None:
        raise InputError("There is no environment to evaluate in. Pass `env`.")
    if isinstance(env, str):
        if names_function(env):
            return FunctionFactory(env, wrappers=agent.wrappers)
        if isinstance(agent.env, IdFactory):
            return dataclasses.replace(agent.env, env_id=env, findings=())
        return IdFactory(env, wrappers=agent.wrappers)
    if not (is_environment(env) or callable(env)):
        raise InputError(f"env must be an id, a gymnasium.Env, a VecEnv or a function that makes one, not {env!r}.")
    return env


def find_source(agent: Agent, env: Any, stack: contextlib.ExitStack, during_training: bool = False) -> EnvSource:
    """
    Resolve the ``env`` argument, and create the first instance if it is an id or a function.

    :param stack: closes the instance that is created here
    :param during_training: the training environment must be copied, even if the user passed it explicitly
    """
    may_step_training_env = env is not None and not during_training
    env = resolve_env(agent, env)
    origin, make = Origin.GIVEN, None
    if not is_environment(env):
        make = env
        env, is_new = call_env_function(make)
        origin = Origin.MADE if is_new else Origin.GIVEN
    if holds_training_env(agent, env):
        origin = Origin.GIVEN if may_step_training_env else Origin.TRAINING
    if origin is Origin.MADE:
        stack.callback(env.close)
    return EnvSource(
        origin=origin,
        env=env,
        env_info=get_env_info(env),
        make=make if origin is Origin.MADE and not isinstance(env, VecEnv) else None,
        preprocessing=split_preprocessing(env)[1] if isinstance(env, VecEnv) else Preprocessing(),
        findings=list(make.findings) if isinstance(make, IdFactory) else [],
    )


def is_environment(env: Any) -> bool:
    """Return whether this is an environment object, as opposed to an id or a function."""
    return isinstance(env, gym.Env | VecEnv)


def call_env_function(make: Callable[[], Any]) -> tuple[Any, bool]:
    """
    Call a user's function that returns an environment.

    :return: the environment, and whether it is new. An existing environment must not be closed or multiplied
    """
    function = make.function if isinstance(make, FunctionFactory) else make
    existing = {id(value): value for value in held_by(make, function, *_referenced_by(function))}
    env = make()
    if not is_environment(env):
        message = f"The function given as env must return a gymnasium.Env, not a {type(env).__name__}."
        if hasattr(env, "step") and hasattr(env, "reset"):
            message += (
                " Make it a subclass of gymnasium.Env, or wrap an environment of the old gym package with shimmy."
            )
        raise InputError(message)
    existing |= {id(value): value for value in _referenced_by(function)}  # the function may cache its first result
    is_reused = hasattr(function, "cache_info") or any(id(part) in existing for part in [env, *_unwrapped(env)])
    return env, not is_reused


def holds_training_env(agent: Agent, env: Any) -> bool:
    """Return whether ``env`` is, wraps or refers to the environment that a live model trains in."""
    if not agent.is_live or agent.env is None:
        return False
    training = set(map(id, _unwrapped(agent.env)))
    return any(id(part) in training for part in held_by(env))


def choose_strategy(
    origin: Origin,
    env_info: EnvInfo,
    agent: Agent,
    config: EvalConfig,
    why_not_copyable: str | None = None,
    policy_stays: bool = False,
) -> Strategy:
    """
    Decide how and where to run an environment. If that fails, the caller asks again and gives the obstacle.

    :param why_not_copyable: why a second instance of the environment could not be created
    :param policy_stays: the agent could not be sent to a worker process
    """
    place = _choose_place(origin, env_info, config, policy_stays or agent.predict is not None)
    copies_custom_env = origin in (Origin.TRAINING, Origin.COPIED) and not env_info.is_builtin
    reason = _why_not_many_copies(origin, env_info, agent, config) or why_not_copyable
    if reason is None:
        reason = "it is a built-in environment" if env_info.is_builtin else "`independent=True` was passed"
        return Strategy(MANY_COPIES, reason, place, True, copies_custom_env)

    name = ONE_COPY_EACH
    is_independent = (env_info.is_builtin or config.independent) and not env_info.is_opaque
    if origin is Origin.GIVEN:
        name, place = AS_GIVEN, Place.THIS_PROCESS
        is_independent = config.independent or (is_independent and why_not_copyable is not None)
    # A VecEnv that runs as a whole resets its sub-environments itself, so episodes cannot be seeded one by one.
    runs_as_a_whole = env_info.is_vec_env and place is Place.THIS_PROCESS and origin in (Origin.GIVEN, Origin.MADE)
    in_lockstep = (runs_as_a_whole or not env_info.is_separable) and config.resets is None
    return Strategy(name, reason, place, is_independent and not in_lockstep, copies_custom_env)


def _why_not_many_copies(origin: Origin, env_info: EnvInfo, agent: Agent, config: EvalConfig) -> str | None:
    if env_info.is_opaque:
        return "it is a custom VecEnv"
    if not (env_info.is_builtin or config.independent):
        return "it is a custom environment, and `independent=True` was not passed"
    if agent.is_foreign and config.n_envs is None and not config.independent:
        return "the agent's predict method may keep state, and neither `n_envs` nor `independent=True` was passed"
    if config.n_envs == 1:
        return "`n_envs` is 1"
    if env_info.has_options:
        return "it has options for its next reset"
    if origin is Origin.GIVEN and env_info.has_workers:
        return "it has its own worker processes"
    if origin in (Origin.GIVEN, Origin.MADE) and env_info.renders_or_logs:
        return "it renders or logs its episodes"
    if origin is Origin.GIVEN and env_info.has_masks and not config.independent:
        return "it has action masks"
    return None


def _choose_place(origin: Origin, env_info: EnvInfo, config: EvalConfig, policy_stays: bool) -> Place:
    if config.subprocesses and env_info.is_separable:
        return Place.ONE_WORKER_EACH
    if origin is not Origin.TRAINING or (env_info.is_builtin and env_info.is_separable):
        return Place.THIS_PROCESS
    if env_info.is_separable and (env_info.has_workers or policy_stays):
        return Place.ONE_WORKER_EACH
    return Place.WORKER


def _referenced_by(make: Any) -> list[Any]:
    function = make.func if isinstance(make, functools.partial) else getattr(make, "__func__", make)
    return [*held_parts(function), *globals_of(function)] if isinstance(function, types.FunctionType) else []


def _unwrapped(env: gym.Env | VecEnv) -> list[Any]:
    """Return the objects below all wrappers."""
    if sub_envs := local_sub_envs(env):
        return [layers_of(sub_env)[-1] for sub_env in sub_envs]
    return [vec_layers_of(env)[-1]]  # type: ignore[arg-type]
