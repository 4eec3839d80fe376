"""
Show whether a seed fixes an environment's episodes, which is what makes its copies independent.

A few steps are played from a seed, and all that was seen and all that the environment then holds is marked with
checksums. If the marks come out the same whatever went before, no state passes from one episode to the next.
"""

import copy
import random
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch

from sb3_adatd.simulators.layers import reseed, restart
from sb3_adatd.simulators.state import GENERATOR, Survey

Marks = dict[str, int]

_SEED, _FEW_STEPS = 1, 5
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 12
_SEEN = ("its observations", "its rewards", "its endings")


class Trial(NamedTuple):
    """:param actions: taken in turn. They are some of the policy's own, since others might harm a simulator"""

    monitored: bool
    actions: Sequence[Any]


class Finding(NamedTuple):
    """
    :param fault: why copies would not be independent, if so
    :param takes_seeds: a seeded reset is like an unseeded one, which is what ``evaluate_policy`` makes
    :param uses_globals: it draws from the global generators, so a seed alone does not fix an episode
    :param repeats: copies with the same marks would repeat each other's episodes
    :param marks: its fingerprint
    :param by_generator: a plain reset after ``reseed`` gives the same one
    :param size: about how many bytes it holds
    """

    fault: str | None
    takes_seeds: bool = False
    uses_globals: bool = False
    repeats: bool = False
    marks: Marks | None = None
    by_generator: bool = False
    size: float = 0.0


def examine(env: gym.Env, trial: Trial, n_steps: int) -> Finding:
    """:param n_steps: the length of the two longer trials, which find what the survey cannot look into"""
    first = fingerprint(env, trial)
    long = [_play(env, trial, _SEED, n_steps) for _ in range(2)]
    marks = fingerprint(env, trial)
    changed = differences(first, marks) | differences(long[0][0], long[1][0])
    uses_globals = long[0][1]

    # Most environments use a seed for Gymnasium's generator alone, and then setting that does the same.
    _play(env, trial, _SEED + 1, _FEW_STEPS)
    by_generator = fingerprint(env, trial, True) == marks
    odd = set() if by_generator else _treated_differently(env, trial, marks)

    fault = carried_over(changed)
    if odd:
        fault = f"a seeded reset treats {_name_one(odd)} differently than a plain one does"
    repeats = any(name in _SEEN or name.endswith(GENERATOR) for name in changed | odd)
    return Finding(fault, not odd, uses_globals, repeats, marks, by_generator, Survey.of(env).size)


def _treated_differently(env: gym.Env, trial: Trial, marks: Marks) -> set[str]:
    """What varies from seed to seed must be what varies from one plain reset to the next."""
    by_seed, by_reset = set[str](), set[str]()
    for number in range(1, _MOST_ROUNDS + 1):
        seeded = _play(env, trial, _SEED + number, _FEW_STEPS)[0]
        by_seed |= differences(marks, seeded)
        by_reset |= differences(seeded, _play(env, trial, None, _FEW_STEPS, -number)[0])
        # A seed may well set a generator that these few steps do not draw from, or be noted down.
        odd = by_reset - by_seed | {n for n in by_seed - by_reset if not (n.endswith(GENERATOR) or "seed" in n)}
        if not odd and number >= _FEWEST_ROUNDS:
            break
    return odd


def fingerprint(env: gym.Env, trial: Trial, by_generator: bool = False) -> Marks:
    """:param by_generator: make a plain reset, which does not hide what a seeded one would rewind"""
    if by_generator:
        reseed(env, _SEED)
    return _play(env, trial, None if by_generator else _SEED, _FEW_STEPS, _SEED)[0]


def differences(one: Marks, other: Marks) -> set[str]:
    return {name for name in one.keys() | other.keys() if one.get(name) != other.get(name)}


def carried_over(changed: set[str]) -> str | None:
    return f"a seed does not determine {_name_one(changed)}" if changed else None


def _name_one(names: set[str]) -> str:
    return min(names, key=lambda name: (name in _SEEN, not name.endswith(GENERATOR), len(name), name))


def begin(env: gym.Env, trial: Trial, other: bool) -> None:
    """With ``go_on``, a trial in two halves. Between them another copy can act, to show whether the two share state."""
    seed_globals(_SEED + other)
    restart(env, _SEED + other, trial.monitored)


def go_on(env: gym.Env, trial: Trial) -> Marks:
    seed_globals(_SEED)
    return _steps(env, trial, [], _FEW_STEPS)


def _play(env: gym.Env, trial: Trial, seed: int | None, n_steps: int, salt: int = 0) -> tuple[Marks, bool]:
    """The marks, and whether the global generators were drawn from."""
    seed_globals(salt if seed is None else seed)
    before = _globals()
    seen = _steps(env, trial, [copy.deepcopy(restart(env, seed, trial.monitored))], n_steps)
    return Survey.of(env).marks | seen, _globals() != before


def _steps(env: gym.Env, trial: Trial, observations: list[Any], n_steps: int) -> Marks:
    """The same actions each time, until the episode ends."""
    has_masks = isinstance(env.action_space, gym.spaces.Discrete) and env.has_wrapper_attr("action_masks")
    rewards, endings = [], []
    for number in range(n_steps):
        action = copy.copy(trial.actions[number % len(trial.actions)])
        if has_masks and not (allowed := np.asarray(env.get_wrapper_attr("action_masks")()))[action]:
            action = allowed.argmax()
        observation, reward, *ends = copy.deepcopy(env.step(action)[:4])
        observations.append(observation)
        rewards.append(reward)
        endings.append(ends)
        if any(ends):
            break
    return Survey(**dict(zip(_SEEN, (observations, rewards, endings), strict=True))).marks


def seed_globals(seed: int) -> None:
    random.seed(seed % 2**32)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed % 2**32)


def _globals() -> tuple[Any, ...]:
    numpy: Any = np.random.get_state()
    return random.getstate(), numpy[1].tobytes(), numpy[2:], torch.get_rng_state().numpy().tobytes()
