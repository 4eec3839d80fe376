"""Against the real RL Zoo."""

import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from rl_zoo3.train import train

from sb3_adatd import evaluate, load_agent
from tests.toys import curve

CONFIGS = Path(__file__).parents[2] / "zoo_configs"
CLASSIC = ["CartPole-v1", "MountainCar-v0", "Acrobot-v1"]
RUNS = [(algo, env) for algo in ("ppo", "a2c", "dqn") for env in CLASSIC] + [
    (a, "Pendulum-v1") for a in ("ppo", "sac", "td3")
]


def arguments(algo, env, config):
    return [
        "--algo",
        algo,
        "--env",
        env,
        "--conf-file",
        str(config),
        "-tb",
        "runs",
        "-n",
        "128",
        "--seed",
        "0",
    ]


@pytest.mark.slow
def test_the_documented_command_logs_and_keeps_a_best_model_and_its_folder_gives_the_same_value():
    config = yaml.safe_load((CONFIGS / "ppo.yml").read_text())
    config["Acrobot-v1"]["callback"][0]["sb3_adatd.PolicyEvaluator"]["n_steps"] = 10_000  # whatever the clock says
    Path("ppo.yml").write_text(yaml.safe_dump(config))
    command = [sys.executable, "-m", "rl_zoo3.train", *arguments("ppo", "Acrobot-v1", "ppo.yml")]
    subprocess.run([*command, "--eval-freq", "-1"], check=True, capture_output=True)
    ((step, logged),) = curve("runs/Acrobot-v1/PPO_1", "adatd/agent_bias")
    result = evaluate(load_agent("logs/ppo/Acrobot-v1_1"), n_steps=10_000, seed=0, critic="fast")
    best = evaluate(load_agent("logs/best/ppo-Acrobot-v1", "Acrobot-v1"), n_steps=10_000, seed=0, critic="fast")
    assert not list(Path("logs/ppo").rglob("evaluations.npz"))
    assert best.metrics["value"] == result.metrics["value"]
    assert step == result.settings["num_timesteps"] == 4096
    assert result.metrics["agent_bias"] == pytest.approx(logged, rel=1e-5)


@pytest.mark.parametrize(("algo", "env"), RUNS)
@pytest.mark.slow
def test_each_configuration_trains_with_the_callback(algo, env, monkeypatch):
    flags = [*arguments(algo, env, CONFIGS / f"{algo}.yml"), "--verbose", "0"]
    if algo in ("dqn", "td3"):  # so short a run would otherwise make no update, and be told so
        flags += ["--hyperparams", "learning_starts:100"]
    monkeypatch.setattr(sys, "argv", ["train", *flags])
    train()
    assert len(curve(f"runs/{env}/{algo.upper()}_1", "adatd/rmsbe")) == 1
    assert load_agent(f"logs/{algo}/{env}_1").algo == algo.upper()


def test_a_run_is_rebuilt_with_its_arguments_wrappers_stack_and_statistics(monkeypatch):
    settings = {
        "policy": "MlpPolicy",
        "n_timesteps": 128,
        "n_steps": 64,
        "normalize": True,
        "frame_stack": 2,
        "env_wrapper": ["sb3_contrib.common.wrappers.TimeFeatureWrapper"],
        "callback": [{"sb3_adatd.PolicyEvaluator": {"n_steps": 600}}],
    }
    Path("ppo.yml").write_text(yaml.safe_dump({"Pendulum-v1": settings}))
    extras = ["--env-kwargs", "g:3.0", "--eval-freq", "64", "--eval-episodes", "1"]
    monkeypatch.setattr(sys, "argv", ["train", *arguments("ppo", "Pendulum-v1", "ppo.yml"), *extras])
    train()
    ((_, logged),) = curve("runs/Pendulum-v1/PPO_1", "adatd/mean_reward")
    result = evaluate(load_agent("logs/ppo/Pendulum-v1_1"), n_steps=600, seed=0)
    assert result.metrics["mean_reward"] == pytest.approx(logged, rel=1e-6)
    best = evaluate(load_agent("logs/ppo/Pendulum-v1_1/best_model.zip"), n_steps=200)
    assert best.settings["env_details"] == result.settings["env_details"]
