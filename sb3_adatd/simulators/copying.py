"""Copy an environment that is in use, wrappers and settings included, without touching it."""

import copyreg
import io
import pickle
import types
from collections.abc import Callable
from typing import Any

import gymnasium as gym
from gymnasium.utils import EzPickle
from gymnasium.wrappers import HumanRendering, RecordVideo, RenderCollection
from stable_baselines3.common.monitor import ResultsWriter
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv

from sb3_adatd.simulators.workers import in_workers


class CopyError(Exception):
    """The environment holds something that cannot exist twice."""


class Snapshot:
    """An environment's state. Calling it gives a new, independent environment."""

    def __init__(self, env: gym.Env) -> None:
        try:
            self._take(env, rebuild=None)
        except Exception as error:
            # Physics engines such as Box2D cannot be copied, but their environments know how they were made.
            base = env.unwrapped
            if not isinstance(base, EzPickle) and base.spec is None:
                raise CopyError(f"{type(base).__name__} cannot be copied ({error})") from error
            try:
                self._take(env, rebuild=base)
            except Exception as second:
                raise CopyError(f"a wrapper of {type(base).__name__} cannot be copied ({second})") from second

    def _take(self, env: gym.Env, rebuild: gym.Env | None) -> None:
        buffer = io.BytesIO()
        pickler = _Pickler(buffer, rebuild)
        pickler.dump(env)
        self._state, self._shared = buffer.getvalue(), pickler.shared

    def __call__(self) -> gym.Env:
        unpickler = _Unpickler(io.BytesIO(self._state))
        unpickler.shared = self._shared
        env = layer = unpickler.load()
        while isinstance(layer, gym.Wrapper):
            if hasattr(type(layer), "update_running_mean"):  # Gymnasium's own normalisers
                layer.update_running_mean = False  # type: ignore[attr-defined]
            layer = layer.env
        if getattr(layer, "render_mode", None) == "human":
            layer.render_mode = None
        return env


def snapshots_of(venv: VecEnv) -> list[Snapshot]:
    """A snapshot of each environment of a ``DummyVecEnv`` or a ``SubprocVecEnv``."""
    if type(venv) is DummyVecEnv:
        return [Snapshot(env) for env in venv.envs]
    if type(venv) is not SubprocVecEnv:
        raise CopyError(f"{type(venv).__name__} cannot be rebuilt")
    return in_workers(venv, Snapshot)


class _Pickler(pickle.Pickler):
    """Copies data and shares code, as ``deepcopy`` does, but leaves behind what writes files."""

    def __init__(self, file: io.BytesIO, rebuild: gym.Env | None) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.shared: list[Any] = []
        self._rebuild = rebuild

    def persistent_id(self, obj: Any) -> int | None:
        is_code = isinstance(obj, type | types.ModuleType | types.FunctionType)
        if isinstance(obj, _Shared) or (is_code and not _closes_over_env(obj)):
            self.shared.append(obj.value if isinstance(obj, _Shared) else obj)
            return len(self.shared) - 1
        return None

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, ResultsWriter):
            return _same, (None,)
        if isinstance(obj, RecordVideo | HumanRendering | RenderCollection):
            return _same, (obj.env,)
        if isinstance(obj, types.FunctionType):  # it must read the copy, not the original
            cells = [cell.cell_contents for cell in obj.__closure__ or ()]
            return _with_empty_cells, (_Shared(obj),), cells, None, None, _fill_cells
        if obj is self._rebuild:
            return _rebuilt, (_recipe(obj),), _settings(obj), None, None, _restore
        if isinstance(obj, gym.Env) and isinstance(obj, EzPickle):  # whose own pickle forgets later changes
            return copyreg.__newobj__, (type(obj),), vars(obj), None, None, _restore  # type: ignore[attr-defined]
        if isinstance(getattr(type(obj), "__del__", None), types.FunctionType) and not isinstance(obj, gym.Env):
            raise CopyError(f"its {type(obj).__name__} owns a resource")
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    shared: list[Any]

    def persistent_load(self, pid: int) -> Any:
        return self.shared[pid]


class _Shared:
    def __init__(self, value: Any) -> None:
        self.value = value


def _same(value: Any) -> Any:
    return value


def _closes_over_env(obj: Any) -> bool:
    if not isinstance(obj, types.FunctionType):
        return False
    held = [cell.cell_contents for cell in obj.__closure__ or () if cell != types.CellType()]
    return any(isinstance(value.__self__ if isinstance(value, types.MethodType) else value, gym.Env) for value in held)


def _with_empty_cells(function: types.FunctionType) -> types.FunctionType:
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    twin = types.FunctionType(function.__code__, function.__globals__, None, function.__defaults__, cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def _fill_cells(function: types.FunctionType, contents: list[Any]) -> None:
    for cell, value in zip(function.__closure__ or (), contents, strict=True):
        cell.cell_contents = value


def _recipe(env: Any) -> tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]:
    if isinstance(env, EzPickle):
        return type(env), env._ezpickle_args, env._ezpickle_kwargs
    return gym.make, (env.spec,), {}


def _rebuilt(recipe: tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]) -> gym.Env:
    make, args, kwargs = recipe
    return make(*args, **kwargs).unwrapped


def _settings(env: Any) -> dict[str, Any]:
    """What a user may have set since the environment was made. A stranger's integers could be handles."""
    kinds = (float, str, int) if type(env).__module__.startswith("gymnasium.") else (float,)
    public = {key: value for key, value in vars(env).items() if not key.startswith("_")}
    return {"spec": env.spec} | {key: value for key, value in public.items() if isinstance(value, kinds)}


def _restore(env: gym.Env, state: dict[str, Any]) -> None:
    vars(env).update(state)
