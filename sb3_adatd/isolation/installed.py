"""What another process lacks though it imports the same packages: what the user's script has changed in them."""

import contextlib
import dataclasses
import sys
import types
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

from sb3_adatd.isolation.references import globals_of, held_by, held_parts, is_users_module

_MISSING = object()
_LONGEST_ID = 200


@dataclass(frozen=True)
class Surroundings:
    """
    The code and the module state that another process needs before it can use a copy.

    :param code: the classes and functions that go by value
    :param modules: the user's modules that go whole, by the name that an ``import`` would look for
    :param settings: an installed class or module, a name in it, and its value
    :param specs: the registered environments that the code may make
    :param is_partial: a more complete ``Surroundings`` follows in the same pickle
    """

    code: list[Any]
    modules: dict[str, types.ModuleType]
    settings: list[tuple[Any, str, Any]]
    specs: list[EnvSpec]
    is_partial: bool


def time_limit() -> type:
    """Gymnasium's own ``TimeLimit``. Importing RL Zoo binds each of its names to a subclass."""
    return next(kind for kind in gym.wrappers.TimeLimit.__mro__ if kind.__module__.startswith("gymnasium."))


def settings_of(envs: list[Any]) -> list[tuple[Any, str, Any]]:
    """The plain values, and the user's own functions, in the installed classes of these and in their modules."""
    classes = {kind for env in envs for kind in type(env).__mro__ if issubclass(kind, gym.Env)}
    classes = {kind for kind in classes if not is_users_module(kind.__module__)}
    owners: list[Any] = [*classes, *{sys.modules[kind.__module__] for kind in classes}]
    return [
        (owner, name, value)
        for owner in owners
        for name, value in vars(owner).items()
        if _is_users_function(value) or (not name.startswith("__") and _is_plain(value))
    ]


def specs_named_by(code: list[Any], values: list[Any]) -> list[EnvSpec]:
    """The registered environments whose name occurs in these functions, or in the text that these values hold."""
    functions = [one for one in code if isinstance(one, types.FunctionType)]
    parts = [part for function in functions for part in (*_constants(function.__code__), *globals_of(function))]
    parts += [part for holder in held_by(*functions, *values) for part in held_parts(holder)]
    text = " ".join({part for part in parts if isinstance(part, str) and len(part) < _LONGEST_ID})
    return [portable_spec(spec) for spec in list(gym.registry.values()) if spec.name in text]


def _constants(code: types.CodeType) -> list[Any]:
    inner = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return [*code.co_consts, *(constant for one in inner for constant in _constants(one))]


def portable_spec(spec: EnvSpec) -> EnvSpec:
    """An entry point in the user's own code goes by value, where its name would import that code again."""
    if isinstance(spec.entry_point, str):
        module = spec.entry_point.partition(":")[0]
        if module in sys.modules and is_users_module(module):
            with contextlib.suppress(AttributeError):
                creator: Any = load_env_creator(spec.entry_point)
                return dataclasses.replace(spec, entry_point=creator)
    return spec


@contextlib.contextmanager
def applied(surroundings: Surroundings) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, module in surroundings.modules.items():
            stack.callback(_put_back, sys.modules, name, sys.modules.get(name, _MISSING))
            sys.modules[name] = module
        for spec in surroundings.specs:
            stack.callback(_put_back, gym.registry, spec.id, gym.registry.get(spec.id, _MISSING))
            gym.registry[spec.id] = spec
        for owner, name, value in surroundings.settings:
            before = vars(owner).get(name, _MISSING)
            if before is _MISSING:
                stack.callback(delattr, owner, name)
            elif _is_plain(before) and before == value:
                continue
            else:
                stack.callback(setattr, owner, name, before)
            setattr(owner, name, value)
        try:
            yield
        finally:
            if pyplot := sys.modules.get("matplotlib.pyplot"):  # an unpickled figure registers itself with pyplot
                pyplot.close("all")


def _put_back(table: dict[str, Any], key: str, before: Any) -> None:
    if before is _MISSING:
        table.pop(key, None)
    else:
        table[key] = before


def _is_users_function(value: Any) -> bool:
    return isinstance(value, types.FunctionType) and is_users_module(value.__globals__.get("__name__"))


def _is_plain(value: Any, depth: int = 0) -> bool:
    if type(value) in (bool, int, float, str):
        return True
    if depth < 3 and type(value) in (list, tuple, dict):
        items = [*value, *value.values()] if type(value) is dict else value
        return all(item is None or _is_plain(item, depth + 1) for item in items)
    return False
