"""What an environment's wrappers say of it, and how to begin a whole episode through them."""

import inspect
import types
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium import wrappers
from gymnasium.utils import seeding
from stable_baselines3.common.atari_wrappers import EpisodicLifeEnv
from stable_baselines3.common.monitor import Monitor

CHECKS = (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)
RECORDERS = (wrappers.RecordVideo, wrappers.HumanRendering, wrappers.RenderCollection)
# Importing RL Zoo replaces the TimeLimit of gym.make.
_STOCK = ("gymnasium.", "stable_baselines3.", "sb3_contrib.", "ale_py.", "rl_zoo3.gym_patches", __package__)


class Traits(NamedTuple):
    """
    :param label: the environment's id, or its class
    :param details: its arguments and wrappers, which tell it from others of the same label
    :param time_limit: the most steps that an episode can take, if that is known
    :param monitored: an episode's end and return are not the sums of its steps, but a ``Monitor``'s word
    :param has_masks: it offers ``action_masks``, or may
    :param is_stock: all its code is Gymnasium's, SB3's or ALE's
    :param has_lives: it ends an episode at each lost life
    :param is_watched: it draws its episodes or writes them down, which a copy would not
    :param seeds_slowly: each seeded reset loads a ROM again
    :param attributes: where no id records its arguments, what may be them
    """

    label: str
    details: str = ""
    time_limit: int | None = None
    monitored: bool = False
    has_masks: bool = True
    is_stock: bool = False
    has_lives: bool = False
    is_watched: bool = False
    seeds_slowly: bool = False
    attributes: str = ""

    @property
    def is_known(self) -> bool:
        """Whether a seed is known to fix each episode. A life that counts as an episode begins where the last ended."""
        return self.is_stock and (self.monitored or not self.has_lives)


def layers_of(env: gym.Env) -> list[Any]:
    """An environment's wrappers, outermost first, and then the environment itself."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    return layers


def is_stock(code: Any) -> bool:
    return (getattr(code, "__module__", None) or "").startswith(_STOCK)


def traits_of(env: gym.Env) -> Traits:
    *around, base = layers = layers_of(env)
    limit = min((one._max_episode_steps for one in around if isinstance(one, wrappers.TimeLimit)), default=None)
    kwargs = base.spec.kwargs if base.spec else {}
    details = [f"{key}={_brief(value)}" for key, value in sorted(kwargs.items()) if key != "render_mode"]
    silent = [one for one in around if isinstance(one, Monitor | wrappers.TimeLimit) or type(one) in CHECKS]
    details += [type(one).__name__ for one in reversed(around) if one not in silent and type(one).__name__[0] != "_"]
    details += [f"time limit {limit}"] if limit else []
    return Traits(
        base.spec.id if base.spec else type(base).__name__,
        ", ".join(details),
        limit,
        monitored=_monitor_decides(layers),
        has_masks=any(hasattr(one, "action_masks") for one in layers),
        is_stock=all(
            is_stock(type(one)) and all(map(is_stock, filter(callable, vars(one).values()))) for one in layers
        ),
        has_lives=any(isinstance(one, EpisodicLifeEnv) for one in around),
        is_watched=any(isinstance(one, RECORDERS) or vars(one).get("results_writer") for one in around)
        or getattr(base, "render_mode", None) == "human",
        seeds_slowly=type(base).__module__.startswith("ale_py."),
        attributes="" if base.spec else _likely_arguments(base),
    )


def _likely_arguments(env: gym.Env) -> str:
    """Episodes may have changed some of them, so they are grounds for a warning and not for a refusal."""
    names = sorted(set(inspect.signature(type(env).__init__).parameters) & vars(env).keys() - {"render_mode"})
    values = {name: vars(env)[name] for name in names if "seed" not in name}
    return ", ".join(f"{name}={value!r}" for name, value in values.items() if isinstance(value, int | float | str))


def _brief(value: Any) -> str:
    """An object's default text holds its address, which would tell apart two environments that are the same."""
    if isinstance(value, types.FunctionType):
        return value.__qualname__
    return type(value).__name__ if type(value).__repr__ is object.__repr__ else repr(value)


def _monitor_decides(layers: list[Any]) -> bool:
    """
    The outermost ``Monitor`` decides, as in ``evaluate_policy``.

    Not so one beneath a time limit, which does not hear of the episodes that the limit ends, nor one above
    ``NormalizeReward``, which adds up the wrong units. One with nothing above it only adds up what we do.
    """
    at = next((k for k, one in enumerate(layers) if isinstance(one, Monitor)), None)
    if at is None or (at == 0 and type(layers[0]) is Monitor):
        return False
    cut_above = any(isinstance(one, wrappers.TimeLimit) for one in layers[:at])
    return not (cut_above or any(isinstance(one, wrappers.NormalizeReward) for one in layers[at:]))


def restart(env: gym.Env, seed: int | None, monitored: bool) -> Any:
    """Reset. Where a ``Monitor`` decides, its episode may span several lives, and a new one begins here too."""
    outermost = None
    for layer in layers_of(env):
        if isinstance(layer, Monitor):
            outermost = outermost or layer
            layer.needs_reset |= not layer.allow_early_resets
        elif monitored and outermost is None and isinstance(layer, EpisodicLifeEnv):
            layer.was_real_done = True
    if not (monitored and outermost):
        return env.reset(seed=seed)[0]
    under_way = outermost.rewards
    observation = env.reset(seed=seed)[0]
    if outermost.rewards is under_way:  # a wrapper went on with the game
        outermost.reset(seed=seed)
        observation = env.reset()[0]
    return observation


def reseed(env: gym.Env, seed: int) -> None:
    """Replace Gymnasium's generator and nothing else, where ``reset(seed=...)`` might also rewind a data set."""
    env.unwrapped.np_random = seeding.np_random(seed)[0]


def leaner(env: Any) -> gym.Env:
    """Drop the wrappers that change nothing for us. In a cheap environment they cost a third of a step."""
    for layer in layers_of(env)[:-1]:
        while type(layer.env) in CHECKS:
            layer.env = layer.env.env
    is_only_monitor = type(env) is Monitor and not any(isinstance(one, Monitor) for one in layers_of(env.env))
    return env.env if is_only_monitor and env.results_writer is None else env
