import ctypes
import gc
import random
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import threadpoolctl
import torch
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit, TransformObservation, TransformReward
from scipy import stats
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from sb3_adatd import TD, Evaluation, InputError, LinearCritic, evaluate
from sb3_adatd.envs import RandomMDP
from tests.rollouts.homemade import Opaque
from tests.toys import QUICK, Countdown, Echo, Endless

KEYS = """rmsbe runtime_msbe return_rmse explained_variance value value_low value_high mean_reward mean_reward_low
mean_reward_high mean_reward_at_least agent_value
mean_ep_length agent_bias agent_rmse agent_rmsbe tail_weight step_size n_steps n_episodes seconds
baseline/random baseline/random_length baseline/constant baseline/constant_length"""


def test_every_metric_is_a_finite_float(result):
    assert sorted(result.metrics) == sorted(KEYS.split())
    assert all(type(value) is float and np.isfinite(value) for value in result.metrics.values())
    assert (result.gamma, result.deterministic, result.seed) == (0.99, False, 0)


def test_a_seed_repeats_the_numbers_and_the_global_state_is_left_alone(ppo):
    def state():
        return (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
            torch.get_num_threads(),
            threadpoolctl.threadpool_info(),
            gc.isenabled(),
        )

    before = state()
    first = evaluate(ppo, "CartPole-v1", n_steps=500)
    again = evaluate(ppo, "CartPole-v1", n_steps=500, seed=first.seed)
    assert state() == before
    assert first.metrics | {"seconds": 0} == again.metrics | {"seconds": 0}


def test_mkl_still_chooses_its_own_threads_afterwards(ppo):
    try:
        mkl = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"))
        is_dynamic = mkl.mkl_serv_get_dynamic
    except (OSError, AttributeError):
        pytest.skip("this build of torch does not show MKL's setting")
    mkl.MKL_Set_Dynamic(1)
    evaluate(ppo, n_steps=100)
    assert is_dynamic() == 1


@pytest.mark.parametrize(
    "env",
    [None, lambda: gym.make("CartPole-v1"), gym.make("CartPole-v1"), make_vec_env("CartPole-v1", 3)],
    ids=["training", "function", "env", "venv"],
)
def test_each_form_of_env_gives_the_numbers_of_its_id(ppo, result, env):
    assert evaluate(ppo, env, n_steps=3000, seed=0).metrics["value"] == result.metrics["value"]


@pytest.mark.parametrize(
    "critic", ["auto", "fast", "trees", "tile", "rbf", "mlp", {"kind": "tile", "lam": 0.7, "eta": 30.0}]
)
def test_the_metrics_match_a_closed_form(critic):
    result = evaluate(PPO("MlpPolicy", Countdown(), gamma=0.8), critic=critic, n_steps=3000, seed=0, independent=True)
    values, m = Countdown().values(0.8), result.metrics
    np.testing.assert_allclose(result.predict(np.arange(1, 9)[:, None]), values, atol=0.05)
    assert m["value_low"] < values.mean() < m["value_high"]
    assert m["mean_reward_low"] < 4.5 < m["mean_reward_high"]
    assert m["mean_ep_length"] == m["mean_reward"]
    assert max(m["rmsbe"], m["return_rmse"], 1 - m["explained_variance"]) < 0.05
    assert m["runtime_msbe"] > m["rmsbe"] ** 2
    assert m["tail_weight"] == 0
    assert m["value_high"] - m["value_low"] < 0.6 * 2 * 1.96 * values.std() / np.sqrt(m["n_episodes"])


@pytest.mark.parametrize(
    "critic", [{"kind": "tile", "n_passes": 2}, LinearCritic(rule=TD(1e-9), n_passes=1)], ids=["good", "useless"]
)
@pytest.mark.slow
def test_intervals_cover_the_exact_value_through_a_time_limit(critic):
    mdp, model = RandomMDP(6, episode_length=20), PPO("MlpPolicy", RandomMDP(6), gamma=0.9, seed=0)
    policy = model.policy.get_distribution(torch.arange(6)).distribution.probs.detach().numpy()
    truth = mdp.solve(policy, 0.9).values.mean()
    runs = [
        evaluate(model, lambda: RandomMDP(6, episode_length=20), critic=critic, n_steps=600, seed=s) for s in range(200)
    ]
    assert sum(run.metrics["value_low"] <= truth <= run.metrics["value_high"] for run in runs) >= 180
    assert np.mean([run.metrics["value"] for run in runs]) == pytest.approx(truth, rel=0.01)


def test_the_critic_is_scored_on_episodes_that_it_never_saw():
    """Each state is met once and pays at random, so only a critic that had seen it could beat the mean."""
    rng, space = np.random.default_rng(0), spaces.Box(0, 1, (6,))

    def env():
        return TransformReward(
            TransformObservation(Countdown(1), lambda _: rng.random(6), space), lambda _: rng.normal()
        )

    result = evaluate(PPO("MlpPolicy", env()), env, critic="tile", n_steps=1000, seed=0)
    assert result.metrics["return_rmse"] > 0.95
    assert any("predicts the returns poorly" in warning for warning in result.warnings)


def test_the_budget_is_kept_and_long_episodes_are_not_dropped():
    model = PPO("MlpPolicy", Countdown(100))
    runs = [evaluate(model, critic=LinearCritic(n_passes=1), n_steps=2000, seed=seed).metrics for seed in range(20)]
    assert all(0.9 * 2000 <= m["n_steps"] < 1.25 * 2000 for m in runs)
    assert np.mean([m["mean_ep_length"] for m in runs]) == pytest.approx(50.5, abs=3)


def test_an_endless_episode_is_cut_and_bootstrapped():
    result = evaluate(PPO("MlpPolicy", Endless(), gamma=0.9), n_steps=1000, seed=0)
    assert result.metrics["value"] == pytest.approx(10)
    assert result.metrics["n_steps"] < 1250
    assert result.omitted["mean_reward"] == "no episode finished"
    assert "needs 10 episodes" in result.omitted["value_low"]
    assert "no variance to explain" in result.omitted["explained_variance"]
    assert not result.metrics.keys() & result.omitted.keys()
    assert "Too few episodes" in str(result)


def test_tail_weight_counts_only_states_that_are_scored():
    model = PPO("MlpPolicy", TimeLimit(Endless(), 20), gamma=0.9)
    weights = 0.9 ** np.arange(1, 21)
    assert evaluate(model, n_steps=400).metrics["tail_weight"] == pytest.approx(weights[weights <= 0.5].mean())


def test_returns_that_are_mostly_bootstrapped_are_not_scored():
    result = evaluate(PPO("MlpPolicy", TimeLimit(Endless(), 20), gamma=0.9999), n_steps=400)
    assert result.metrics["value"] == pytest.approx(10_000)
    assert {"return_rmse", "agent_bias", "value_low"} <= result.omitted.keys()
    assert any("bootstrap estimate" in warning for warning in result.warnings)


def test_a_sparse_reward_is_valued():
    class Sparse(Countdown):
        def step(self, action):
            obs, _, over, *rest = super().step(action)
            return obs, float(over and self.np_random.random() < 0.2), over, *rest

    result = evaluate(PPO("MlpPolicy", Sparse(), gamma=0.9), n_steps=8000, seed=0)
    np.testing.assert_allclose(result.predict(np.arange(1, 9)[:, None]), 0.2 * 0.9 ** np.arange(8), atol=0.04)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"gamma": 1.5}, "gamma"),
        ({"n_steps": 0}, "n_steps"),
        ({"n_steps": 10**9}, "exceeds the limit"),
        ({"seed": -1}, "seed"),
        ({"env": "Acrobot-v1"}, "observation spaces do not match"),
        ({"env": "CartPol-v1"}, "Unknown environment"),
        ({"env": 3}, "env must be"),
        (
            {"env": lambda: TransformReward(gym.make("CartPole-v1"), lambda _: np.nan)},
            "NaN or infinite reward",
        ),
        (
            {"env": lambda: TransformObservation(gym.make("CartPole-v1"), lambda x: x * np.inf, None)},
            "infinite observation",
        ),
    ],
)
def test_a_mistake_is_named(ppo, options, cause):
    with pytest.raises(InputError, match=cause):
        evaluate(ppo, **options)


class Reporting(Countdown):
    def step(self, action):
        self.began = getattr(self, "began", None) or self.left
        obs, reward, over, cut, _ = super().step(action)
        info = {"is_success": np.bool_(self.began > 6), "twice": 2 * self.began, "word": "a"} if over else {}
        self.began = None if over else self.began
        return obs, reward, over, cut, info

    def reset(self, **kwargs):
        self.began = None
        return super().reset(**kwargs)


@pytest.mark.parametrize("n", [1, 7, 300])
@pytest.mark.parametrize("wrap", [lambda venv: None, lambda venv: venv, Opaque])
def test_exactly_the_episodes_that_were_asked_for_are_finished(n, wrap):
    env = wrap(make_vec_env(Countdown, 3))
    result = evaluate(PPO("MlpPolicy", Countdown()), env, critic=QUICK, n_steps=10, n_eval_episodes=n, seed=1)
    assert result.metrics["n_episodes"] == len(result.episode_rewards) == n
    assert np.array_equal(result.episode_rewards, result.episode_lengths)
    assert result.metrics["mean_reward"] == pytest.approx(4.5, abs=9 / n**0.5)


@pytest.mark.parametrize("critic", ["auto", "fast", "tile", "trees", "rbf", "mlp"])
@pytest.mark.parametrize(
    ("make", "reward", "value"), [(lambda: Countdown(1, 3.0), 3, 3), (lambda: TimeLimit(Endless(), 1), 1, 1 / 0.1)]
)
def test_one_episode_of_one_step_gives_its_reward_and_no_score_of_the_critic(critic, make, reward, value):
    evaluate(PPO("MlpPolicy", make(), gamma=0.9), critic=critic, n_eval_episodes=1).save("one.zip")
    result = Evaluation.load("one.zip")
    assert (result.metrics["mean_reward"], result.metrics["value"]) == pytest.approx((reward, value))
    for key in ("rmsbe", "return_rmse", "explained_variance"):
        assert key not in result.metrics
        assert "one step is not enough" in result.omitted[key]
    assert "one step is not enough" in result._repr_html_()


def test_a_quota_of_episodes_that_never_end_is_refused(monkeypatch):
    monkeypatch.setattr("sb3_adatd.rollouts.budget._MAX_EPISODE_STEPS", 100)
    with pytest.raises(InputError, match=r"not ended after 300 steps.*TimeLimit"):
        evaluate(PPO("MlpPolicy", Endless()), Endless(), n_steps=300, n_eval_episodes=5)


@pytest.mark.parametrize("limit", [150, 333, 600, 1000])
def test_episodes_finish_where_a_time_limit_fits_the_budget(limit):
    result = evaluate(PPO("MlpPolicy", TimeLimit(Endless(), limit)), critic=QUICK, n_steps=1000)
    assert result.metrics["mean_reward"] == limit
    assert result.metrics["n_steps"] < 1250


def test_successes_and_other_keys_of_the_last_info_are_reported():
    result = evaluate(PPO("MlpPolicy", Reporting()), n_steps=500, seed=0, info_keywords=["twice", "word", "absent"])
    m, successes = result.metrics, result.episode_lengths > 6
    exact = stats.binomtest(successes.sum(), len(successes)).proportion_ci()
    assert (m["success_rate"], m["success_rate_low"], m["success_rate_high"]) == pytest.approx(
        (successes.mean(), *exact)
    )
    assert m["info/twice"] == pytest.approx(2 * m["mean_ep_length"])
    assert "not a number" in result.omitted["info/word"]
    assert any("'absent'" in warning and "missing" in warning for warning in result.warnings)


class Controller:
    """It pays to remember the step: the action is the number of steps since the episode began."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        state = np.where(episode_start, 0, 0 if state is None else state + 1)
        return state[:, None].astype(np.float32), state


@pytest.mark.parametrize("env", ["Echo-v0", Echo(), make_vec_env(Echo, 3)])
def test_any_object_with_predict_is_run_as_evaluate_policy_runs_it(env):
    result = evaluate(Controller(), env, n_steps=200)
    assert result.metrics["mean_reward"] == evaluate_policy(Controller(), make_vec_env(Echo), 1)[0] == 45
    assert result.metrics["value"] == pytest.approx(np.arange(10) @ 0.99 ** np.arange(10))
    assert "only predict" in result.omitted["agent_bias"]
    assert any("γ = 0.99" in warning for warning in result.warnings)


def test_a_bare_policy_is_such_an_object(ppo):
    expected = evaluate(ppo, "CartPole-v1", n_eval_episodes=3, deterministic=True, seed=0).episode_rewards
    assert np.array_equal(evaluate(ppo.policy, "CartPole-v1", n_eval_episodes=3, seed=0).episode_rewards, expected)


def test_a_model_of_another_library_may_give_sb3s_names_another_meaning():
    class Other(SAC):
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            return np.full((len(observation), 1), 0.5, np.float32), None

    model = Other("MlpPolicy", Echo(), buffer_size=10)
    model.ent_coef, model.log_ent_coef = object(), None  # SBX keeps a Flax module there
    result = evaluate(model, n_steps=200)
    assert result.metrics["mean_reward"] == evaluate_policy(model, make_vec_env(Echo), 1)[0]
    assert "agent_bias" in result.omitted
