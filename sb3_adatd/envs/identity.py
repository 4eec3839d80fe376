"""Read which task an environment is from its id, its arguments and its wrappers."""

import functools
import inspect
import re
import types
import zlib
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor

from sb3_adatd.envs.layers import CHECKS, TIME_LIMIT, layers_of
from sb3_adatd.isolation.references import attributes_of, closure_of
from sb3_adatd.tasks import Task, Wrapper

_NO_ARGUMENTS = ("self", "env", "venv", "render_mode")
_PLAIN = (bool, int, float, str, np.generic, types.FunctionType, functools.partial, np.ufunc)


def task_of(env: gym.Env) -> Task:
    *around, base = layers_of(env)
    limits = [layer._max_episode_steps for layer in around if isinstance(layer, TIME_LIMIT)]
    kwargs = base.spec.kwargs if base.spec else {}
    named = [layer for layer in reversed(around) if not _is_bookkeeping(layer)]
    return Task(
        env=base.spec.id if base.spec else type(base).__name__,
        arguments={name: _as_text(value) for name, value in sorted(kwargs.items()) if name != "render_mode"},
        wrappers=tuple(map(wrapper_of, named)),
        time_limit=int(min(limits)) if limits else None,
        attributes={} if base.spec else _likely_arguments(base),
    )


def wrapper_of(layer: Any) -> Wrapper:
    """Gymnasium's own wrappers record their arguments. Most others keep each as an attribute of the same name."""
    recorded = attributes_of(layer).get("_saved_kwargs") or {}
    arguments = {name: _as_text(value) for name, value in recorded.items() if "seed" not in name}
    return Wrapper(type(layer).__name__, arguments | _likely_arguments(layer))


def _is_bookkeeping(layer: Any) -> bool:
    return isinstance(layer, Monitor | TIME_LIMIT) or type(layer) in CHECKS or type(layer).__name__.startswith("_")


def _likely_arguments(layer: Any) -> dict[str, str]:
    attributes = attributes_of(layer)
    names = [name for name in inspect.signature(type(layer).__init__).parameters if name not in _NO_ARGUMENTS]
    values = {name: attributes.get(name, attributes.get(f"_{name}")) for name in sorted(names) if "seed" not in name}
    return {name: _as_text(value) for name, value in values.items() if _is_plain(value)}


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, _PLAIN)


def _as_text(value: Any) -> str:
    """An object's default text holds its address, which would tell apart two environments that are the same."""
    if isinstance(value, types.FunctionType):
        return f"{value.__name__} #{_checksum_of_function(value):08x}"
    if isinstance(value, functools.partial):
        arguments = [*map(_as_text, value.args), *(f"{k}={_as_text(v)}" for k, v in value.keywords.items())]
        return f"{_as_text(value.func)}({', '.join(arguments)})"
    if type(value).__repr__ is object.__repr__:
        return type(value).__name__
    if isinstance(value, np.generic):
        value = value.item()
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _checksum_of_function(function: types.FunctionType) -> int:
    """Two lambdas have one name. What they compute with tells them apart."""
    code = function.__code__
    values = [*code.co_consts, *closure_of(function), *(function.__defaults__ or ())]
    numbers = [repr(value) for value in values if isinstance(value, int | float | str)]
    return zlib.crc32(repr((code.co_code, code.co_names, numbers)).encode())
