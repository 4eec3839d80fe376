"""What a check is, and what it can read."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sb3_adatd.agents.agent import Agent, Family, Hyperparameters
from sb3_adatd.agents.preprocessing import Normalize
from sb3_adatd.diagnostics.episode_stats import EpisodeStats
from sb3_adatd.diagnostics.suggestions import Setup
from sb3_adatd.findings import Finding
from sb3_adatd.rollouts.baselines import Baselines
from sb3_adatd.rollouts.buffer import EpisodeBuffer

if TYPE_CHECKING:
    from sb3_adatd.diagnostics.experiments import Experiments
    from sb3_adatd.metrics.fit import CriticFit

#: With its default settings, PPO has made only two updates by this timestep. Until then, any agent performs badly.
MIN_TIMESTEPS = 5000
ENABLE_BASELINES = "pass `baselines=True`"
RAISE_N_STEPS = "increase `n_steps`"
ONLY_DURING_TRAINING = "which only PolicyEvaluator records during training"


@dataclass(frozen=True, kw_only=True)
class TrainingLog:
    """
    SB3's training log, with one entry per update, or per group of updates in a long run. NaN means "not logged".

    :param approx_kl: the largest value among an entry's updates. The same holds for ``clip_fraction``
    :param rewards: the mean return of the latest training episodes, which SB3 logs as ``rollout/ep_rew_mean``
    :param first_rewards: the returns of the first training episodes, if training began with a new policy
    """

    timesteps: np.ndarray
    approx_kl: np.ndarray
    clip_fraction: np.ndarray
    entropy: np.ndarray
    learning_rate: np.ndarray
    rewards: np.ndarray
    first_rewards: np.ndarray | None = None


class RewardPoint(NamedTuple):
    """
    One evaluation during training.

    :param rewards: the return of each episode
    :param value: the mean discounted return from the start states, if it was measured with the agent's own discount
    """

    timesteps: int
    rewards: np.ndarray
    value: float | None = None


@dataclass(frozen=True)
class TrainingHistory:
    """
    The course of a training run so far.

    :param evaluations: the earlier evaluations, oldest first
    :param final_timestep: the timestep at which training ends or has ended, or ``None`` if that is unknown
    """

    log: TrainingLog | None = None
    evaluations: list[RewardPoint] = field(default_factory=list)
    final_timestep: int | None = None


class CannotCheck(Exception):
    """Raised by a check that lacks data. The message says what is missing, and becomes a ``skipped_checks`` entry."""


@dataclass(frozen=True)
class CheckInputs:
    """
    Everything that the checks can read. Only ``buffer`` is required.

    :param buffer: the agent's episodes. Without an agent, the episodes of random actions, or ``None`` if none could run
    :param agent: ``None`` checks only the environment
    :param gamma: the discount of the evaluation. Without an agent, the discount that an agent would use
    :param fit: the critic fit on ``buffer``
    :param opposite: episodes of the same agent with the opposite value of ``deterministic``
    :param why_no_opposite: the reason that checks give if they need ``opposite`` and it is ``None``
    :param experiments: the results of ``run_experiments``
    :param finite_horizon: the user has declared that the time limit is the real end of the task
    :param normalizes_observations: without an agent, whether the environment was given inside a ``VecNormalize``
    :param seed: for the checks that draw samples
    """

    buffer: EpisodeBuffer | None
    agent: Agent | None = None
    gamma: float = 0.99
    fit: CriticFit | None = None
    baselines: Baselines = field(default_factory=Baselines)
    opposite: EpisodeBuffer | None = None
    why_no_opposite: str = "it needs both deterministic and stochastic episodes"
    history: TrainingHistory | None = None
    experiments: Experiments | None = None
    finite_horizon: bool = False
    normalizes_observations: bool = False
    seed: int = 0

    # The episodes of each policy

    @cached_property
    def main(self) -> EpisodeStats:
        """The episodes of ``buffer``."""
        if self.buffer is None:
            raise CannotCheck("no episode could be run")
        return EpisodeStats(self.buffer)

    @cached_property
    def opposite_stats(self) -> EpisodeStats | None:
        """The episodes of ``opposite``."""
        return None if self.opposite is None else EpisodeStats(self.opposite)

    @cached_property
    def random(self) -> EpisodeStats | None:
        """The episodes of random actions."""
        return None if self.baselines.random is None else EpisodeStats(self.baselines.random)

    @cached_property
    def constant(self) -> EpisodeStats | None:
        """The episodes on which the best constant action was scored."""
        return None if self.baselines.constant is None else EpisodeStats(self.baselines.constant)

    @cached_property
    def trials(self) -> list[EpisodeStats]:
        """A few episodes of each constant action. For continuous actions, the first action is the nearest to zero."""
        return [EpisodeStats(trial) for trial in self.baselines.trials]

    @property
    def policies(self) -> list[EpisodeStats]:
        """The episodes of every policy that was run, with ``main`` first."""
        others = [self.opposite_stats, self.random if self.agent else None, self.constant, *self.trials]
        return [self.main, *filter(None, others)]

    # The agent

    @cached_property
    def setup(self) -> Setup:
        """The spaces and the algorithm."""
        agent, buffer = self.agent, self.buffer
        is_normalized = buffer is not None and bool(buffer.encoder.preprocessing.all(Normalize))
        return Setup(
            observation_space=None if buffer is None else buffer.observation_space,
            action_space=None if buffer is None else buffer.action_space,
            algo=agent.algo if agent else "",
            family=agent.policy_family if agent and not agent.is_foreign else Family.NO_CRITIC,
            hyperparameters=agent.hyperparameters if agent else Hyperparameters(),
            has_vec_normalize=is_normalized or self.normalizes_observations,
            has_masks=buffer is not None and buffer.env_info.has_masks,
            uses_masks=agent is not None and agent.needs_masks,
        )

    @property
    def timesteps(self) -> int:
        """The agent's training timesteps, which are 0 for a hand-written controller."""
        return self.agent.num_timesteps if self.agent else 0

    @property
    def training_gamma(self) -> float | None:
        """The discount that the agent learns with, or ``None`` if it has none."""
        return self.agent.gamma if self.agent else self.gamma

    @property
    def agent_values(self) -> np.ndarray | None:
        """The value of each step according to the agent's own critic, without any entropy bonus."""
        return self.fit.agent_values if self.fit else None

    @property
    def log(self) -> TrainingLog | None:
        """SB3's training log, if it was recorded."""
        return self.history.log if self.history else None

    @property
    def is_learner(self) -> bool:
        """Whether there is an agent that learns, and not only a controller with a ``predict`` method."""
        return self.agent is not None and (self.timesteps > 0 or self.agent.gamma is not None)

    def is_beginner(self, min_timesteps: int = MIN_TIMESTEPS) -> bool:
        """Return whether the agent has trained so little that this alone explains a poor policy."""
        return self.is_learner and self.timesteps < min_timesteps

    # Requirements, each of which raises CannotCheck if it is not met

    def require_steps(self, minimum: int) -> None:
        """Require a number of steps in ``buffer``."""
        if (n_steps := len(self.main.rewards)) < minimum:
            raise CannotCheck(f"it needs {minimum:,} steps, and there were {n_steps:,}; {RAISE_N_STEPS}")

    def require_episodes(self, minimum: int) -> None:
        """Require a number of finished episodes in ``buffer``."""
        if (n_episodes := int(self.main.buffer.finished.sum())) < minimum:
            raise CannotCheck(f"it needs {minimum:,} finished episodes, and there were {n_episodes:,}; {RAISE_N_STEPS}")

    def require_training(self, min_timesteps: int = MIN_TIMESTEPS) -> None:
        """Require that an agent that learns has trained for a number of timesteps."""
        if self.is_beginner(min_timesteps):
            raise CannotCheck(f"it needs an agent that has trained for {min_timesteps:,} timesteps")

    def require_baselines(self) -> EpisodeStats:
        """Require the baselines, and return the episodes of random actions."""
        if self.random is not None:
            return self.random
        reason = self.baselines.why_none
        if self.buffer is None:
            raise CannotCheck("no episode could be run")
        raise CannotCheck(f"it needs the baselines{f', and {reason}' if reason else f'; {ENABLE_BASELINES}'}")

    def require_actions(self) -> np.ndarray:
        """Require the actions of ``buffer``, and return them with one row per step."""
        if self.main.actions is None:
            raise CannotCheck("source='training' does not record the actions")
        return self.main.actions

    def require_no_memory(self) -> None:
        """Require states that hold only the observation."""
        if self.main.buffer.encoder.memory_size:
            raise CannotCheck("the state of a recurrent policy contains its memory as well as the observation")

    def require_log(self) -> TrainingLog:
        """Require SB3's training log, and return it."""
        if self.log is None:
            raise CannotCheck(f"it needs SB3's log of the updates, {ONLY_DURING_TRAINING}")
        return self.log


class Sign(enum.Enum):
    """The kind of evidence that a check finds, which says how far one evaluation can be trusted."""

    #: The evidence does not depend on chance or on the stage of training.
    CERTAIN = "certain"
    #: A mistake in the environment, which an unlucky sample of episodes can imitate.
    STATISTICAL = "statistical"
    #: A state that a healthy agent may pass through.
    TRANSIENT = "transient"
    #: A state in which a healthy agent may stay for a long time.
    LONG_TRANSIENT = "long transient"
    #: Poor performance as such, which a healthy agent that starts slowly also shows.
    SLOW_START = "slow start"


@dataclass(frozen=True)
class Check:
    """
    One entry in the list of checks. Two checks share a code if one mistake has two different signs.

    :param code: the code of the finding
    :param find: a pure function that returns a finding or ``None``, or raises ``CannotCheck``
    :param explains: the codes of later checks that would only report symptoms of this mistake
    :param applies: whether the mistake is possible at all. If not, the check is neither run nor listed as skipped
    :param is_slow: the check can take a tenth of a second
    :param is_cause: the problem can explain why an agent does not learn
    :param is_fallback: the check runs only if no cause was found
    """

    code: str
    find: Callable[[CheckInputs], Finding | None]
    explains: tuple[str, ...] = ()
    applies: Callable[[CheckInputs], bool] = lambda inputs: True
    sign: Sign = Sign.CERTAIN
    is_slow: bool = False
    is_cause: bool = True
    is_fallback: bool = False
