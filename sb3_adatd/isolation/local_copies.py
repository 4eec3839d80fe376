"""Copies for this process. They share their code with the original, and all that the code finds by name."""

import io
import pickle
import types
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv

from sb3_adatd.isolation.references import closure_of, held_by, named_by_code_of
from sb3_adatd.isolation.state_pickler import CODE, Reductions, StatePickler


class Template:
    """
    A pickled value to make copies from. Its arrays are read from the original, so keeping it costs no memory.

    :ivar size: about how many bytes a copy holds
    """

    def __init__(self, value: Any, reductions: Reductions) -> None:
        file = io.BytesIO()
        self._buffers: list[pickle.PickleBuffer] = []
        pickler = _SharedCodePickler(file, reductions, self._buffers.append)
        named = [one for one in named_by_code_of(value) if not isinstance(one, (gym.Env, VecEnv, *CODE))]
        pickler.shared = {id(one): one for one in named}
        pickler.held = set(map(id, held_by(value))) - pickler.shared.keys()
        pickler.dump(value)
        self._content = file.getvalue()
        self._shared = pickler.shared
        self.size = len(self._content) + sum(buffer.raw().nbytes for buffer in self._buffers)

    def copy(self) -> Any:
        unpickler = _SharedCodeUnpickler(
            io.BytesIO(self._content), buffers=(bytearray(one.raw()) for one in self._buffers)
        )
        unpickler.shared = self._shared
        return unpickler.load()


class _SharedCodePickler(StatePickler):
    shared: dict[int, Any]
    held: set[int]

    def persistent_id(self, obj: Any) -> int | None:
        if type(obj) is _Original:
            obj = obj.function
        elif id(obj) not in self.shared and not (issubclass(type(obj), CODE) and not self._holds_state(obj)):
            return None
        # A function that holds state is shared under another key than its own, which would stop its copying.
        key = id(obj) if not self._holds_state(obj) else -id(obj)
        self.shared[key] = obj
        return key

    def reduce_code(self, code: Any) -> Any:
        """Only a closure comes here. It must read the copy's state, and not the original's."""
        return _with_empty_cells, (_Original(code),), closure_of(code), None, None, _fill_cells

    def _holds_state(self, code: Any) -> bool:
        if type(code) is not types.FunctionType:
            return False
        return any(id(value) in self.held and not isinstance(value, type) for value in closure_of(code))


class _SharedCodeUnpickler(pickle.Unpickler):
    shared: dict[int, Any]

    def persistent_load(self, pid: int) -> Any:
        return self.shared[pid]


class _Original:
    def __init__(self, function: types.FunctionType) -> None:
        self.function = function


def _with_empty_cells(function: types.FunctionType) -> types.FunctionType:
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    twin = types.FunctionType(function.__code__, function.__globals__, None, function.__defaults__, cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def _fill_cells(function: types.FunctionType, contents: list[Any]) -> None:
    for cell, value in zip(function.__closure__ or (), contents, strict=True):
        cell.cell_contents = value
