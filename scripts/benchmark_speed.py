"""Measure each speed target as a ratio of two timings taken side by side. Run it on an idle machine."""

import argparse
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sklearn.preprocessing import FunctionTransformer
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

import sb3_adatd
from sb3_adatd import (
    AdaTD,
    LinearCritic,
    MLPCritic,
    TileCoder,
    Transitions,
    evaluate,
    load_agent,
)
from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.bystander import as_bystander
from sb3_adatd.agents.encoding import Encoder
from sb3_adatd.agents.environments import open_environments
from sb3_adatd.agents.rollouts import Rollouts
from sb3_adatd.agents.view import PLAIN, Normalize

Row = tuple[str, str, str, str]  # what, the ratio, its target, the timings behind it
ENVS = {"CartPole-v1": 4.0, "MountainCar-v0": 4.0, "Acrobot-v1": 2.5}
N_STEPS = 50_000


class Bench:
    """The agents to measure on, and how often to repeat a timing."""

    def __init__(self, agents: Path | None, scratch: Path, repeats: int) -> None:
        self.agents, self.scratch, self.repeats = agents, scratch, repeats

    def path(self, env: str) -> Path:
        if self.agents:
            return self.agents / "ppo" / f"{env}_1"
        if not (path := self.scratch / f"{env}.zip").exists():
            PPO("MlpPolicy", make_vec_env(env, 8, seed=0), n_steps=128, seed=0).learn(30_000).save(path)
        return path

    def agent(self, env: str) -> Agent:
        return load_agent(self.path(env), env)

    def medians(self, *runs: Callable[[], float]) -> list[float]:
        """The runs take turns, so that a slow spell of the machine falls on all of them."""
        rounds = [[run() for run in runs] for _ in range(self.repeats)]
        return [statistics.median(column) for column in zip(*rounds, strict=True)]


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def rate(work: Callable[[], float]) -> Callable[[], float]:
    """:param work: returns the number of steps that it took"""

    def run() -> float:
        began = time.perf_counter()
        return work() / (time.perf_counter() - began)

    return run


def command(*args: object, **env: str) -> float:
    line = [sys.executable, *map(str, args)]
    return seconds(lambda: subprocess.run(line, check=True, capture_output=True, env=os.environ | env))


def collect(agent: Agent, n_steps: int = N_STEPS) -> Transitions:
    with as_bystander(agent.policy, 0), open_environments(agent, None, None, False) as (pool, view):
        encoder = Encoder.of(agent.policy, pool.observation_space, view)
        return Rollouts(agent, pool, encoder, False, 0).collect(n_steps).transitions


def sb3_rate(agent: Agent, n_envs: int, n_episodes: int) -> float:
    """Every step that ``evaluate_policy`` takes counts for it, also those of episodes that it then drops."""
    venv: Any = make_vec_env(agent.env.env_id, n_envs, seed=0)
    if normalize := agent._view.first(Normalize):
        venv = VecNormalize(venv, training=False, norm_reward=False)
        venv.obs_rms.mean, venv.obs_rms.var = normalize.mean[PLAIN], normalize.std[PLAIN] ** 2
    policy: Any = agent.policy
    taken = seconds(lambda: evaluate_policy(policy, venv, n_episodes, deterministic=False))
    return sum(venv.env_method("get_total_steps")) / taken


def bare_steps(env_id: str) -> int:
    env = gym.make(env_id)
    env.reset(seed=0)
    for action in np.random.default_rng(0).integers(2, size=20_000):
        if any(env.step(action)[2:4]):
            env.reset()
    return 20_000


def rollouts(bench: Bench) -> Iterator[Row]:
    for env, target in ENVS.items():
        yield from _rollouts_of(bench, env, target)


def _rollouts_of(bench: Bench, env: str, target: float) -> Iterator[Row]:
    agent = bench.agent(env)
    n_episodes = int(evaluate(agent, seed=0).metrics["n_episodes"])
    whole, one, alone, many, bare = bench.medians(
        rate(lambda: evaluate(agent, seed=0).metrics["n_steps"]),
        lambda: sb3_rate(agent, 1, n_episodes // 5),
        rate(lambda: len(collect(agent))),
        lambda: sb3_rate(agent, 64, max(n_episodes // 64, 1) * 64),
        rate(lambda: bare_steps(env)),
    )
    what = f"`evaluate()` against `evaluate_policy` on 1 environment, {env}"
    yield what, f"{whole / one:.1f}×", f"≥ {target:g}×", f"{whole:,.0f} and {one:,.0f} steps/s"
    what = f"Rollouts against `evaluate_policy` on 64, {env}"
    yield (
        what,
        f"{alone / many:.2f}×",
        "≥ 1.1×",
        f"{alone:,.0f} and {many:,.0f} steps/s; bare `env.step` {bare:,.0f}",
    )


class TakingTurns(BaseCallback):
    """Waits for its turn before each rollout, and adds up the time between the waits."""

    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self.pipe, self.spent = pipe, 0.0
        self.wait()

    def wait(self) -> None:
        self.pipe.send(None)
        self.pipe.recv()
        self.began = time.perf_counter()

    def _on_rollout_start(self) -> None:
        self.spent += time.perf_counter() - self.began
        self.wait()

    def _on_step(self) -> bool:
        return True


def train_in_turns(source: Any, log: str, pipe: Connection) -> None:
    model = PPO("MlpPolicy", "CartPole-v1", seed=0, tensorboard_log=log)
    clock = TakingTurns(pipe)
    model.learn(100_000, [clock, sb3_adatd.PolicyEvaluator(source=source)] if source else [clock])
    pipe.send(clock.spent + time.perf_counter() - clock.began)


def callback(bench: Bench) -> Iterator[Row]:
    """Three processes train, one at a time and a rollout each in turn, so that the machine's drift cancels."""
    evaluate(PPO("MlpPolicy", "CartPole-v1"), n_steps=500)  # compiling is reported apart
    context, pipes = multiprocessing.get_context("spawn"), {}
    totals: dict[str, float] = {}
    for source in ("", "rollouts", "training"):
        pipes[source], theirs = context.Pipe()
        context.Process(target=train_in_turns, args=(source, str(bench.scratch / source), theirs)).start()
        theirs.close()
        pipes[source].recv()
    while not totals:
        for source, pipe in pipes.items():
            pipe.send(None)
            if (total := pipe.recv()) is not None:
                totals[source] = total
    for source, target in (("rollouts", 10), ("training", 5)):
        what = f'PPO on CartPole for 100,000 steps with the callback, `source="{source}"`, against without'
        detail = f"{totals[source]:.1f} and {totals['']:.1f} s"
        yield what, f"{totals[source] / totals[''] - 1:+.1%}", f"≤ {target}%", detail


def _sparse_updates(data: Transitions, phi: Any, radius: float | None = None) -> Callable[[], float]:
    """``partial_fit`` on features that were computed beforehand, and are looked up by row."""
    rows = np.arange(len(data) + 1)[:, None]
    indexed = Transitions(rows[:-1], data.rewards, rows[1:], data.terminated, data.truncated)
    lookup = FunctionTransformer(lambda k: phi[k[:, 0]])
    return rate(lambda: len(LinearCritic(lookup, rule=AdaTD(3.0, radius=radius)).partial_fit(indexed).td_errors_))


def _tiles(data: Transitions, **settings: Any) -> Any:
    return TileCoder(16, **settings).fit_transform(np.concatenate([data.obs, data.next_obs[-1:]]))


def _against_swifttd(bench: Bench, env: str) -> Row:
    what = f"Sparse AdaTD(0.9) against `swifttd`, which does more in an update, {env}"
    try:
        from swifttd import SwiftTDBinaryFeatures
    except ImportError:
        return what, "skipped", "≥ 5×", "swifttd is not installed"
    data = collect(bench.agent(env))
    phi = _tiles(data)
    steps = list(zip(phi.indices.reshape(-1, 16).tolist(), data.rewards.tolist(), strict=False))

    def theirs() -> int:
        learner = SwiftTDBinaryFeatures(phi.shape[1], 0.9, 1e-2, 0.99, 1e-5, 0.1, 0.999, 1e-3, 1e-10)
        for active, reward in steps:
            learner.step(active, reward)
        return len(steps)

    ours, other = bench.medians(_sparse_updates(data, phi), rate(theirs))
    return what, f"{ours / other:.1f}×", "≥ 5×", f"{ours:,.0f} and {other:,.0f} updates/s"


def updates(bench: Bench) -> Iterator[Row]:
    data = collect(bench.agent("Acrobot-v1"))
    small, large = (_tiles(data, n_tiles=8, max_features=2**bits) for bits in (12, 20))
    _sparse_updates(data, small)()
    yield from (_against_swifttd(bench, env) for env in ("MountainCar-v0", "Acrobot-v1"))
    for label, radius in (("off", None), ("on", 10.0)):
        few, many = bench.medians(_sparse_updates(data, small, radius), _sparse_updates(data, large, radius))
        what = f"Time for 2^20 features against 2^12, projection {label}"
        yield what, f"{few / many:.2f}×", "≤ 3×", f"{many:,.0f} and {few:,.0f} updates/s"

    def one_by_one() -> int:
        nn = torch.nn
        network = nn.Sequential(nn.Linear(6, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
        for state in torch.as_tensor(data.obs[:2000]):
            network(state).backward()
        return 2000

    MLPCritic().partial_fit(data[:500])
    batched, single = bench.medians(
        rate(lambda: len(MLPCritic(rule=AdaTD(1.0)).partial_fit(data).td_errors_)), rate(one_by_one)
    )
    what = "MLP in batches against a bare forward and backward pass per transition"
    yield what, f"{batched / single:.0f}×", "≥ 20×", f"{batched:,.0f} and {single:,.0f} transitions/s"


def scaling(bench: Bench) -> Iterator[Row]:
    agent = bench.agent("MountainCar-v0")

    def peak(n_steps: int) -> float:
        tracemalloc.start()
        evaluate(agent, n_steps=n_steps, seed=0)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    low, high = peak(N_STEPS), peak(10 * N_STEPS)
    short, long = bench.medians(
        lambda: seconds(lambda: evaluate(agent, seed=0)),
        lambda: seconds(lambda: evaluate(agent, n_steps=10 * N_STEPS, seed=0)),
    )
    yield (
        "Time for 500,000 steps against 50,000",
        f"{long / short:.1f}×",
        "≤ 12×",
        f"{long:.1f} and {short:.1f} s",
    )
    detail = f"peaks of {high / 1e6:.0f} and {low / 1e6:.0f} MB"
    yield (
        "Memory for each further step",
        f"{(high - low) / (9 * N_STEPS):.0f} bytes",
        "no features kept",
        detail,
    )


def start_up(bench: Bench) -> Iterator[Row]:
    ours, theirs = bench.medians(
        lambda: command("-m", "sb3_adatd", "--help"), lambda: command("-c", "import stable_baselines3")
    )
    yield (
        "`sb3-adatd --help` against importing SB3",
        f"{ours / theirs:.2f}×",
        "≤ 0.25×",
        f"{ours:.2f} and {theirs:.2f} s",
    )
    run = (
        "-m",
        "sb3_adatd",
        "evaluate",
        bench.path("MountainCar-v0"),
        "--env",
        "MountainCar-v0",
        "--n-steps",
        2000,
    )
    cold, warm = (command(*run, NUMBA_CACHE_DIR=str(bench.scratch / "numba")) for _ in range(2))
    yield "Compiling, on the first run only", f"{cold - warm:.1f} s", "none", f"{cold:.1f} and {warm:.1f} s"


def _jobs_on(bench: Bench, env: str) -> Row:
    model, folder = PPO("MlpPolicy", env, n_steps=512, seed=0), bench.scratch / f"{env} checkpoints"
    folder.mkdir()
    for _ in range(8):
        model.learn(512, reset_num_timesteps=False).save(folder / f"model_{model.num_timesteps}_steps")
    run = ("-m", "sb3_adatd", "evaluate", folder, "--env", env, "--jobs")
    one, two = bench.medians(lambda: command(*run, 1), lambda: command(*run, 2))
    return f"8 checkpoints, `--jobs 2` against 1, {env}", f"{one / two:.2f}×", "≥ 1.5×", f"{two:.1f} and {one:.1f} s"


def jobs(bench: Bench) -> Iterator[Row]:
    yield from (_jobs_on(bench, env) for env in ("CartPole-v1", "Acrobot-v1"))
    loop = [sys.executable, "-c", "import numpy as n\nx = n.ones(64)\nfor _ in range(1_500_000): x.sum()"]

    def spin(copies: int) -> float:
        return seconds(lambda: [process.wait() for process in [subprocess.Popen(loop) for _ in range(copies)]])

    alone, pair = bench.medians(lambda: spin(1), lambda: spin(2))
    what = "What the machine gains from two copies of a plain loop at once"
    yield what, f"{2 * alone / pair:.2f}×", "none", f"{pair:.1f} s for both, {alone:.1f} s for one"


def main() -> None:
    parts = {part.__name__: part for part in (rollouts, callback, updates, scaling, start_up, jobs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agents", nargs="?", type=Path, help="agents in RL Zoo's layout; else it trains small ones")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, default=3, help="timings to take the median of; training runs once")
    args = parser.parse_args()
    print("| What | Measured | Target | Behind it |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.only:
            for row in parts[name](Bench(args.agents, Path(scratch), args.repeats)):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
