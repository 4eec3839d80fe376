import itertools

import numpy as np
import pytest
import torch
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_adatd import Evaluation, InputError, evaluate
from sb3_adatd.reporting.tensorboard import scalars
from sb3_adatd.reporting.terminal import render_text
from sb3_adatd.rollouts.recording import check_spelling
from tests.toys import Controller, Countdown

IDLE = Controller(lambda obs: 0)


class Telling(Countdown):
    """``tell(left)`` gives the entries of each step's info, which is one dict that it fills again and again."""

    def __init__(self, tell, length=8):
        super().__init__(length)
        self.tell, self.info = tell, {}

    def step(self, action):
        *step, _ = super().step(action)
        self.info.clear()
        self.info.update(self.tell(self.left))
        return *step, self.info


def sums(result):
    return {key for key in result.samples.measures if key.startswith("sum/") and key in result.metrics}


@pytest.mark.parametrize(
    ("wrap", "options"),
    [
        (lambda make: Monitor(make()), {}),
        (lambda make: make, {"independent": True}),
        (lambda make: DummyVecEnv([make] * 3), {}),
    ],
    ids=["one", "many", "vec"],
)
def test_each_number_is_summed_over_its_own_episode(wrap, options):
    def tell(left):
        rare = {"crash": True} if left == 5 else {}
        return {"cost": np.float32(left), "fuel": np.array([2]), "heat": torch.tensor(0.5), "name": "x"} | rare

    env = wrap(lambda: Telling(tell))
    result = evaluate(IDLE, env, n_eval_episodes=30, critic=None, info_keywords=["cost"], seed=0, **options)
    n = result.episode_lengths
    expected = {"sum/cost": n * (n - 1) / 2, "sum/fuel": 2 * n, "sum/heat": n / 2, "sum/crash": n > 5}
    assert sums(result) == expected.keys()
    for key, values in expected.items():
        assert result.metrics[f"{key}_low"] < result.metrics[key] == pytest.approx(values.mean())
    assert result.metrics["info/cost"] == 0
    assert "summed over an episode" in str(result) and "at the last step" in str(result)
    result.save("result")
    assert Evaluation.load("result").metrics["sum/cost"] == result.metrics["sum/cost"]


def test_an_episode_of_many_steps_is_summed_whole():
    result = evaluate(IDLE, Telling(lambda left: {"one": 1}, length=900), n_eval_episodes=4, critic=None, seed=0)
    assert result.metrics["sum/one"] == result.metrics["mean_ep_length"] > 256


class Touchy:
    def __array__(self, *args, **kwargs):
        raise KeyError("no")


@pytest.mark.parametrize("odd", [np.nan, np.inf, 1e300, 10**400, "text", np.ones(3), Touchy(), 1j, {"a": 1}], ids=type)
def test_a_key_that_is_sometimes_no_number_is_left_out_quietly(odd):
    env = Telling(lambda left: {"odd": odd if left == 0 else 1.0, 7: 1.0, "maybe": None if left else 2})
    result = evaluate(IDLE, env, n_eval_episodes=70, critic=None, episode_metrics={"n": lambda episode: 1}, seed=0)
    assert sums(result) == {"sum/maybe"} and result.metrics["sum/maybe"] == 2
    assert "not a finite number" in result.omitted["sum/odd"]
    assert "odd" not in str(result)


@pytest.mark.parametrize(("cost", "total"), [([100.0], 100), (np.array([50.0, 50.0]), None), ("high", None)], ids=str)
def test_a_cost_that_is_no_plain_number_in_some_episodes_never_counts_as_zero(cost, total):
    episodes = itertools.cycle([cost, 0.0])
    env = Telling(lambda left: {} if left else {"cost": next(episodes)})
    metrics = evaluate(IDLE, env, n_eval_episodes=20, critic=None, seed=0).metrics
    assert metrics.get("sum/cost") == (total and total / 2)


def test_a_flood_of_keys_is_neither_printed_nor_logged():
    orders = iter(range(10**6))
    env = Telling(lambda left: {f"order {next(orders)}": 1} | {f"k{k}": k for k in range(30)})
    result = evaluate(IDLE, env, n_eval_episodes=100, critic=None, info_keywords=["k29"], seed=0)
    assert {f"sum/k{k}" for k in range(30)} <= sums(result) and len(sums(result)) == 200
    assert str(result).count("sum/") == 1 and "sum/k29" in str(result)
    assert render_text(result.build_report(), verbose=True).count("sum/") == 9
    assert sum("sum/" in key for key in scalars(result)) == 3 * 9


@pytest.mark.parametrize("key", ["cots", "Cost", "costs", "colision"])
def test_a_key_that_is_nearly_there_is_taken_for_misspelt(key):
    with pytest.raises(InputError, match="Did you mean"):
        check_spelling([key], {"cost": 0, "collision": False})


def test_other_keys_may_still_come():
    assert check_spelling(["cost_1", "cost_2", "total_cost_1", "crash"], {"cost_1": 0}) is None
