"""Pickle an object's state as it stands. What becomes of its code is left to a subclass."""

import copyreg
import functools
import inspect
import io
import pickle
import types
from collections.abc import Callable
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
import torch
from gymnasium.utils import EzPickle
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from sb3_adatd.errors import CopyError
from sb3_adatd.isolation.buffers import Buffers
from sb3_adatd.isolation.references import attributes_of
from sb3_adatd.isolation.substitutes import identity, substitute_for

#: By the ``id`` of an object, what to pickle in its place, in the form that ``__reduce__`` returns.
Reductions = dict[int, Any]
CODE = (type, types.FunctionType, types.ModuleType)

# An environment may hold the model or a callback. Their references to the rest of training are not copied.
_OF_TRAINING = ("env", "replay_buffer", "rollout_buffer", "locals", "globals")
_CACHED_FUNCTION = type(functools.cache(identity))


class StatePickler(cloudpickle.Pickler):
    """What was one object stays one object. If that cannot be, ``dump`` raises a ``CopyError``."""

    def __init__(
        self, file: io.BytesIO, reductions: Reductions, buffer_callback: Callable[[Any], None] | None = None
    ) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL, buffer_callback)
        self.reductions = reductions
        self.buffers = Buffers()

    def dump(self, obj: Any) -> None:
        try:
            super().dump(obj)
        except CopyError:
            raise
        except Exception as error:
            raise CopyError(str(error)) from error
        self.buffers.check()

    def reduce_code(self, code: Any) -> Any:
        """:param code: a class, a function or a module"""
        raise NotImplementedError

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        if id(obj) in self.reductions:
            return self.reductions[id(obj)]
        if issubclass(kind, CODE):
            return self.reduce_code(obj)
        if kind is np.ndarray:
            return self.buffers.reduce_array(obj)
        if kind in (torch.Tensor, torch.nn.Parameter):
            return self.buffers.reduce_tensor(obj)
        if (substitute := substitute_for(obj)) is not NotImplemented:
            return substitute
        if issubclass(kind, gym.Env | VecEnv):
            self.buffers.envs.append(obj)
            return _reduce_environment(obj)
        if issubclass(kind, EzPickle):
            return _by_attributes(obj, attributes_of(obj))
        if issubclass(kind, BaseAlgorithm | BaseCallback):
            left_out = attributes_of(obj).keys() & {*_OF_TRAINING, *getattr(kind, "_not_copied", ())}
            return _by_attributes(obj, attributes_of(obj) | dict.fromkeys(left_out))
        if issubclass(kind, torch.nn.Module) and "_orig_mod" in obj._modules:  # compiled code cannot be pickled
            return identity, (obj._modules["_orig_mod"],)
        if kind is _CACHED_FUNCTION:
            return _cached, (obj.__wrapped__, obj.cache_parameters())
        return NotImplemented


class _Trial(StatePickler):
    def reduce_code(self, code: Any) -> Any:
        return NotImplemented

    def persistent_id(self, obj: Any) -> int | None:
        return 0 if issubclass(type(obj), CODE) else None


def why_not_copyable(value: Any, reductions: Reductions) -> str | None:
    """Why an object's state cannot be pickled, if it cannot. Its classes and functions are not tried."""
    try:
        _Trial(io.BytesIO(), reductions, lambda _: None).dump(value)
    except CopyError as error:
        return str(error)
    return None


def _reduce_environment(env: Any) -> Any:
    """
    Plain unpickling asks a wrapper's ``__getattr__`` for ``__setstate__`` before it has anything to pass that on to.

    ``EzPickle`` would run the constructor again, and forget all that has changed since.
    """
    kind = type(env)
    hooks = ("__getstate__", "__setstate__", "__reduce__", "__reduce_ex__")
    has_own_way = any(getattr(kind, hook, None) is not getattr(object, hook, None) for hook in hooks)
    if isinstance(env, EzPickle) or (hasattr(kind, "__getattr__") and not has_own_way):
        return _by_attributes(env, attributes_of(env))
    return NotImplemented


def _by_attributes(obj: Any, attributes: dict[str, Any]) -> Any:
    attributes = {name: value for name, value in attributes.items() if name != "class_attributes"}
    return copyreg.__newobj__, (type(obj),), attributes, None, None, _restore  # type: ignore[attr-defined]


def _restore(obj: Any, attributes: dict[str, Any]) -> None:
    attributes_of(obj).update(attributes)
    if isinstance(obj, VecEnvWrapper):
        obj.class_attributes = dict(inspect.getmembers(type(obj)))


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
