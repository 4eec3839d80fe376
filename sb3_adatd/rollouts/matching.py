"""Check that an environment matches the policy's spaces, and work out the preprocessing between them."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space, is_image_space_channels_first

from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.preprocessing import PLAIN, Normalize, Preprocessing, Stack, Transpose, parts_of
from sb3_adatd.envs.factory import USE_FUNCTION_ADVICE
from sb3_adatd.envs.normalizers import Statistics, statistics_of
from sb3_adatd.errors import InputError
from sb3_adatd.findings import Finding, caution, note
from sb3_adatd.rollouts.pools import EnvPool

#: Old environments used the largest float32 to mean "no bound".
_UNBOUNDED = 1e30
#: Running statistics with a lower count have seen at most the observation of one reset.
_MIN_COUNT = 1.5

_AS_TRAINED = (
    "Use the environment that it was trained on. For a saved model, set `env_kwargs` and `wrappers` as in training, "
    f"or {USE_FUNCTION_ADVICE}."
)


def match_preprocessing(
    agent: Agent, given: Preprocessing, pool: EnvPool, trained: list[list[Statistics]], during_training: bool
) -> tuple[Preprocessing, list[Finding]]:
    """
    Return the preprocessing that turns the pool's observations into the policy's inputs, or raise an ``InputError``.

    :param given: the SB3 wrappers of the environment that the user passed
    :param trained: the statistics of Gymnasium's normalization wrappers in each training sub-environment
    :param during_training: the agent's statistics are those of its live environment, so they cannot be missing
    """
    present = (pool.run(statistics_of, [0]) or [[]])[0]
    preprocessing, about_statistics = _merge_wrappers(agent, given, during_training)
    is_trained = agent.num_timesteps > 0 and not during_training
    preprocessing, about_normalizers = with_normalizers(preprocessing, trained, present, is_trained)
    preprocessing, about_spaces = _match_spaces(preprocessing, agent, pool.observation_space, pool.action_space)
    return preprocessing, [*about_statistics, *about_normalizers, *about_spaces]


def _merge_wrappers(agent: Agent, given: Preprocessing, during_training: bool) -> tuple[Preprocessing, list[Finding]]:
    """Prefer the agent's own wrappers, and take those that it lacks from the given ``VecEnv``."""
    own, findings = agent.preprocessing, []
    own_steps, theirs = own.all(Normalize), given.all(Normalize)
    is_trained = agent.num_timesteps > 0 and not during_training
    if is_trained and own_steps and all(step.is_blank for step in own_steps) and theirs:
        own, own_steps = Preprocessing([step for step in own.steps if not isinstance(step, Normalize)]), []
    if len(own_steps) == len(theirs) and not during_training and not all(map(_have_same_statistics, own_steps, theirs)):
        message = "The given VecNormalize has different statistics from the agent's own, which were used instead."
        findings.append(note("other-statistics", message))
    if len(theirs) > len(own_steps) > 0 and not all(step.is_blank for step in theirs):
        own_steps = []

    has_all_of_theirs = all(len(own.all(type(step))) >= len(given.all(type(step))) for step in given.steps)
    if has_all_of_theirs and len(own.all(Normalize)) == len(own_steps):
        steps = list(own.steps)
    else:
        replacements = iter(own_steps if len(own_steps) == len(theirs) else ())
        steps = [next(replacements, step) if isinstance(step, Normalize) else step for step in given.steps]
        steps += [step for step in own.steps if not given.first(type(step))]

    used = Preprocessing(steps).all(Normalize)
    needed = (agent.needs_statistics and not during_training) or bool(agent.preprocessing.first(Normalize))
    if needed and (not used or (is_trained and any(step.is_blank and step.mean for step in used))):
        cause = ": the given VecNormalize is new, and has no data" if used else ""
        raise InputError(
            f"This model was trained under VecNormalize, but its statistics are missing{cause}. "
            "Load the agent with `vecnormalize=FILE`, or pass an environment that VecNormalize.load returned."
        )
    return Preprocessing(steps), findings


def _have_same_statistics(own: Normalize, other: Normalize) -> bool:
    same_means = all(np.array_equal(mean, other.mean.get(key, ())) for key, mean in own.mean.items())
    return other.is_blank or same_means


def with_normalizers(
    preprocessing: Preprocessing, trained: list[list[Statistics]], present: list[Statistics], is_trained: bool = False
) -> tuple[Preprocessing, list[Finding]]:
    """
    Account for Gymnasium's ``NormalizeObservation`` and ``NormalizeReward``.

    :param trained: their statistics in each training sub-environment
    :param present: their statistics in the evaluation environment, after it was given the training statistics
    :param is_trained: training has ended, so empty statistics mean that the real ones were lost
    """
    wanted = [entry for entry in (trained or [[]])[0] if entry.name == "obs_rms"]
    here = [entry for entry in present if entry.name == "obs_rms"]
    if is_trained and any(entry.moments.count < _MIN_COUNT for entry in here or wanted):
        raise InputError(
            "The environment's NormalizeObservation has no data, and a model file does not store its statistics. "
            "Evaluate in the environment that trained the agent, or copy obs_rms from it."
        )
    steps, inner, findings = list(preprocessing.steps), None, []
    if len(wanted) > len(here):
        if here or not all(entry.is_last for entry in wanted):
            raise InputError(
                "The training environment has NormalizeObservation below other wrappers, but this one does not. "
                "Wrap it as in training. It will be given the training statistics."
            )
        steps.insert(0, _as_step(wanted[0]))
    elif len(here) == 1 and here[0].is_last:
        inner = _as_step(here[0])
    elif here:
        message = "NormalizeObservation is below other wrappers, so predict takes the observations that they return."
        findings.append(note("inner-normaliser", message))

    per_env = [[entry for entry in statistics if entry.name == "return_rms"] for statistics in trained or [present]]
    if scaled := per_env[0]:
        scale = float(np.mean([math.prod(entry.std for entry in statistics) for statistics in per_env]))
        is_blank = is_trained and any(entry.moments.count < _MIN_COUNT for entry in scaled)
        doubt = "its NormalizeReward has no data, so the critic's units are unknown" if is_blank else None
        steps.append(Normalize({}, {}, math.inf, scale, doubt=doubt))
        if not all(entry.is_last for entry in scaled):
            message = (
                "Rewards were recorded before NormalizeReward. The errors of the agent's critic assume that the "
                "wrappers above NormalizeReward hardly change the rewards."
            )
            findings.append(caution("inner-reward-normaliser", message))
    return Preprocessing(steps, inner), findings


def _as_step(statistics: Statistics) -> Normalize:
    return Normalize({PLAIN: statistics.moments.mean}, {PLAIN: statistics.std}, math.inf)


def _match_spaces(
    preprocessing: Preprocessing, agent: Agent, observation_space: spaces.Space, action_space: spaces.Space
) -> tuple[Preprocessing, list[Finding]]:
    """Find an order of the steps that gives the policy's space, adding SB3's image transposition if needed."""
    policy: Any = agent.policy
    if policy.observation_space is None:
        return preprocessing, []
    raw, wanted = parts_of(observation_space), parts_of(agent.policy.observation_space)
    first = {key: is_image_space(part) and is_image_space_channels_first(part) for key, part in raw.items()}
    steps = [Stack(s.n, first) if isinstance(s, Stack) and not s.channels_first else s for s in preprocessing.steps]
    images = [key for key, part in raw.items() if is_image_space(part) and not first[key]]
    shapes = {key: part.shape for key, part in wanted.items()}

    transposes = [[]] if preprocessing.first(Transpose) or not images else [[], [Transpose(images)]]
    orders = (
        Preprocessing([*order, *last], preprocessing.inner)
        for last in transposes
        for order in itertools.permutations(steps)
    )
    fitted = next((order for order in orders if _output_shapes(order, raw) == shapes), None)
    if fitted is None:
        _check_statistics(preprocessing, wanted, raw)
    if fitted is None or not all(_same_kind(wanted[key], part) for key, part in raw.items()):
        stacked = f" with {preprocessing.depth} frames stacked" if preprocessing.depth > 1 else ""
        raise InputError(
            f"The observation spaces do not match: the agent takes {_as_text(agent.policy.observation_space)}, but the "
            f"environment gives {_as_text(observation_space)}{stacked}. {_likely_cause(wanted, raw, preprocessing)}"
        )
    own = agent.policy.action_space
    if own.shape != action_space.shape or not _same_kind(own, action_space) or _bounds_differ(own, action_space):
        raise InputError(
            f"The action spaces do not match: the agent acts in {_as_text(own, True)}, but the environment "
            f"takes {_as_text(action_space, True)}. {_AS_TRAINED}"
        )
    return fitted, _compare_bounds(fitted, wanted, raw) if preprocessing.depth == 1 else []


def _check_statistics(preprocessing: Preprocessing, wanted: dict[str, Any], raw: dict[str, Any]) -> None:
    """Reject statistics whose size matches neither the agent nor the environment."""
    for step in preprocessing.all(Normalize):
        for key, mean in step.mean.items():
            sizes = [math.prod(parts[key].shape) for parts in (wanted, raw) if key in parts and parts[key].shape]
            if np.size(mean) not in sizes:
                under = f" under the key {key!r}" if key != PLAIN else ""
                shown = _as_text(raw[key]) if key in raw else "no such part"
                raise InputError(
                    f"The normalization statistics belong to another environment: they are for observations of shape "
                    f"{np.shape(mean)}{under}, but the environment gives {shown}. Pass those that were saved with this "
                    "model as `vecnormalize`."
                )


def _compare_bounds(preprocessing: Preprocessing, wanted: dict[str, Any], raw: dict[str, Any]) -> list[Finding]:
    for key, part in raw.items():
        own = wanted[key]
        if (
            not isinstance(part, spaces.Box)
            or own.shape != part.shape
            or any(key in s.mean for s in preprocessing.all(Normalize))
        ):
            continue
        if is_image_space(own) != is_image_space(part):
            raise InputError(
                f"The observation spaces do not match: the agent takes {_as_text(own, True)}, but the environment "
                f"gives {_as_text(part, True)}. Scale its images as in training. {_AS_TRAINED}"
            )
        if np.isinf([own.low, own.high]).all() and part.is_bounded():
            message = (
                "The agent's observations had no bounds, but this environment's have. That is harmless if Gymnasium "
                "added the bounds later, but not if training used NormalizeObservation, which no file records."
            )
            return [caution("other-bounds", message)]
        if _bounds_differ(own, part):
            message = "The bounds of the observations differ from those that the agent was trained with."
            cure = "The policy does not use the bounds, but check that the environment and its wrappers are the same."
            return [caution("other-bounds", message, cure)]
    return []


def _output_shapes(preprocessing: Preprocessing, raw: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """Return the shapes after preprocessing, or an empty dict if the steps do not fit the space in this order."""
    if any(part.shape is None for part in raw.values()):
        return {}
    frames = {key: np.zeros((1, preprocessing.depth, *part.shape)) for key, part in raw.items()}
    try:
        for position, step in enumerate(preprocessing.steps):
            if isinstance(step, Normalize):
                before = dataclasses.replace(preprocessing, steps=preprocessing.steps[:position]).for_policy(
                    frames, np.zeros(1, int)
                )
                if any(np.shape(mean) != before[key].shape[1:] for key, mean in step.mean.items()):
                    return {}
        return {key: x.shape[1:] for key, x in preprocessing.for_policy(frames, np.zeros(1, dtype=int)).items()}
    except (ValueError, KeyError):
        return {}


def _likely_cause(wanted: dict[str, Any], raw: dict[str, Any], preprocessing: Preprocessing) -> str:
    if wanted.keys() == raw.keys() == {PLAIN} and raw[PLAIN].shape and wanted[PLAIN].shape:
        ours, theirs = wanted[PLAIN].shape, raw[PLAIN].shape
        if theirs == (210, 160, 3) and ours[1:] == (84, 84):
            stack = f" and `frame_stack={ours[0]}`" if ours[0] > 1 else ""
            return f'It looks like an Atari agent: load it with `wrappers=["AtariWrapper"]`{stack}.'
        depth, rest = divmod(math.prod(ours), math.prod(theirs))
        if (
            len(ours) == len(theirs)
            and not rest
            and depth != preprocessing.depth
            and (len(ours) == 1 or ours[1:] == theirs[:2])
        ):
            return f"If it was trained on stacked frames, load it with `frame_stack={depth}`."
    return _AS_TRAINED


def _as_text(space: Any, with_bounds: bool = False) -> str:
    if isinstance(space, spaces.Dict):
        parts = [f"{key}: {_as_text(part)}" for key, part in space.items()]
        return f"Dict({', '.join(parts if len(parts) <= 6 else [*parts[:6], '...'])})"
    if isinstance(space, spaces.Box):
        bounds = f" from {space.low.min():g} to {space.high.max():g}" if with_bounds else ""
        return f"a Box of shape {space.shape}{bounds}"
    return text if len(text := str(space)) < 60 else f"a {type(space).__name__} of shape {space.shape}"


def _same_kind(own: Any, other: Any) -> bool:
    return (isinstance(own, spaces.Box) and isinstance(other, spaces.Box)) or (
        type(own) is type(other)
        and all(np.array_equal(getattr(own, name, 0), getattr(other, name, 0)) for name in ("n", "nvec", "start"))
    )


def _bounds_differ(own: Any, other: Any) -> bool:
    if not isinstance(own, spaces.Box):
        return False
    ours, theirs = (np.array([space.low, space.high], dtype=float) for space in (own, other))
    bounded = (np.abs(ours) < _UNBOUNDED) & (np.abs(theirs) < _UNBOUNDED)
    return not np.allclose(ours[bounded], theirs[bounded], rtol=1e-4)
