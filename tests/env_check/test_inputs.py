"""Every way of giving an environment, every space, and what is left as it was."""

import pickle
import random
import types
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from sb3_adatd import InputError, check_task
from sb3_adatd.env_check.stages import DEFAULT_SECONDS
from scripts.broken_tasks import broken
from scripts.broken_tasks.sound import Ledge, Tank
from tests.env_check.checking import OWN_CODES, own_findings, problems, quick_check


class OldGym:
    def reset(self):
        return 0

    def step(self, action):
        return 0, 0.0, True, {}


class Closes(Tank):
    n_closed = 0

    def close(self):
        self.n_closed += 1


def test_it_closes_what_it_makes_and_not_what_it_was_handed():
    made = []

    def make():
        made.append(Closes())
        return made[-1]

    handed = Closes()
    for env in (make, handed, lambda: handed, DummyVecEnv([lambda: handed])):
        quick_check(env, n_steps=100)
    assert [env.n_closed for env in made] == [1]
    assert handed.n_closed == 0


def test_an_interruption_passes_through_and_closes():
    class Interrupted(Closes):
        def flow(self, action):
            made.append(self)
            raise KeyboardInterrupt

    made = []
    with pytest.raises(KeyboardInterrupt):
        quick_check(lambda: Interrupted())
    assert made[0].n_closed == 1


@pytest.mark.parametrize("seed", [0, None])
def test_it_leaves_the_users_generators_alone(seed):
    def states():
        spaces_generator = env.action_space.np_random.bit_generator.state
        return pickle.dumps(
            (random.getstate(), np.random.get_state(), torch.get_rng_state().tolist(), spaces_generator)
        )

    for env in (Tank(), broken.GlobalNumPy()):
        before = states()
        str(check_task(env, n_steps=100, seed=seed))
        assert states() == before


def test_a_seed_repeats_the_check():
    first, again, other = (quick_check(broken.DividesByLevel, seed=seed) for seed in (1, 1, 2))
    assert first.findings == again.findings
    assert first.findings != other.findings


class Shown(gym.ObservationWrapper):
    def __init__(self, space, show):
        super().__init__(Ledge())
        self.observation_space, self.show = space, show

    def observation(self, observation):
        return self.show(self.unwrapped.cell)


def picture(cell):
    image = np.zeros((36, 36, 3), np.uint8)
    image[:, cell] = 255
    return image


CELLS = spaces.Discrete(13)
IMAGE = spaces.Box(0, 255, (36, 36, 3), np.uint8)


def with_actions(space, first):
    return gym.wrappers.TransformAction(Ledge(), first, space)


class Masked(Ledge):
    def action_masks(self):
        return np.array([self.cell > 1, self.t % 2 == 0, True])

    def move(self, action):
        assert [self.cell > 1, self.t % 2 == 1, True][action], "illegal"
        return super().move(action)


class Goal(Tank):
    def __init__(self):
        super().__init__()
        keys = ("observation", "achieved_goal", "desired_goal")
        self.observation_space = spaces.Dict(dict.fromkeys(keys, self.observation_space))

    def observe(self):
        level = super().observe()
        return {"observation": level, "achieved_goal": level, "desired_goal": np.float32([0.5])}

    def compute_reward(self, achieved, desired, info):
        return -np.abs(achieved - desired).sum(axis=-1).astype(float)

    def reward(self):
        return float(self.compute_reward(super().observe(), np.float32([0.5]), {}))


class HasAHelper(Tank):
    def compute_reward(self):
        return super().reward()


SPACES = {
    "a compute_reward without goals": (HasAHelper, '"MlpPolicy"'),
    "discrete": (partial(Shown, CELLS, int), '"MlpPolicy"'),
    "multi-discrete": (partial(Shown, spaces.MultiDiscrete([4, 4]), lambda k: np.array(divmod(k, 4))), '"MlpPolicy"'),
    "image": (partial(Shown, IMAGE, picture), '"CnnPolicy"'),
    "dict": (
        partial(Shown, spaces.Dict(cell=CELLS, view=IMAGE), lambda k: {"cell": k, "view": picture(k)}),
        '"MultiInputPolicy"',
    ),
    "multi-discrete actions": (partial(with_actions, spaces.MultiDiscrete([3, 2]), lambda a: a[0]), "MultiDiscrete"),
    "multi-binary actions": (partial(with_actions, spaces.MultiBinary(2), np.sum), "MultiBinary"),
    "masks": (lambda: Monitor(Masked(), allow_early_resets=False), "MaskablePPO"),
    "masks in a VecEnv": (
        lambda: make_vec_env(Masked, n_envs=3, monitor_kwargs={"allow_early_resets": False}),
        "MaskablePPO",
    ),
    "goals": (lambda: Monitor(Goal()), "HerReplayBuffer"),
    "an id": ("FrozenLake-v1", '"MlpPolicy"'),
    "a function's name": ("scripts.broken_tasks.sound:Tank", '"MlpPolicy"'),
}


@pytest.mark.parametrize("name", SPACES)
def test_a_correct_env_of_any_space_passes_and_gets_its_settings(name):
    env, setting = SPACES[name]
    check = quick_check(env)
    assert own_findings(check) == {}
    assert not OWN_CODES & check.skipped_checks.keys()
    assert setting in str(check)


@pytest.mark.parametrize(("gap", "severity"), [(1e-7, "caution"), (0.1, "problem")])
def test_a_reward_other_than_compute_rewards_is_a_problem_unless_it_is_rounding(gap, severity):
    check = quick_check(gym.wrappers.TransformReward(Goal(), lambda reward: reward + gap))
    assert own_findings(check) == {"breaks-interface": severity}


def test_a_tuple_can_run_and_is_a_caution():
    check = quick_check(Shown(spaces.Tuple([CELLS, CELLS]), lambda cell: (cell, 0)))
    assert own_findings(check) == {"breaks-interface": "caution"}
    assert "FlattenObservation" in str(check)
    assert "baseline/random" in check.metrics


@pytest.mark.parametrize("make", [broken.WholeLitres, broken.GlobalNumPy, broken.KeepsItsSpeed, broken.PastTheData])
def test_a_vec_env_gets_the_findings_of_its_sub_envs(make):
    assert own_findings(quick_check(make_vec_env(make, n_envs=2))) == own_findings(quick_check(make)) != {}


def test_a_nan_in_any_sub_env_is_found():
    check = quick_check(DummyVecEnv([Tank, broken.DividesByLevel]))
    assert own_findings(check) == {"not-finite": "problem"}


def test_normalizers_count_as_scaling_and_keep_their_statistics():
    venv = VecFrameStack(normalizer := VecNormalize(make_vec_env(broken.Millilitres, n_envs=2)), 2)
    wrapped = gym.wrappers.NormalizeObservation(broken.Millilitres())
    for env, holder in ((venv, normalizer), (wrapped, wrapped)):
        before = pickle.dumps(holder.obs_rms)
        check = quick_check(env)
        assert problems(check) == []
        assert "VecNormalize(" not in str(check)
        assert pickle.dumps(holder.obs_rms) == before
    assert normalizer.training and normalizer.norm_obs and wrapped.update_running_mean


def test_training_after_a_check_is_the_same_as_without_it():
    def make():
        return Monitor(gym.wrappers.NormalizeReward(gym.wrappers.NormalizeObservation(Tank(limit=20))))

    def train(env):
        model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
        return model.policy.parameters_to_vector().tolist(), env.get_episode_rewards(), env.get_total_steps()

    quick_check(checked := make())
    assert train(checked) == train(make())


@pytest.mark.parametrize(
    "wrap",
    [
        lambda path: DummyVecEnv([lambda: Monitor(Tank(limit=5), path)]),
        lambda path: VecMonitor(DummyVecEnv([partial(Tank, limit=5)]), path),
        pytest.param(lambda path: SubprocVecEnv([lambda: Monitor(Tank(limit=5), path)]), marks=pytest.mark.slow),
    ],
)
def test_a_monitor_file_gets_only_the_episodes_after_the_check(wrap, tmp_path):
    venv = wrap(str(tmp_path / "train"))
    try:
        quick_check(venv, n_steps=200)
        venv.reset()
        for _ in range(10):
            venv.step(np.zeros((1, 1), np.float32))
    finally:
        venv.close()
    episodes = (tmp_path / "train.monitor.csv").read_text().splitlines()[2:]
    assert [line.split(",")[1] for line in episodes] == ["5", "5"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "code"), [(broken.IntegerSpace, "breaks-interface"), (broken.PastTheData, "step-raises")]
)
def test_workers_are_checked_and_closed_even_if_one_dies(make, code):
    made = []

    def in_workers():
        made.append(SubprocVecEnv([make] * 2))
        return made[0]

    assert own_findings(quick_check(in_workers, n_steps=2000)) == {code: "problem"}
    assert not any(process.is_alive() for process in made[0].processes)


@pytest.mark.parametrize(
    ("env", "arguments", "words"),
    [
        (None, {}, "not a NoneType"),
        (types.SimpleNamespace(step=1, reset=1), {}, "subclass of gymnasium.Env"),
        (OldGym, {}, "shimmy"),
        (lambda: OldGym(), {}, "shimmy"),
        (f"{__name__}:OldGym", {}, "shimmy"),
        (gym.make_vec("CartPole-v1", 2), {}, "pass one environment"),
        (lambda: 3, {}, "must return a gymnasium.Env"),
        (lambda size: Tank(), {}, "called with no arguments"),
        ("tank.py", {}, "as in tank:MyEnv"),
        ("CartPoll-v1", {}, "Unknown environment"),
        (Tank, {"n_steps": 0}, "n_steps"),
        (Tank, {"gamma": 1.5}, "gamma"),
        (Tank, {"seed": -1}, "seed"),
    ],
)
def test_bad_input_gets_a_clear_error(env, arguments, words):
    with pytest.raises(InputError, match=words):
        check_task(env, **arguments)


@pytest.fixture
def slow_tank(monkeypatch):
    """Its steps take a twentieth of a second, by a clock that moves with nothing else."""
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr("time.perf_counter", lambda: clock.now)

    class SlowTank(Tank):
        def leak(self):
            clock.now += 0.05
            return super().leak()

    return SlowTank


def test_a_slow_env_keeps_to_the_time_and_says_what_it_left_out(slow_tank, capsys):
    check = check_task(slow_tank, seed=0)
    assert check.metrics["seconds"] <= DEFAULT_SECONDS
    assert check.metrics["steps_per_second"] == pytest.approx(20)
    assert "increase `n_steps`" in check.skipped_checks["hidden-state"]
    assert check.findings == []
    assert "one million steps take 14 hours" in str(check)
    assert "The check ran out of time" in str(check)
    assert "Checking a slow environment" in capsys.readouterr().err


def test_n_steps_lifts_the_time_limit(slow_tank):
    check = check_task(slow_tank, n_steps=2000, seed=0)
    assert 1500 < check.metrics["n_steps"] < 2500
    assert "time limit" not in str(check)


def test_a_fast_env_prints_nothing(capsys):
    quick_check(Goal)
    assert capsys.readouterr() == ("", "")
