"""Make environments from their ids, and explain the ids that no longer work."""

import functools
import importlib
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec, parse_env_id
from stable_baselines3.common.monitor import Monitor

from sb3_adatd.errors import InputError
from sb3_adatd.findings import Finding
from sb3_adatd.isolation.installed import portable_spec

#: A wrapper's class, and its arguments.
Wrapping = tuple[Callable[..., gym.Env], dict[str, Any]]

#: By a pattern of their ids, the module that registers environments and what pip calls it.
_PACKAGES = {
    r"^ALE/|NoFrameskip-v|Deterministic-v": ("ale_py", "ale-py opencv-python-headless"),
    r"^(MiniGrid|BabyAI)-": ("minigrid", "minigrid"),
    r"BulletEnv-v": ("pybullet_envs_gymnasium", "pybullet_envs_gymnasium"),
    r"^Panda": ("panda_gym", "panda-gym"),
    r"^(highway|parking|merge|roundabout|intersection)-": ("highway_env", "highway-env"),
}
_ENGINES = {"box2d": "box2d pygame-ce", "mujoco": '"gymnasium[mujoco]"'}
_N_CONTACT_FORCES = 84

#: The cure wherever an environment cannot be rebuilt from an id and the names of wrappers.
OWN_FUNCTION = "build the environment in a function of your own, and pass --env module:function (env= in Python)"


@dataclass
class Recipe:
    """
    How to make an environment. Unlike a closure, it is cheap to send to another process.

    :param wrappers: wrapper classes and their arguments, innermost first
    :param imports: modules that register environments
    """

    env_id: str
    kwargs: dict[str, Any] = field(default_factory=dict)
    wrappers: list[Wrapping] = field(default_factory=list)
    imports: Sequence[str] = ()
    findings: Sequence[Finding] = ()

    def __call__(self) -> gym.Env:
        import_modules(self.imports)
        return wrapped(_make(self.env_id, self.kwargs), self.wrappers)


class InnerMonitor(Monitor):
    """
    It lies beneath the wrappers, where ``make_vec_env`` and RL Zoo have theirs.

    A reward that is a vector has no sum until a wrapper makes one number of it, so then its records hold NaN.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(_Scalars(env))

    def step(self, action: Any) -> Any:
        observation, _, terminated, truncated, info = super().step(action)
        return observation, self.env.reward, terminated, truncated, info  # type: ignore[attr-defined]


class _Scalars(gym.Wrapper):
    reward: Any = None

    def step(self, action: Any) -> Any:
        observation, self.reward, terminated, truncated, info = self.env.step(action)
        scalar = np.asarray(self.reward).item() if np.size(self.reward) == 1 else np.nan
        return observation, scalar, terminated, truncated, info


def wrapped(env: gym.Env, wrappers: Sequence[Wrapping]) -> gym.Env:
    if wrappers:
        env = InnerMonitor(env)
    for wrapper, kwargs in wrappers:
        name = getattr(wrapper, "__name__", wrapper)
        try:
            inner, env = env, wrapper(env, **kwargs)
        except Exception as error:
            env.close()
            lacks_opencv = isinstance(error, AssertionError | gym.error.DependencyNotInstalled) and not find_spec("cv2")
            cure = f"If it needs arguments, {OWN_FUNCTION}."
            if lacks_opencv:
                cure = f"If it needs OpenCV, run `pip install opencv-python-headless`. {cure}"
            raise InputError(f"The wrapper {name} could not be applied: {str(error).rstrip('.')}. {cure}") from error
        if not isinstance(env, gym.Env):
            inner.close()
            raise InputError(f"{name} is no wrapper of a Gymnasium environment. If it wraps a VecEnv, {OWN_FUNCTION}.")
    return env


class ZeroContactForces(gym.ObservationWrapper):
    """
    End each observation with contact forces of zero, as mujoco-py did.

    :param overwrite: the observation already ends with forces
    """

    def __init__(self, env: gym.Env, overwrite: bool = False) -> None:
        super().__init__(env)
        self._kept = gym.spaces.flatdim(env.observation_space) - overwrite * _N_CONTACT_FORCES
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (self._kept + _N_CONTACT_FORCES,), np.float64)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return np.concatenate([observation[: self._kept], np.zeros(_N_CONTACT_FORCES)])


def import_installed(name: str) -> Any:
    """Import a module that a file has led us to, unless it is one that lies in the working folder."""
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
    for name in names:
        import_module(name)


def import_module(name: str) -> ModuleType:
    """Import a module that the user has named."""
    as_module = "Give its name with no folder or .py, as in an import statement"
    if not name or name.startswith("."):
        raise InputError(f"Cannot import {name!r}. {as_module}.")
    try:
        return importlib.import_module(name)
    except ImportError as error:
        is_file = name.endswith(".py") or "/" in name or "\\" in name
        cure = as_module if is_file else "Install it, or add it to PYTHONPATH"
        raise InputError(f"Cannot import {name!r}: {error}. {cure}.") from error


def is_registered(env_id: str) -> bool:
    """Whether Gymnasium has this id, or versions of it."""
    return env_id in gym.registry or bool(_versions(env_id))


def added_specs() -> list[EnvSpec]:
    """The registered environments that are not Gymnasium's own, in a form that another process can use."""

    def module_of(spec: EnvSpec) -> str:
        return spec.entry_point if isinstance(spec.entry_point, str) else getattr(spec.entry_point, "__module__", "")

    specs = [spec for spec in gym.registry.values() if spec.entry_point]
    return [portable_spec(spec) for spec in specs if not module_of(spec).startswith(("gymnasium.", "ale_py."))]


def successor(env_id: str) -> str | None:
    """The next version that Gymnasium can make, if this one is retired. It is the nearest to it in behaviour."""
    _register(env_id)
    if env_id in gym.registry and not _is_retired(gym.registry[env_id]):
        return None
    version = re.search(r"-v(\d+)$", env_id)
    return next((spec.id for spec in _versions(env_id) if version and (spec.version or 0) > int(version[1])), None)


def check_id(env_id: str) -> None:
    """Require an id that Gymnasium can make today."""
    if ":" in env_id:
        module, env_id = env_id.split(":", 1)
        import_modules([module])
    if later := successor(env_id):
        raise InputError(
            f"The environment {env_id} is retired. Today's id is {later}. "
            f"Pass --env {later} (env= in Python) to evaluate there; returns may differ from the old version's."
        )
    ids = [spec.id for spec in _versions(env_id)]
    if env_id in ids or (ids and not re.search(r"-v\d+$", env_id)):
        return
    cure = f"Gymnasium has {', '.join(ids)}." if ids else "Check its spelling."
    raise InputError(
        f"Unknown environment {env_id!r}. {cure} If a package registers it, "
        f"pass --import MODULE (in Python, import the module first). If it has no id, {OWN_FUNCTION}."
    )


def _versions(env_id: str) -> list[Any]:
    try:
        namespace, name, _ = parse_env_id(env_id.rpartition(":")[2])
    except gym.error.Error as error:
        raise InputError(f"{env_id!r} is not an environment id, such as CartPole-v1.") from error
    current = [s for s in gym.registry.values() if (s.namespace, s.name) == (namespace, name) and not _is_retired(s)]
    return sorted(current, key=lambda spec: spec.version or 0)


def _register(env_id: str) -> None:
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
        cure = next((f"Run `pip install {names}`." for key, names in _ENGINES.items() if f".{key}" in entry), error)
        if type(error) is ImportError:  # the package is there, but it is broken or of the wrong version
            raise InputError(f"{env_id} could not be made: {error}") from error
        raise InputError(f"{env_id} needs a package that is not installed. {cure}") from error
    except Exception as error:
        given = f" with {kwargs}" if kwargs else ""
        cure = f"If it needs more than plain arguments, {OWN_FUNCTION}."
        raise InputError(f"{env_id} could not be made{given}: {str(error).rstrip('.')}. {cure}") from error
