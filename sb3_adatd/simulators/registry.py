"""Make environments from their ids, and explain the ids that no longer work."""

import contextlib
import importlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import parse_env_id
from stable_baselines3.common.monitor import Monitor

from sb3_adatd.errors import InputError


@dataclass
class Recipe:
    """
    How to make an environment. Unlike a closure, it is cheap to send to another process.

    :param wrappers: wrapper classes and their arguments, innermost first
    :param imports: modules that register environments
    """

    env_id: str
    kwargs: dict[str, Any] = field(default_factory=dict)
    wrappers: list[tuple[Callable[..., gym.Env], dict[str, Any]]] = field(default_factory=list)
    imports: Sequence[str] = ()
    spec: Any = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        """An id that the user's script registered is unknown to another process."""
        return vars(self) | {"spec": gym.registry.get(self.env_id)}

    def __call__(self) -> gym.Env:
        import_modules(self.imports)
        if self.spec is not None:
            gym.registry.setdefault(self.spec.id, self.spec)
        env = _make(self.env_id, self.kwargs)
        if self.wrappers:
            env = Monitor(env)  # where RL Zoo has it, so that its published returns are the ones we report
        for wrapper, kwargs in self.wrappers:
            try:
                env = wrapper(env, **kwargs)
            except Exception as error:
                env.close()
                raise InputError(f"The wrapper {wrapper.__name__} could not be applied: {error}") from error
        return env


def import_modules(names: Sequence[str]) -> None:
    for name in names:
        try:
            importlib.import_module(name)
        except ImportError as error:
            raise InputError(f"Cannot import {name!r}: {error}. Install it, or add it to PYTHONPATH.") from error


def check_id(env_id: str) -> None:
    """Require an id that Gymnasium can make today."""
    if ":" in env_id:
        module, env_id = env_id.split(":", 1)
        import_modules([module])
    if env_id not in gym.registry:
        for marker, module in (("NoFrameskip", "ale_py"), ("ALE/", "ale_py"), ("NoVel-", "rl_zoo3.import_envs")):
            if marker in env_id:
                with contextlib.suppress(ImportError):
                    importlib.import_module(module)
    if env_id in gym.registry and not _is_tombstone(gym.registry[env_id]):
        return
    try:
        namespace, name, version = parse_env_id(env_id)
    except gym.error.Error as error:
        raise InputError(f"{env_id!r} is not an environment id, such as CartPole-v1.") from error
    living = [s for s in gym.registry.values() if (s.namespace, s.name) == (namespace, name) and not _is_tombstone(s)]
    ids = [spec.id for spec in sorted(living, key=lambda spec: -(spec.version or 0))]
    if ids and version is None:
        return
    if ids and version is not None and version < max(spec.version or 0 for spec in living):
        others = f" (Gymnasium also has {', '.join(ids[1:])})" if ids[1:] else ""
        raise InputError(
            f"The environment {env_id} is retired. Today's id is {ids[0]}{others}. "
            f"Pass --env {ids[0]} (env= in Python) to evaluate there; returns may differ from the old version's."
        )
    cure = f"Gymnasium has {', '.join(ids)}." if ids else "Check its spelling."
    raise InputError(
        f"Unknown environment {env_id!r}. {cure} If a package registers it, "
        "pass --import MODULE (in Python, import the module first)."
    )


def _is_tombstone(spec: Any) -> bool:
    """Gymnasium keeps some retired ids registered, with an entry point that only raises."""
    return callable(spec.entry_point) and getattr(spec.entry_point, "__module__", "") == "gymnasium.envs"


def _make(env_id: str, kwargs: dict[str, Any]) -> gym.Env:
    check_id(env_id)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*is out of date")
            return gym.make(env_id, **kwargs)
    except (gym.error.DependencyNotInstalled, ImportError) as error:
        raise InputError(f"{env_id} needs a package that is not installed: {error}") from error
    except Exception as error:
        given = f" with {kwargs}" if kwargs else ""
        raise InputError(f"{env_id} could not be made{given}: {error}") from error
