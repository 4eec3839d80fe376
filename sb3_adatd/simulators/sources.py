"""Sort out what was given as ``env``: what can be made or copied from it, and what may be run itself."""

import contextlib
import dataclasses
import functools
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecEnvWrapper, VecMonitor, VecNormalize
from stable_baselines3.common.vec_env import is_vecenv_wrapped as is_wrapped

from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.view import View, peel
from sb3_adatd.errors import InputError
from sb3_adatd.simulators.copying import Snapshot
from sb3_adatd.simulators.layers import Traits, layers_of, traits_of
from sb3_adatd.simulators.pickling import CopyError
from sb3_adatd.simulators.pools import MakeEnv
from sb3_adatd.simulators.registry import Recipe
from sb3_adatd.simulators.state import Survey
from sb3_adatd.simulators.workers import on_members

_MORE_THAN_NOISE = 2**25


@dataclass
class Source:
    """
    :param view: the ``VecEnv`` wrappers that were taken off it
    :param makers: for each different environment, a function that gives one more
    :param own: the environments themselves, if they may be run
    :param why_not_more: why there are no makers
    :param size: about how many bytes one environment holds
    :param is_training: the makers copy the training environment
    :param has_workers: the environments that the makers copy run in processes of their own
    """

    traits: Traits
    view: View = field(default_factory=View)
    makers: list[MakeEnv] = field(default_factory=list)
    own: list[gym.Env] | VecEnv | None = None
    why_not_more: str = ""
    size: float = 0.0
    is_training: bool = False
    has_workers: bool = False
    warnings: list[str] = field(default_factory=list)


def chosen_env(agent: Agent, env: Any) -> Any:
    """The agent's own if none is given. An id keeps the arguments and wrappers of a loaded agent."""
    env = agent.env if env is None else env
    if env is None:
        raise InputError("No environment to evaluate in. Pass one: --env ID, or env= in Python.")
    if isinstance(env, str):
        if isinstance(agent.env, Recipe):
            return dataclasses.replace(agent.env, env_id=env, warnings=())
        return Recipe(env, wrappers=agent.wrappers)
    if not (isinstance(env, gym.Env | VecEnv) or callable(env)):
        raise InputError(f"env must be an id, a gymnasium.Env, a VecEnv or a function that makes one, not {env!r}.")
    return env


def find_source(agent: Agent, env: Any, wants_many: bool, stack: contextlib.ExitStack) -> Source:
    """:param stack: it is left to close what is made here"""
    is_handed_over = env is not None and not agent.is_learning
    env = chosen_env(agent, env)
    if not isinstance(env, gym.Env | VecEnv):
        make, env = env, env()
        if not isinstance(env, gym.Env | VecEnv):
            raise InputError(f"The function given as env must return a gymnasium.Env, not a {type(env).__name__}.")
        if not _is_training(agent, env):
            if isinstance(env, gym.Env):
                return _from_function(make, env, wants_many, stack)
            stack.callback(env.close)
    is_training = _is_training(agent, env)
    return _from_instance(env, is_training, may_run=is_handed_over or not is_training)


def _from_function(make: MakeEnv, first: gym.Env, wants_many: bool, stack: contextlib.ExitStack) -> Source:
    source, waiting = Source(traits_of(first), size=Survey.of(first).size), [first]
    source.warnings += make.warnings if isinstance(make, Recipe) else ()
    stack.callback(_close_all, waiting)
    if not wants_many:
        return dataclasses.replace(source, own=[first], why_not_more="n_envs is 1")
    before = _memory_in_use()
    try:
        second = make()
    except Exception as error:
        return dataclasses.replace(source, own=[first], why_not_more=f"making a second one failed ({error})")
    if second.unwrapped is first.unwrapped:
        waiting.clear()  # it is the user's to close
        return dataclasses.replace(source, own=[first], why_not_more="the function returns the same one each time")
    if (added := _memory_in_use() - before) > _MORE_THAN_NOISE:  # a compiled simulator does not show its size
        source.size = max(source.size, added)
    waiting.append(second)
    return dataclasses.replace(source, makers=[_Function(make, waiting)])


def _close_all(envs: list[gym.Env]) -> None:
    for env in envs:
        env.close()


class _Function:
    """A user's function, and what it has made already. Those stay in this process."""

    def __init__(self, make: MakeEnv, waiting: list[gym.Env]) -> None:
        self._make, self._waiting, self._process = make, waiting, os.getpid()

    def __call__(self) -> gym.Env:
        return self._waiting.pop(0) if self._waiting and os.getpid() == self._process else self._make()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_waiting": []}


def _memory_in_use() -> int:
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return 0


def _from_instance(env: Any, is_training: bool, may_run: bool) -> Source:
    members, view = peel(env) if isinstance(env, VecEnv) else ([env], View())
    traits = traits_of_vec_env(env) if isinstance(env, VecEnv) else traits_of(env)
    source = Source(traits, view, own=members if may_run else None, is_training=is_training)
    source.has_workers = type(members) is SubprocVecEnv
    if not is_training and (traits.is_watched or source.has_workers):
        source.why_not_more = "it has workers of its own" if source.has_workers else "it draws or logs its episodes"
        return source
    try:
        if isinstance(members, VecEnv) and type(members) not in (DummyVecEnv, SubprocVecEnv):
            raise CopyError(f"{type(members).__name__} cannot be rebuilt")
        snapshots = on_members(members, functools.partial(Snapshot, may_construct=not may_run))
    except CopyError as error:
        if not may_run:
            raise cannot_copy(str(error)) from error
        source.why_not_more = str(error)
        return source
    source.makers, source.size = snapshots, max(one.size for one in snapshots)
    if assumed := snapshots[0].assumed:
        source.warnings.append(
            f"{traits.label} cannot be pickled, so its constructor was run again and its settings were copied over. "
            f"It was assumed that these come out as in training: {', '.join(assumed)}. If not, pass eval_env."
        )
    return source


def cannot_copy(cause: str) -> InputError:
    return InputError(
        f"The training environment cannot be used twice: {cause}. Pass a separate one, or a function that makes one, "
        "as eval_env. If it can run only once, use PolicyEvaluator(source='training'), or after training hand it "
        "over with evaluate(model, env)."
    )


def traits_of_vec_env(venv: VecEnv) -> Traits:
    """It asks a simulator's own ``VecEnv`` for no more than ``evaluate_policy`` does."""
    inner = peel(venv)[0]
    if is_wrapped(inner, VecNormalize):
        raise InputError(
            f"VecNormalize lies under (or is changed by) {type(inner).__name__}, which hides the raw observations "
            "and rewards. Put your own wrappers beneath an unchanged VecNormalize."
        )
    members: list[Traits] = on_members(inner, traits_of)
    traits = members[0] if members else Traits(type(inner.unwrapped).__name__)
    limits = [one.time_limit or 0 for one in members]
    traits = traits._replace(
        time_limit=max(limits) if limits and all(limits) else None, is_stock=all(one.is_stock for one in members)
    )
    layer: Any = venv
    while layer is not inner:
        if isinstance(layer, VecMonitor):  # the outermost, and it adds up the steps
            return traits._replace(monitored=False)
        layer = layer.venv
    if type(inner) in (DummyVecEnv, SubprocVecEnv):
        return traits._replace(monitored=all(one.monitored for one in members))
    monitored = is_wrapped(inner, VecMonitor)
    with contextlib.suppress(NotImplementedError):
        monitored = monitored or bool(inner.env_is_wrapped(Monitor)[0])
    return traits._replace(monitored=monitored, is_stock=False)


def _is_training(agent: Agent, env: Any) -> bool:
    return agent.is_live and agent.env is not None and bool(_cores(agent.env) & _cores(env))


def _cores(env: Any) -> set[int]:
    while isinstance(env, VecEnvWrapper):
        env = env.venv
    return {id(layers_of(one)[-1]) for one in (env.envs if isinstance(env, DummyVecEnv) else [env])}
