"""
Stand in for an environment that cannot be pickled: build another, and give it all of the original that can be.

Gymnasium's own constructors are known to be harmless. A user's is run only under a guard.
"""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
from gymnasium.utils import EzPickle

from sb3_adatd.simulators.layers import is_stock
from sb3_adatd.simulators.pickling import CopyError, Frozen, owns_resource
from sb3_adatd.simulators.state import Survey

_MOST_DEPTH = 4
_guard = threading.local()


class _Parts(dict[Any, Any]):
    """What can be copied of an object that cannot be copied whole."""


def rebuilding(base: Any, may_construct: bool) -> tuple[Any, list[str]]:
    """
    :param may_construct: whether a user's own constructor may be run
    :return: what to pickle in place of ``base``, and the attributes that cannot be shown to come out the same
    """
    holes: dict[str, Any] = {}
    parts = _copyable(vars(base), base, holes, "")
    ancestor = next((kind for kind in type(base).__mro__ if is_stock(kind) and kind is not EzPickle), object)
    recipe = (base._ezpickle_args, base._ezpickle_kwargs) if hasattr(base, "_ezpickle_args") else None
    if recipe and issubclass(ancestor, EzPickle) and not Survey(**holes).opaque and not _are_users(holes):
        if "world" in holes:  # Box2D's
            parts["world"] = _Parts(gravity=tuple(base.world.gravity))
        make = functools.partial(_as_its_ancestor, type(base), ancestor, *recipe)
        return (_call, (make,), parts, None, None, _transplant), []

    if not may_construct or not (recipe or base.spec):
        raise CopyError(f"its attribute {next(iter(holes), '?')} cannot be pickled")
    args, kwargs = recipe or ((), {})
    kind: Any = type(base)
    construct = functools.partial(gym.make, base.spec) if base.spec else functools.partial(kind, *args, **kwargs)
    make = functools.partial(_guarded, construct)
    with contextlib.closing(make()) as one, contextlib.closing(make()) as other:
        # What differs between two new ones, as a port or a handle does, is each one's own.
        for name in parts.keys() & vars(one).keys():
            if type(value := vars(one)[name]) in (int, str) and value != vars(other).get(name):
                holes[name] = parts.pop(name)
    return (_call, (make,), parts, None, None, _transplant), sorted(holes)


def _are_users(holes: dict[str, Any]) -> bool:
    return any(
        isinstance(value, threading.Thread) or (owns_resource(value) and Survey(value=value).marks)
        for value in holes.values()
    )


def _copyable(values: dict[Any, Any], base: Any, holes: dict[str, Any], path: str) -> _Parts:
    parts = _Parts()
    for name, value in values.items():
        try:
            Frozen(value, {id(base): (int, ())})
            parts[name] = value
        except CopyError:
            inner = value if type(value) is dict else getattr(value, "__dict__", None)
            is_plain = inner and type(value).__module__ not in ("threading", "queue") and not owns_resource(value)
            if is_plain and Survey(value=value).marks and path.count(".") < _MOST_DEPTH:
                parts[name] = _copyable(inner or {}, base, holes, f"{path}{name}.")
            else:
                holes[f"{path}{name}"] = value
    return parts


def _call(make: Callable[[], gym.Env]) -> gym.Env:
    return make()


def _transplant(target: Any, parts: _Parts) -> None:
    own = target if isinstance(target, dict) else vars(target)
    for name, value in parts.items():
        if isinstance(value, _Parts):
            if own.get(name) is not None:
                _transplant(own[name], value)
        elif isinstance(getattr(type(target), str(name), None), property):
            setattr(target, name, value)
        else:
            own[name] = value


def _as_its_ancestor(kind: Any, ancestor: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> gym.Env:
    env = kind.__new__(kind)
    try:
        ancestor.__init__(env, *args, **kwargs)
    except (TypeError, AssertionError):  # those were the subclass's own arguments
        ancestor.__init__(env)
    return env


def _guarded(construct: Callable[[], gym.Env]) -> gym.Env:
    with _sparing_files():
        try:
            return construct().unwrapped
        except Exception as error:
            raise CopyError(f"making another failed: {error}") from error


@contextlib.contextmanager
def _sparing_files() -> Iterator[None]:
    """Stop a constructor before it writes to or removes a file that is there already, such as training's log."""
    _listen()
    _guard.own = set()
    try:
        yield
    finally:
        del _guard.own


@functools.cache
def _listen() -> None:
    sys.addaudithook(_check_access)


def _check_access(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in ("open", "os.remove", "os.truncate", "shutil.rmtree") or not hasattr(_guard, "own"):
        return
    if isinstance(arguments[0], int) or (event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        return
    path = os.path.abspath(arguments[0])
    if path not in _guard.own and (os.path.isfile(path) or (event == "shutil.rmtree" and os.path.isdir(path))):
        raise CopyError(f"its constructor would change {os.fsdecode(path)}")
    _guard.own.add(path)
