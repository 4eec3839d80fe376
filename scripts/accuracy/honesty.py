"""Whether the intervals hold where failures are rare, and how often a comparison names a false winner."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from stable_baselines3 import PPO

from sb3_adatd import compare, evaluate
from sb3_adatd.scoring.intervals import at_least, interval

_N_DRAWS = 2000


def rare_failure_rows(name: str, pool: np.ndarray) -> Iterator[dict[str, Any]]:
    """Draw episodes from a large pool, whose mean is the truth."""
    for n in (10, 50):
        draws, truth = np.random.default_rng(0).choice(pool, (_N_DRAWS, n)), pool.mean()
        bounds = np.array([at_least(one) for one in draws])
        yield {
            "Rewards of": name,
            "Episodes": n,
            "Interval held": f"{np.mean([low <= truth <= high for low, high in map(interval, draws)]):.0%}",
            "`mean_reward_at_least` held": f"{np.mean(bounds <= truth):.1%}",
            "Its median / truth": np.median(bounds) / truth,
        }


def mixture(failures: float) -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.where(rng.random(20_000) < failures, rng.uniform(0, 1000, 20_000), rng.normal(3000, 50, 20_000))


def false_winner_rows() -> Iterator[dict[str, Any]]:
    """All methods are equal, so each verdict of "worse" is false."""
    template, rng = evaluate(PPO("MlpPolicy", "CartPole-v1"), n_steps=500), np.random.default_rng(0)
    spreads = {
        "normal": lambda: rng.normal(100, 10),
        "skewed": lambda: 100 - rng.exponential(10),
        "a third fail": lambda: rng.normal(100, 10) - 80 * (rng.random() < 1 / 3),
    }

    def run(score: float) -> Any:
        return dataclasses.replace(template, metrics=template.metrics | {"mean_reward": score})

    for name, draw in spreads.items():
        row: dict[str, Any] = {"Scores of the runs": name}
        for n_methods, n_runs in ((2, 3), (2, 5), (2, 10), (5, 5)):
            trials = (
                compare([[run(draw()) for _ in range(n_runs)] for _ in range(n_methods)]) for _ in range(_N_DRAWS)
            )
            rate = np.mean([any(one["verdict"] == "worse" for one in trial.rows) for trial in trials])
            row[f"{n_methods} methods, {n_runs} runs"] = f"{rate:.1%}"
        yield row
