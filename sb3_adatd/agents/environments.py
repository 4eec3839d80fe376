"""From whatever was given as ``env`` to a pool of environments and the policy's view of them."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.preprocessing import is_image_space, is_image_space_channels_first
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecCheckNan,
    VecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
    VecTransposeImage,
    VecVideoRecorder,
    is_vecenv_wrapped,
)

from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.copying import CopyError, Snapshot, snapshots_of
from sb3_adatd.agents.encoding import parts_of
from sb3_adatd.agents.pools import LocalPool, LockstepPool, MakeEnv, Pool, SubprocessPool, layers_of
from sb3_adatd.agents.registry import Recipe
from sb3_adatd.agents.view import PLAIN, Normalize, Stack, Transpose, View
from sb3_adatd.errors import InputError

_N_ENVS, _N_IMAGE_ENVS = 64, 8
_STOCK = ("gymnasium.", "rl_zoo3.gym_patches")  # importing RL Zoo replaces the TimeLimit of gym.make
_UNBOUNDED = 1e30  # old environments wrote "no bound" as the largest float32


def peel(venv: VecEnv) -> tuple[VecEnv, View]:
    """Take off the outer wrappers that we know. Return what is left, and those wrappers as a view."""
    steps: list[Any] = []
    while isinstance(venv, VecEnvWrapper):
        if type(venv) is VecNormalize:
            steps.append(Normalize.of(venv))
        elif type(venv) is VecFrameStack and not any(isinstance(step, Stack) for step in steps):
            stacks = getattr(venv.stacked_obs, "sub_stacked_observations", {PLAIN: venv.stacked_obs})
            steps.append(Stack(venv.stacked_obs.n_stack, {key: s.channels_first for key, s in stacks.items()}))
        elif type(venv) is VecTransposeImage:
            steps += [] if venv.skip else [Transpose(list(getattr(venv, "image_space_keys", [PLAIN])))]
        elif type(venv) not in (VecMonitor, VecCheckNan, VecVideoRecorder):
            break
        venv = venv.venv
    return venv, View(steps[::-1])


@contextlib.contextmanager
def open_environments(agent: Agent, env: Any, n_envs: int | None, subprocesses: bool) -> Iterator[tuple[Pool, View]]:
    """Open environments that fit the agent, and close the ones that were made here."""
    has_images = any(len(part.shape) == 3 for part in parts_of(agent.policy.observation_space).values())
    size = n_envs or (_N_IMAGE_ENVS if has_images or subprocesses else _N_ENVS)
    env = _resolve(agent, env)
    pool, given = _open(agent, env, size, subprocesses)
    with contextlib.closing(pool):
        view = _merge(agent._view, given)
        if agent._needs_statistics and not view.first(Normalize):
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
        return self.waiting.pop() if self.waiting else self.make()


def _pool_from(makers: Sequence[MakeEnv], size: int, subprocesses: bool) -> Pool:
    if not subprocesses:
        return LocalPool(makers=makers, size=size)
    makers[0]().close()  # a mistake shows here as an error, and in a worker only as a broken pipe
    return SubprocessPool(SubprocVecEnv([makers[i % len(makers)] for i in range(size)]), owned=True)


def _members(env: Any) -> set[int]:
    base = env.unwrapped
    return {id(one.unwrapped) for one in base.envs} if isinstance(base, DummyVecEnv) else {id(base)}


def _is_training(agent: Agent, env: Any) -> bool:
    return agent._is_live and agent.env is not None and bool(_members(agent.env) & _members(env))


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


def _merge(own: View, given: View) -> View:
    """The agent's own wrappers win. Those of a given ``VecEnv`` stand in where it lacks some."""
    if all(own.first(type(step)) for step in given.steps):
        return own
    mine = own.first(Normalize)
    return View([mine if mine and isinstance(step, Normalize) else step for step in given.steps])


def fit_view(
    view: View,
    agent: Agent,
    observation_space: spaces.Space,
    action_space: spaces.Space,
    check_bounds: bool = True,
) -> View:
    """Add the transposition that SB3 adds by itself, and require that the policy then fits the environment."""
    raw, wanted = parts_of(observation_space), parts_of(agent.policy.observation_space)
    steps = list(view.steps)
    for position, step in enumerate(steps):
        if isinstance(step, Stack) and not step.channels_first:  # left to the space, as VecFrameStack does
            first = {key: is_image_space(p) and is_image_space_channels_first(p) for key, p in raw.items()}
            steps[position] = Stack(step.n, first)
    view = View(steps)

    shapes = _shown_shapes(view, raw)
    images = [key for key, part in raw.items() if is_image_space(part) and key in wanted]
    turned = [key for key in images if shapes.get(key) != wanted[key].shape]
    if turned and not view.first(Transpose):
        view = View([*steps, Transpose(turned)])
        shapes = _shown_shapes(view, raw)

    same_bounds = check_bounds and view.depth == 1
    fits = shapes == {key: part.shape for key, part in wanted.items()} and all(
        _alike(wanted[key], part, same_bounds and key not in images) for key, part in raw.items()
    )
    if not fits:
        stacked = f" with {view.depth} frames stacked" if view.depth > 1 else ""
        raise InputError(
            f"The observation spaces do not match: the agent takes {agent.policy.observation_space}, but the "
            f"environment gives {observation_space}{stacked}. Use the environment that it was trained on, "
            "with the same arguments, wrappers and frame stack (--frame-stack N)."
        )
    own = agent.policy.action_space
    if own.shape != action_space.shape or not _alike(own, action_space, True):
        raise InputError(
            f"The action spaces do not match: the agent acts in {own}, but the environment takes {action_space}. "
            "Use the environment that it was trained on, with the same arguments and wrappers."
        )
    return view


def _shown_shapes(view: View, raw: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    if any(part.shape is None for part in raw.values()):
        return {}
    frames = {key: np.zeros((1, view.depth, *part.shape)) for key, part in raw.items()}
    try:
        return {key: x.shape[1:] for key, x in view.for_policy(frames, np.zeros(1, dtype=int)).items()}
    except (ValueError, KeyError):  # statistics or a stack that belong to another space
        return {}


def _alike(own: Any, other: Any, check_bounds: bool) -> bool:
    if not (isinstance(own, spaces.Box) and isinstance(other, spaces.Box)):
        return type(own) is type(other) and all(
            np.array_equal(getattr(own, name, 0), getattr(other, name, 0)) for name in ("n", "nvec", "start")
        )
    if not check_bounds:
        return True
    ours, theirs = (np.array([space.low, space.high], dtype=float) for space in (own, other))
    bounded = (np.abs(ours) < _UNBOUNDED) & (np.abs(theirs) < _UNBOUNDED)
    return bool(np.allclose(ours[bounded], theirs[bounded], rtol=1e-4))
