"""
Sets of environments in which any subset can be stepped.

A ``VecEnv`` steps every environment, also those whose episode is no longer wanted. Finishing the last few
episodes would then cost a whole batch of steps each.
"""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import SubprocVecEnv, VecEnv

from sb3_adatd._processes import can_fork, obey_parent
from sb3_adatd.errors import InputError
from sb3_adatd.simulators.layers import Traits, leaner, reseed, restart
from sb3_adatd.simulators.proof import seed_globals
from sb3_adatd.simulators.state import Surroundings
from sb3_adatd.simulators.workers import Workers, on_members

#: What ``gym.Env.step`` returns.
Step = tuple[Any, Any, bool, bool, dict[str, Any]]
MakeEnv = Callable[[], gym.Env]

_SECONDS_TO_CLOSE = 5


class Pool(ABC):
    """
    Environments in numbered slots.

    :ivar n_members: how many different environments there are; slot k holds number k % n_members
    :ivar takes_seeds: each episode may begin with a seeded reset. If not, a slot's generator is seeded only once
    :ivar seeds_once: though it may, only a slot's first episode does
    :ivar lockstep: every step moves all the environments, wanted or not
    """

    size: int
    n_members: int
    observation_space: spaces.Space
    action_space: spaces.Space
    takes_seeds = seeds_once = False
    lockstep = False

    def __init__(self, traits: Traits) -> None:
        self.traits = traits
        self._begun: set[int] = set()

    @abstractmethod
    def run(self, function: Callable[..., Any], slots: Sequence[int], *columns: Sequence[Any]) -> list[Any]:
        """``function(env, ...)`` for each slot, with its entry of each column."""

    @abstractmethod
    def close(self) -> None:
        """Close what the pool made."""

    def seed_processes(self, seed: int) -> None:  # noqa: B027
        """Give each process that the pool has started its own stream of the global generators."""

    def reset(self, slots: Sequence[int], seeds: Sequence[int | None]) -> list[Any]:
        """Begin whole episodes."""
        if not self.takes_seeds:
            if new := {slot: seed for slot, seed in zip(slots, seeds, strict=True) if slot not in self._begun}:
                self.run(reseed, list(new), list(new.values()))
                self._begun.update(new)
            seeds = [None] * len(slots)
        elif self.seeds_once:
            seeds = [None if slot in self._begun else seed for slot, seed in zip(slots, seeds, strict=True)]
            self._begun.update(slots)
        return self.run(restart, slots, seeds, [self.traits.monitored] * len(slots))

    def resume(self, slots: Sequence[int]) -> list[Any]:
        """Go on to the next life of an episode that its ``Monitor`` has not yet ended."""
        return self.run(restart, slots, [None] * len(slots), [False] * len(slots))

    def step(self, slots: Sequence[int], actions: np.ndarray) -> list[Step]:
        return self.run(_step, slots, list(actions))

    def masks(self, slots: Sequence[int]) -> list[np.ndarray]:
        return self.run(_masks, slots)


def _step(env: gym.Env, action: Any) -> Any:
    return env.step(action)


def _seed_globals(env: gym.Env, seed: int) -> None:
    seed_globals(seed)
    Surroundings(env).scatter(seed + 1)


def _masks(env: gym.Env) -> np.ndarray:
    return env.get_wrapper_attr("action_masks")()


def was_cut(info: dict[str, Any]) -> bool:
    """Whether the episode that a ``VecEnv`` has just ended was truncated. If so, ``info`` has its last observation."""
    cut = bool(info.get("TimeLimit.truncated"))
    if cut and "terminal_observation" not in info:
        raise InputError("The VecEnv truncated an episode without giving its terminal_observation.")
    return cut


class LocalPool(Pool):
    """Environments in this process: given ones, or ones that it makes as they are needed."""

    def __init__(
        self, traits: Traits, envs: Sequence[gym.Env] = (), makers: Sequence[MakeEnv] = (), size: int = 0
    ) -> None:
        super().__init__(traits)
        self._envs, self._makers = dict(enumerate(envs)), makers
        self.size, self.n_members = len(envs) or size, len(envs) or len(makers)
        self._opened = contextlib.ExitStack()
        self.observation_space, self.action_space = self._env(0).observation_space, self._env(0).action_space

    def _env(self, slot: int) -> gym.Env:
        if slot not in self._envs:
            made = self._makers[slot % self.n_members]()
            self._opened.callback(made.close)
            self._envs[slot] = leaner(made)
        return self._envs[slot]

    def run(self, function: Callable[..., Any], slots: Sequence[int], *columns: Sequence[Any]) -> list[Any]:
        return [function(self._env(slot), *rest) for slot, *rest in zip(slots, *columns, strict=True)]

    def step(self, slots: Sequence[int], actions: np.ndarray) -> list[Step]:
        envs = self._envs
        return [envs[slot].step(action) for slot, action in zip(slots, actions, strict=True)]

    def close(self) -> None:
        self._envs.clear()
        self._opened.close()


class WorkerPool(Pool):
    """The workers of a ``SubprocVecEnv``, addressed one by one."""

    def __init__(self, traits: Traits, venv: SubprocVecEnv, n_members: int, owned: bool = False) -> None:
        super().__init__(traits)
        self._venv, self._owned, self._workers = venv, owned, Workers(venv)
        self.size, self.n_members = venv.num_envs, n_members
        self.observation_space, self.action_space = venv.observation_space, venv.action_space

    @classmethod
    def start(cls, traits: Traits, makers: Sequence[MakeEnv], size: int) -> "WorkerPool":
        """A fork starts at once, where a new interpreter takes seconds to import torch."""
        starts: Any = [functools.partial(_in_worker, makers[k % len(makers)]) for k in range(size)]
        return cls(traits, SubprocVecEnv(starts, "fork" if can_fork() else None), len(makers), owned=True)

    def run(self, function: Callable[..., Any], slots: Sequence[int], *columns: Sequence[Any]) -> list[Any]:
        return self._workers.run(function, slots, *columns)

    def seed_processes(self, seed: int) -> None:
        if self._owned:
            self.run(_seed_globals, range(self.size), np.random.SeedSequence(seed).generate_state(self.size).tolist())

    def close(self) -> None:
        if not self._owned:
            return self._workers.release()
        # SubprocVecEnv.close fails or waits for ever once a worker has died or is stuck in a step.
        for remote in self._venv.remotes:
            with contextlib.suppress(OSError):
                remote.send(("close", None))
        for process, remote in zip(self._venv.processes, self._venv.remotes, strict=True):
            process.join(_SECONDS_TO_CLOSE)
            process.kill()
            process.join()
            remote.close()


def _in_worker(make: MakeEnv) -> gym.Env:
    obey_parent()
    return make()


class LockstepPool(Pool):
    """Any other ``VecEnv``. All its environments take every step, and it resets them itself."""

    lockstep = True

    def __init__(self, traits: Traits, venv: VecEnv) -> None:
        super().__init__(traits)
        self._venv = venv
        self.size = self.n_members = venv.num_envs
        self.observation_space, self.action_space = venv.observation_space, venv.action_space
        self._obs: Any = None

    def run(self, function: Callable[..., Any], slots: Sequence[int], *columns: Sequence[Any]) -> list[Any]:
        """On all the environments that can be reached, which may be none."""
        return on_members(self._venv, function, *columns)

    def _row(self, slot: int) -> Any:
        return {key: x[slot] for key, x in self._obs.items()} if isinstance(self._obs, dict) else self._obs[slot]

    def reset(self, slots: Sequence[int], seeds: Sequence[int | None]) -> list[Any]:
        if self._obs is None:
            if not self.run(reseed, slots, seeds):
                with contextlib.suppress(NotImplementedError, AttributeError, TypeError):  # SB3 asks for no seed
                    self._venv.seed(seeds[0])
            self._obs = self._venv.reset()
        return self.resume(slots)

    def resume(self, slots: Sequence[int]) -> list[Any]:
        return [self._row(slot) for slot in slots]

    def step(self, slots: Sequence[int], actions: np.ndarray) -> list[Step]:
        self._obs, rewards, dones, infos = self._venv.step(actions)
        steps: list[Step] = []
        for slot in slots:
            info, done = infos[slot], bool(dones[slot])
            cut = done and was_cut(info)
            obs = info.get("terminal_observation", self._row(slot)) if done else self._row(slot)
            steps.append((obs, rewards[slot], done and not cut, cut, info))
        return steps

    def masks(self, slots: Sequence[int]) -> list[np.ndarray]:
        return self._venv.env_method("action_masks", indices=list(slots))

    def close(self) -> None:
        pass
