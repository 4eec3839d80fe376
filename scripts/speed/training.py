"""What the callback adds to real training runs: the time inside it, over the rest of the same run."""

import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import torch
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.callbacks import CallbackList
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

from sb3_adatd import PolicyEvaluator, evaluate, read_history
from speed.bench import Bench, Row, seconds
from speed.homemade import Rover


class Slow(gym.Wrapper):
    def step(self, action: Any) -> Any:
        time.sleep(0.002)
        return self.env.step(action)


def _slow_acrobot() -> gym.Env:
    return Slow(gym.make("Acrobot-v1"))


def _slow_cartpole() -> gym.Env:
    return Slow(gym.make("CartPole-v1"))


def _door_key() -> gym.Env:
    from minigrid.wrappers import FlatObsWrapper

    return FlatObsWrapper(gym.make("MiniGrid-DoorKey-5x5-v0"))


class Run(NamedTuple):
    what: str
    algo: Any
    env: Any
    n_envs: int
    timesteps: int
    settings: dict[str, Any]
    options: dict[str, Any]
    workers: bool = False
    n_calls: int = 1


_LANDER = {"n_steps": 1024, "n_epochs": 4}
RUNS = [
    Run("PPO's defaults on CartPole, 100k", PPO, "CartPole-v1", 1, 100_000, {}, {}),
    Run("A2C on Acrobot, 8 envs, 500k", A2C, "Acrobot-v1", 8, 500_000, {}, {}),
    Run("PPO on LunarLander, 16 envs, 300k", PPO, "LunarLander-v3", 16, 300_000, _LANDER, {}),
    Run(
        "PPO on Acrobot with a 2 ms sleep, 8 workers, 100k", PPO, _slow_acrobot, 8, 100_000, {"n_steps": 256}, {}, True
    ),
    Run("PPO on MiniGrid-DoorKey-5x5, flattened, 8 envs, 60k", PPO, _door_key, 8, 60_000, {"n_steps": 128}, {}),
    Run("LunarLander for 600k, `background=True`", PPO, "LunarLander-v3", 16, 600_000, _LANDER, {"background": True}),
    Run('CartPole as above, `source="training"`', PPO, "CartPole-v1", 1, 100_000, {}, {"source": "training"}),
    Run("PPO's defaults on a home-made environment, 100k", PPO, Rover, 1, 100_000, {}, {}),
    Run("the same with `background=True`", PPO, Rover, 1, 100_000, {}, {"background": True}),
    Run("PPO's defaults on CartPole, 20k", PPO, "CartPole-v1", 1, 20_000, {}, {}),
    Run("the same with a 2 ms sleep in each step, 80k", PPO, _slow_cartpole, 1, 80_000, {}, {}),
    Run("PPO on CartPole for 100k in calls of `learn(2048)`", PPO, "CartPole-v1", 1, 2048, {}, {}, n_calls=50),
]


class Timed(CallbackList):
    """It holds one callback, and counts the seconds in its hooks."""

    spent = 0.0

    def _timed(self, hook: Callable[..., Any], *arguments: Any) -> Any:
        began = time.perf_counter()
        answer = hook(*arguments)
        self.spent += time.perf_counter() - began
        return answer

    def _init_callback(self) -> None:
        self._timed(super()._init_callback)

    def _on_training_start(self) -> None:
        self._timed(super()._on_training_start)

    def _on_rollout_start(self) -> None:
        self._timed(super()._on_rollout_start)

    def update_child_locals(self, locals_: dict[str, Any]) -> None:
        self._timed(self.callbacks[0].update_locals, locals_)

    def _on_step(self) -> bool:
        return self._timed(self.callbacks[0].on_step)

    def _on_training_end(self) -> None:
        self._timed(super()._on_training_end)


class _Cost(NamedTuple):
    """:param seconds: inside the callback, and ``rest`` outside it"""

    seconds: float
    rest: float
    n_evaluations: int
    n_steps: float

    @property
    def share(self) -> float:
        return self.seconds / self.rest


def _measure(run: Run, seed: int, folder: Path) -> _Cost:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    env = make_vec_env(run.env, run.n_envs, seed=seed, vec_env_cls=SubprocVecEnv if run.workers else None)
    model = run.algo("MlpPolicy", env, seed=seed, tensorboard_log=str(folder), **run.settings)
    timed = Timed([PolicyEvaluator(log_path=folder, **run.options)])
    whole = seconds(lambda: [model.learn(run.timesteps, timed, reset_num_timesteps=False) for _ in range(run.n_calls)])
    rest = whole - timed.spent
    history = [record["metrics"] for record in read_history(folder)]
    n_steps = sum(metrics["n_steps"] for metrics in history)

    env.close()
    return _Cost(timed.spent, rest, len(history), n_steps / len(history))


def callback(bench: Bench) -> Iterator[Row]:
    evaluate(PPO("MlpPolicy", "Pendulum-v1"), n_steps=2000)  # compiling is reported apart
    for number in bench.runs or range(len(RUNS)):
        run, costs = RUNS[number], []
        try:
            for seed in range(bench.repeats):
                # Each in a new process, which pays for the callback's imports as a user's would.
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                    costs.append(process.submit(_measure, run, seed, bench.scratch / f"run{number}_{seed}").result())
        except (ImportError, gym.error.Error) as error:
            yield run.what, "skipped", str(error)
            continue
        costs.sort(key=lambda cost: cost.share)
        median = costs[len(costs) // 2]
        yield (
            run.what,
            f"{median.share:.1%} ({costs[0].share:.1%} to {costs[-1].share:.1%})",
            f"{median.n_evaluations} × {median.n_steps:,.0f} steps, {median.seconds:.1f} s beside {median.rest:.0f} s",
        )
