"""What a copy gets in place of the things that reach outside the object: files, logs, locks and recorders."""

import csv
import io
import logging
import multiprocessing
import os
import random
import sys
import threading
import types
from multiprocessing.shared_memory import ShareableList
from multiprocessing.sharedctypes import Synchronized
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium import wrappers
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.monitor import ResultsWriter

from sb3_adatd.errors import CopyError

RECORDERS = (wrappers.RecordVideo, wrappers.HumanRendering, wrappers.RenderCollection)

_NEW_LOCKS: dict[type, Any] = {type(threading.Lock()): threading.Lock, type(threading.RLock()): threading.RLock}
_CSV_WRITER = type(csv.writer(io.StringIO()))


def substitute_for(obj: Any) -> Any:
    """A reduction for pickle, or ``NotImplemented`` for what is copied as it is."""
    kind = type(obj)
    if issubclass(kind, ResultsWriter):
        return identity, (None,)
    if issubclass(kind, RECORDERS):
        return identity, (obj.env,)
    if kind in _NEW_LOCKS:
        return _new_lock, (_NEW_LOCKS[kind] is threading.RLock,)
    if issubclass(kind, logging.Logger):
        return _silent_logger, ()
    if issubclass(kind, Logger):
        return Logger, (None, [])
    if kind is _CSV_WRITER:
        return csv.writer, (_Sink(),)
    if issubclass(kind, io.IOBase) and not issubclass(kind, io.BytesIO | io.StringIO | _Sink):
        return _substitute_for_file(obj)
    if kind is Synchronized:  # the usual way to tell workers a curriculum's level
        return multiprocessing.Value, (obj.get_obj()._type_, obj.value)
    if issubclass(kind, ShareableList):  # its own pickle is a name, by which the copy would write into the original
        return list, (list(obj),)
    if kind is torch.device:
        return torch.device, ("cpu",)
    if obj is _global_generator("numpy") or obj is _global_generator("python"):
        return _global_generator, ("python" if kind is random.Random else "numpy",)
    if issubclass(kind, threading.Thread | threading.Condition):
        raise CopyError("it works with another thread")
    if owns_resource(obj):
        raise CopyError(f"its {kind.__name__} owns a resource")
    return NotImplemented


def owns_resource(obj: Any) -> bool:
    return isinstance(getattr(type(obj), "__del__", None), types.FunctionType) and not isinstance(obj, gym.Env)


def identity(value: Any) -> Any:
    return value


class _Sink(io.RawIOBase):
    """Stands in for a file that is being written, such as a log of training."""

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        return len(content)

    def __reduce__(self) -> Any:
        return _Sink, ()


def _substitute_for_file(file: Any) -> Any:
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


def _new_lock(is_reentrant: bool) -> Any:
    return threading.RLock() if is_reentrant else threading.Lock()


def _silent_logger() -> logging.Logger:
    logger = logging.Logger("copy")
    logger.disabled = True
    return logger


def _global_generator(library: str) -> Any:
    """
    The global generator of ``random`` or of NumPy, which is never copied.

    ``from random import choice`` binds it, and it must stay the one that ``random.seed`` seeds.
    """
    function: Any = np.random.normal if library == "numpy" else random.choice
    return function.__self__
