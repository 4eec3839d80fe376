"""What is played once the environments are open: the episodes that count, and then what must not change them."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from gymnasium import spaces

from sb3_adatd.agents import audit
from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.encoding import MAX_NUMBERS, Encoder
from sb3_adatd.episodes import Played, as_played
from sb3_adatd.errors import InputError
from sb3_adatd.experience import Experience
from sb3_adatd.isolation.server import heartbeat
from sb3_adatd.rollouts.budget import (
    Allowance,
    Budget,
    CappedQuota,
    DryRunBudget,
    PatientBudget,
    PrecisionBudget,
    Quota,
)
from sb3_adatd.rollouts.extra_starts import extra_starts
from sb3_adatd.rollouts.monitor_order import choose_totals
from sb3_adatd.rollouts.opening import Opened
from sb3_adatd.rollouts.reading import ObservationReader
from sb3_adatd.rollouts.starts import GivenResets, SeedEach, SeedOnce, Starts
from sb3_adatd.rollouts.stepping import Rollouts
from sb3_adatd.rollouts.strategy import MANY_COPIES, Strategy
from sb3_adatd.rollouts.traits import Traits
from sb3_adatd.rollouts.video import Film, film
from sb3_adatd.scoring.dependence import groups_sharing_luck
from sb3_adatd.scoring.precision import episodes_wanted
from sb3_adatd.scoring.samples import Measure
from sb3_adatd.settings import Settings

OnProgress = Callable[[float], None]

_SHARE_IN_OTHER_MODE = 0.2
_MOST_EPISODES_IN_OTHER_MODE = 60


@dataclass(frozen=True, kw_only=True)
class Collected:
    """
    :param strategy: ``None`` for the steps of training itself
    :param paired: the seed or the resets determined how each episode began
    """

    experience: Experience
    encoder: Encoder
    traits: Traits
    action_space: spaces.Space
    deterministic: bool
    strategy: Strategy | None
    n_envs: int
    paired: bool = False
    other_mode: Played | None = None
    film: Film = field(default_factory=Film)


@dataclass(frozen=True)
class DryRun:
    traits: Traits
    strategy: Strategy
    seconds_per_step: float


def play(agent: Agent, opened: Opened, settings: Settings, on_progress: OnProgress) -> Collected:
    pool = opened.pool
    encoder = _encoder(agent, opened, settings)
    deterministic, notes = audit.choose_deterministic(agent, settings.deterministic)
    starts = _starts(agent, opened, settings)
    new_rollouts = functools.partial(Rollouts, agent, pool, encoder, starts, seed=settings.seed)

    rollouts = new_rollouts(
        deterministic=deterministic,
        info_keys=settings.info_keywords,
        expected_keys=settings.expected_keys,
        episode_metrics=settings.episode_metrics,
    )
    budget = _budget(agent, settings, pool.traits, encoder, rollouts)
    rollouts.play(budget, on_progress)
    takes_sums, about_monitor = choose_totals(agent, pool.traits, list(rollouts.endings.values()))
    experience = rollouts.experience(budget.spent, takes_sums)

    more_starts = None
    if opened.strategy.name == MANY_COPIES and isinstance(starts, SeedEach) and settings.critic is not None:
        more_starts = extra_starts(
            pool, encoder, list(rollouts.used), len(experience.episodes), settings.seed, heartbeat
        )
    other_mode = None
    if _plays_other_mode(agent, opened, settings, experience):
        other_mode = _other_mode(new_rollouts(deterministic=not deterministic), experience, pool.traits, takes_sums)
    filmed = Film()
    if settings.video:
        reader = ObservationReader(pool.observation_space, opened.view)
        filmed = film(pool, reader, experience, new_rollouts(deterministic=deterministic), heartbeat)

    findings = [*opened.findings, *notes, *about_monitor, *experience.findings]
    is_paired = isinstance(starts, SeedEach | GivenResets) and all(episode.reset for episode in experience.episodes)
    return Collected(
        experience=dataclasses.replace(experience, extra_starts=more_starts, in_turn=not is_paired, findings=findings),
        encoder=encoder,
        traits=pool.traits,
        action_space=pool.action_space,
        deterministic=deterministic,
        strategy=opened.strategy,
        n_envs=len(rollouts.used),
        paired=is_paired,
        other_mode=other_mode,
        film=filmed,
    )


def dry_run(agent: Agent, opened: Opened, settings: Settings, on_progress: OnProgress, n_steps: int) -> DryRun:
    """
    Take a few steps, so that a mistake in the set-up shows now, and to see how long they take.

    :param n_steps: 0 asks only whether it works, for which the user's own object is not stepped
    """
    pool = opened.pool
    encoder = _encoder(agent, opened, settings)
    if pool.is_users and (not n_steps or pool.traits.is_watched):
        return DryRun(pool.traits, opened.strategy, 0.0)
    starts = _starts(agent, opened, dataclasses.replace(settings, resets=None if n_steps else settings.resets))
    budget = Allowance(2 * pool.size, None, n_episodes=1) if not n_steps else DryRunBudget(n_steps, None)
    began = time.perf_counter()
    Rollouts(agent, pool, encoder, starts, deterministic=True, seed=settings.seed).play(budget, on_progress)
    return DryRun(pool.traits, opened.strategy, (time.perf_counter() - began) / max(budget.spent, 1))


def check_size(encoder: Encoder, settings: Settings) -> None:
    if settings.n_eval_episodes is None and settings.n_steps > encoder.most_steps:
        raise InputError(
            f"n_steps × observation size is {settings.n_steps:,} × {encoder.width:,}, past the limit of "
            f"{MAX_NUMBERS:,} numbers to keep in memory. Use at most {encoder.most_steps:,} steps."
        )


def _encoder(agent: Agent, opened: Opened, settings: Settings) -> Encoder:
    encoder = Encoder.of(agent.policy, opened.pool.observation_space, opened.view, with_memory=not agent.is_foreign)
    check_size(encoder, settings)
    return encoder


def _starts(agent: Agent, opened: Opened, settings: Settings) -> Starts:
    if settings.resets is not None:
        return GivenResets(settings.resets)
    if not opened.strategy.seeds_each_episode:
        return SeedOnce(settings.seed) if opened.may_seed else Starts()
    if opened.pool.traits.seeds_slowly and agent.is_learning:  # early episodes are shorter than loading the ROM
        return SeedOnce(settings.seed)
    return SeedEach(settings.seed)


def _budget(agent: Agent, settings: Settings, traits: Traits, encoder: Encoder, rollouts: Rollouts) -> Budget:
    n_steps, limit = settings.n_steps, traits.time_limit
    if settings.n_eval_episodes is not None:
        return (CappedQuota if settings.caps_steps else Quota)(n_steps, limit, n_episodes=settings.n_eval_episodes)
    if settings.precision is not None:
        wanted = functools.partial(_episodes_for_precision, agent, traits, rollouts, settings.precision)
        most_steps = encoder.most_steps if settings.waits_for_episodes else 0
        return PrecisionBudget(n_steps, limit, most_steps=most_steps, episodes_wanted=wanted)
    if settings.waits_for_episodes:
        return PatientBudget(n_steps, limit, most_steps=encoder.most_steps)
    return Budget(n_steps, limit)


def _episodes_for_precision(agent: Agent, traits: Traits, rollouts: Rollouts, precision: float) -> int:
    """Episodes that shared their luck, as the agents of one game do, count as one independent episode."""
    endings = rollouts.endings
    numbers = np.array(list(endings), dtype=int)
    takes_sums = choose_totals(agent, traits, list(endings.values()))[0]
    rewards = np.array([(ending.sums if takes_sums else ending.reported).reward for ending in endings.values()])
    groups = groups_sharing_luck(rollouts.episode_slots, numbers, rewards)
    if groups is None:
        return episodes_wanted(rewards, precision)
    games = Measure(rewards, groups[numbers]).independent()
    return math.ceil(episodes_wanted(games, precision) * len(rewards) / len(games))


def _plays_other_mode(agent: Agent, opened: Opened, settings: Settings, experience: Experience) -> bool:
    if not settings.plays_other_mode or settings.n_eval_episodes is not None or not audit.learns_by_sampling(agent):
        return False
    if (
        opened.pool.traits.is_watched
        and opened.strategy.name != MANY_COPIES
        and (opened.pool.is_users or opened.may_seed)
    ):
        return False  # its log or its window would show episodes that were not asked for
    has_room_for_an_episode = _SHARE_IN_OTHER_MODE * len(experience.episodes) >= 1 or experience.n_cut > 0
    cost_of_a_step = opened.pool.size if opened.pool.lockstep else 1
    return has_room_for_an_episode and _SHARE_IN_OTHER_MODE * experience.n_steps >= cost_of_a_step


def _other_mode(rollouts: Rollouts, experience: Experience, traits: Traits, takes_sums: bool) -> Played:
    budget = Allowance(int(_SHARE_IN_OTHER_MODE * experience.n_steps), traits.time_limit, _MOST_EPISODES_IN_OTHER_MODE)
    rollouts.play(budget, lambda share_done: heartbeat())
    played = rollouts.experience(budget.spent, takes_sums)
    return as_played(played.episodes, played.n_cut, len(played.transitions))
