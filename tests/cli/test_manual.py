"""The ``sh`` blocks of the pages about the command run. The ``py`` block of command.md is ``market.py``."""

import importlib
import re
import shlex
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C, PPO

from sb3_adatd import PolicyEvaluator
from sb3_adatd.cli import main
from tests.cli.running import ROOT

PAGE = (ROOT / "docs" / "command.md").read_text(encoding="utf-8")
ZOO_RUN = "logs/ppo/CartPole-v1_1"
MY_ENVS = """
import gymnasium as gym
from gymnasium.envs.classic_control import CartPoleEnv

class Shaping(gym.RewardWrapper):
    def reward(self, reward):
        return reward + 1

def make_env():
    return Shaping(gym.make("Warehouse-v0", size=8))

gym.register("Warehouse-v0", lambda size: gym.wrappers.TimeLimit(CartPoleEnv(), size))
"""


def blocks(language, page=PAGE):
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def run_commands(page):
    for line in "".join(blocks("sh", page)).splitlines():
        assert main(shlex.split(line, comments=True)[1:]) == 0, line


def copy_model(source, *targets):
    for target in map(Path, targets):
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, target)


def train(make):
    Path("agents").mkdir()
    for algo, options in ((PPO, {"batch_size": 20, "n_epochs": 1}), (A2C, {})):
        name = algo.__name__.lower()
        for seed in range(2):
            settings = {"critic": "tile", "n_eval_episodes": 12, "finite_horizon": True, "verbose": 0}
            evaluator = PolicyEvaluator(make, eval_freq=20, log_path=f"logs/{name}/{seed}", **settings)
            model = algo("MlpPolicy", make(), n_steps=20, seed=seed, **options).learn(40, evaluator)
        model.save(f"agents/{name}")


@pytest.mark.slow
def test_the_worked_examples_run(capsys, monkeypatch, tmp_path, ppo_file):
    Path("market.py").write_text(blocks("py")[0], encoding="utf-8")
    prices = 100 + np.random.default_rng(0).normal(size=2000).cumsum()
    np.savetxt("prices.csv", prices, header="close", comments="")
    Path("days.json").write_text(blocks("json")[0], encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    train(importlib.import_module("market").make)
    copy_model(ppo_file, "model.zip", "checkpoints/first.zip", "checkpoints/second.zip")
    copy_model(ppo_file, f"{ZOO_RUN}/CartPole-v1.zip")
    Path(ZOO_RUN, "CartPole-v1").mkdir()
    Path(ZOO_RUN, "CartPole-v1", "config.yml").write_text("policy: MlpPolicy")
    Path(ZOO_RUN, "CartPole-v1", "args.yml").write_text("env: CartPole-v1")

    monkeypatch.setattr("sb3_adatd.evaluation.DEFAULT_STEPS", 400)
    run_commands(PAGE)
    out = capsys.readouterr().out
    assert "PPO on Market" in out
    assert re.search(r"ppo\.zip +fee=1 ", out.split("Worst scenario")[1])
    assert "fee=0.1" in Path("fees.html").read_text(encoding="utf-8")
    assert Path("rewards.png").read_bytes().startswith(b"\x89PNG")
    assert Path("bias.pdf").read_bytes().startswith(b"%PDF")


def test_the_way_from_a_run_to_a_shipped_file(capsys, ppo_file):
    copy_model(ppo_file, "checkpoints/rl_model_512_steps.zip", "checkpoints/rl_model_1024_steps.zip", "old.zip")
    (commands,) = blocks("sh", (ROOT / "docs" / "shipping.md").read_text(encoding="utf-8"))
    select, gate = (shlex.split(line)[1:] for line in commands.splitlines())
    assert main([*select, "--n-steps", "4000"]) == 0
    assert main([*gate, "--n-eval-episodes", "10", "--critic", "none"]) == 4  # this agent has hardly trained
    assert "Gate no worse than old.zip: passed" in capsys.readouterr().out


def test_both_ways_to_name_an_environment_apply_its_arguments(capsys, monkeypatch, ppo_file):
    Path("my_envs.py").write_text(MY_ENVS, encoding="utf-8")
    copy_model(ppo_file, "model.zip")
    monkeypatch.setattr("sb3_adatd.evaluation.DEFAULT_STEPS", 200)
    try:
        run_commands((ROOT / "docs" / "loading.md").read_text(encoding="utf-8"))
    finally:
        gym.registry.pop("Warehouse-v0", None)
    assert len(re.findall(r"Episode length +8\b", capsys.readouterr().out)) == 2


def test_saved_results_are_compared_by_method(capsys, monkeypatch):
    for algo in (PPO, A2C):
        for seed in range(2):
            Path(folder := f"models/{algo.__name__.lower()}").mkdir(parents=True, exist_ok=True)
            algo("MlpPolicy", "CartPole-v1", seed=seed).save(f"{folder}/seed_{seed}")
    monkeypatch.setattr("sb3_adatd.evaluation.DEFAULT_STEPS", 400)
    run_commands((ROOT / "docs" / "compare.md").read_text(encoding="utf-8"))
    assert "Runs" in capsys.readouterr().out
    assert Path("comparison.png").read_bytes().startswith(b"\x89PNG")
