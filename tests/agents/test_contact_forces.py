"""An agent is shown the contact forces that it had in training, be they real or zeros."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sb3_adatd import evaluate, load_agent
from tests.agents.test_loading import zoo_run
from tests.toys import QUICK, Countdown, adder

WIDTHS = {"Ant": 111, "Humanoid": 376, "HumanoidStandup": 376}
N_FORCES = 84


class Robot(Countdown):
    """Every column is positive, except the last ``n_zeros``."""

    def __init__(self, width, n_zeros=0):
        super().__init__(observation_space=spaces.Box(-np.inf, np.inf, (width,)), action_space=spaces.Box(-200, 200))
        self.is_shown = np.arange(width) < width - n_zeros

    def show(self, left):
        return super().show(left + 1) * self.is_shown


@pytest.fixture(autouse=True)
def robots_of_version_4(monkeypatch):
    makers = {
        "Ant": lambda use_contact_forces=False: Robot(111 if use_contact_forces else 27),
        "Humanoid": lambda: Robot(376),
        "HumanoidStandup": lambda: Robot(376),
    }
    for name, make in makers.items():
        for version in (2, 3):
            monkeypatch.delitem(gym.registry, f"{name}-v{version}", raising=False)
        monkeypatch.setitem(gym.registry, f"{name}-v4", EnvSpec(f"{name}-v4", make))


def n_zeros_shown(agent, width):
    shown = agent.env().reset()[0]
    assert shown.shape == (width,)
    assert shown[:-N_FORCES].all()
    warnings = evaluate(agent, n_steps=100, critic=QUICK, seed=0).warnings
    assert any("contact forces" in text for text in warnings) == (not shown.all())
    return (shown == 0).sum()


@pytest.mark.parametrize("n_zeros", [0, N_FORCES])
@pytest.mark.parametrize("env_id", ["Ant-v3", "Humanoid-v3", "HumanoidStandup-v2"])
def test_a_run_of_an_old_version_has_zeros_unless_its_last_observation_has_forces(env_id, n_zeros):
    width = WIDTHS[env_id.partition("-")[0]]
    adder(Robot(width, n_zeros)).save("model")
    assert n_zeros_shown(load_agent(zoo_run("model.zip", "", env_id)), width) == n_zeros


def test_an_agent_of_ant_v3_with_no_last_observation_is_shown_zeros():
    adder(Robot(111), 0).save("model")
    env = load_agent(zoo_run("model.zip", "", "Ant-v3")).env()
    assert np.array_equal(env.reset()[0] > 0, np.arange(111) < 27)


@pytest.mark.parametrize("n_zeros", [0, N_FORCES])
@pytest.mark.parametrize("name", ["Ant", "Humanoid"])
def test_the_statistics_of_a_plain_zip_tell_which_it_had(name, n_zeros):
    venv = VecNormalize(DummyVecEnv([lambda: Robot(WIDTHS[name], n_zeros)]))
    adder(venv).save("model")
    venv.save("vecnormalize.pkl")
    assert n_zeros_shown(load_agent("model", f"{name}-v4"), WIDTHS[name]) == n_zeros


def test_a_humanoid_of_version_4_that_was_saved_in_the_air_keeps_its_forces():
    adder(Robot(376, N_FORCES)).save("model")
    assert n_zeros_shown(load_agent(zoo_run("model.zip", "", "Humanoid-v4")), 376) == 0
    assert n_zeros_shown(load_agent("model", "Humanoid-v4"), 376) == 0
