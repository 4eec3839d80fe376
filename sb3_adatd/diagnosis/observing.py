"""The step that hands an evaluation to the checks for common mistakes."""

import math

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.encoding import Encoder
from sb3_adatd.agents.view import PLAIN, Batch, ages_of, as_batch
from sb3_adatd.diagnosis.checks import diagnose, no_diagnosis, run_check
from sb3_adatd.diagnosis.modes import deterministic_is_worse
from sb3_adatd.diagnosis.observed import Columns, Observed
from sb3_adatd.episodes import Episode, as_played
from sb3_adatd.experience import AgentValues
from sb3_adatd.findings import Finding
from sb3_adatd.rollouts.playing import Collected
from sb3_adatd.scoring.fitting import Fitted
from sb3_adatd.settings import Settings

_MOST_COLUMNS_TO_A_KEY = 2048
_WRAPPERS_THAT_ADD_A_CLOCK = ("TimeFeatureWrapper", "TimeAwareObservation")


def find_problems(
    agent: Agent,
    collected: Collected,
    fitted: Fitted,
    settings: Settings,
    *,
    gamma: float,
    agent_values: np.ndarray | None,
    is_audited: bool,
) -> list[Finding]:
    """Without ``diagnose``, only the episodes in the other mode are looked at, if any were played."""
    if not settings.diagnose and collected.other_mode is None:
        return []
    experience, encoder = collected.experience, collected.encoder
    space = collected.action_space
    try:
        observed = Observed(
            transitions=experience.transitions,
            finished=experience.finished,
            from_start=experience.from_start,
            episodes=as_played(experience.episodes, experience.n_cut, len(experience.transitions)),
            starts=_start_states(experience.episodes, encoder),
            other_mode=collected.other_mode,
            actions=experience.actions,
            action_bounds=(space.low, space.high) if isinstance(space, spaces.Box) else None,
            shown=None if _may_scale_its_inputs(agent) else _shown(experience.sample_frames, encoder),
            gamma=gamma,
            agent_gamma=agent.gamma,
            returns=fitted.returns,
            scored=fitted.scored,
            agent_values=agent_values,
            soft_values=_soft_values(experience.agent),
            is_audited=is_audited,
            reward_scale=encoder.view.reward_scale,
            algo=agent.algo,
            timesteps=agent.num_timesteps,
            deterministic=collected.deterministic,
            has_images=bool(encoder.networks),
            has_memory=bool(encoder.memory_size),
            frame_stack=encoder.view.depth,
            finite_horizon=settings.finite_horizon,
            is_training=collected.strategy is None,
            seed=settings.seed,
            has_time_feature=any(one.name in _WRAPPERS_THAT_ADD_A_CLOCK for one in collected.traits.task.wrappers),
            training_rewards=agent.training_rewards,
        )
    except Exception as error:  # the numbers must not be lost to the diagnosis
        return [no_diagnosis("common mistakes", error)]
    if settings.diagnose:
        return diagnose(observed)
    finding = run_check(deterministic_is_worse, observed)
    return [] if finding is None else [finding]


def _may_scale_its_inputs(agent: Agent) -> bool:
    """Whether the user's own code or a normalising layer stands between the observation and the network."""
    if agent.is_foreign or agent.predict is not None:
        return True
    for module in agent.policy.modules():
        kind = type(module)
        if isinstance(module, BaseFeaturesExtractor) and kind.__module__ != BaseFeaturesExtractor.__module__:
            return True
        if "norm" in kind.__name__.lower():  # torch's BatchNorm1d and LayerNorm, and CrossQ's BatchRenorm1d
            return True
    return False


def _soft_values(own: AgentValues | None) -> np.ndarray | None:
    return None if own is None or own.entropy_bonus is None else own.values


def _start_states(episodes: list[Episode], encoder: Encoder) -> Columns | None:
    if not episodes or any(episode.start is None for episode in episodes):
        return None
    starts = [as_batch(episode.start) for episode in episodes]
    keys = [key for key in encoder.shapes if not _is_picture(encoder.shapes[key])]
    return _columns({key: np.array([start[key] for start in starts]) for key in keys})


def _shown(frames: Batch, encoder: Encoder) -> Columns | None:
    keys = [key for key, shape in encoder.shapes.items() if key not in encoder.categories and not _is_picture(shape)]
    return _columns(encoder.view.for_policy({key: frames[key] for key in keys}, ages_of(frames)))


def _is_picture(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 or math.prod(shape) > _MOST_COLUMNS_TO_A_KEY


def _columns(batch: Batch) -> Columns | None:
    if not batch:
        return None
    names = []
    for key, x in batch.items():
        name = "observation" if key == PLAIN else str(key)
        is_one_number = x[0].size == 1 and (key != PLAIN or x.ndim == 1)
        places = np.ndindex(x.shape[1:])
        names += [name] if is_one_number else [f"{name}[{', '.join(map(str, place))}]" for place in places]
    return Columns(values=np.hstack([x.reshape(len(x), -1).astype(float) for x in batch.values()]), names=names)
