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
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecEnv

from sb3_adatd import PolicyEvaluator, evaluate, read_history
from speed.bench import Bench, Row, seconds
from speed.rover import Rover


class Slow(gym.Wrapper):
    """Make each step take two milliseconds longer."""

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
    """
    One training run to measure.

    :param settings: the arguments of the algorithm
    :param options: the arguments of ``PolicyEvaluator``
    :param workers: train in a ``SubprocVecEnv``
    :param n_calls: call ``learn`` this many times, for ``timesteps`` each
    :param with_eval_callback: also measure ``EvalCallback``, with the same number of evaluations
    """

    what: str
    algo: Any
    env: Any
    n_envs: int
    timesteps: int
    settings: dict[str, Any]
    options: dict[str, Any]
    workers: bool = False
    n_calls: int = 1
    with_eval_callback: bool = False


_LANDER = {"n_steps": 1024, "n_epochs": 4}
_COMPARED = [
    Run("PPO's defaults on CartPole, 100k", PPO, "CartPole-v1", 1, 100_000, {}, {}),
    Run("PPO's defaults on CartPole, 20k", PPO, "CartPole-v1", 1, 20_000, {}, {}),
    Run(
        "PPO on Acrobot with a 2 ms sleep, 8 workers, 100k", PPO, _slow_acrobot, 8, 100_000, {"n_steps": 256}, {}, True
    ),
    Run("PPO on MiniGrid-DoorKey-5x5, flattened, 8 envs, 60k", PPO, _door_key, 8, 60_000, {"n_steps": 128}, {}),
]
RUNS = [
    *(run._replace(with_eval_callback=True) for run in _COMPARED),
    Run("A2C on Acrobot, 8 envs, 500k", A2C, "Acrobot-v1", 8, 500_000, {}, {}),
    Run("PPO on LunarLander, 16 envs, 300k", PPO, "LunarLander-v3", 16, 300_000, _LANDER, {}),
    Run("LunarLander for 600k, `background=True`", PPO, "LunarLander-v3", 16, 600_000, _LANDER, {"background": True}),
    Run('PPO on CartPole, 100k, `source="training"`', PPO, "CartPole-v1", 1, 100_000, {}, {"source": "training"}),
    Run("PPO's defaults on a custom environment, 100k", PPO, Rover, 1, 100_000, {}, {}),
    Run("the same with `background=True`", PPO, Rover, 1, 100_000, {}, {"background": True}),
    Run("PPO on CartPole with a 2 ms sleep, 80k", PPO, _slow_cartpole, 1, 80_000, {}, {}),
    Run("PPO on CartPole for 100k in calls of `learn(2048)`", PPO, "CartPole-v1", 1, 2048, {}, {}, n_calls=50),
]


class Timed(CallbackList):
    """Hold one callback, and count the seconds in its hooks."""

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
    """The seconds inside the callback and outside it, and the number and mean size of its evaluations."""

    seconds: float
    rest: float
    n_evaluations: int
    n_steps: float

    @property
    def share(self) -> float:
        return self.seconds / self.rest


def _make_env(run: Run, seed: int) -> VecEnv:
    return make_vec_env(run.env, run.n_envs, seed=seed, vec_env_cls=SubprocVecEnv if run.workers else None)


def _train(run: Run, seed: int, folder: Path, callback: BaseCallback) -> tuple[float, float]:
    """Return the seconds inside the callback and outside it."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    env = _make_env(run, seed)
    model = run.algo("MlpPolicy", env, seed=seed, tensorboard_log=str(folder), **run.settings)
    timed = Timed([callback])
    whole = seconds(lambda: [model.learn(run.timesteps, timed, reset_num_timesteps=False) for _ in range(run.n_calls)])
    env.close()
    return timed.spent, whole - timed.spent


def _measure_policy_evaluator(run: Run, seed: int, folder: Path) -> _Cost:
    spent, rest = _train(run, seed, folder, PolicyEvaluator(log_path=folder, **run.options))
    n_steps = [record["metrics"]["n_steps"] for record in read_history(folder)]
    return _Cost(spent, rest, len(n_steps), sum(n_steps) / len(n_steps))


def _measure_eval_callback(run: Run, seed: int, folder: Path, n_evaluations: int) -> _Cost:
    """``EvalCallback`` keeps its five episodes, and gets an environment like training's, built outside the timing."""
    eval_env, eval_freq = _make_env(run, seed + 1000), run.timesteps // run.n_envs // n_evaluations
    callback = EvalCallback(eval_env, eval_freq=eval_freq, log_path=str(folder), verbose=0)
    spent, rest = _train(run, seed, folder, callback)
    eval_env.close()
    n_steps = [sum(lengths) for lengths in callback.evaluations_length]
    return _Cost(spent, rest, len(n_steps), sum(n_steps) / len(n_steps))


def _in_new_process(measure: Callable[..., _Cost], *arguments: Any) -> _Cost:
    """A new process pays for the callback's imports, as a user's script does."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(measure, *arguments).result()


def _row(what: str, costs: list[_Cost]) -> Row:
    costs = sorted(costs, key=lambda cost: cost.share)
    median = costs[len(costs) // 2]
    return (
        what,
        f"{median.share:.1%} ({costs[0].share:.1%} to {costs[-1].share:.1%})",
        f"{median.n_evaluations} × {median.n_steps:,.0f} steps, {median.seconds:.1f} s beside {median.rest:.0f} s",
    )


def callback(bench: Bench) -> Iterator[Row]:
    """Yield a row for each run. The first four runs get a second row for ``EvalCallback``."""
    evaluate(PPO("MlpPolicy", "Pendulum-v1"), n_steps=2000)  # the first compilation is reported separately
    for number in bench.runs or range(len(RUNS)):
        run, ours, theirs = RUNS[number], [], []
        try:
            for seed in range(bench.repeats):
                folder = bench.scratch / f"run{number}_{seed}"
                ours.append(_in_new_process(_measure_policy_evaluator, run, seed, folder))
                if run.with_eval_callback:
                    theirs.append(_in_new_process(_measure_eval_callback, run, seed, folder, ours[-1].n_evaluations))
        except (ImportError, gym.error.Error) as error:
            yield run.what, "skipped", str(error)
            continue
        yield _row(run.what, ours)
        if theirs:
            yield _row("the same with `EvalCallback`", theirs)
