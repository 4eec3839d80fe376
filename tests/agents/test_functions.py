"""``module:function`` as the environment."""

import gymnasium as gym
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from sb3_adatd import InputError, evaluate, load_agent
from tests.agents.test_loading import zoo_run
from tests.toys import Countdown, Echo, adder, sb3_rewards

REWARDS_ONLY = {"critic": None, "n_eval_episodes": 4, "deterministic": True, "seed": 0}


def named(function):
    return f"{__name__}:{function}"


def paying(reward=2.0):
    return Countdown(1, reward)


def stacked(statistics=None):
    venv = VecFrameStack(make_vec_env(Echo, 2), 2)
    return VecNormalize.load(statistics, venv) if statistics else venv


def nothing():
    pass


class Closable(Countdown):
    is_closed = False

    def close(self):
        self.is_closed = True


KEPT = Closable(1)


def kept():
    return KEPT


@pytest.fixture
def model():

    PPO("MlpPolicy", Countdown()).save("model")
    return "model"


def reward_of(agent, env=None):
    return evaluate(agent, env, **REWARDS_ONLY).metrics["mean_reward"]


def test_the_function_gets_the_arguments_and_the_wrappers(model):
    assert reward_of(load_agent(model, named("paying"))) == 2
    assert reward_of(load_agent(model), named("paying")) == 2
    wrappers = [("ClipReward", {"min_reward": 0, "max_reward": 4}), "Monitor"]
    assert reward_of(load_agent(model, named("paying"), env_kwargs={"reward": 7}, wrappers=wrappers)) == 4


def test_a_registered_id_wins(model, monkeypatch):
    spec = gym.envs.registration.EnvSpec("paying", Countdown, kwargs={"length": 1}, disable_env_checker=True)
    monkeypatch.setitem(gym.registry, "paying", spec)
    assert reward_of(load_agent(model, named("paying"))) == 1


def test_a_vec_env_may_bring_the_statistics_that_the_folder_lacks(tmp_path):
    venv = VecNormalize(stacked(), norm_reward=False)
    model = adder(venv)
    (tmp_path / "elsewhere").mkdir()
    venv.save("elsewhere/statistics")
    model.save("model")
    agent = load_agent("model", named("stacked"), env_kwargs={"statistics": "elsewhere/statistics"})
    assert reward_of(agent) == pytest.approx(sb3_rewards(model, stacked("elsewhere/statistics"), 4).mean(), rel=1e-4)
    with pytest.raises(InputError, match="vecnormalize=FILE"):
        reward_of(load_agent("model", named("stacked")))


def test_it_takes_the_place_of_what_a_zoo_run_cannot_rebuild(model):
    run = zoo_run("model.zip", "env_kwargs: {wind: 1}\nenv_wrapper: mine.Shaping\nvec_env_wrapper: mine.Batching")
    with pytest.raises(InputError, match='env="module:function"'):
        load_agent(run)
    assert reward_of(load_agent(run, named("paying"))) == 2


def test_an_environment_that_the_module_keeps_is_not_closed(model):
    assert reward_of(load_agent(model, named("kept"))) == 1
    assert not KEPT.is_closed


@pytest.mark.parametrize(
    ("env", "options", "cause"),
    [
        (named("missing"), {}, "has no function of that name"),
        (named("KEPT"), {}, "has no function of that name"),
        (named("nothing"), {}, "must return .* not a NoneType"),
        (named("paying"), {"env_kwargs": {"pay": 1}}, r"'pay'.*It takes \(reward\)"),
        (named("stacked"), {"env_kwargs": {"statistics": "gone"}}, "line .* of test_functions.py with FileNotFound"),
        (named("stacked"), {"wrappers": ["ClipAction"]}, "inside the VecEnv"),
        ("folder/envs.py:make", {}, "no folder or .py"),
        (":make", {}, "Cannot import"),
        ("CartPole-v1", {}, "spaces do not match.*module:function"),
        ("Countdown-v0", {"wrappers": ["TimeLimit"]}, "could not be applied.*module:function"),
        ("Countdown-v0", {"env_kwargs": {"table": 1}}, "could not be made.*module:function"),
    ],
)
def test_a_mistake_names_its_cause_and_cure(model, env, options, cause):
    with pytest.raises(InputError, match=cause):
        reward_of(load_agent(model, env, **options))
