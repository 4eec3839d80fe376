import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_adatd import evaluate
from tests.toys import Controller


class Sums(gym.Env):
    """Five steps that each pay the sum of the action, and write it down."""

    observation_space = spaces.Box(0, 9, (1,))

    def __init__(self, action_space=None, noise=0.0):
        self.action_space, self.noise, self.taken = action_space or spaces.Discrete(3), noise, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.bonus = 0, (options or {}).get("bonus", 0)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.t += 1
        self.taken.append(action)
        reward = self.np_random.normal(0, self.noise) if self.noise else float(np.sum(action)) + self.bonus
        return np.full(1, self.t, np.float32), reward, self.t == 5, False, {}


def evaluated_with_baselines(env, action=0, **arguments):
    arguments = {"n_steps": 600, "critic": None, "seed": 0, "baselines": True} | arguments
    return evaluate(Controller(lambda obs: action), env, **arguments)


@pytest.mark.parametrize(
    ("space", "mean", "best"),
    [
        (spaces.Discrete(3), 1, 2),
        (spaces.Discrete(3, start=-4), -3, -2),
        (spaces.Discrete(101), 50, 100),
        (spaces.MultiDiscrete([2, 5]), 2.5, 5),
        (spaces.MultiBinary(4), 2, 4),
        (spaces.Box(1, 3, (2, 2)), 8, 12),
        (spaces.Box(-2, 4, (1,), np.int64), 1, 4),
    ],
    ids=str,
)
def test_the_baselines_are_what_uniform_and_the_best_constant_actions_earn(space, mean, best):
    metrics = evaluated_with_baselines(Sums(space), space.sample()).metrics
    assert metrics["baseline/random"] == pytest.approx(5 * mean, abs=0.5 * (best - mean))
    assert metrics["baseline/constant"] == 5 * best
    assert metrics["baseline/random_length"] == metrics["baseline/constant_length"] == 5


@pytest.mark.parametrize(
    ("space", "mask", "legal"),
    [
        (spaces.Discrete(4), [1, 0, 1, 0], {(0,), (2,)}),
        (spaces.MultiDiscrete([2, 3]), [0, 1, 1, 1, 0], {(1, 0), (1, 1)}),
        (spaces.MultiBinary(2), [1, 0, 1, 1], {(0, 0), (0, 1)}),
    ],
    ids=str,
)
def test_only_legal_actions_are_taken(space, mask, legal):
    env = Sums(space)
    env.action_masks = lambda: np.array(mask, dtype=bool)
    result = evaluated_with_baselines(env, np.reshape(min(legal), space.shape).astype(space.dtype), n_steps=200)
    assert {tuple(np.ravel(action)) for action in env.taken} == legal
    assert result.metrics["baseline/constant"] == 5 * sum(max(legal))


@pytest.mark.parametrize(
    "space",
    [
        spaces.Discrete(3, start=5),
        spaces.MultiBinary(2),
        spaces.MultiDiscrete([2, 3]),
        spaces.Box(0, 4, (1,), np.int64),
    ],
    ids=str,
)
def test_the_baselines_of_an_sb3_agent_send_actions_in_the_form_that_it_sends(space):
    class Lenient(Sums):
        def step(self, action):
            self.taken.append(np.asarray(action))
            return np.zeros(1, np.float32), 0.0, True, False, {}

    model = PPO("MlpPolicy", trained := Lenient(space), n_steps=64, n_epochs=1, seed=0).learn(64)
    evaluate(model, evaluated := Lenient(space), n_steps=100, critic=None, baselines=True, diagnose=False, seed=0)
    assert {action.dtype for action in evaluated.taken[100:]} == {action.dtype for action in trained.taken}
    assert np.min(evaluated.taken) == np.min(trained.taken)
    assert not isinstance(space, spaces.Discrete) or np.max(evaluated.taken) == 2


def test_the_best_constant_is_not_scored_on_the_episodes_that_chose_it():
    """Every action earns 0 on average, and the luckiest of eight would earn about 3 on its own episode."""
    results = [evaluated_with_baselines(Sums(spaces.Discrete(8), noise=1), n_steps=80, seed=seed) for seed in range(12)]
    assert np.mean([result.metrics["baseline/constant"] for result in results]) == pytest.approx(0, abs=1)


@pytest.mark.parametrize("make", [lambda: Sums(noise=1), lambda: DummyVecEnv([lambda: Sums(noise=1)] * 3)])
def test_their_episodes_enter_no_other_metric(make):
    beside, alone = (
        evaluated_with_baselines(make(), n_steps=200, baselines=choice).metrics for choice in (True, False)
    )
    assert {key: beside[key] for key in alone if key != "seconds"} == {k: x for k, x in alone.items() if k != "seconds"}
    assert "baseline/random" in beside.keys() - alone.keys()


def test_a_users_environment_gets_no_other_action_unasked():
    result = evaluated_with_baselines(env := Sums(), 1, baselines=None)
    assert set(env.taken) == {1}
    assert "baselines=True" in result.skipped_checks["no-better-than-random"]


@pytest.mark.parametrize("fixed", [{}, {"n_eval_episodes": 3}, {"resets": [{"seed": 1}]}, {"diagnose": False}], ids=str)
def test_a_built_in_environment_gets_them_unless_the_episodes_are_fixed_or_diagnosis_is_off(fixed):
    result = evaluated_with_baselines("CartPole-v1", baselines=None, n_steps=200, **fixed)
    assert ("baseline/random" in result.metrics) == (not fixed)
    advice = "remove `diagnose=False`" if "diagnose" in fixed else "baselines=True"
    assert (advice in result.skipped_checks["no-better-than-random"]) == bool(fixed)


def test_the_users_log_gets_no_episode_of_theirs_unasked():
    result = evaluated_with_baselines(env := Monitor(gym.make("CartPole-v1"), "log"), baselines=None, n_steps=200)
    assert len(env.get_episode_rewards()) == result.metrics["n_episodes"]


def test_they_run_the_users_own_cases():
    resets = [{"options": {"bonus": 100}}] * 6
    metrics = evaluated_with_baselines(Sums(), resets=resets).metrics
    assert 500 < metrics["baseline/random"] < metrics["baseline/constant"] == 510


def test_an_environment_that_refuses_an_action_costs_only_the_baselines():
    env = gym.wrappers.TransformAction(Sums(), lambda action: {0: 0}[action], spaces.Discrete(3))
    result = evaluated_with_baselines(env)
    assert result.metrics["mean_reward"] == 0
    assert "KeyError" in result.omitted["baseline/random"]
    assert "KeyError" in result.skipped_checks["no-better-than-random"]


def test_a_constant_that_never_ends_an_episode_is_given_up():
    class Door(Sums):
        def step(self, action):
            return np.zeros(1, np.float32), -1.0, bool(action == 1), False, {}

    metrics = evaluated_with_baselines(Door(), 1, n_steps=100).metrics
    assert metrics["baseline/constant"] == -1
    assert metrics["baseline/random"] == pytest.approx(-3, abs=1.5)
