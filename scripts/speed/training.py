"""
What the callback adds to training.

A shared machine's speed can halve from one second to the next, which would drown a few percent. So the runs take
turns on one core, some hundredths of a second each, and each is made twice, which shows what noise is left.
"""

import multiprocessing
import os
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection
from typing import Any

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback

import sb3_adatd.callback
from sb3_adatd import PolicyEvaluator, evaluate
from speed.bench import Bench, Row

_STEPS_PER_TURN, _UPDATES_PER_TURN = 64, 10
_RUNS = ("without", "rollouts", "training", "training", "rollouts", "without")
_TARGETS = {"rollouts": 10, "training": 5}


class TakingTurns(BaseCallback):
    """Waits for its turn every few steps and every few updates, and adds up the time between the waits."""

    def __init__(self, pipe: Connection, optimizer: torch.optim.Optimizer) -> None:
        super().__init__()
        self._pipe, self._n_updates = pipe, 0
        self._spent, self._began = 0.0, time.perf_counter()
        optimizer.register_step_post_hook(self._on_update)
        self._wait()

    @property
    def spent(self) -> float:
        return self._spent + time.perf_counter() - self._began

    def _wait(self) -> None:
        self._spent = self.spent
        self._pipe.send(None)
        self._pipe.recv()
        self._began = time.perf_counter()

    def _on_update(self, *_: object) -> None:
        self._n_updates += 1
        if self._n_updates % _UPDATES_PER_TURN == 0:
            self._wait()

    def _on_step(self) -> bool:
        if self.n_calls % _STEPS_PER_TURN == 0:
            self._wait()
        return True


def _train_in_turns(source: Any, log: str, pipe: Connection) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    model = PPO("MlpPolicy", "CartPole-v1", seed=0, tensorboard_log=log)
    clock = TakingTurns(pipe, model.policy.optimizer)
    # Figures are drawn by the wall clock, which also runs during the others' turns.
    sb3_adatd.callback._SECONDS_BETWEEN_FIGURES *= len(_RUNS)
    # The empty callback is the one that SB3 itself runs when it is given none.
    model.learn(100_000, [clock, PolicyEvaluator(source=source) if source in _TARGETS else ConvertCallback(None)])
    pipe.send(clock.spent)
    pipe.recv()  # exiting takes time, which must not fall in another's turn


def callback(bench: Bench) -> Iterator[Row]:
    evaluate(PPO("MlpPolicy", "CartPole-v1"), n_steps=500)  # compiling is reported apart
    context, pipes = multiprocessing.get_context("spawn"), []
    for number, run in enumerate(_RUNS):
        ours, theirs = context.Pipe()
        context.Process(
            target=_train_in_turns, args=(run, str(bench.scratch / str(number)), theirs), daemon=True
        ).start()
        theirs.close()
        ours.recv()
        pipes.append(ours)
    totals: dict[str, list[float]] = {run: [] for run in _RUNS}
    while not totals["without"]:
        for run, pipe in zip(_RUNS, pipes, strict=True):
            pipe.send(None)
            if (total := pipe.recv()) is not None:
                totals[run].append(total)
    for pipe in pipes:
        pipe.send(None)
    for process in multiprocessing.active_children():
        process.join()

    listed = {run: " and ".join(f"{total:.1f}" for total in totals[run]) for run in totals}
    for source, target in _TARGETS.items():
        yield (
            f'PPO on CartPole for 100,000 steps with the callback, `source="{source}"`, against without',
            f"{sum(totals[source]) / sum(totals['without']) - 1:+.1%}",
            f"≤ {target}%",
            f"{listed[source]} s; without, {listed['without']} s",
        )
