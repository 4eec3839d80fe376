"""
``EnvPool``: a set of environments in which any subset can be stepped.

A ``VecEnv`` steps all of its environments, including those whose episode is no longer needed, and hides the raw
observations. So copies of an environment are stepped directly, and only a user's own ``VecEnv`` runs in lockstep.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_adatd.agents.preprocessing import PLAIN, known_wrappers, split_preprocessing
from sb3_adatd.envs.layers import call_on_sub_envs, reset_episode
from sb3_adatd.episodes import Reset
from sb3_adatd.errors import InputError
from sb3_adatd.rollouts.env_info import EnvInfo

#: The return value of ``gym.Env.step``.
Step = tuple[Any, Any, bool, bool, dict[str, Any]]

_ARRAY_RENDER_MODES = ("rgb_array", "rgb_array_list")


class EnvPool(ABC):
    """
    Environments, addressed by index.

    :ivar size: the number of environments
    :ivar n_sub_envs: the number of distinct environments. Index k holds a copy of number ``k % n_sub_envs``
    :ivar lockstep: every step advances all environments, needed or not
    :ivar resets_itself: the step that ends an episode also starts the next episode
    :ivar is_users: the environments are the user's own objects, whose attributes must not be changed
    """

    env_info: EnvInfo
    size: int
    n_sub_envs: int
    observation_space: spaces.Space
    action_space: spaces.Space
    lockstep = False
    resets_itself = False
    is_users = False

    @abstractmethod
    def run(self, function: Callable[..., Any], indices: Sequence[int], *columns: Sequence[Any]) -> list[Any]:
        """
        Call ``function(env, ...)`` on some of the environments, wherever they live.

        :param columns: for each further argument of the function, its value for each index
        """

    @abstractmethod
    def step(self, indices: Sequence[int], actions: np.ndarray) -> list[Step]:
        """Step some of the environments, with one action for each."""

    def reset(self, indices: Sequence[int], arguments: Sequence[Reset]) -> list[Any]:
        """Start new episodes, and return their first observations."""
        return self.run(reset_episode, indices, arguments, [self.env_info.monitored] * len(indices))

    def resume(self, indices: Sequence[int]) -> list[Any]:
        """Start the next life of episodes that their ``Monitor`` has not ended yet."""
        return self.run(reset_episode, indices, [{}] * len(indices), [False] * len(indices))

    def start_afresh(self) -> None:  # noqa: B027
        """Make the next episodes start with a reset, instead of continuing the previous collection."""

    def masks(self, indices: Sequence[int]) -> list[np.ndarray]:
        """Return the action masks."""
        return self.run(_action_masks, indices)

    def render(self, index: int) -> Any:
        """Return an image of one environment, or ``None`` if it does not render to arrays."""
        return self.run(_render, [index], [not self.is_users])[0]


class LocalPool(EnvPool):
    """
    Environments in this process.

    :param envs: one instance of each distinct environment
    :param size: if larger than ``len(envs)``, the other environments are created when they are first needed
    :param make: creates the environment for an index
    """

    def __init__(
        self, env_info: EnvInfo, envs: Sequence[gym.Env], size: int = 0, make: Callable[[int], gym.Env] | None = None
    ) -> None:
        self.env_info = env_info
        self.size = size or len(envs)
        self.n_sub_envs = len(envs)
        self.observation_space = envs[0].observation_space
        self.action_space = envs[0].action_space
        self._envs = dict(enumerate(envs))
        self._make = make

    def run(self, function: Callable[..., Any], indices: Sequence[int], *columns: Sequence[Any]) -> list[Any]:
        for index in indices:
            if index not in self._envs and self._make is not None:
                self._envs[index] = self._make(index)
        return [function(self._envs[index], *rest) for index, *rest in zip(indices, *columns, strict=True)]

    def step(self, indices: Sequence[int], actions: np.ndarray) -> list[Step]:
        envs = self._envs
        return [envs[index].step(actions[k]) for k, index in enumerate(indices)]


class LockstepPool(EnvPool):
    """A ``VecEnv``, used through the same calls as in ``evaluate_policy``. Use it inside ``without_normalization``."""

    lockstep = True
    resets_itself = True

    def __init__(self, env_info: EnvInfo, venv: VecEnv) -> None:
        inner, self._preprocessing = split_preprocessing(venv)
        self._venv = venv
        self._observations: list[Any] = []
        self.env_info = env_info
        self.size = self.n_sub_envs = venv.num_envs
        self.observation_space = inner.observation_space
        self.action_space = inner.action_space

    def run(self, function: Callable[..., Any], indices: Sequence[int], *columns: Sequence[Any]) -> list[Any]:
        """Call the function on all sub-environments that are accessible, which may be none."""
        return call_on_sub_envs(self._venv, function, *columns)

    def reset(self, indices: Sequence[int], arguments: Sequence[Reset]) -> list[Any]:
        if not self._observations:
            self._reset_all(arguments[0])
        return self.resume(indices)

    def resume(self, indices: Sequence[int]) -> list[Any]:
        return [self._observations[index] for index in indices]

    def start_afresh(self) -> None:
        self._observations = []

    def step(self, indices: Sequence[int], actions: np.ndarray) -> list[Step]:
        observations, rewards, dones, infos = self._venv.step(actions)
        self._observations = self._raw_observations(observations)
        steps: list[Step] = []
        for index in indices:
            info, observation, done = infos[index], self._observations[index], bool(dones[index])
            truncated = done and was_truncated(info)
            if done and "terminal_observation" in info:
                observation = self._raw_observations(_add_batch_axis(info["terminal_observation"]))[0]
            steps.append((observation, rewards[index], done and not truncated, truncated, info))
        return steps

    def masks(self, indices: Sequence[int]) -> list[np.ndarray]:
        masks = self._venv.env_method("action_masks")
        return [masks[index] for index in indices]

    def render(self, index: int) -> Any:
        mode = vars(self._venv).get("render_mode")
        if mode == "rgb_array_list":  # VecEnv.get_images does not support this mode
            images = call_on_sub_envs(self._venv, _render, [False] * self._venv.num_envs)
            return images[index] if images else None
        return self._venv.get_images()[index] if mode == "rgb_array" else None

    def _reset_all(self, arguments: Reset) -> None:
        if arguments.get("seed") is not None:
            with contextlib.suppress(Exception):  # SB3 does not require seeding, so a simulator's VecEnv may lack it
                self._venv.seed(arguments["seed"])
        if "options" in arguments:
            self._venv.set_options(arguments["options"])
        self._observations = self._raw_observations(self._venv.reset())

    def _raw_observations(self, observations: Any) -> list[Any]:
        """Return the newest raw frame of each sub-environment."""
        if not isinstance(observations, dict):
            return list(self._preprocessing.newest_frame(PLAIN, np.asarray(observations)))
        parts = {key: self._preprocessing.newest_frame(key, x) for key, x in observations.items()}
        return [dict(zip(parts, row, strict=True)) for row in zip(*parts.values(), strict=True)]


class FirstEnvPool(LockstepPool):
    """
    Only the first sub-environment of a ``VecEnv``. The others are stepped too, but ignored.

    It is used with ``resets``, because a ``VecEnv`` can only reset all of its sub-environments together.
    """

    lockstep = False

    def __init__(self, env_info: EnvInfo, venv: VecEnv) -> None:
        super().__init__(env_info, venv)
        self.size = self.n_sub_envs = 1

    def reset(self, indices: Sequence[int], arguments: Sequence[Reset]) -> list[Any]:
        self._reset_all(arguments[0])
        return self.resume(indices)

    def step(self, indices: Sequence[int], actions: np.ndarray) -> list[Step]:
        if self._venv.num_envs > 1 and self.env_info.has_masks:
            raise InputError("To use `resets` with action masks, pass one environment instead of a VecEnv of several.")
        return super().step(indices, np.repeat(actions, self._venv.num_envs, axis=0))


@contextlib.contextmanager
def without_normalization(venv: VecEnv) -> Iterator[None]:
    """Temporarily switch ``VecNormalize`` off. The agent's preprocessing applies the training statistics instead."""
    with contextlib.ExitStack() as stack:
        for layer in known_wrappers(venv):
            for name in ("training", "norm_obs", "norm_reward") if isinstance(layer, VecNormalize) else ():
                stack.callback(setattr, layer, name, getattr(layer, name))
                setattr(layer, name, False)
        yield


def was_truncated(info: dict[str, Any]) -> bool:
    """Return whether the episode that a ``VecEnv`` has just ended was truncated."""
    truncated = bool(info.get("TimeLimit.truncated"))
    if truncated and "terminal_observation" not in info:
        raise InputError("The VecEnv truncated an episode without giving its terminal_observation.")
    return truncated


def _action_masks(env: gym.Env) -> np.ndarray:
    return env.get_wrapper_attr("action_masks")()


def _render(env: gym.Env, may_set_mode: bool) -> Any:
    base = env.unwrapped
    supports_arrays = "rgb_array" in base.metadata.get("render_modes", ())
    if may_set_mode and supports_arrays and base.render_mode not in _ARRAY_RENDER_MODES:
        base.render_mode = "rgb_array"
    if env.render_mode not in _ARRAY_RENDER_MODES:
        return None
    rendered = env.render()
    if env.render_mode == "rgb_array":
        return rendered
    return rendered[-1] if rendered else None  # a list of all frames since the previous call


def _add_batch_axis(observation: Any) -> Any:
    if isinstance(observation, dict):
        return {key: np.asarray(x)[None] for key, x in observation.items()}
    return np.asarray(observation)[None]
