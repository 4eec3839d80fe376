"""What a collection of rollouts hands to the mathematics."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sb3_adatd.transitions import Transitions

SUCCESS = "is_success"


@dataclass
class Experience:
    """
    :param transitions: episodes in the order in which they began, observed as the critic sees them
    :param from_start: for each episode, whether its first row is a start state, and not that of a later life
    :param scores: the undiscounted return and the length of each finished episode, shape (n, 2)
    :param numbers: which episodes those are, counted from 0 in the order of their seeds
    :param endings: what was asked for of the last ``info`` of each
    :param n_cut: how many episodes the step budget left unfinished
    :param n_steps: the environment steps that were taken
    :param resets: start states from extra resets
    :param agent_values: the agent's own critic for each row, in raw reward units
    :param entropy_bonus: the bonus that this critic expects on top of each reward, in the same units
    :param in_turn: each episode may depend on the one before it
    """

    transitions: Transitions
    from_start: np.ndarray
    scores: np.ndarray
    numbers: np.ndarray
    endings: list[dict[str, Any]]
    n_cut: int
    n_steps: int
    resets: np.ndarray | None = None
    agent_values: np.ndarray | None = None
    entropy_bonus: np.ndarray | None = None
    in_turn: bool = False
    warnings: list[str] = field(default_factory=list)
