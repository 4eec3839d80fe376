"""What the tests of the command share."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

#: An episode has five steps. Action 1 pays ``price`` and costs 2, and action 0 pays 1 and costs nothing.
SHOP = """
import gymnasium as gym
import numpy as np

class Shop(gym.Env):
    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Discrete(2)
    metadata = {"render_modes": ["rgb_array"]}

    def __init__(self, pay):
        self.pays = [1.0, pay]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = self.cost = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.t += 1
        self.cost += 2 * int(action)
        return np.full(1, self.t / 5, np.float32), self.pays[action], self.t == 5, False, {"cost": self.cost}

    def render(self):
        return np.full((8, 8, 3), 40 * self.t, np.uint8)

def make(price=3.0):
    return Shop(price)
"""
REWARDS_ONLY = ["--critic", "none", "--n-eval-episodes", 12]

needs_dask = pytest.mark.skipif(sys.platform == "win32", reason="a local Dask cluster hangs under Wine")


def add_to_shop(code):
    Path("shop.py").write_text(SHOP + code, encoding="utf-8")


def lines(out):
    return [json.loads(line) for line in out.splitlines()]


def rewards(out):
    return [line["metrics"]["mean_reward"] for line in lines(out)]


def python(*args, **options):
    command = [sys.executable, *map(str, args)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", timeout=900, **options)


def local_cluster(**options):
    from distributed import LocalCluster

    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 0}
    return LocalCluster(host="127.0.0.1", n_workers=1, dashboard_address=None, scheduler_kwargs=scheduler, **options)
