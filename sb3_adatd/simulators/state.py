"""Look through all that an environment holds: to tell whether it has changed, and how large it is."""

import contextlib
import io
import logging
import random
import threading
import types
import zlib
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.monitor import Monitor

from sb3_adatd.simulators.layers import CHECKS, is_stock, layers_of

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
#: Ends the name of a mark that stands for a random generator.
GENERATOR = " (a random generator)"
_ENGINES = ("Box2D", "ale_py", "mujoco", "pygame", "glfw")
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_INERT = (type, types.ModuleType, types.BuiltinFunctionType, logging.Logger, io.IOBase, EnvSpec, np.dtype, *_LOCKS)
_BOOKKEEPERS = (*CHECKS, Monitor, wrappers.RecordEpisodeStatistics, wrappers.NormalizeReward)
_MONITORS_OWN = {"t_start", "episode_returns", "episode_lengths", "episode_times", "total_steps", "results_writer"}
_MOST_ITEMS, _MOST_DEPTH, _BYTES_PER_OBJECT = 256, 40, 64


class Survey:
    """
    :ivar marks: a checksum for each attribute, by its dotted name
    :ivar size: about how many bytes they hold. Of a long list, only a sample is looked at
    :ivar opaque: the types of the objects that cannot be looked into, other than those of known physics engines
    """

    def __init__(self, **values: Any) -> None:
        self.marks: dict[str, int] = {}
        self.size = 0.0
        self.opaque: set[str] = set()
        self._open: dict[int, Any] = {}
        self._seen: dict[int, tuple[Any, int]] = {}
        for name, value in values.items():
            self._visit(value, name, True, 1.0)

    @classmethod
    def of(cls, env: gym.Env) -> "Survey":
        attributes: dict[str, Any] = {}
        for layer in layers_of(env):
            if type(layer) not in _BOOKKEEPERS:
                skipped = _MONITORS_OWN if isinstance(layer, Monitor) else {"_np_random_seed"}
                prefix = type(layer).__name__
                while any(name.startswith(f"{prefix}.") for name in attributes):
                    prefix += "'"
                attributes |= {f"{prefix}.{key}": value for key, value in vars(layer).items() if key not in skipped}
        return cls(**attributes)

    def _visit(self, value: Any, name: str, named: bool, weight: float) -> None:
        """:param named: whether the parts of this value get marks of their own"""
        if isinstance(value, _INERT) or id(value) in self._open or len(self._open) > _MOST_DEPTH:
            return
        if (isinstance(value, gym.Env) and is_stock(type(value))) or type(value).__module__.startswith(_ENGINES):
            return
        self.size += _BYTES_PER_OBJECT * weight
        if (content := self._content(value, weight)) is not None:
            self.marks[name] = zlib.crc32(content, self.marks.get(name, 0))
            return
        if isinstance(value, GENERATORS):
            value, name, named = state_of(value), name + GENERATOR * (not name.endswith(GENERATOR)), False
        elif isinstance(value, gym.Env) and name.endswith((".env", "__self__")):
            return
        elif not isinstance(value, list | tuple | dict):
            if id(value) in self._seen:  # a graph may lead to one object by very many paths
                return
            self._seen[id(value)] = value, 0
        self._open[id(value)] = value
        parts = self._parts(value)
        stride = len(parts) // _MOST_ITEMS + 1
        if stride > 1 or not parts:
            self._visit(len(parts), name, False, weight)
        for key, part in parts[::stride]:
            is_named = named and stride == 1 and isinstance(key, str)
            self._visit(part, f"{name}.{key}".rstrip(".") if is_named else name, is_named, weight * stride)
        del self._open[id(value)]

    def _content(self, value: Any, weight: float) -> Any:
        """The bytes of a value that has no parts."""
        if value is None or isinstance(value, int | float | complex | str | np.generic):
            return repr(value).encode(errors="replace")
        if isinstance(value, torch.Tensor):
            value = value.detach().cpu().float().numpy()
        if isinstance(value, bytes | bytearray):
            value = np.frombuffer(value, np.uint8)
        if not isinstance(value, np.ndarray) or value.dtype.hasobject:
            return None
        if id(value) not in self._seen:
            self.size += value.nbytes * weight
            self._seen[id(value)] = value, zlib.crc32(np.asarray(value).ravel("K").view(np.uint8).data)
        return str(self._seen[id(value)][1]).encode()

    def _parts(self, value: Any) -> list[tuple[Any, Any]]:
        if isinstance(value, dict):
            return [(key, item if isinstance(key, str) else (key, item)) for key, item in value.items()]
        if isinstance(value, list | tuple | np.ndarray):
            return list(enumerate(value.flat if isinstance(value, np.ndarray) else value))
        if isinstance(value, types.FunctionType):
            return list(enumerate([*held_by(value), value.__defaults__]))
        if isinstance(value, types.MethodType):
            return [("__self__", value.__self__)]
        try:
            _, arguments, *rest = value.__reduce_ex__(4)
        except Exception:
            self.opaque.add(type(value).__name__)
            return list(getattr(value, "__dict__", {}).items())
        return [(0, arguments), *(("", part) for part in rest[:1]), *((0, list(items or ())) for items in rest[1:3])]


def held_by(function: types.FunctionType) -> list[Any]:
    return [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]


def _is_filled(cell: types.CellType) -> bool:
    with contextlib.suppress(ValueError):
        return cell.cell_contents is cell.cell_contents
    return False


def state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    else:
        (generator.setstate if isinstance(generator, random.Random) else generator.set_state)(state)


class Surroundings:
    """The generators and numbers that an environment's code keeps in its classes and modules, which copies share."""

    def __init__(self, env: gym.Env) -> None:
        self._generators: list[tuple[Any, Any]] = []
        self._numbers = []
        for owner, names in _namespaces(env):
            for name, value in list(names.items()):
                if isinstance(value, GENERATORS) and not isinstance(value, random.SystemRandom):
                    self._generators.append((value, state_of(value)))
                elif type(value) in (int, float):
                    self._numbers.append((owner, names, name, value))

    def marks(self) -> dict[str, int]:
        """Of its generators and the global ones, but for torch's, which the policy draws from."""
        return Survey(
            states=[hash(random.getstate()[1]), np.random.get_state(), *(one for one, _ in self._generators)]
        ).marks

    def scatter(self, seed: int) -> None:
        """Give the generators new states, in a process that has inherited another's."""
        for number, (generator, _) in enumerate(self._generators, seed):
            if isinstance(generator, np.random.Generator):
                _set_state(generator, type(generator.bit_generator)(number).state)
            else:
                (generator.manual_seed if isinstance(generator, torch.Generator) else generator.seed)(number % 2**32)

    def restore_generators(self) -> None:
        for generator, state in self._generators:
            _set_state(generator, state)

    def restore_numbers(self) -> None:
        for owner, names, name, value in self._numbers:
            if names.get(name) is not value:
                names.update({name: value}) if owner is None else setattr(owner, name, value)


def _namespaces(env: gym.Env) -> Iterator[tuple[type | None, Any]]:
    functions = []
    for layer in layers_of(env):
        kinds = [kind for kind in type(layer).__mro__ if issubclass(kind, gym.Env) and not is_stock(kind)]
        yield from ((kind, vars(kind)) for kind in kinds)
        values = [value for owner in (layer, *kinds) for value in vars(owner).values()]
        functions += [value for value in values if isinstance(value, types.FunctionType) and not is_stock(value)]
    yield from ((None, names) for names in {id(one.__globals__): one.__globals__ for one in functions}.values())
