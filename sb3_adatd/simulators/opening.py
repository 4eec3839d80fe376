"""The one way from whatever was given as ``env`` to a pool of environments and the policy's view of them."""

import contextlib
from collections.abc import Iterator

from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.view import View, parts_of
from sb3_adatd.simulators import matching
from sb3_adatd.simulators.normalisers import statistics_of
from sb3_adatd.simulators.sources import find_source
from sb3_adatd.simulators.ways import Chooser, Way, Wishes
from sb3_adatd.simulators.workers import on_members


@contextlib.contextmanager
def open_environments(agent: Agent, env: object, wishes: Wishes) -> Iterator[tuple[Way, View]]:
    """Open environments that fit the agent. Afterwards close those made here, and put the others back as they were."""
    with contextlib.ExitStack() as stack:
        source = find_source(agent, env, wishes.n_envs != 1, stack)
        trained = on_members(agent.env, statistics_of) if agent.is_live and agent.env is not None else agent.normalisers
        has_images = any(len(part.shape or ()) == 3 for part in parts_of(agent.policy.observation_space).values())
        way = Chooser(source, wishes, trained, agent, stack).choose(has_images)

        pool, notes = way.pool, way.warnings
        notes += source.warnings
        view = matching.merge_views(agent, source.view, notes)
        present = (pool.run(statistics_of, [0]) or [[]])[0]
        view = matching.with_normalisers(view, agent, trained, present, notes)
        yield way, matching.fit_view(view, agent, pool.observation_space, pool.action_space, notes)
