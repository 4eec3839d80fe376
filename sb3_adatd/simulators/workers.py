"""
Run functions on the environments of a ``SubprocVecEnv``, through ``set_attr`` and ``env_method`` alone.

``get_attr`` would not do: a worker dies on an error or on an answer that it cannot pickle, and training with it.
"""

import contextlib
import gc
import pickle
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv

_HOOK = "_sb3_adatd_hook"
#: In a worker, its one environment, once it has been found.
_here: list[gym.Env] = []


class Workers:
    def __init__(self, venv: VecEnv) -> None:
        self._venv = venv
        with _explaining_deaths():
            venv.set_attr(_HOOK, _Hook())
            for slot in range(venv.num_envs):
                venv.env_method(_HOOK, slot, indices=slot)

    def run(self, function: Callable[..., Any], slots: Sequence[int], arguments: Sequence[Any]) -> list[Any]:
        """``function(env, argument)`` in each of these workers at once. An error there is raised here."""
        task = pickle.dumps((function, dict(zip(slots, arguments, strict=True))))
        with _explaining_deaths():
            answers = [pickle.loads(answer) for answer in self._venv.env_method(_HOOK, task, indices=list(slots))]
        for _, failure in answers:
            if failure:
                raise failure[0] from RuntimeError(f"In the environment's process:\n{failure[1]}")
        return [value for value, _ in answers]

    def release(self) -> None:
        self._venv.env_method("__delattr__", _HOOK)


def in_workers(venv: VecEnv, function: Callable[[gym.Env], Any]) -> list[Any]:
    """Apply a function to each environment, in its own process, and leave nothing behind."""
    workers = Workers(venv)
    try:
        return workers.run(_apply, range(venv.num_envs), [function] * venv.num_envs)
    finally:
        workers.release()


def _apply(env: gym.Env, function: Callable[[gym.Env], Any]) -> Any:
    return function(env)


@contextlib.contextmanager
def _explaining_deaths() -> Any:
    try:
        yield
    except (EOFError, ConnectionError) as error:
        raise RuntimeError("An environment's process died. It printed its own error above.") from error


class _Hook:
    """An attribute of the environment. A number tells it which worker it is in, and bytes are a task."""

    slot = -1

    def __call__(self, task: int | bytes) -> bytes | None:
        if isinstance(task, int):
            self.slot = task
            return None
        try:
            function, arguments = pickle.loads(task)
            return cloudpickle.dumps((function(self._owner(), arguments[self.slot]), None))
        except Exception as error:
            try:
                pickle.loads(answer := cloudpickle.dumps((None, (error, traceback.format_exc()))))
            except Exception:
                answer = pickle.dumps((None, (RuntimeError(repr(error)), traceback.format_exc())))
            return answer

    def _owner(self) -> gym.Env:
        """SB3 passes no environment to what it calls, so this looks for the one that holds the hook."""
        if not (_here and vars(_here[0]).get(_HOOK) is self):
            holders = gc.get_referrers(self)
            holders += gc.get_referrers(*(one for one in holders if type(one) is dict))
            _here[:] = [one for one in holders if issubclass(type(one), gym.Env)]
        if not _here:
            raise RuntimeError("This SubprocVecEnv does not keep attributes on its environments, as SB3 2 does.")
        return _here[0]
