"""The one way from whatever was given as ``env`` to a pool of environments and the policy's view of them."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.view import View, parts_of
from sb3_adatd.simulators import matching
from sb3_adatd.simulators.normalisers import Statistics, statistics_of
from sb3_adatd.simulators.pickling import CopyError
from sb3_adatd.simulators.sources import Source, find_source
from sb3_adatd.simulators.ways import Chooser, Way, Wishes
from sb3_adatd.simulators.workers import on_members


@contextlib.contextmanager
def open_environments(agent: Agent, env: Any, wishes: Wishes) -> Iterator[tuple[Way, View]]:
    """Open environments that fit the agent. Afterwards close those made here, and put the others back as they were."""
    with contextlib.ExitStack() as stack:
        if agent.is_foreign and not wishes.n_envs:  # it may keep state of its own, or take only one observation
            wishes = dataclasses.replace(wishes, n_envs=1)
        source = env if isinstance(env, Source) else find_source(agent, env, wishes.n_envs != 1, stack)
        if agent.is_foreign and source.own is not None:
            source = dataclasses.replace(source, makers=[], why_not_more="the agent has only predict")
        trained = normalisers_of(agent)
        has_images = any(
            len(getattr(x, "shape", None) or ()) == 3 for x in parts_of(agent.policy.observation_space).values()
        )
        way = Chooser(source, wishes, trained, agent, stack).choose(has_images)

        pool, notes = way.pool, way.warnings
        notes += source.warnings
        view = matching.merge_views(agent, source.view, notes)
        present = (pool.run(statistics_of, [0]) or [[]])[0]
        view = matching.with_normalisers(view, agent, trained, present, notes)
        yield way, matching.fit_view(view, agent, pool.observation_space, pool.action_space, notes)


def normalisers_of(agent: Agent) -> list[list[Statistics]]:
    """For each training environment, the statistics of its Gymnasium normalisers."""
    return on_members(agent.env, statistics_of) if agent.is_live and agent.env is not None else agent.normalisers


@contextlib.contextmanager
def detached(agent: Agent, env: Any) -> Iterator[tuple[Agent, Source]]:
    """The agent and its ``env`` in a form that a fork can use without a word to training's own workers."""
    with contextlib.ExitStack() as stack:
        source = find_source(agent, env, True, stack)
        if not source.makers:
            raise CopyError(source.why_not_more)
        yield without_env(agent), dataclasses.replace(source, own=None)


def without_env(agent: Agent) -> Agent:
    return dataclasses.replace(agent, env=None, is_live=False, normalisers=normalisers_of(agent))
