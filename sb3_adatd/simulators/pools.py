"""
Sets of environments in which any subset can be stepped.

A ``VecEnv`` steps every environment, also those whose episode is no longer wanted. Finishing the last few
episodes would then cost a whole batch of steps each.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecMonitor, is_vecenv_wrapped

from sb3_adatd.errors import InputError
from sb3_adatd.simulators.workers import Workers, in_workers

#: What ``gym.Env.step`` returns.
Step = tuple[Any, Any, bool, bool, dict[str, Any]]
MakeEnv = Callable[[], gym.Env]

_CHECKS = (OrderEnforcing, PassiveEnvChecker)
_SECONDS_TO_CLOSE = 5


class Traits(NamedTuple):
    """
    :param label: the environment's id, or its class
    :param details: its arguments and wrappers, which tell it from others of the same label
    :param time_limit: the most steps that an episode can take, if that is known
    :param monitored: a ``Monitor`` decides what an episode's return is, as in ``evaluate_policy``
    :param has_masks: it offers ``action_masks``
    """

    label: str
    details: str = ""
    time_limit: int | None = None
    monitored: bool = False
    has_masks: bool = False


class Pool(Protocol):
    """
    Environments in numbered slots.

    :ivar lockstep: every step moves all the environments, wanted or not
    """

    size: int
    observation_space: spaces.Space
    action_space: spaces.Space
    traits: Traits
    lockstep: bool

    def can_reset(self, slot: int) -> bool: ...
    def reset(self, slots: Sequence[int], seeds: Sequence[int | None]) -> list[Any]: ...
    def step(self, slots: Sequence[int], actions: np.ndarray) -> list[Step]: ...
    def masks(self, slots: Sequence[int]) -> list[np.ndarray]: ...
    def close(self) -> None: ...


def layers_of(env: gym.Env) -> list[gym.Env]:
    """An environment's wrappers, outermost first, and then the environment itself."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    return layers


def traits_of(env: gym.Env) -> Traits:
    *wrappers, base = layers_of(env)
    limit = min((one._max_episode_steps for one in wrappers if isinstance(one, TimeLimit)), default=None)
    kwargs = base.spec.kwargs if base.spec else {}
    details = [f"{key}={value!r}" for key, value in sorted(kwargs.items()) if key != "render_mode"]
    details += [type(one).__name__ for one in reversed(wrappers) if type(one) not in (*_CHECKS, Monitor, TimeLimit)]
    details += [f"time limit {limit}"] if limit else []
    label = base.spec.id if base.spec else type(base).__name__
    # A Monitor beneath a time limit does not hear of the episodes that it ends.
    monitored = isinstance(next((one for one in wrappers if isinstance(one, Monitor | TimeLimit)), None), Monitor)
    has_masks = any(hasattr(one, "action_masks") for one in (*wrappers, base))
    return Traits(label, ", ".join(details), limit, monitored, has_masks)


def traits_of_vec_env(venv: VecEnv) -> Traits:
    base = venv.unwrapped
    if isinstance(base, DummyVecEnv):
        traits = traits_of(base.envs[0])
    elif isinstance(base, SubprocVecEnv):
        traits = in_workers(base, traits_of)[0]
    else:
        traits = Traits(type(base).__name__, has_masks=base.has_attr("action_masks"))
    return traits._replace(monitored=traits.monitored or is_vecenv_wrapped(venv, VecMonitor))


def was_cut(info: dict[str, Any]) -> bool:
    """Whether the episode that a ``VecEnv`` has just ended was truncated. If so, ``info`` has its last observation."""
    cut = bool(info.get("TimeLimit.truncated"))
    if cut and "terminal_observation" not in info:
        raise InputError("The VecEnv truncated an episode without giving its terminal_observation.")
    return cut


def _lean(env: Any) -> gym.Env:
    """Drop the wrappers that change nothing for us. In a cheap environment they cost a third of a step."""
    while type(env) is Monitor:
        env = env.env
    for layer in layers_of(env)[:-1]:
        while type(layer.env) in _CHECKS:  # type: ignore[attr-defined]
            layer.env = layer.env.env  # type: ignore[attr-defined]
        if isinstance(layer, Monitor):
            layer.allow_early_resets = True
    return env


class LocalPool:
    """Environments in this process: given ones, or ones that it makes as they are needed."""

    lockstep = False

    def __init__(
        self, envs: Sequence[gym.Env] = (), owned: bool = False, makers: Sequence[MakeEnv] = (), size: int = 0
    ) -> None:
        self._envs, self._makers = list(envs), makers
        self.size = len(envs) or size
        self._opened = contextlib.ExitStack()
        for env in envs if owned else ():
            self._opened.callback(env.close)
        first = self._env(0)
        self.observation_space, self.action_space = first.observation_space, first.action_space
        self.traits = traits_of(first)

    def _env(self, slot: int) -> gym.Env:
        while slot >= len(self._envs):
            made = self._makers[len(self._envs) % len(self._makers)]()
            env = _lean(made)
            if any(env.unwrapped is other.unwrapped for other in self._envs):
                raise InputError(
                    "The function given as env returned the same environment twice. "
                    "Let it make a new one at each call, or pass the environment itself."
                )
            self._opened.callback(made.close)
            self._envs.append(env)
        return self._envs[slot]

    def can_reset(self, slot: int) -> bool:
        return True

    def reset(self, slots: Sequence[int], seeds: Sequence[int | None]) -> list[Any]:
        return [self._env(slot).reset(seed=seed)[0] for slot, seed in zip(slots, seeds, strict=True)]

    def step(self, slots: Sequence[int], actions: np.ndarray) -> list[Step]:
        envs = self._envs
        return [envs[slot].step(action) for slot, action in zip(slots, actions, strict=True)]

    def masks(self, slots: Sequence[int]) -> list[np.ndarray]:
        return [self._envs[slot].get_wrapper_attr("action_masks")() for slot in slots]

    def close(self) -> None:
        self._opened.close()


def _reset(env: gym.Env, seed: int | None) -> Any:
    return env.reset(seed=seed)[0]


def _step(env: gym.Env, action: Any) -> Any:
    return env.step(action)


class SubprocessPool:
    """The workers of a ``SubprocVecEnv``, addressed one by one."""

    lockstep = False

    def __init__(self, venv: SubprocVecEnv, owned: bool) -> None:
        self._venv, self._owned = venv, owned
        self.size = venv.num_envs
        self.observation_space, self.action_space = venv.observation_space, venv.action_space
        self.traits = traits_of_vec_env(venv)
        self._workers = Workers(venv)

    def can_reset(self, slot: int) -> bool:
        return True

    def reset(self, slots: Sequence[int], seeds: Sequence[int | None]) -> list[Any]:
        return self._workers.run(_reset, slots, seeds)

    def step(self, slots: Sequence[int], actions: np.ndarray) -> list[Step]:
        return self._workers.run(_step, slots, list(actions))

    def masks(self, slots: Sequence[int]) -> list[np.ndarray]:
        return self._venv.env_method("action_masks", indices=list(slots))

    def close(self) -> None:
        # SubprocVecEnv.close fails or waits for ever once a worker has died or is stuck in a step.
        if not self._owned:
            return self._workers.release()
        for remote in self._venv.remotes:
            with contextlib.suppress(OSError):
                remote.send(("close", None))
        for process, remote in zip(self._venv.processes, self._venv.remotes, strict=True):
            process.join(_SECONDS_TO_CLOSE)
            process.kill()
            process.join()
            remote.close()


class LockstepPool:
    """Any other ``VecEnv``. Environments whose episode is not wanted idle along until their next start."""

    lockstep = True

    def __init__(self, venv: VecEnv, owned: bool) -> None:
        self._venv, self._owned = venv, owned
        self.size = venv.num_envs
        self.observation_space, self.action_space = venv.observation_space, venv.action_space
        self.traits = traits_of_vec_env(venv)
        self._obs: Any = None
        self._at_start = np.ones(self.size, dtype=bool)
        self._actions: np.ndarray | None = None

    def _row(self, slot: int) -> Any:
        return {key: x[slot] for key, x in self._obs.items()} if isinstance(self._obs, dict) else self._obs[slot]

    def can_reset(self, slot: int) -> bool:
        return bool(self._at_start[slot])

    def reset(self, slots: Sequence[int], seeds: Sequence[int | None]) -> list[Any]:
        if self._obs is None:
            self._venv.seed(seeds[0])
            self._obs = self._venv.reset()
        return [self._row(slot) for slot in slots]

    def step(self, slots: Sequence[int], actions: np.ndarray) -> list[Step]:
        if self._actions is None:
            self._actions = np.repeat(actions[:1], self.size, axis=0)
        self._actions[list(slots)] = actions
        self._obs, rewards, self._at_start, infos = self._venv.step(self._actions.copy())
        steps: list[Step] = []
        for slot in slots:
            info, done = infos[slot], bool(self._at_start[slot])
            cut = done and was_cut(info)
            obs = info.get("terminal_observation", self._row(slot)) if done else self._row(slot)
            steps.append((obs, rewards[slot], done and not cut, cut, info))
        return steps

    def masks(self, slots: Sequence[int]) -> list[np.ndarray]:
        return self._venv.env_method("action_masks", indices=list(slots))

    def close(self) -> None:
        if self._owned:
            self._venv.close()
