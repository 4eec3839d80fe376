"""Ordinary runs on Gymnasium's own tasks, which have no mistake but that they are short."""

from collections.abc import Iterator

from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm

from .cases import Training

_TASKS = ("CartPole-v1", "Pendulum-v1", "Acrobot-v1", "FrozenLake-v1", "LunarLander-v3")
_STAGES = (0, 1000, 4000, 12_000, 24_000)
_TRAININGS = (
    Training(24_000, {"n_steps": 128, "n_epochs": 10, "learning_rate": 1e-3}, PPO),
    Training(24_000, algo=A2C),
    Training(12_000, algo=DQN),
)


def stock_runs(seed: int) -> Iterator[tuple[str, BaseAlgorithm]]:
    """Each model with a name, at each stage of its training. It trains on when the next is asked for."""
    for task in _TASKS:
        for training in _TRAININGS:
            if training.algo is DQN and task == "Pendulum-v1":
                continue
            model = training.model(task, seed)
            for stage in _STAGES:
                if stage > training.timesteps:
                    break
                if stage:
                    model.learn(stage - model.num_timesteps, reset_num_timesteps=False)
                yield f"{task}, {training.algo.__name__}, {stage:,} steps", model
