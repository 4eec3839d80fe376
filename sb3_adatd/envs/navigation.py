"""The particle world's navigation task, for one agent."""

from typing import Any

import gymnasium as gym
import numpy as np

from sb3_adatd.errors import missing_extra


class Navigation(gym.Env):
    """
    ``mpe2``'s ``simple_spread`` with N = 1: move a particle to a landmark. It needs the extra ``paper``.

    :param episode_length: the steps after which an episode is truncated
    """

    def __init__(self, episode_length: int = 25) -> None:
        try:
            from mpe2.simple_spread.simple_spread import parallel_env
        except ImportError as error:
            raise missing_extra("Navigation", "mpe2", "paper") from error
        # With one agent there are no collisions, so the local reward would only dilute the distance.
        self._world = parallel_env(N=1, local_ratio=0.0, max_cycles=episode_length)
        (self._agent,) = self._world.possible_agents
        self.observation_space = self._world.observation_space(self._agent)
        self.action_space = self._world.action_space(self._agent)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        observations, _ = self._world.reset(seed=int(self.np_random.integers(2**31)))
        return observations[self._agent], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        obs, reward, terminated, truncated, _ = (by[self._agent] for by in self._world.step({self._agent: int(action)}))
        return obs, float(reward), bool(terminated), bool(truncated), {}

    def close(self) -> None:
        self._world.close()
