"""Gymnasium's ``NormalizeObservation`` and ``NormalizeReward``, which keep their statistics inside an environment."""

import copy
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from stable_baselines3.common.monitor import Monitor

from sb3_adatd.envs.layers import CHECKS, TIME_LIMIT, layers_of
from sb3_adatd.isolation.substitutes import RECORDERS

#: In an ``info``: the sum of the rewards since the last reset, before they were normalised.
RAW_TOTAL = "adatd/raw_total"
_KINDS: dict[str, Any] = {"obs_rms": wrappers.NormalizeObservation, "return_rms": wrappers.NormalizeReward}
_NEUTRAL = (*CHECKS, *RECORDERS, Monitor, TIME_LIMIT, wrappers.RecordEpisodeStatistics, gym.ActionWrapper)
_LEAVE_ALONE = {
    "obs_rms": (*_NEUTRAL, gym.RewardWrapper, wrappers.NormalizeReward),
    "return_rms": (*_NEUTRAL, gym.ObservationWrapper),
}
_BEFORE = "_sb3_adatd_before"


class Statistics(NamedTuple):
    """
    :param name: the attribute that holds ``moments``
    :param is_last: no wrapper above this one may change the same numbers
    """

    name: str
    moments: Any
    epsilon: float
    is_last: bool

    @property
    def std(self) -> Any:
        return np.sqrt(self.moments.var + self.epsilon)


def statistics_of(env: gym.Env) -> list[Statistics]:
    """Outermost first."""
    layers = layers_of(env)
    return [
        Statistics(
            name,
            copy.deepcopy(getattr(layer, name)),
            layer.epsilon,
            all(isinstance(above, (_RawRewardReporter, *_LEAVE_ALONE[name])) for above in layers[:depth]),
        )
        for depth, layer in enumerate(layers)
        for name, kind in _KINDS.items()
        if isinstance(layer, kind)
    ]


def freeze(env: gym.Env, trained: list[Statistics]) -> None:
    """Give the normalisers training's statistics where it has them, hold them still, and report raw rewards."""
    for name, kind in _KINDS.items():
        theirs = [one.moments for one in trained if one.name == name]
        layers: list[Any] = [layer for layer in layers_of(env) if isinstance(layer, kind)]
        for layer in layers:
            setattr(layer, _BEFORE, (name, getattr(layer, name), layer.update_running_mean, layer.env))
            layer.update_running_mean = False
            if theirs and np.shape(theirs[0].mean) == np.shape(getattr(layer, name).mean):
                setattr(layer, name, copy.deepcopy(theirs.pop(0)))
        if layers and name == "return_rms":
            layers[-1].env = _RawRewardReporter(layers[-1].env)


def unfreeze(env: gym.Env) -> None:
    """Undo ``freeze``."""
    for layer in layers_of(env):
        if _BEFORE in vars(layer):
            name, moments, layer.update_running_mean, layer.env = vars(layer).pop(_BEFORE)
            setattr(layer, name, moments)


def reward_scale_of(env: gym.Env) -> float:
    """What ``NormalizeReward`` has just divided a reward by."""
    layers = [layer for layer in layers_of(env) if isinstance(layer, wrappers.NormalizeReward)]
    return float(np.prod([np.sqrt(layer.return_rms.var + layer.epsilon) for layer in layers]))


class _RawRewardReporter(gym.Wrapper):
    """
    Puts the sum of the raw rewards since the last reset into ``info``.

    It is a running total, since a wrapper above may take several steps and pass on only the last ``info``.
    """

    total = 0.0

    def reset(self, **kwargs: Any) -> Any:
        self.total = 0.0
        return self.env.reset(**kwargs)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.total += float(np.asarray(reward).item())
        return observation, reward, terminated, truncated, info | {RAW_TOTAL: self.total}
