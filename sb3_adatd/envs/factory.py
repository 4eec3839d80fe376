"""Make an environment from its id or from a user's ``module:function``, and explain why that fails."""

import functools
import importlib
import inspect
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec, parse_env_id
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv

from sb3_adatd.errors import InputError
from sb3_adatd.findings import Finding
from sb3_adatd.isolation.serialization import portable_spec

#: A wrapper's class and its keyword arguments.
WrapperConfig = tuple[Callable[..., gym.Env], dict[str, Any]]

#: For each pattern of ids, the module that registers those environments, and the packages to install.
_PACKAGES = {
    r"^ALE/|NoFrameskip-v|Deterministic-v": ("ale_py", "ale-py opencv-python-headless"),
    r"^(MiniGrid|BabyAI)-": ("minigrid", "minigrid"),
    r"BulletEnv-v": ("pybullet_envs_gymnasium", "pybullet_envs_gymnasium"),
    r"^Panda": ("panda_gym", "panda-gym"),
    r"^(highway|parking|merge|roundabout|intersection)-": ("highway_env", "highway-env"),
}
_ENGINE_PACKAGES = {"box2d": "box2d pygame-ce", "mujoco": '"gymnasium[mujoco]"'}
#: The number of contact forces at the end of an observation of Ant or Humanoid.
_N_CONTACT_FORCES = 84

#: The advice for an environment that cannot be rebuilt from an id and the names of wrappers.
USE_FUNCTION_ADVICE = 'build the environment in a function of your own, and pass `env="module:function"`'


@dataclass
class IdFactory:
    """
    Make an environment from its id when called. Unlike a closure, it is cheap to send to another process.

    :param env_id: the Gymnasium id
    :param kwargs: the arguments of ``gym.make``
    :param wrappers: wrapper classes and their arguments, innermost first
    :param imports: modules that register environments
    :param findings: what to tell the user about how the environment was chosen
    """

    env_id: str
    kwargs: dict[str, Any] = field(default_factory=dict)
    wrappers: list[WrapperConfig] = field(default_factory=list)
    imports: Sequence[str] = ()
    findings: Sequence[Finding] = ()

    def __call__(self) -> gym.Env:
        import_modules(self.imports)
        return apply_wrappers(_make(self.env_id, self.kwargs), self.wrappers)


@dataclass
class FunctionFactory:
    """
    Make an environment with a user's function when called.

    The function is held by name, so another process imports its module instead of receiving the module's data.

    :param name: ``module:function``
    :param kwargs: the function's arguments
    :param wrappers: wrapper classes and their arguments, innermost first
    :param imports: modules to import first
    """

    name: str
    kwargs: dict[str, Any] = field(default_factory=dict)
    wrappers: list[WrapperConfig] = field(default_factory=list)
    imports: Sequence[str] = ()

    @property
    def function(self) -> Callable[..., Any]:
        """The user's function, imported by its name."""
        import_modules(self.imports)
        module, _, name = self.name.rpartition(":")
        return functools.reduce(getattr, name.split("."), import_module(module))  # type: ignore[return-value]

    def __call__(self) -> gym.Env | VecEnv:
        function = self.function
        _check_arguments(self.name, function, self.kwargs)
        try:
            env = function(**self.kwargs)
        except Exception as error:
            raise InputError(f"{self.name} failed{_location_of(error)} with {type(error).__name__}: {error}") from error
        if not isinstance(env, gym.Env | VecEnv):
            kind = type(env).__name__
            message = f"{self.name} must return a gymnasium.Env or a Stable-Baselines3 VecEnv, not a {kind}."
            if hasattr(env, "step") and hasattr(env, "reset"):
                message += (
                    " Make its class a subclass of gymnasium.Env, or wrap an environment of the old gym package with "
                    "shimmy."
                )
            raise InputError(message)
        if isinstance(env, gym.Env):
            return apply_wrappers(env, self.wrappers)
        if self.wrappers:
            env.close()
            raise InputError(
                f"Wrappers cannot be put inside the VecEnv that {self.name} returns. Add them in that function."
            )
        return env


class InnerMonitor(Monitor):
    """
    A ``Monitor`` beneath the wrappers, where ``make_vec_env`` and RL Zoo put theirs.

    A vector reward is passed on unchanged for an outer wrapper to combine, and is recorded as NaN.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(_ScalarReward(env))

    def step(self, action: Any) -> Any:
        """Record the step, and return it with the original reward."""
        observation, _, terminated, truncated, info = super().step(action)
        return observation, self.env.reward, terminated, truncated, info  # type: ignore[attr-defined]


class _ScalarReward(gym.Wrapper):
    """Give the ``Monitor`` a scalar reward, and keep the original."""

    reward: Any = None

    def step(self, action: Any) -> Any:
        observation, self.reward, terminated, truncated, info = self.env.step(action)
        scalar = np.asarray(self.reward).item() if np.size(self.reward) == 1 else np.nan
        return observation, scalar, terminated, truncated, info


def apply_wrappers(env: gym.Env, wrappers: Sequence[WrapperConfig]) -> gym.Env:
    """Wrap an environment, innermost wrapper first. If a wrapper fails, close the environment and explain why."""
    if wrappers:
        env = InnerMonitor(env)
    for wrapper, kwargs in wrappers:
        name = getattr(wrapper, "__name__", wrapper)
        try:
            inner, env = env, wrapper(env, **kwargs)
        except Exception as error:
            env.close()
            lacks_opencv = isinstance(error, AssertionError | gym.error.DependencyNotInstalled) and not find_spec("cv2")
            advice = f"If it needs arguments, {USE_FUNCTION_ADVICE}."
            if lacks_opencv:
                advice = f"If it needs OpenCV, run `pip install opencv-python-headless`. {advice}"
            raise InputError(f"The wrapper {name} could not be applied: {str(error).rstrip('.')}. {advice}") from error
        if not isinstance(env, gym.Env):
            inner.close()
            raise InputError(
                f"{name} is not a wrapper of a Gymnasium environment. If it wraps a VecEnv, {USE_FUNCTION_ADVICE}."
            )
    return env


class ZeroContactForces(gym.ObservationWrapper):
    """
    End each observation with contact forces of zero, as mujoco-py did.

    :param overwrite: whether the observation already ends with contact forces
    """

    def __init__(self, env: gym.Env, overwrite: bool = False) -> None:
        super().__init__(env)
        self._kept = gym.spaces.flatdim(env.observation_space) - overwrite * _N_CONTACT_FORCES
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (self._kept + _N_CONTACT_FORCES,), np.float64)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        """Append the zeros, or overwrite the forces with them."""
        return np.concatenate([observation[: self._kept], np.zeros(_N_CONTACT_FORCES)])


def import_installed(name: str) -> Any:
    """Import a module that a loaded file names. A module in the working folder is refused, since it is not trusted."""
    top = name.partition(".")[0]
    spec = None if top in sys.modules else find_spec(top)
    if (
        spec
        and spec.origin
        and Path(spec.origin).resolve() in map(Path.cwd().joinpath, (f"{top}.py", f"{top}/__init__.py"))
    ):
        raise ModuleNotFoundError(f"No module named {top!r} is installed", name=top)
    return importlib.import_module(name)


def import_modules(names: Sequence[str]) -> None:
    """Import modules that the user named."""
    for name in names:
        import_module(name)


def import_module(name: str) -> ModuleType:
    """Import a module that the user named, or raise an ``InputError`` that says how to name it."""
    as_module = "Give its name with no folder or .py, as in an import statement"
    if not name or name.startswith("."):
        raise InputError(f"Cannot import {name!r}. {as_module}.")
    try:
        return importlib.import_module(name)
    except ImportError as error:
        is_file = name.endswith(".py") or "/" in name or "\\" in name
        advice = as_module if is_file else "Install it, or add it to PYTHONPATH"
        raise InputError(f"Cannot import {name!r}: {error}. {advice}.") from error


def is_registered(env_id: str) -> bool:
    """Whether Gymnasium has this id, or another version of it."""
    return env_id in gym.registry or bool(_versions(env_id))


def names_function(text: str) -> bool:
    """Whether ``module:name`` is a function. It is an id instead if the module registers an id of that name."""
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


def third_party_specs() -> list[EnvSpec]:
    """Return the registered environments that are not built in, in a form that another process can use."""

    def module_of(spec: EnvSpec) -> str:
        return spec.entry_point if isinstance(spec.entry_point, str) else getattr(spec.entry_point, "__module__", "")

    specs = [spec for spec in gym.registry.values() if spec.entry_point]
    return [portable_spec(spec) for spec in specs if not module_of(spec).startswith(("gymnasium.", "ale_py."))]


def replacement_id(env_id: str) -> str | None:
    """For a retired id, return the next version that Gymnasium can make, which behaves most like it."""
    _register_known_id(env_id)
    if env_id in gym.registry and not _is_retired(gym.registry[env_id]):
        return None
    version = re.search(r"-v(\d+)$", env_id)
    return next((spec.id for spec in _versions(env_id) if version and (spec.version or 0) > int(version[1])), None)


def check_id(env_id: str) -> None:
    """Raise an ``InputError`` with advice unless the installed Gymnasium can make this id."""
    if ":" in env_id:
        module, env_id = env_id.split(":", 1)
        import_modules([module])
    if replacement := replacement_id(env_id):
        raise InputError(
            f"The environment {env_id} is retired. Its replacement is {replacement}. "
            f'Pass `env="{replacement}"` to evaluate on it. Rewards may differ between the versions.'
        )
    ids = [spec.id for spec in _versions(env_id)]
    if env_id in ids or (ids and not re.search(r"-v\d+$", env_id)):
        return
    advice = f"Gymnasium has {', '.join(ids)}." if ids else "Check its spelling."
    raise InputError(
        f"Unknown environment {env_id!r}. {advice} If a package registers it, "
        f"import that package first: `imports=[MODULE]`. If it has no id, {USE_FUNCTION_ADVICE}."
    )


def _versions(env_id: str) -> list[Any]:
    try:
        namespace, name, _ = parse_env_id(env_id.rpartition(":")[2])
    except gym.error.Error as error:
        raise InputError(f"{env_id!r} is not an environment id, such as CartPole-v1.") from error
    current = [s for s in gym.registry.values() if (s.namespace, s.name) == (namespace, name) and not _is_retired(s)]
    return sorted(current, key=lambda spec: spec.version or 0)


def _register_known_id(env_id: str) -> None:
    """Import the package that is known to register an id."""
    if env_id in gym.registry:
        return
    packages = {"NoVel-v": ("rl_zoo3.wrappers", "rl_zoo3")} | _PACKAGES
    for pattern, (module, package) in packages.items():
        if not re.search(pattern, env_id):
            continue
        try:
            found = import_installed(module)
        except ImportError as error:
            if _versions(env_id):
                return
            raise InputError(f"{env_id} needs a package that is not installed. Run `pip install {package}`.") from error
        # RL Zoo registers these in a module that also imports whatever custom_envs it can find.
        for base in found.MaskVelocityWrapper.velocity_indices if module == "rl_zoo3.wrappers" else ():
            if (name := base.replace("-v", "NoVel-v")) not in gym.registry:
                gym.register(name, functools.partial(_without_velocity, base))


def _without_velocity(env_id: str, **kwargs: Any) -> gym.Env:
    return import_installed("rl_zoo3.wrappers").MaskVelocityWrapper(gym.make(env_id, **kwargs))


def _is_retired(spec: Any) -> bool:
    """Gymnasium keeps some retired ids registered, with an entry point that only raises."""
    return callable(spec.entry_point) and getattr(spec.entry_point, "__module__", "") == "gymnasium.envs"


def _make(env_id: str, kwargs: dict[str, Any]) -> gym.Env:
    check_id(env_id)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*is out of date")
            return gym.make(env_id, **kwargs)
    except (gym.error.DependencyNotInstalled, ImportError) as error:
        entry = str(getattr(gym.registry.get(env_id), "entry_point", ""))
        advice = next(
            (f"Run `pip install {names}`." for key, names in _ENGINE_PACKAGES.items() if f".{key}" in entry), error
        )
        if type(error) is ImportError:  # the package is installed, but is broken or has the wrong version
            raise InputError(f"{env_id} could not be made: {error}") from error
        raise InputError(f"{env_id} needs a package that is not installed. {advice}") from error
    except Exception as error:
        given = f" with {kwargs}" if kwargs else ""
        advice = f"If it needs more than plain arguments, {USE_FUNCTION_ADVICE}."
        raise InputError(f"{env_id} could not be made{given}: {str(error).rstrip('.')}. {advice}") from error


def _check_arguments(name: str, function: Callable[..., Any], kwargs: Mapping[str, Any]) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled code may have no signature
        return
    try:
        signature.bind(**kwargs)
    except TypeError as error:
        raise InputError(
            f"{name} cannot be called: {error}. It takes ({', '.join(signature.parameters)}). Pass its arguments with "
            "`env_kwargs`."
        ) from error


def _location_of(error: Exception) -> str:
    """Name the line of the user's function that raised an error, or through which the error passed."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    return f" at line {frames[0].lineno} of {Path(frames[0].filename).name}" if frames else ""
