import time

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_adatd import InputError, PolicyEvaluator, evaluate, read_history
from tests.rollouts.homemade import Opaque, Plain, Ranked
from tests.toys import QUICK, Controller, Countdown, Endless, adder, codes, sb3_rewards


def small_ppo(env):
    return PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=0)


class Long(Endless):
    def step(self, action):
        obs, reward, *_ = super().step(action)
        return obs, reward, self.t == 12_500, False, {}


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("make", [Long, lambda: gym.wrappers.TimeLimit(Endless(), 12_500)], ids=["ends", "limit"])
@pytest.mark.slow
def test_by_default_an_episode_that_is_longer_than_the_budget_is_finished(make, independent):
    small_ppo(Endless()).learn(32, callback := PolicyEvaluator(make(), critic=None, independent=independent))
    assert callback.last_evaluation.episode_rewards.tolist() == [12_500]


@pytest.mark.slow
def test_an_environment_that_never_ends_is_waited_for_once_and_gets_its_message():
    callback = PolicyEvaluator(Endless(), critic=None, eval_freq=20, diagnose=False, log_path="log")
    with pytest.warns(UserWarning, match="no episode finished.*TimeLimit") as caught:
        small_ppo(Endless()).learn(32, callback)
    assert len(caught) == 1
    assert [record["metrics"]["n_steps"] for record in read_history("log")] == [50_000, 10_000]


def test_steps_that_the_user_chose_are_kept_to():
    result = evaluate(small_ppo(Endless()), Long(), n_steps=200, critic=None)
    assert (result.metrics["n_steps"], "no-mean-reward" in codes(result)) == (200, True)


def test_an_episode_within_a_known_time_limit_is_finished_whatever_the_budget():
    result = evaluate(small_ppo(Endless()), gym.wrappers.TimeLimit(Endless(), 1500), n_steps=200, critic=None)
    assert result.episode_lengths.tolist() == [1500]


@pytest.mark.parametrize("n_episodes", [1, 4, 5])
def test_sub_environments_get_the_episodes_that_evaluate_policy_gives_them(n_episodes):
    def make():
        env = DummyVecEnv([lambda rank=rank: Ranked(rank) for rank in range(3)])
        env.seed(5)
        return env

    model = adder(Plain(), 0)
    ours = evaluate(model, make(), n_eval_episodes=n_episodes, deterministic=True, critic=None).episode_rewards
    np.testing.assert_allclose(sorted(ours), sorted(sb3_rewards(model, make(), n_episodes)), rtol=1e-5)


def test_many_short_episodes_in_lockstep_are_all_counted():
    env = Opaque(DummyVecEnv([lambda: Countdown(length=1)] * 7))
    metrics = evaluate(Controller(lambda obs: 0), env, n_steps=7000, critic=None).metrics
    assert metrics["n_episodes"] == metrics["n_steps"] == 7000


def test_the_opposite_action_mode_takes_at_most_a_fifth_more_steps_and_enters_no_metric():
    def run(**options):
        env = Monitor(Countdown())
        metrics = evaluate(small_ppo(Countdown()), env, n_steps=500, critic=QUICK, seed=0, **options).metrics
        return env.get_total_steps(), metrics | {"seconds": 0}

    (steps, metrics), (plain_steps, plain_metrics) = run(), run(diagnose=False)
    assert plain_steps == metrics["n_steps"] < steps <= 1.2 * plain_steps
    assert metrics == plain_metrics
    steps, metrics = run(n_eval_episodes=50)
    assert steps == metrics["n_steps"]


def test_a_seed_fixes_the_value_however_slowly_the_environment_resets():
    class Slow(Countdown):
        def reset(self, **kwargs):
            time.sleep(self.delay)
            return super().reset(**kwargs)

    def value(delay):
        Slow.delay = delay
        return evaluate(small_ppo(Slow()), Slow, n_steps=300, critic=QUICK, seed=0, independent=True).metrics["value"]

    assert value(0.005) == value(0)


@pytest.mark.parametrize("env", [Countdown, DummyVecEnv([Countdown] * 3)], ids=["function", "vec"])
def test_precision_runs_until_the_interval_is_narrow_enough(env):
    result = evaluate(Controller(lambda obs: 0), env, precision=0.4, critic=None, seed=0)
    metrics, needed = result.metrics, (1.96 * np.arange(8).std() / 0.4) ** 2
    assert metrics["mean_reward"] - 0.4 <= metrics["mean_reward_low"]
    assert metrics["mean_reward"] + 0.4 >= metrics["mean_reward_high"]
    assert needed / 2 < metrics["n_episodes"] < 2 * needed
    assert "precision-not-reached" not in codes(result)
    unseen = codes(result)["unseen-failures"]
    assert (1 - 1 / unseen.evidence["once_in"]) ** metrics["n_episodes"] == pytest.approx(0.05, abs=0.003)


def test_precision_says_when_the_steps_ran_out_and_does_not_stop_on_equal_rewards():
    result = evaluate(Controller(lambda obs: 0), Countdown, precision=0.01, n_steps=500, critic=None)
    assert "n_steps" in codes(result)["precision-not-reached"].cure
    equal = evaluate(Controller(lambda obs: 0), Countdown(length=1), precision=5, n_steps=500, critic=None)
    assert equal.metrics["n_episodes"] == 500
    with pytest.raises(InputError, match="`precision` chooses"):
        evaluate(Controller(lambda obs: 0), Countdown, precision=1, n_eval_episodes=5)
