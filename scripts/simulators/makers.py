"""A function for each simulator, which imports it only when it is called."""

import importlib
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper, VecMonitor


def supersuit() -> Any:
    import supersuit
    from mpe2 import simple_spread_v4

    game = supersuit.pettingzoo_env_to_vec_env_v1(simple_spread_v4.parallel_env(max_cycles=10))
    return VecMonitor(supersuit.concat_vec_envs_v1(game, 2, num_cpus=0, base_class="stable_baselines3"))


class EnvPoolAdapter(VecEnvWrapper):
    """EnvPool's batch is no ``VecEnv``. Its users write a wrapper such as this."""

    def __init__(self, pool: Any) -> None:
        self.venv = self._pool = pool
        self.num_envs = pool.spec.config.num_envs
        self.observation_space = pool.observation_space
        self.action_space = pool.action_space
        self.render_mode = None

    def reset(self) -> Any:
        return self._pool.reset()[0]

    def seed(self, seed: int | None = None) -> Any:
        """A pool is seeded when it is made."""

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, _ = self._pool.step(self._actions)
        dones = terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in dones]
        for slot in np.flatnonzero(dones):
            infos[slot]["terminal_observation"] = observations[slot].copy()
            infos[slot]["TimeLimit.truncated"] = bool(truncated[slot] and not terminated[slot])
            observations[slot] = self._pool.reset(np.array([slot]))[0]
        return observations, rewards, dones, infos

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [None] * self.num_envs

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)


def envpool() -> Any:
    import envpool

    return VecMonitor(EnvPoolAdapter(envpool.make("CartPole-v1", env_type="gymnasium", num_envs=4)))


def dm_control() -> gym.Env:
    importlib.import_module("shimmy")
    env = gym.make("dm_control/cartpole-swingup-v0", max_episode_steps=40)
    return gym.wrappers.FlattenObservation(env)


def pybullet() -> gym.Env:
    return gym.make("pybullet_envs_gymnasium:HopperBulletEnv-v0", max_episode_steps=60)


def panda_gym() -> gym.Env:
    return gym.make("panda_gym:PandaReachDense-v3", max_episode_steps=15)


def highway_env() -> gym.Env:
    return gym.make("highway_env:highway-fast-v0", config={"duration": 6, "vehicles_count": 5})


def gym_anytrading() -> gym.Env:
    return gym.make("gym_anytrading:stocks-v0", frame_bound=(10, 80), window_size=10)


def minigrid() -> gym.Env:
    from minigrid.wrappers import FlatObsWrapper

    return FlatObsWrapper(gym.make("MiniGrid-Dynamic-Obstacles-5x5-v0", max_steps=30))


def mobile_env() -> gym.Env:
    return gym.make("mobile_env:mobile-small-central-v0", max_episode_steps=20)


def gym_electric_motor() -> gym.Env:
    import gym_electric_motor

    env = gym_electric_motor.make("Cont-CC-PermExDc-v0", visualization=())
    return gym.wrappers.TimeLimit(gym.wrappers.FlattenObservation(env), 40)


def flappy_bird() -> gym.Env:
    return gym.make("flappy_bird_gymnasium:FlappyBird-v0", use_lidar=False, max_episode_steps=60)


def gymnasium_robotics() -> gym.Env:
    return gym.make("gymnasium_robotics:PointMaze_UMazeDense-v3", max_episode_steps=30)


def mo_gymnasium() -> gym.Env:
    import mo_gymnasium

    return mo_gymnasium.wrappers.LinearReward(mo_gymnasium.make("minecart-v0", max_episode_steps=40))


class Shaped(gym.RewardWrapper):
    """A wrapper of the user's own, under which one of Gymnasium's tasks is no longer stock."""

    def reward(self, reward: Any) -> float:
        return float(reward) - 0.01


def lunar_lander() -> gym.Env:
    return Shaped(gym.make("LunarLander-v3", max_episode_steps=60))


def bipedal_walker() -> gym.Env:
    return Shaped(gym.make("BipedalWalker-v3", max_episode_steps=40))


def hopper() -> gym.Env:
    return Shaped(gym.make("Hopper-v5", max_episode_steps=60))


def ant() -> gym.Env:
    return Shaped(gym.make("Ant-v5", max_episode_steps=40))


def breakout() -> gym.Env:
    return Shaped(gym.make("ale_py:ALE/Breakout-v5", obs_type="ram", max_episode_steps=60))


_ALL = (
    *(supersuit, envpool, dm_control, pybullet, panda_gym, highway_env, gym_anytrading, minigrid, mobile_env),
    *(gym_electric_motor, flappy_bird, gymnasium_robotics, mo_gymnasium),
    *(lunar_lander, bipedal_walker, hopper, ant, breakout),
)
MAKERS: dict[str, Callable[[], Any]] = {maker.__name__: maker for maker in _ALL}
