"""
Decide how an environment is played.

The reference is ``evaluate_policy`` on the user's own environment. Nothing is inspected to see whether a shortcut is
safe: many copies are only for code that we know, or on the user's word.
"""

import enum
from dataclasses import dataclass

from sb3_adatd.rollouts.traits import Traits
from sb3_adatd.settings import PlayOptions

MANY_COPIES = "many copies"
ONE_COPY_EACH = "one copy each"
AS_GIVEN = "as given"


class Origin(enum.Enum):
    GIVEN = "the user handed the object over"
    MADE = "it comes from an id or a function"
    TRAINING = "the model trains in it, so it must not be touched"
    COPIED = "it is a copy that has arrived in an evaluation process"


class Place(enum.Enum):
    THIS_PROCESS = enum.auto()
    ANOTHER_PROCESS = enum.auto()
    A_PROCESS_EACH = enum.auto()


@dataclass(frozen=True)
class Strategy:
    """:param seeds_each_episode: an episode depends on its seed alone, so it can be paired and played again"""

    name: str
    reason: str
    place: Place
    seeds_each_episode: bool


def choose_strategy(origin: Origin, traits: Traits, options: PlayOptions) -> Strategy:
    is_independent = (traits.is_stock or options.independent) and not traits.is_opaque
    place = _choose_place(origin, traits, options)
    obstacle = _why_not_many(origin, traits, options)
    if obstacle is None:
        reason = "independent=True was passed" if not traits.is_stock else "a seed determines a stock task's episodes"
        return Strategy(MANY_COPIES, reason, place, seeds_each_episode=True)
    if origin is Origin.GIVEN:
        return Strategy(AS_GIVEN, obstacle, Place.THIS_PROCESS, seeds_each_episode=options.independent)
    return Strategy(ONE_COPY_EACH, obstacle, place, seeds_each_episode=is_independent)


def _why_not_many(origin: Origin, traits: Traits, options: PlayOptions) -> str | None:
    if traits.is_opaque:
        return "it is a VecEnv with code of its own"
    if not (traits.is_stock or options.independent):
        return "it has code of its own, and independent=True was not passed"
    if options.n_envs == 1:
        return options.why_one
    if traits.has_options:
        return "it holds options for its next reset"
    if origin is Origin.GIVEN and traits.has_workers:
        return "it has workers of its own"
    if origin in (Origin.GIVEN, Origin.MADE) and traits.is_watched:
        return "it draws or logs its episodes"
    if origin is Origin.GIVEN and traits.has_masks and not options.independent:
        return "it has action masks"
    return None


def _choose_place(origin: Origin, traits: Traits, options: PlayOptions) -> Place:
    if options.subprocesses and traits.is_just_members:
        return Place.A_PROCESS_EACH
    if origin is not Origin.TRAINING or (traits.is_stock and traits.is_just_members):
        return Place.THIS_PROCESS
    return Place.A_PROCESS_EACH if traits.has_workers and traits.is_just_members else Place.ANOTHER_PROCESS
