import multiprocessing
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from stable_baselines3 import PPO

from sb3_adatd import PolicyEvaluator, evaluate, read_history
from sb3_adatd.isolation.process import ProcessError, borrowed_process
from tests.toys import Countdown


class Telling(Countdown):
    def step(self, action):
        return *super().step(action)[:4], {"pid": os.getpid()}


def pid_of_a_copy():
    result = evaluate(PPO("MlpPolicy", Telling()), n_eval_episodes=1, critic=None)
    return result.episodes[0].info["pid"]


def test_one_process_is_started_and_used_again():
    assert pid_of_a_copy() == pid_of_a_copy() != os.getpid()


def test_a_daemon_can_have_one():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(pid_of_a_copy) not in (os.getpid(), pool.apply(os.getpid))


def test_an_error_comes_back_and_leaves_the_process_usable():
    with borrowed_process() as process:
        process.send(int, "x")
        with pytest.raises(ValueError, match="'x'"):
            process.receive(None)
        process.send(int, "3")
        assert process.receive(None) == 3


def test_one_that_hangs_is_ended():
    with borrowed_process() as process:
        process.send(os.getpid)
        pid = process.receive(None)
        process.send(time.sleep, 600)
        with pytest.raises(ProcessError, match="no sign of life"):
            process.receive(0.3)
    assert not psutil.pid_exists(pid)


def test_a_copy_that_kills_its_process_costs_one_evaluation():
    class Fatal(Countdown):
        parent, n_steps = os.getpid(), 0

        def step(self, action):
            if os.getpid() == self.parent:
                self.n_steps += 1
            elif self.n_steps == 10:
                os._exit(1)
            return super().step(action)

    callback = PolicyEvaluator(eval_freq=10, n_eval_episodes=2, critic=None, log_path="log")
    with pytest.warns(UserWarning, match="timestep 10 failed.*died"):
        PPO("MlpPolicy", Fatal(), n_steps=24, batch_size=24).learn(24, callback)
    assert [record["timesteps"] for record in read_history("log")] == [20, 24]


SCRIPT = """
import gymnasium as gym
from stable_baselines3 import PPO
from sb3_adatd import evaluate

print("the script runs")
BONUS = 0

class Mine(gym.RewardWrapper):
    def reward(self, reward):
        print("a simulator's greeting")
        return BONUS

def make():
    return Mine(gym.make("CartPole-v1", max_episode_steps=2))

model = PPO("MlpPolicy", make())
for BONUS, options in ((1, {}), (2, {"env": make, "subprocesses": True})):
    print(evaluate(model, n_eval_episodes=2, critic=None, **options).metrics["mean_reward"])
"""


def test_a_script_with_no_main_guard_is_not_run_again():
    Path("script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert done.stdout.splitlines() == ["the script runs", "2.0", "4.0"], done.stderr
