"""Find the environment, open it in the place where it may be played, and play."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

from sb3_adatd.agents.agent import Agent
from sb3_adatd.errors import CopyError, InputError
from sb3_adatd.isolation.preserve_state import preserving_state
from sb3_adatd.isolation.process import ProcessError, borrowed_process
from sb3_adatd.isolation.server import heartbeat
from sb3_adatd.rollouts import copies, playing
from sb3_adatd.rollouts.env_source import EnvSource, chosen_env, find_source, holds_training_env, is_environment
from sb3_adatd.rollouts.opening import NoSecondError, Opened, Opener
from sb3_adatd.rollouts.playing import Collected, DryRun, OnProgress
from sb3_adatd.rollouts.process_pools import GivesVecEnvError
from sb3_adatd.rollouts.remote import packed_call, portable_agent
from sb3_adatd.rollouts.strategy import Obstacles, Origin, Place, choose_strategy
from sb3_adatd.settings import Settings

_Result = TypeVar("_Result")
#: What to do with the environments once they are open.
_Work = Callable[[Agent, Opened, Settings, OnProgress], _Result]


def collect(agent: Agent, env: Any, settings: Settings, on_progress: OnProgress = heartbeat) -> Collected:
    """:param env: what the user gave, or an ``EnvSource`` that another process has sent"""
    return _run(playing.play, agent, env, settings, on_progress, _nothing)


def dry_run(
    agent: Agent, env: Any, settings: Settings, n_steps: int = 0, meanwhile: Callable[[], None] | None = None
) -> DryRun:
    """
    :param n_steps: so many are timed; 0 asks only whether the set-up works
    :param meanwhile: is called if there is an evaluation process to wait for
    """
    if not n_steps:
        settings = dataclasses.replace(settings, n_envs=min(settings.n_envs or 2, 2))
    work = functools.partial(playing.dry_run, n_steps=n_steps)
    return _run(work, agent, env, settings, heartbeat, meanwhile or _nothing)


def _run(
    work: _Work[_Result],
    agent: Agent,
    env: Any,
    settings: Settings,
    on_progress: OnProgress,
    meanwhile: Callable[[], None],
) -> _Result:
    with preserving_state(agent.policy, settings.seed), contextlib.ExitStack() as stack:
        opener = Opener(agent, settings, stack)
        if settings.subprocesses and (opened := _made_in_processes(agent, env, opener)):
            return work(agent, opened, settings, on_progress)
        source = env if isinstance(env, EnvSource) else find_source(agent, env, stack)
        obstacles = Obstacles()
        while True:
            strategy = choose_strategy(source.origin, source.traits, agent, settings, obstacles)
            try:
                if strategy.place is Place.ANOTHER_PROCESS:
                    return _in_another_process(work, agent, source, settings, on_progress, meanwhile)
                opened = opener.open(source, strategy)
                break
            except NoSecondError as error:
                obstacles = dataclasses.replace(obstacles, no_second=str(error))
            except _PolicyStaysError as error:
                if obstacles.policy_stays:
                    raise _refusal(error, source) from error
                obstacles = dataclasses.replace(obstacles, policy_stays=True)
            except CopyError as error:
                raise _refusal(error, source) from error
        return work(agent, opened, settings, on_progress)


class _PolicyStaysError(CopyError):
    """The agent cannot go to another process, though its environment may."""


def _made_in_processes(agent: Agent, env: Any, opener: Opener) -> Opened | None:
    """``None`` where there is no function that makes one environment."""
    make = None if isinstance(env, EnvSource) else chosen_env(agent, env)
    if make is None or is_environment(make) or holds_training_env(agent, make):
        return None
    try:
        return opener.open_in_processes(make)
    except GivesVecEnvError:
        return None
    except CopyError as error:
        raise InputError(f"With subprocesses=True the function goes to other processes, and {error}.") from error


def _in_another_process(
    work: _Work[_Result],
    agent: Agent,
    source: EnvSource,
    settings: Settings,
    on_progress: OnProgress,
    meanwhile: Callable[[], None],
) -> _Result:
    with borrowed_process() as process:  # first, so that a new one starts while the copies are made
        copy, reductions = copies.for_another_process(source)
        try:
            call = packed_call(_run, (work, portable_agent(agent), copy, settings, heartbeat, _nothing), reductions)
        except CopyError as error:
            packed_call(_nothing, (copy,), reductions)  # which raises if the environment is at fault
            raise _PolicyStaysError(str(error)) from error
        call.send(process)
        meanwhile()
        try:
            answer = call.receive(process, settings.timeout, on_progress)
        except (InputError, CopyError, ProcessError):
            raise
        except Exception as error:
            raise CopyError(f"its copy failed with {type(error).__name__}: {error}") from error
    if isinstance(answer, Collected) and call.serialized.imported:
        findings = [*copies.assumptions(source, call.serialized.imported), *answer.experience.findings]
        answer = dataclasses.replace(answer, experience=dataclasses.replace(answer.experience, findings=findings))
    return answer


def _refusal(error: CopyError, source: EnvSource) -> InputError:
    if source.origin not in (Origin.TRAINING, Origin.COPIED):
        return InputError(f"{source.traits.task.env} cannot go to another process: {error}. Leave subprocesses out.")
    cure = (
        "Pass a second environment, or a function that makes one, as eval_env. Or use source='training', which needs "
        "none. Outside training, evaluate(model, env) plays the one that it is given."
    )
    cause = f"{source.traits.task.env} cannot be copied, since {error}"
    return InputError(f"The training environment cannot be used twice: {cause}. {cure}")


def _nothing() -> None:
    pass
