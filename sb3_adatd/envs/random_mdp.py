"""The paper's random MDP, where every quantity in its theory has an exact answer."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_adatd.errors import InputError, check_count, check_number


class RandomMDP(gym.Env):
    """
    Transition weights and rewards drawn from (0, 1). Episodes start in any state alike, and never terminate.

    :param n_states: the number of states
    :param n_actions: the number of actions
    :param episode_length: the steps after which an episode is truncated, or ``None`` for never
    :param seed: which MDP this is; ``reset`` has the seed of its episodes
    :ivar transitions: P(s' | s, a), shape (states, actions, states)
    :ivar rewards: r(s, a)
    """

    def __init__(
        self, n_states: int = 50, n_actions: int = 4, *, episode_length: int | None = 100, seed: int = 0
    ) -> None:
        check_count("n_states", n_states)
        check_count("n_actions", n_actions)
        if episode_length is not None:
            check_count("episode_length", episode_length)
        rng = np.random.default_rng(seed)
        weights = rng.random((n_states, n_actions, n_states))
        self.transitions = weights / weights.sum(axis=2, keepdims=True)
        self.rewards = rng.random((n_states, n_actions))
        self.episode_length = episode_length
        self.observation_space, self.action_space = spaces.Discrete(n_states), spaces.Discrete(n_actions)
        self._state = self._age = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self._state, self._age = int(self.np_random.integers(len(self.rewards))), 0
        return self._state, {}

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict]:
        reward = float(self.rewards[self._state, action])
        self._state = int(self.transitions[self._state, action, :-1].cumsum().searchsorted(self.np_random.random()))
        self._age += 1
        return self._state, reward, False, self._age == self.episode_length, {}

    def aggregation_features(self, n_groups: int = 10) -> np.ndarray:
        """Φ, with a row for each state: neighbouring states share one of ``n_groups`` indicator features."""
        n_states = len(self.rewards)
        check_count("n_groups", n_groups)
        check_number("n_groups", n_groups, 1, n_states)
        return np.eye(n_groups)[np.arange(n_states) * n_groups // n_states]

    def solve(self, policy: np.ndarray | None = None, gamma: float = 0.99) -> "ExactSolution":
        """
        The exact answers for one policy.

        :param policy: π(a | s), shape (states, actions); ``None`` is the uniform policy
        :param gamma: the discount
        """
        check_number("gamma", gamma, 0, 1, ends="[)")
        shape = self.rewards.shape
        policy = np.full(shape, 1 / shape[1]) if policy is None else np.asarray(policy, dtype=float)
        if policy.shape != shape or (policy < 0).any() or not np.allclose(policy.sum(axis=1), 1):
            raise InputError(f"policy must have the shape {shape}, with probabilities that sum to 1 in each row.")
        policy = policy / policy.sum(axis=1, keepdims=True)
        return ExactSolution(
            np.einsum("sa,sat->st", policy, self.transitions), (policy * self.rewards).sum(axis=1), gamma
        )


@dataclass(frozen=True, eq=False)
class ExactSolution:
    """
    The Markov chain of one policy. ``features`` is always Φ, with a row for each state.

    :param transitions: P(s' | s)
    :param rewards: the expected reward in each state
    :param gamma: the discount
    """

    transitions: np.ndarray
    rewards: np.ndarray
    gamma: float

    @cached_property
    def values(self) -> np.ndarray:
        """V = (I − γP)⁻¹·r."""
        return np.linalg.solve(self._minus(self.gamma), self.rewards)

    @cached_property
    def stationary(self) -> np.ndarray:
        """The distribution π with π·P = π."""
        return np.linalg.solve(self._minus(1.0).T + 1, np.ones(len(self.rewards)))

    def omega(self, features: np.ndarray) -> float:
        """ω, the least eigenvalue of Φᵀ·diag(π)·Φ."""
        return float(np.linalg.eigvalsh(features.T * self.stationary @ features)[0])

    def fixed_point(self, features: np.ndarray, lam: float = 0.0) -> np.ndarray:
        """θ*, at which the expected semi-gradient of TD(λ) is zero."""
        check_number("lam", lam, 0, 1)
        traces = features.T * self.stationary @ np.linalg.inv(self._minus(self.gamma * lam))
        return np.linalg.solve(traces @ self._minus(self.gamma) @ features, traces @ self.rewards)

    def value_error(self, values: np.ndarray) -> float:
        """‖values − V‖ under the stationary distribution."""
        return float(np.sqrt(self.stationary @ (values - self.values) ** 2))

    def bellman_error(self, values: np.ndarray) -> float:
        """‖r + γ·P·values − values‖ under the stationary distribution: RMSBE without the transitions' noise."""
        return float(np.sqrt(self.stationary @ (self.rewards - self._minus(self.gamma) @ values) ** 2))

    def _minus(self, discount: float) -> np.ndarray:
        return np.eye(len(self.rewards)) - discount * self.transitions
