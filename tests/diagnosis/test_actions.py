import gymnasium as gym
import numpy as np
import pytest

from scripts.findings.tasks import Adverts, Ferry, Room
from tests.diagnosis.playing import TRAINED, always, observe, problems, thermostat

FULL = np.ones(1, np.float32)


@pytest.mark.parametrize(
    ("env", "action"),
    [(gym.make("CartPole-v1"), 1), (gym.make("Pendulum-v1"), 2 * FULL), (Room(), FULL), (Adverts(), 2)],
    ids=["falls", "spins", "overheats", "bandit"],
)
def test_one_action_that_does_badly_is_named(env, action):
    found = problems(observe(env, always(action), **TRAINED))
    assert list(found) == ["constant-action"]
    assert found["constant-action"].evidence["action"] == np.ravel(action).tolist()


def test_a_policy_that_looks_is_not_constant():
    assert not problems(observe(Room(), thermostat, **TRAINED))


@pytest.mark.parametrize(
    ("env", "action"),
    [(Adverts(True), 0), (Adverts(True, 20, luck=1), 0), (Ferry(), FULL), (Ferry(reports=False), FULL)],
    ids=["bandit", "noisy bandit", "succeeds", "arrives"],
)
def test_one_action_that_is_the_best_everywhere_is_no_problem(env, action):
    assert not problems(observe(env, always(action), **TRAINED))


def test_a_controller_may_be_constant():
    assert not problems(observe(Adverts(), always(2), deterministic=True))
