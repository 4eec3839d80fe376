"""All that the checks may look at."""

from dataclasses import dataclass

import numpy as np

from sb3_adatd.episodes import Played
from sb3_adatd.transitions import Transitions


@dataclass(frozen=True, kw_only=True)
class Columns:
    """:param names: of each column, such as ``observation[2]``, or ``position[0]`` under a ``Dict``'s key"""

    values: np.ndarray
    names: list[str]


@dataclass(frozen=True, kw_only=True)
class Observed:
    """
    One evaluation, in the environment's own units.

    :param transitions: with the environment's own ``terminated``. The states are flat: raw numbers, one-hot
        categories, CNN features in place of images, all frames of a stack, and then a recurrent policy's memory
    :param finished: for each segment of ``episode_bounds``, whether the environment ended it, and not the step budget
    :param from_start: for each segment, whether it begins with a start state
    :param episodes: those that were scored
    :param starts: the raw start state of each of ``episodes``, without images; a category is its number
    :param other_mode: a few episodes that sampled if ``deterministic``, and did not if not
    :param actions: what the environment was given, a row for each transition; unknown when listening to training
    :param action_bounds: the lowest and the highest action, if actions are continuous
    :param shown: a sample of what the policy was fed, after any normalisation, without images and categories
    :param gamma: the discount of ``returns``
    :param agent_gamma: the discount that the agent learns with, if it has one
    :param returns: the discounted return from each row, completed past a time limit; ``None`` if there is no critic, or
        if they are mostly a guess that cannot be trusted
    :param scored: the rows whose return may be held against a critic
    :param agent_values: the agent's own critic for each row, less any entropy bonus
    :param soft_values: the same with the entropy bonus, if it has one
    :param is_audited: ``agent_values`` describe the very policy and discount of ``returns``
    :param reward_scale: what a reward is divided by before the agent learns from it
    :param timesteps: how long the agent has trained; 0 for a hand-written controller
    :param has_images: some of the states' columns are CNN features
    :param has_memory: the policy is recurrent
    :param frame_stack: how many frames the policy sees
    :param finite_horizon: the user has said that a time limit is the end of the task
    :param is_training: these are the steps of training itself, by a policy that explored and changed
    :param has_time_feature: a ``TimeFeatureWrapper`` adds a clock to the observation; ``None`` if that is not known
    :param training_rewards: those of the last episodes of training, as the model's ``ep_info_buffer`` has them
    """

    transitions: Transitions
    finished: np.ndarray
    from_start: np.ndarray
    episodes: Played
    starts: Columns | None = None
    other_mode: Played | None = None
    actions: np.ndarray | None = None
    action_bounds: tuple[np.ndarray, np.ndarray] | None = None
    shown: Columns | None = None
    gamma: float = 0.99
    agent_gamma: float | None = None
    returns: np.ndarray | None = None
    scored: np.ndarray | None = None
    agent_values: np.ndarray | None = None
    soft_values: np.ndarray | None = None
    is_audited: bool = False
    reward_scale: float = 1.0
    algo: str = ""
    timesteps: int = 0
    deterministic: bool = False
    has_images: bool = False
    has_memory: bool = False
    frame_stack: int = 1
    finite_horizon: bool = False
    is_training: bool = False
    seed: int = 0
    has_time_feature: bool | None = None
    training_rewards: np.ndarray | None = None
