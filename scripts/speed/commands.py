"""The command, from its start to its exit."""

import os
import subprocess
import sys
from collections.abc import Iterator

from stable_baselines3 import PPO

from speed.bench import Bench, Row, seconds


def command(*args: object, **env: str) -> float:
    line = [sys.executable, *map(str, args)]
    return seconds(lambda: subprocess.run(line, check=True, capture_output=True, env=os.environ | env))


def start_up(bench: Bench) -> Iterator[Row]:
    ours, theirs = bench.medians(
        lambda: command("-m", "sb3_adatd", "--help"), lambda: command("-c", "import stable_baselines3")
    )
    yield (
        "`sb3-adatd --help` against importing SB3",
        bench.ratio(0, 1, digits=2),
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
    yield "Compiling, on the first run only", f"{cold - warm:.1f} s", f"{cold:.1f} and {warm:.1f} s"


def _jobs_on(bench: Bench, env: str) -> Row:
    model, folder = PPO("MlpPolicy", env, n_steps=512, seed=0), bench.scratch / f"{env} checkpoints"
    folder.mkdir()
    for _ in range(8):
        model.learn(512, reset_num_timesteps=False).save(folder / f"model_{model.num_timesteps}_steps")
    run = ("-m", "sb3_adatd", "evaluate", folder, "--env", env, "--jobs")
    one, two = bench.medians(lambda: command(*run, 1), lambda: command(*run, 2))
    return f"8 checkpoints, `--jobs 2` against 1, {env}", bench.ratio(0, 1, digits=2), f"{two:.1f} and {one:.1f} s"


def jobs(bench: Bench) -> Iterator[Row]:
    yield from (_jobs_on(bench, env) for env in ("CartPole-v1", "Acrobot-v1"))
    loop = [sys.executable, "-c", "import numpy as n\nx = n.ones(64)\nfor _ in range(1_500_000): x.sum()"]

    def spin(copies: int) -> float:
        return seconds(lambda: [process.wait() for process in [subprocess.Popen(loop) for _ in range(copies)]])

    alone, pair = bench.medians(lambda: spin(1), lambda: spin(2))
    what = "What the machine gains from two copies of a plain loop at once"
    yield what, f"{2 * alone / pair:.2f}×", f"{pair:.1f} s for both, {alone:.1f} s for one"
