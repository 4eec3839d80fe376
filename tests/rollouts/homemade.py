"""Environments as people write them. Each pays its ``bonus`` at the end, on top of a little for the actions."""

import sqlite3
import threading

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnvWrapper

MODULES_GENERATOR = np.random.default_rng(0)


class Plain(gym.Env):
    observation_space = spaces.Box(-100, 100, (2,))
    action_space = spaces.Box(-1000, 1000, (1,))
    length = 8

    def __init__(self, rank=0):
        self.rank = rank

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        self.begin(seed)
        return self.show(), {}

    def step(self, action):
        self.t += 1
        over = self.t == self.length
        return self.show(), float(action[0]) / 100 + (self.bonus(action) if over else 0.0), over, False, {}

    def show(self):
        return np.float32([10 + self.t, 30 - 2 * self.t])

    def begin(self, seed):
        pass

    def bonus(self, action):
        return self.np_random.normal()


class OwnGenerator(Plain):
    def __init__(self, rank=0):
        self.rng = np.random.RandomState(7)

    def bonus(self, action):
        return self.rng.normal()


class SeededGenerator(Plain):
    def begin(self, seed):
        if seed is not None or not hasattr(self, "rng"):
            self.rng = np.random.default_rng(seed or 0)

    def bonus(self, action):
        return self.rng.normal()


class GlobalGenerator(Plain):
    def bonus(self, action):
        return np.random.normal()


class ModulesGenerator(Plain):
    def bonus(self, action):
        return MODULES_GENERATOR.normal()


class Table(Plain):
    day = 0

    def begin(self, seed):
        self.day = (self.day + 1) % 20

    def bonus(self, action):
        return self.day + super().bonus(action)


class Rewinding(Table):
    def begin(self, seed):
        self.day = (self.day + 1) % 20 if seed is None else 0


class RewindingLate(Plain):
    """It turns the page only as an episode ends."""

    day = 0

    def begin(self, seed):
        self.day = self.day if seed is None else 0

    def bonus(self, action):
        self.day = (self.day + (32.9 < action[0] < 33.1)) % 20
        return self.day + super().bonus(action)


class Maze(Plain):
    """Only a seeded reset lays out a new one."""

    prize = 50.0

    def begin(self, seed):
        if seed and self.prize:
            self.prize = float(self.np_random.integers(1, 9))

    def bonus(self, action):
        return self.prize + super().bonus(action)


class Curriculum(Plain):
    """It moves on after an action that the agent takes only in its own episodes."""

    level = 0

    def bonus(self, action):
        self.level = (self.level + (32.9 < action[0] < 33.1)) % 20
        return self.level + super().bonus(action)


class Ranked(Plain):
    """Members of a VecEnv differ, and the better ones are quicker."""

    def __init__(self, rank=0):
        self.length, self.prize = 12 // (1 + rank), 10.0 * rank

    def bonus(self, action):
        return self.prize + super().bonus(action)


class Locked(Plain):
    def __init__(self, rank=0):
        self.lock, self.prize = threading.RLock(), 0

    def bonus(self, action):
        with self.lock:
            return self.prize + super().bonus(action)


class Connected(Plain):
    def __init__(self, rank=0):
        self.database, self.prize = sqlite3.connect(":memory:"), 0

    def bonus(self, action):
        return self.database.execute("select ?", (self.prize,)).fetchone()[0] + super().bonus(action)


class OneSimulator(Plain):
    """All instances drive one simulator."""

    clock = np.zeros(1, dtype=int)
    t = property(lambda self: self.clock[0], lambda self, t: self.clock.fill(t))


class Lives(Plain):
    """Three lives, each lost with a chance of 1/5 a step, and a point for each step."""

    ale = property(lambda self: self)
    wage = 1.0

    def lives(self):
        return self.left

    def begin(self, seed):
        self.left = 3

    def step(self, action):
        self.left -= self.np_random.random() < 0.2 and np.ndim(action) > 0  # the wrapper's no-op is safe
        return self.show(), self.wage, self.left == 0, False, {}


class Noisy(gym.RewardWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.rng = np.random.default_rng(3)

    def reward(self, reward):
        return reward + self.rng.normal()


class Opaque(VecEnvWrapper):
    """A simulator's own VecEnv, with no more than ``evaluate_policy`` needs."""

    unwrapped = property(lambda self: self)

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()

    def lacking(self, *args, **kwargs):
        raise NotImplementedError

    seed = has_attr = set_attr = env_method = lacking


for kind in (Locked, Connected):
    gym.register(f"{kind.__name__}-v0", kind, disable_env_checker=True)
