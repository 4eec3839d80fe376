"""What ``reset`` is given at the start of each episode."""

import copy
from collections.abc import Sequence

import numpy as np

from sb3_adatd.episodes import Reset


class Starts:
    """Plain resets. An episode follows from the one before it, so none can be played again."""

    def arguments(self, number: int, slot: int) -> Reset:
        return {}

    def replay(self, number: int) -> Reset | None:
        """What plays that episode again."""
        return None


class SeedOnce(Starts):
    """The first reset of each environment is seeded, as by ``VecEnv.seed``."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._seeded: set[int] = set()

    def arguments(self, number: int, slot: int) -> Reset:
        if slot in self._seeded:
            return {}
        self._seeded.add(slot)
        return {"seed": self._seed + slot}


class SeedEach(Starts):
    """Episode k has the same seed whatever the agent, and however many environments run."""

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
        self._seeds: list[int] = []

    def arguments(self, number: int, slot: int) -> Reset:
        return self.replay(number)

    def replay(self, number: int) -> Reset:
        while len(self._seeds) <= number:
            self._seeds.append(int(self._rng.integers(2**31)))
        return {"seed": self._seeds[number]}


class GivenResets(Starts):
    """The user's own, one for each episode."""

    def __init__(self, resets: Sequence[Reset]) -> None:
        self._resets = resets

    def arguments(self, number: int, slot: int) -> Reset:
        return unshared(self._resets[number])

    def replay(self, number: int) -> Reset | None:
        return unshared(self._resets[number]) or None


def unshared(value: Reset) -> Reset:
    """A copy of ``reset``'s arguments, since an environment may pop from its options or keep one of their arrays."""
    if type(value) is dict:
        return {key: unshared(item) for key, item in value.items()}
    return copy.deepcopy(value) if isinstance(value, list | np.ndarray) else value
