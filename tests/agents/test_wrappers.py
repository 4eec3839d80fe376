"""A loaded agent scores under its wrappers what the live one did."""

import subprocess
import sys
from collections import deque

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from sb3_adatd import InputError, evaluate, load_agent
from tests.toys import Countdown, sb3_rewards

LIMITED = {"max_episode_steps": 10}


class Changed(gym.RewardWrapper):
    def __init__(self, env, scale=1.0, shift=0.0):
        super().__init__(env)
        self.scale, self.shift = scale, shift

    def reward(self, reward):
        return self.scale * reward + self.shift


class Twice(gym.Wrapper):
    def step(self, action):
        first = self.env.step(action)[1]
        observation, second, *rest = self.env.step(action)
        return observation, first + second, *rest


def trained(order, wrapper, arguments):
    env = wrapper(gym.make("MountainCar-v0", **LIMITED), **arguments)
    if order == "beneath":
        env = make_vec_env(
            lambda: gym.make("MountainCar-v0", **LIMITED), wrapper_class=wrapper, wrapper_kwargs=arguments
        )
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1).learn(64)
    model.save("model")
    return model


def loaded(wrappers, env="MountainCar-v0", env_kwargs=LIMITED):
    agent = load_agent("model", env, env_kwargs=env_kwargs, wrappers=wrappers)
    return evaluate(agent, critic=None, n_eval_episodes=20, seed=0)


def about_order(result):
    return [(one.code, one.evidence["order"]) for one in result.findings if one.code.startswith("monitor-order")]


def save_with_record(env, episodes):
    model = PPO("MlpPolicy", env)
    model.ep_info_buffer = deque({"r": reward, "l": length} for reward, length in episodes)
    model.save("model")


@pytest.mark.parametrize("order", ["beneath", "above"])
@pytest.mark.parametrize(
    "change", [{"scale": 0.1}, {"scale": 100}, {"scale": -1}, {"shift": 0.05}, {"shift": 1}], ids=str
)
def test_the_record_of_training_tells_where_the_monitor_lay(order, change):
    model = trained(order, Changed, change)
    result = loaded([(Changed, change)])
    assert result.metrics["mean_reward"] == pytest.approx(sb3_rewards(model, model.get_env(), 1)[0], abs=1e-4)
    assert about_order(result) == [("monitor-order", order)]


@pytest.mark.parametrize(("order", "length"), [("beneath", 10), ("above", 5)])
def test_it_tells_too_where_a_wrapper_changes_only_the_length(order, length):
    trained(order, Twice, {})
    assert loaded([Twice]).metrics["mean_ep_length"] == length


def test_an_agent_whose_episodes_have_grown_tenfold_is_not_taken_for_a_tenth():
    save_with_record(Countdown(), [(length, length) for length in (3, 4, 5, 6, 7)])
    result = loaded([(Changed, {"scale": 0.1})], "Countdown-v0", {"length": 100})
    assert result.metrics["mean_reward"] == pytest.approx(result.metrics["mean_ep_length"])
    assert about_order(result) == [("monitor-order", "beneath")]


@pytest.mark.parametrize(
    ("record", "change", "order", "reward"),
    [
        ([], {"scale": 0.1}, "beneath", -10),
        ([(-4, 10), (-14, 10)], {"shift": 0.1}, "beneath", -10),
        ([(-1.5, 10)] * 3, {"scale": 0.1}, "above", -1),
    ],
    ids=["no record", "a shift within the record's noise", "nearer but not near"],
)
def test_what_the_record_does_not_show_is_said_to_be_assumed(record, change, order, reward):
    save_with_record("MountainCar-v0", record)
    result = loaded([(Changed, change)])
    assert result.metrics["mean_reward"] == pytest.approx(reward)
    assert about_order(result) == [("monitor-order-assumed", order)]
    assert any("Changed" in text for text in result.warnings)


def test_naming_the_monitor_settles_it_whatever_the_record():
    tenth = (Changed, {"scale": 0.1})
    trained("above", *tenth)
    results = [loaded(wrappers) for wrappers in (["Monitor", tenth], [tenth, "Monitor"])]
    assert [one.metrics["mean_reward"] for one in results] == pytest.approx([-10, -1])
    assert [about_order(one) for one in results] == [[], []]


class Weighted(gym.RewardWrapper):
    def reward(self, reward):
        return float(reward @ [2, -1])


def test_a_vector_reward_is_counted_above_the_wrapper_that_makes_one_number_of_it():
    save_with_record(Countdown(), [])
    result = loaded([Weighted], "Countdown-v0", {"length": 1, "reward": np.array([5.0, 3.0])})
    assert result.metrics["mean_reward"] == 7


@pytest.mark.parametrize("zoo_is_first", [True, False])
@pytest.mark.slow
def test_importing_rl_zoo_hides_no_time_limit(zoo_is_first):
    """RL Zoo rebinds Gymnasium's ``TimeLimit``, so one environment here has the class from before, and one after."""
    PPO("MlpPolicy", "MountainCar-v0").save("model")
    steps = [
        "import gymnasium; early = gymnasium.make('MountainCar-v0', max_episode_steps=7)",
        *sorted(["import rl_zoo3", "from sb3_adatd import evaluate, load_agent"], reverse=zoo_is_first),
        "agent = load_agent('model', 'MountainCar-v0', wrappers=[('TimeLimit', {'max_episode_steps': 9})])",
        "for env in (early, None): print(evaluate(agent, env, critic=None, n_steps=50).settings['env_details'])",
    ]
    done = subprocess.run([sys.executable, "-c", "\n".join(steps)], capture_output=True, check=True)
    assert done.stdout.splitlines() == [b"time limit 7", b"time limit 9"]


@pytest.mark.parametrize("frame_stack", [None, 2])
def test_statistics_of_the_wrong_size_are_named_by_their_own_shape(ppo_file, frame_stack):
    other = VecNormalize(make_vec_env("Acrobot-v1", 4))
    other.reset()
    for _ in range(10):
        other.step(np.zeros(4, int))
    other.save("other.pkl")
    agent = load_agent(ppo_file, "CartPole-v1", vecnormalize="other.pkl", frame_stack=frame_stack)
    with pytest.raises(InputError, match=r"statistics .* shape \(6,\), but the environment gives .*\(4,\)"):
        evaluate(agent, n_steps=50)
