"""Rollouts and whole evaluations, against SB3's and against longer ones."""

import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecNormalize

from sb3_adatd import evaluate
from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.preprocessing import PLAIN, Normalize
from speed.bench import N_STEPS, Bench, Row, collect, rate, seconds
from speed.rover import Rover

ENVS = ("CartPole-v1", "MountainCar-v0", "Acrobot-v1")


def sb3_rate(agent: Agent, n_envs: int, n_episodes: int) -> float:
    """Every step that ``evaluate_policy`` takes counts for it, also those of episodes that it then drops."""
    venv: Any = make_vec_env(agent.env.env_id, n_envs, seed=0)
    if normalize := agent.preprocessing.first(Normalize):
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
    for env in ENVS:
        yield from _rollouts_of(bench, env)


def _rollouts_of(bench: Bench, env: str) -> Iterator[Row]:
    agent = bench.agent(env)
    n_episodes = int(evaluate(agent, seed=0).metrics["n_episodes"])
    whole, undiagnosed, fast, one, alone, many, bare = bench.medians(
        rate(lambda: evaluate(agent, seed=0).metrics["n_steps"]),
        rate(lambda: evaluate(agent, seed=0, diagnose=False).metrics["n_steps"]),
        rate(lambda: evaluate(agent, seed=0, critic="fast").metrics["n_steps"]),
        lambda: sb3_rate(agent, 1, n_episodes // 5),
        rate(lambda: len(collect(agent))),
        lambda: sb3_rate(agent, 64, max(n_episodes // 64, 1) * 64),
        rate(lambda: bare_steps(env)),
    )
    what = f"`evaluate()` against `evaluate_policy` on 1 environment, {env}"
    yield what, bench.ratio(0, 3), f"{whole:,.0f} and {one:,.0f} steps/s; `critic='fast'` {fast / one:.1f}×"
    yield f"What the diagnosis adds, {env}", f"{undiagnosed / whole - 1:+.0%}", f"{undiagnosed:,.0f} steps/s without"
    what = f"Rollouts against `evaluate_policy` on 64, {env}"
    yield (
        what,
        bench.ratio(4, 5),
        f"{alone:,.0f} and {many:,.0f} steps/s; bare `env.step` {bare:,.0f}",
    )


def custom_env(bench: Bench) -> Iterator[Row]:
    """A custom environment runs one episode at a time unless it is ``independent``."""
    model = PPO("MlpPolicy", Rover(), seed=0).learn(10_000)

    def sb3s_steps() -> float:
        env = Monitor(Rover())
        evaluate_policy(model, env, 200, deterministic=False)
        return env.get_total_steps()

    def steps(env: Any, **options: Any) -> Callable[[], float]:
        return rate(lambda: evaluate(model, env, seed=0, **options).metrics["n_steps"])

    evaluate(model, n_steps=1000)  # the evaluation process is started once, and used again
    theirs, given, copied, many, undiagnosed = bench.medians(
        rate(sb3s_steps),
        steps(Rover()),
        steps(None),
        steps(Rover(), independent=True),
        steps(Rover(), independent=True, diagnose=False),
    )
    routes = ("as given", given), ("a copy of training's", copied), ("`independent=True`", many)
    for number, (what, ours) in enumerate(routes, 1):
        detail = f"{ours:,.0f} and {theirs:,.0f} steps/s"
        yield f"`evaluate()` against `evaluate_policy`, custom environment, {what}", bench.ratio(number, 0), detail
    yield "What the diagnosis adds to the last", f"{undiagnosed / many - 1:+.0%}", f"{undiagnosed:,.0f} steps/s without"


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
        bench.ratio(1, 0),
        f"{long:.1f} and {short:.1f} s",
    )
    detail = f"peaks of {high / 1e6:.0f} and {low / 1e6:.0f} MB"
    yield (
        "Memory for each further step",
        f"{(high - low) / (9 * N_STEPS):.0f} bytes",
        detail,
    )
