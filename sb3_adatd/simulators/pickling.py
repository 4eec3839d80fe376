"""A pickle that copies data and shares code, as ``deepcopy`` does, and leaves behind what reaches the outside."""

import copyreg
import csv
import io
import logging
import os
import pickle
import sys
import threading
import types
from typing import Any

import gymnasium as gym
from gymnasium.utils import EzPickle
from stable_baselines3.common.monitor import ResultsWriter

from sb3_adatd.simulators.layers import RECORDERS
from sb3_adatd.simulators.state import GENERATORS, held_by

_NEW_LOCKS = {type(make()): make for make in (threading.Lock, threading.RLock)}
_CSV_WRITER = type(csv.writer(io.StringIO()))


class CopyError(Exception):
    """The environment holds something that cannot exist twice."""


class Frozen:
    """
    A pickled value. Its arrays are read from the original when it is thawed, so keeping it costs no memory.

    :param reductions: by the ``id`` of an object, what to pickle in its place
    """

    def __init__(self, value: Any, reductions: dict[int, Any] | None = None) -> None:
        file, self._arrays = io.BytesIO(), list[Any]()
        pickler = _Pickler(file, pickle.HIGHEST_PROTOCOL, buffer_callback=self._arrays.append)
        pickler.shared, pickler.reductions = [], reductions or {}
        try:
            pickler.dump(value)
        except Exception as error:
            raise CopyError(str(error)) from error
        self._content, self._shared = file.getvalue(), pickler.shared

    def thaw(self) -> Any:
        unpickler = _Unpickler(io.BytesIO(self._content), buffers=map(_own_bytes, self._arrays))
        unpickler.shared = self._shared
        return unpickler.load()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_arrays": list(map(_own_bytes, self._arrays))}


def _own_bytes(array: Any) -> bytearray:
    return bytearray(pickle.PickleBuffer(array).raw())


class _Pickler(pickle.Pickler):
    shared: list[Any]
    reductions: dict[int, Any]

    def persistent_id(self, obj: Any) -> int | None:
        is_code = isinstance(obj, type | types.ModuleType | types.FunctionType)
        if isinstance(obj, _Shared) or (is_code and not _holds_state(obj)):
            self.shared.append(obj.value if isinstance(obj, _Shared) else obj)
            return len(self.shared) - 1
        return None

    def reducer_override(self, obj: Any) -> Any:
        if id(obj) in self.reductions:
            return self.reductions[id(obj)]
        if isinstance(obj, ResultsWriter):
            return _same, (None,)
        if isinstance(obj, RECORDERS):
            return _same, (obj.env,)
        if type(obj) in _NEW_LOCKS:
            return _NEW_LOCKS[type(obj)], ()
        if isinstance(obj, logging.Logger):
            return _silent_logger, ()
        if isinstance(obj, _CSV_WRITER):
            return csv.writer, (_Sink(),)
        if isinstance(obj, io.IOBase) and not isinstance(obj, io.BytesIO | io.StringIO | _Sink):
            return _stand_in_for(obj)
        if isinstance(obj, types.FunctionType):  # it must read the copy, not the original
            cells = [cell.cell_contents for cell in obj.__closure__ or ()]
            return _with_empty_cells, (_Shared(obj),), cells, None, None, _fill_cells
        if isinstance(obj, gym.Env) and isinstance(obj, EzPickle):  # whose own pickle forgets later changes
            return copyreg.__newobj__, (type(obj),), vars(obj), None, None, _restore  # type: ignore[attr-defined]
        if isinstance(obj, threading.Thread | threading.Condition):
            raise CopyError("it works with another thread")
        if owns_resource(obj):
            raise CopyError(f"its {type(obj).__name__} owns a resource")
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    shared: list[Any]

    def persistent_load(self, pid: int) -> Any:
        return self.shared[pid]


class _Shared:
    def __init__(self, value: Any) -> None:
        self.value = value


class _Sink(io.RawIOBase):
    """Stands in for a file that is being written, such as a log of training."""

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        return len(content)

    def __reduce__(self) -> Any:
        return _Sink, ()


def owns_resource(obj: Any) -> bool:
    return isinstance(getattr(type(obj), "__del__", None), types.FunctionType) and not isinstance(obj, gym.Env)


def _stand_in_for(file: Any) -> Any:
    if file.closed or file in (sys.stdout, sys.stderr):
        return _Sink, ()
    is_plain = isinstance(getattr(getattr(file, "buffer", file), "raw", file), io.FileIO)
    if not (is_plain and isinstance(file.name, str | os.PathLike) and file.readable() != file.writable()):
        raise CopyError(f"it holds an open {type(file).__name__}")
    if file.writable():
        return _Sink, ()
    return _reopened, (os.path.abspath(file.name), file.mode, getattr(file, "encoding", None), file.tell())


def _reopened(path: str, mode: str, encoding: str | None, position: int) -> Any:
    file = open(path, mode, encoding=encoding)  # noqa: SIM115
    file.seek(position)
    return file


def _silent_logger() -> logging.Logger:
    logger = logging.Logger("copy")
    logger.disabled = True
    return logger


def _same(value: Any) -> Any:
    return value


def _restore(env: gym.Env, state: dict[str, Any]) -> None:
    vars(env).update(state)


def _holds_state(obj: Any) -> bool:
    if not isinstance(obj, types.FunctionType):
        return False
    held = [getattr(value, "__self__", value) if callable(value) else value for value in held_by(obj)]
    return any(isinstance(value, (gym.Env, *GENERATORS)) for value in held)


def _with_empty_cells(function: types.FunctionType) -> types.FunctionType:
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    twin = types.FunctionType(function.__code__, function.__globals__, None, function.__defaults__, cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def _fill_cells(function: types.FunctionType, contents: list[Any]) -> None:
    for cell, value in zip(function.__closure__ or (), contents, strict=True):
        cell.cell_contents = value
