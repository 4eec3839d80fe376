"""Make an environment with a function of the user's that is named as ``module:function``."""

import functools
import inspect
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv

from sb3_adatd.envs.registry import Wrapping, import_module, import_modules, is_registered, wrapped
from sb3_adatd.errors import InputError


@dataclass
class FunctionRecipe:
    """
    It holds the function by its name, so that another process imports the module and is not sent its data.

    :param wrappers: wrapper classes and their arguments, innermost first
    :param imports: modules that the function counts on having been imported
    """

    name: str
    kwargs: dict[str, Any] = field(default_factory=dict)
    wrappers: list[Wrapping] = field(default_factory=list)
    imports: Sequence[str] = ()

    @property
    def function(self) -> Callable[..., Any]:
        import_modules(self.imports)
        module, _, name = self.name.rpartition(":")
        return functools.reduce(getattr, name.split("."), import_module(module))  # type: ignore[return-value]

    def __call__(self) -> gym.Env | VecEnv:
        function = self.function
        _check_arguments(self.name, function, self.kwargs)
        try:
            env = function(**self.kwargs)
        except Exception as error:
            raise InputError(f"{self.name} failed{_place_of(error)} with {type(error).__name__}: {error}") from error
        if not isinstance(env, gym.Env | VecEnv):
            raise InputError(
                f"{self.name} must return a gymnasium.Env or a VecEnv of Stable-Baselines3, not a {type(env).__name__}."
            )
        if isinstance(env, gym.Env):
            return wrapped(env, self.wrappers)
        if self.wrappers:
            env.close()
            raise InputError(f"Wrappers cannot be put inside the VecEnv that {self.name} returns. Apply them there.")
        return env


def names_function(text: str) -> bool:
    """Whether ``module:name`` means a function. It means an id wherever the module registers one of that name."""
    module_name, colon, name = text.rpartition(":")
    if not colon or not all(part.isidentifier() for part in name.split(".")):
        return False
    module = import_module(module_name)
    if is_registered(name):
        return False
    found: Any = module
    for part in name.split("."):
        found = getattr(found, part, None)
    if not callable(found):
        where = getattr(module, "__file__", None) or module_name
        raise InputError(
            f"Unknown environment {text!r}: {where} registers no id {name!r}, and has no function of that name. "
            "Name a function that returns the environment."
        )
    return True


def _check_arguments(name: str, function: Callable[..., Any], kwargs: Mapping[str, Any]) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled code may have none
        return
    try:
        signature.bind(**kwargs)
    except TypeError as error:
        raise InputError(
            f"{name} cannot be called: {error}. It takes ({', '.join(signature.parameters)}), which --env-kwargs "
            "KEY=VALUE gives it (env_kwargs= in Python)."
        ) from error


def _place_of(error: Exception) -> str:
    """The line of the user's function at which it was raised, or through which it passed."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    return f" at line {frames[0].lineno} of {Path(frames[0].filename).name}" if frames else ""
