"""How an evaluation was run."""

from dataclasses import dataclass
from typing import Literal

Proof = Literal["proved", "open", "unproved"]


@dataclass(frozen=True, kw_only=True)
class Run:
    """
    What was evaluated and how, with every default resolved. Older files lack the fields that have a default.

    :param name: the model's file, if it came from one
    :param algo: the algorithm
    :param num_timesteps: how long the agent had trained
    :param weights: a checksum of its weights, by which ``compare`` knows an agent that was evaluated twice
    :param statistics: the file that the ``VecNormalize`` statistics came from, if any
    :param gamma: the discount
    :param deterministic: whether the policy acted without sampling
    :param source: ``"rollouts"`` or ``"training"``
    :param way: how the environment was run: ``"many copies"``, ``"one copy each"`` or ``"as given"``
    :param way_reason: why
    :param copy_proof: where a copy of your own environment was played: ``"proved"`` if a copy repeated the steps that
        training took, ``"open"`` if it differed only by chance that cannot be copied, and ``"unproved"`` if there were
        no steps to compare with
    :param n_envs: how many environments ran
    :param paired: whether the seed or ``resets`` determined each episode, so that two agents met the same luck
    :param resets: a checksum of the ``resets`` that were played, if any were
    :param finite_horizon: whether a time limit was taken as the end of the task
    :param critic: the critic that was fitted, or ``"none"``
    :param n_steps: the budget of steps
    :param n_eval_episodes: the number of episodes that was asked for, if one was
    :param precision: the half-width of the interval on ``mean_reward`` that was asked for, if one was
    :param seed: the seed
    """

    name: str | None
    algo: str
    num_timesteps: int
    weights: str | None = None
    statistics: str | None = None
    gamma: float
    deterministic: bool
    source: str
    way: str | None = None
    way_reason: str | None = None
    copy_proof: str | None = None
    n_envs: int | None = None
    paired: bool = False
    resets: str | None = None
    finite_horizon: bool = False
    critic: str
    n_steps: int
    n_eval_episodes: int | None = None
    precision: float | None = None
    seed: int

    def is_paired_with(self, other: "Run") -> bool:
        """Whether the episodes of the same number began alike in both."""
        if not (self.paired and other.paired) or self.resets != other.resets:
            return False
        return self.resets is not None or self.seed == other.seed
