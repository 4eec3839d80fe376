"""Copy an environment that is in use, with its wrappers and settings, for this process or for worker processes."""

import contextlib
import dataclasses
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv

from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.frozen import frozen_copy
from sb3_adatd.agents.preprocessing import split_preprocessing
from sb3_adatd.envs.layers import CHECK_WRAPPERS, call_on_sub_envs, layers_of, local_sub_envs, reset_episode
from sb3_adatd.envs.normalizers import Statistics, statistics_of
from sb3_adatd.envs.seeding import preserving_shared_generators, reseed_copies, reseed_generators
from sb3_adatd.episodes import as_plain
from sb3_adatd.errors import CopyError, InputError
from sb3_adatd.findings import Finding, caution
from sb3_adatd.isolation.guard import tracking_new_files
from sb3_adatd.isolation.pickling import Reductions
from sb3_adatd.isolation.preserve_state import seed_global_generators
from sb3_adatd.isolation.rebuilding import close_copy, plan_copies
from sb3_adatd.isolation.references import held_by
from sb3_adatd.isolation.serialization import Serialized, pack
from sb3_adatd.isolation.worker import STARTUP_TIMEOUT, Worker, WorkerError, acquire_worker, release_worker
from sb3_adatd.rollouts.env_info import get_env_info
from sb3_adatd.rollouts.pools import EnvPool, Step
from sb3_adatd.rollouts.source import EnvSource, Origin, call_env_function, is_environment

_SECONDS_TO_CLOSE = 30.0
_MAX_ATTRIBUTES_LISTED = 8


def training_statistics(agent: Agent) -> list[list[Statistics]]:
    """Return the statistics of Gymnasium's normalization wrappers in each training sub-environment."""
    if agent.is_live and agent.env is not None:
        return call_on_sub_envs(agent.env, statistics_of)
    return agent.normalizers


def portable_agent(agent: Agent) -> Agent:
    """Return the agent in a form for a worker process: with its policy on the CPU, and no training environment."""
    try:
        policy = frozen_copy(agent.policy, on_cpu=True)
    except InputError as error:
        raise CopyError(str(error)) from error
    env = None if agent.is_live else agent.env
    return dataclasses.replace(agent, policy=policy, env=env, is_live=False, normalizers=training_statistics(agent))


def portable_source(source: EnvSource, import_modules: bool) -> tuple[EnvSource, Reductions]:
    """
    Return the source in a form for a worker process, and the rules for pickling it.

    SB3's ``VecEnv`` wrappers are not copied, because ``source.preprocessing`` describes them.

    :param import_modules: the worker imports the user's modules, instead of receiving copies of them
    """
    if source.env_info.has_workers:
        if not source.env_info.is_separable:
            raise CopyError("its worker processes cannot be copied together with its VecEnv wrappers")
        serialized, findings = serialize_sub_envs(source, import_modules)
        portable = dataclasses.replace(source, origin=Origin.TRAINING, env=None, make=None, serialized=serialized)
        return dataclasses.replace(portable, findings=[*source.findings, *findings]), {}
    env = split_preprocessing(source.env)[0] if isinstance(source.env, VecEnv) else source.env
    plan = plan_copies([sub_env.unwrapped for sub_env in local_sub_envs(env)], may_construct=True)
    findings = [*source.findings, *rebuilt_caution(source, plan.assumed)]
    return dataclasses.replace(source, origin=Origin.COPIED, env=env, make=None, findings=findings), plan.reductions


def serialize_sub_envs(source: EnvSource, import_modules: bool) -> tuple[list[Serialized], list[Finding]]:
    """Serialize each sub-environment separately, in the process where it lives."""
    if source.serialized is not None:
        return source.serialized, []
    copies = call_on_sub_envs(source.env, _serialize, [import_modules] * getattr(source.env, "num_envs", 1))
    assumed = [name for serialized, names in copies[:1] for name in (*names, *serialized.imported)]
    return [serialized for serialized, _ in copies], rebuilt_caution(source, assumed)


def rebuilt_caution(source: EnvSource, assumed: Sequence[str]) -> list[Finding]:
    """Return a caution if a copy has attributes that were created again instead of copied."""
    if not assumed:
        return []
    names = ", ".join(assumed[:_MAX_ATTRIBUTES_LISTED]) + " and others" * (len(assumed) > _MAX_ATTRIBUTES_LISTED)
    message = (
        f"{source.env_info.identity.env} cannot be pickled, so its constructor was run again and its settings were "
        f"copied. These attributes are assumed to be the same as in training: {names}."
    )
    fix = "If they are not, pass your own environment for the evaluation."
    return [caution("rebuilt-environment", message, fix, attributes=list(assumed))]


def prepare_copy(
    env: gym.Env | VecEnv, seed: int, stack: contextlib.ExitStack, with_code: bool, is_builtin: bool = False
) -> None:
    """
    Reseed the random generators of a copy and hide its window.

    :param stack: closes the copy
    :param with_code: its classes and modules are copies too, so their generators are reseeded as well
    :param is_builtin: its only generator is ``np_random``, so there is no need to search for others
    """
    hide_window_and_close_later(env, stack)
    sub_envs = local_sub_envs(env)
    if is_builtin:
        reseed_generators([sub_env.unwrapped.np_random for sub_env in sub_envs], [seed, 0])
        return
    # A simulator's own VecEnv may hold environments in attributes that SB3 does not know.
    hidden = [] if sub_envs else [part for part in held_by(env) if isinstance(part, gym.Env) and part.unwrapped is part]
    reseed_copies([*sub_envs, *hidden, *([env] if isinstance(env, VecEnv) else [])], seed, with_code)


def hide_window_and_close_later(env: gym.Env | VecEnv, stack: contextlib.ExitStack) -> None:
    """Prevent a copy from opening a window, and make ``stack`` close the copy."""
    stack.callback(_close, env)
    for sub_env in local_sub_envs(env):
        if getattr(sub_env.unwrapped, "render_mode", None) == "human":
            sub_env.unwrapped.render_mode = None


def are_identical(copies: Sequence[gym.Env], monitored: bool) -> bool:
    """Return whether built-in environments have the same settings, by comparing them after the same reset."""
    states = set()
    for copy in copies:
        reset_episode(copy, {"seed": 0}, monitored)
        layers = [layer for layer in layers_of(copy) if type(layer) not in (Monitor, *CHECK_WRAPPERS)]
        states.add(
            tuple((type(layer), name, _fingerprint(value)) for layer in layers for name, value in vars(layer).items())
        )
        if len(states) > 1:
            return False
    return True


class ReturnsVecEnvError(InputError):
    """A function returned a ``VecEnv`` where each worker process needs a single environment."""


class WorkerPool(EnvPool):
    """
    Environments that each run in their own worker process, while the policy stays in this process.

    :param serialized: for each distinct environment, a copy of it or a function that creates it
    :param timeout: a worker that is silent for this many seconds is assumed to hang
    """

    def __init__(self, serialized: Sequence[Serialized], seed: int, timeout: float) -> None:
        self.n_sub_envs = len(serialized)
        self.size = 0
        self._serialized = serialized
        self._seed = seed
        self._timeout = timeout
        self._workers: list[Worker] = []

    def grow(self, size: int) -> None:
        """Open more environments, in parallel, until the pool has this size."""
        indices = range(self.size, size)
        for index in indices:
            self._workers.append(acquire_worker())
            seed = int(np.random.SeedSequence([self._seed, index]).generate_state(1)[0]) if index else self._seed
            self._workers[index].send(_open_hosted, self._serialized[index % self.n_sub_envs], seed)
        self.size = len(self._workers)
        replies = self._receive(indices, max(self._timeout, STARTUP_TIMEOUT))
        if None in replies:
            raise ReturnsVecEnvError("With `subprocesses=True`, the function must make one environment, not a VecEnv.")
        if 0 in indices:
            self.env_info, self.observation_space, self.action_space = replies[0]

    def run(self, function: Callable[..., Any], indices: Sequence[int], *columns: Sequence[Any]) -> list[Any]:
        for index, *arguments in zip(indices, *columns, strict=True):
            self._workers[index].send(_call_hosted, function, *arguments)
        return self._receive(indices, self._timeout)

    def step(self, indices: Sequence[int], actions: np.ndarray) -> list[Step]:
        return self.run(_step, indices, list(actions))

    def close(self) -> None:
        """Close the environments, and release the workers for reuse."""
        usable = [worker for worker in self._workers if worker.is_usable]
        for worker in usable:
            worker.send(_close_hosted)
        for worker in usable:
            with contextlib.suppress(Exception):
                worker.receive(_SECONDS_TO_CLOSE)
        for worker in self._workers:
            release_worker(worker)
        self._workers = []

    def _receive(self, indices: Sequence[int], timeout: float) -> list[Any]:
        """Wait for every worker before raising an error, so that all workers can be reused."""
        replies, first_error = [], None
        for index in indices:
            try:
                replies.append(self._workers[index].receive(timeout))
            except WorkerError:
                raise
            except Exception as error:
                first_error = first_error or error
        if first_error:
            raise first_error
        return replies


class _Hosted:
    """The state of a ``WorkerPool`` worker: its environment, and the stack that closes it."""

    env: gym.Env
    stack = contextlib.ExitStack()


def _open_hosted(serialized: Serialized, seed: int) -> Any:
    stack = _Hosted.stack
    stack.enter_context(tracking_new_files())
    seed_global_generators(seed)
    env = stack.enter_context(serialized.opened())[0]
    is_new = False
    if not is_environment(env):
        env, is_new = call_env_function(env)
    if is_new:
        stack.callback(env.close)
        stack.enter_context(preserving_shared_generators(env, None, seed))
    else:
        prepare_copy(env, seed, stack, with_code=True)
    if isinstance(env, VecEnv):
        return None
    _Hosted.env = env
    return get_env_info(env), env.observation_space, env.action_space


def _call_hosted(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(_Hosted.env, *arguments)


def _close_hosted() -> None:
    _Hosted.stack.close()


def _step(env: gym.Env, action: Any) -> Step:
    observation, reward, terminated, truncated, info = env.step(action)
    return observation, reward, terminated, truncated, as_plain(info)


def _serialize(env: gym.Env, import_modules: bool) -> tuple[Serialized, list[str]]:
    plan = plan_copies([env.unwrapped], may_construct=True)
    return pack(env, plan.reductions, import_modules)[0], plan.assumed


def _fingerprint(value: Any) -> bytes:
    if isinstance(value, gym.Env | gym.Space):
        return b""
    try:
        return pickle.dumps(value)
    except Exception:  # a physics engine. Box2D's gravity is the only setting that is not also an attribute
        return repr(getattr(value, "gravity", None)).encode()


def _close(env: gym.Env | VecEnv) -> None:
    close_copy(env)
    for sub_env in local_sub_envs(env):
        for layer in layers_of(sub_env):  # otherwise its __del__ would close it again, outside the file guard
            vars(layer)["close"] = _do_nothing


def _do_nothing() -> None:
    pass
