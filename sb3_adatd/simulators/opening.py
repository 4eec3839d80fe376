"""From whatever was given as ``env`` to a pool of environments and the policy's view of them."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecNormalize, is_vecenv_wrapped

from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.view import Normalize, View, parts_of, peel
from sb3_adatd.errors import InputError
from sb3_adatd.simulators.copying import CopyError, Snapshot, snapshots_of
from sb3_adatd.simulators.matching import fit_view, merge_views
from sb3_adatd.simulators.pools import LocalPool, LockstepPool, MakeEnv, Pool, SubprocessPool, layers_of
from sb3_adatd.simulators.registry import Recipe

_N_ENVS, _N_IMAGE_ENVS = 64, 8
_STOCK = ("gymnasium.", "rl_zoo3.gym_patches")  # importing RL Zoo replaces the TimeLimit of gym.make


@contextlib.contextmanager
def open_environments(agent: Agent, env: Any, n_envs: int | None, subprocesses: bool) -> Iterator[tuple[Pool, View]]:
    """Open environments that fit the agent, and close the ones that were made here."""
    has_images = any(len(part.shape) == 3 for part in parts_of(agent.policy.observation_space).values())
    size = n_envs or (_N_IMAGE_ENVS if has_images or subprocesses else _N_ENVS)
    env = _resolve(agent, env)
    pool, given = _open(agent, env, size, subprocesses)
    with contextlib.closing(pool):
        view = merge_views(agent.view, given)
        if agent.needs_statistics and not view.first(Normalize):
            raise InputError(
                "This model was trained under VecNormalize, but its statistics are not here. Pass "
                "env=VecNormalize.load(path, venv), or use load_agent(path, vecnormalize=...)."
            )
        at_home = isinstance(env, Recipe) and env.is_home  # bounds have changed between Gymnasium's versions
        yield pool, fit_view(view, agent, pool.observation_space, pool.action_space, check_bounds=not at_home)


def _resolve(agent: Agent, env: Any) -> Any:
    env = agent.env if env is None else env
    if env is None:
        raise InputError("No environment to evaluate in. Pass one: --env ID, or env= in Python.")
    if isinstance(env, str):
        return dataclasses.replace(agent.env, env_id=env) if isinstance(agent.env, Recipe) else Recipe(env)
    return env


def _open(agent: Agent, env: Any, size: int, subprocesses: bool) -> tuple[Pool, View]:
    view, owned = View(), False
    if not isinstance(env, gym.Env | VecEnv | Recipe):
        if not callable(env):
            raise InputError(f"env must be an id, a gymnasium.Env, a VecEnv or a function that makes one, not {env!r}.")
        make, env, owned = env, env(), True
        if not isinstance(env, VecEnv):
            return _pool_from([_FirstThen(env, make)], size, subprocesses), view
    if isinstance(env, Recipe):
        return _pool_from([env], size, subprocesses), view

    if isinstance(env, VecEnv):
        env, view = peel(env)
    if not owned and _is_training(agent, env):
        return _pool_from(_copies_of_training(agent), size, subprocesses), view
    if not owned and (copies := _copies_if_stock(env)):
        return _pool_from(copies, size, subprocesses), view
    if isinstance(env, gym.Env):
        return LocalPool([env]), view
    require_raw(env)
    if type(env) is DummyVecEnv:
        return LocalPool(env.envs, owned=owned), view
    return (SubprocessPool(env, owned) if type(env) is SubprocVecEnv else LockstepPool(env, owned)), view


def require_raw(env: VecEnv) -> None:
    """Require that what ``peel`` left gives raw observations and rewards."""
    if is_vecenv_wrapped(env, VecNormalize):
        raise InputError(
            f"VecNormalize lies under (or is changed by) {type(env).__name__}, which hides the raw observations "
            "and rewards. Put your own wrappers beneath an unchanged VecNormalize."
        )


class _FirstThen:
    """A user's function, which has already been called once to see what it makes."""

    def __init__(self, first: gym.Env, make: MakeEnv) -> None:
        self.waiting, self.make = [first], make

    def __call__(self) -> gym.Env:
        if not isinstance(env := self.waiting.pop() if self.waiting else self.make(), gym.Env):
            raise InputError(f"The function given as env must return a gymnasium.Env, not a {type(env).__name__}.")
        return env


def _pool_from(makers: Sequence[MakeEnv], size: int, subprocesses: bool) -> Pool:
    if not subprocesses:
        return LocalPool(makers=makers, size=size)
    makers[0]().close()  # a mistake shows here as an error, and in a worker only as a broken pipe
    return SubprocessPool(SubprocVecEnv([makers[i % len(makers)] for i in range(size)]), owned=True)


def _members(env: Any) -> set[int]:
    base = env.unwrapped
    return {id(one.unwrapped) for one in base.envs} if isinstance(base, DummyVecEnv) else {id(base)}


def _is_training(agent: Agent, env: Any) -> bool:
    return agent.is_live and agent.env is not None and bool(_members(agent.env) & _members(env))


def _copies_of_training(agent: Agent) -> list[Snapshot]:
    try:
        return snapshots_of(peel(agent.env)[0])
    except CopyError as error:
        raise InputError(
            f"The training environment cannot be copied: {error}. Pass a separate one, or a function that "
            "makes one, as eval_env (env for evaluate). If it cannot run twice, use "
            "PolicyEvaluator(source='training')."
        ) from error


def _copies_if_stock(env: Any) -> list[Snapshot]:
    """Gymnasium's own environments are safe to multiply for speed. A user's own are run as they were given."""
    envs = env.envs if type(env) is DummyVecEnv else [env] if isinstance(env, gym.Env) else []
    layers = [layer for one in envs for layer in layers_of(one)]
    stock = all(type(layer) is Monitor or type(layer).__module__.startswith(_STOCK) for layer in layers)
    if stock and not any(getattr(layer, "render_mode", None) == "human" for layer in layers):
        with contextlib.suppress(CopyError):
            return [Snapshot(one) for one in envs]
    return []
