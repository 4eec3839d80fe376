"""A cheap environment of the kind that people write."""

from typing import Any

import gymnasium as gym
import numpy as np

_MOVES = np.array([[0.05, 0], [-0.05, 0], [0, 0.05], [0, -0.05]])


class Rover(gym.Env):
    """It has 100 steps to reach a goal in the plane, and slips a little."""

    observation_space = gym.spaces.Box(-2, 2, (4,), np.float32)
    action_space = gym.spaces.Discrete(4)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.position, self.goal = self.np_random.uniform(-1, 1, (2, 2))
        self.steps = 0
        return self._observe(), {}

    def step(self, action: Any) -> Any:
        self.steps += 1
        self.position = np.clip(self.position + _MOVES[action] + self.np_random.normal(0, 0.01, 2), -2, 2)
        distance = float(np.linalg.norm(self.position - self.goal))
        has_arrived = distance < 0.1
        return self._observe(), -distance, has_arrived, self.steps >= 100, {"is_success": has_arrived}

    def _observe(self) -> np.ndarray:
        return np.concatenate([self.position, self.goal], dtype=np.float32)
