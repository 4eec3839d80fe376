"""The random generators in and around an environment."""

import contextlib
import pickle
import random
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from sb3_adatd.isolation.preserve_state import another_thread_trains
from sb3_adatd.isolation.references import held_by, named_by_code_of

_KINDS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)


def reseed_copies(copies: Sequence[Any], seed: int, with_code: bool) -> None:
    """
    Give the generators of each copy new states, so that none repeats training's draws, or another copy's.

    Each stays the object and the kind that it was. No seeded reset is made, which might also rewind a data set.

    :param with_code: also those in its classes and modules, which is right only if those are copies too
    """
    done: set[int] = set()
    for number, copy in enumerate(copies):
        own = [copy.unwrapped.np_random] if isinstance(copy, gym.Env) else []
        in_code = named_by_code_of(copy)
        if not with_code:
            done.update(map(id, in_code))
        generators = [one for one in _generators_among([*own, *held_by(copy), *in_code]) if id(one) not in done]
        done.update(map(id, generators))
        reseed_generators(generators, [seed, number])


@contextlib.contextmanager
def shared_generators_kept(played: Any, training: Any, seed: int | None) -> Iterator[None]:
    """
    Put back the generators that an environment which is played in this process may share with training.

    :param training: training's own environment, unless that is what is played
    :param seed: what those in classes and modules start from meanwhile; ``None`` lets them go on
    """
    if another_thread_trains():
        yield
        return
    in_code = _generators_among(named_by_code_of(played))
    of_training = [] if training is None else _generators_among([*held_by(training), *named_by_code_of(training)])
    states = [(generator, _state_of(generator)) for generator in [*in_code, *of_training]]
    try:
        if seed is not None:
            reseed_generators(in_code, [seed])
        yield
    finally:
        for generator, state in states:
            _set_state(generator, state)


def _generators_among(values: Sequence[Any]) -> list[Any]:
    found = [value for value in values if issubclass(type(value), _KINDS)]
    return list({id(one): one for one in found if not isinstance(one, random.SystemRandom)}.values())


def reseed_generators(generators: list[Any], entropy: list[int]) -> None:
    """Seed each generator from ``entropy``. Two that had the same state, perhaps on purpose, get the same seed."""
    numbers: dict[bytes, int] = {}
    for generator in generators:
        number = numbers.setdefault(pickle.dumps(_state_of(generator)), len(numbers))
        seed = int(np.random.SeedSequence([*entropy, number]).generate_state(1)[0])
        if isinstance(generator, np.random.Generator):
            _set_state(generator, type(generator.bit_generator)(seed).state)
        elif isinstance(generator, torch.Generator):
            generator.manual_seed(seed)
        else:
            generator.seed(seed)


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)
