"""The layers of an environment or a ``VecEnv``, and how to begin a whole episode through them."""

from typing import Any

import gymnasium as gym
from gymnasium import wrappers
from stable_baselines3.common.atari_wrappers import EpisodicLifeEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper

from sb3_adatd.isolation.installed import time_limit

CHECKS = (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)
TIME_LIMIT: Any = time_limit()


def layers_of(env: gym.Env) -> list[Any]:
    """An environment's wrappers, outermost first, and then the environment itself."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    return layers


def vec_layers_of(venv: VecEnv) -> list[Any]:
    """The same for a ``VecEnv``. The last may be a simulator's own batch, which is no ``VecEnv``."""
    layers = [venv]
    while isinstance(layers[-1], VecEnvWrapper) and "venv" in vars(layers[-1]):
        layers.append(layers[-1].venv)
    return layers


def local_members(env: gym.Env | VecEnv) -> list[gym.Env]:
    """The environments in it that live in this process and can be seen."""
    if not isinstance(env, VecEnv):
        return [env]
    base = vec_layers_of(env)[-1]
    return list(base.envs) if isinstance(base, DummyVecEnv) else []


def restart(env: gym.Env, arguments: dict[str, Any], monitored: bool) -> Any:
    """Reset. Where a ``Monitor`` decides, its episode may span several lives, and a new one begins here too."""
    outermost = None
    for layer in layers_of(env):
        if isinstance(layer, Monitor):
            outermost = outermost or layer
            layer.needs_reset |= not layer.allow_early_resets
        elif monitored and outermost is None and isinstance(layer, EpisodicLifeEnv):
            layer.was_real_done = True
    if not (monitored and outermost):
        return env.reset(**arguments)[0]
    under_way = outermost.rewards
    observation = env.reset(**arguments)[0]
    if outermost.rewards is under_way:  # a wrapper went on with the game
        outermost.reset(**arguments)
        observation = env.reset()[0]
    return observation


def leaner(env: Any) -> gym.Env:
    """Drop the wrappers of a copy that change nothing for us. In a cheap environment they cost a third of a step."""
    for layer in layers_of(env)[:-1]:
        while type(layer.env) in CHECKS:
            layer.env = layer.env.env
    is_only_monitor = type(env) is Monitor and not any(isinstance(one, Monitor) for one in layers_of(env.env))
    return env.env if is_only_monitor and env.results_writer is None else env
