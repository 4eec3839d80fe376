"""A copy of the training environment must repeat training's steps. One that does not is never used."""

import contextlib
import functools
import importlib
import os
import random
import sys
import threading
from multiprocessing.shared_memory import ShareableList
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

from sb3_adatd import PolicyEvaluator, evaluate, load_agent, read_history
from sb3_adatd.isolation.worker import close_spare_workers
from tests.toys import START_METHOD, Countdown, Masked, evaluation_processes

FALLS_BACK = "cannot be copied faithfully.*training's own.*eval_env"
LIGHT = {"critic": None, "n_steps": 60, "diagnose": False}


@functools.cache
def settings():
    """A copy calls this anew, and so misses what a test has changed in the dict."""
    return {"wage": 1.0, "bonus": 0.0, "speed": 1.0}


@pytest.fixture(autouse=True)
def first_settings():
    settings.cache_clear()


class Job(gym.Env):
    """Five steps along a line from a random start."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,))
    action_space = gym.spaces.Discrete(2)
    level = 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.x = 0, self.np_random.random()
        return np.float32([self.x]), {}

    def step(self, action):
        self.t += 1
        self.x += self.move(action)
        return np.float32([self.x]), self.pay(), self.t == 5, False, {}

    def move(self, action):
        return settings()["speed"] * float(np.sum(action))

    def pay(self):
        return self.level * settings()["wage"] + settings()["bonus"] * (self.t == 5)


class EachStep(BaseCallback):
    def __init__(self, act):
        super().__init__()
        self.act = act

    def _on_step(self):
        self.act(self.num_timesteps)
        return True


def ppo(env):
    return PPO("MlpPolicy", env, n_steps=64, batch_size=64, n_epochs=1, seed=0, policy_kwargs={"net_arch": []})


def result_of(model, timesteps=128, **options):
    model.learn(timesteps, evaluator := PolicyEvaluator(**LIGHT | options))
    return evaluator.last_evaluation


class Steered(Job):
    action_space = gym.spaces.Box(-0.5, 2, (2,))

    def move(self, action):
        action *= 3  # in place, as many do
        return float(action.sum())


@pytest.mark.parametrize(
    "make_model",
    [
        lambda: ppo(Job()),
        lambda: ppo(Steered()),
        lambda: ppo(VecFrameStack(VecNormalize(make_vec_env(Job, 3)), 2)),
        lambda: ppo(make_vec_env(Job, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": START_METHOD})),
        lambda: PPO("MlpPolicy", Steered(), n_steps=64, use_sde=True, policy_kwargs={"squash_output": True}),
        lambda: SAC("MlpPolicy", Steered(), train_freq=64, policy_kwargs={"net_arch": [4]}),
        lambda: DQN("MlpPolicy", VecNormalize(make_vec_env(Job, 2))),
        lambda: MaskablePPO("MlpPolicy", Masked(), n_steps=64, n_epochs=1),
        lambda: RecurrentPPO("MlpLstmPolicy", Steered(), n_steps=64, batch_size=64, n_epochs=1),
    ],
)
def test_a_faithful_copy_is_verified(make_model):
    model = make_model()
    assert result_of(model).settings["copy_proof"] == "proved"
    model.get_env().close()


def test_the_processes_for_copies_of_workers_start_with_training():
    class Census(BaseCallback):
        def _on_step(self):
            self.n_processes = len(evaluation_processes())
            return False

    close_spare_workers()
    env = make_vec_env(Job, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": START_METHOD})
    with contextlib.closing(env):
        ppo(env).learn(128, [PolicyEvaluator(**LIGHT), census := Census()])
    assert census.n_processes == 2


def test_a_built_in_environment_needs_no_replay_check_and_outside_training_there_can_be_none():
    assert result_of(ppo("CartPole-v1")).settings["copy_proof"] is None
    assert evaluate(ppo(Job()), **LIGHT).settings["copy_proof"] == "unproved"


NOISE = {
    "that cannot be seeded": lambda: np.random.default_rng().normal(),
    "that is rare": lambda: float(random.SystemRandom().random() < 0.2),
    "from NumPy's global generator": lambda: np.random.normal(),
    "from torch's": lambda: float(torch.randn(())),
}


@pytest.mark.parametrize("where", ["move", "pay"])
@pytest.mark.parametrize("noise", NOISE)
def test_noise_that_no_copy_holds_is_no_reason_for_doubt(noise, where):
    draw = NOISE[noise]
    noisy = type("Noisy", (Job,), {where: lambda self, *_: draw()})
    result = result_of(DQN("MlpPolicy", noisy(), learning_starts=0, train_freq=8))
    assert result.settings["source"] == "rollouts"
    assert result.settings["copy_proof"] in ("open", "proved")


@pytest.mark.parametrize("period", [1, 7])
@pytest.mark.parametrize("order", [1, -1])
def test_a_curriculum_is_no_reason_for_doubt_wherever_its_callback_stands(period, order):
    env, evaluator = Job(), PolicyEvaluator(**LIGHT)
    callbacks = [EachStep(lambda timestep: setattr(env, "level", 1 + timestep // period)), evaluator][::order]
    ppo(env).learn(128, both := CallbackList(callbacks))
    assert evaluator.last_evaluation.settings["copy_proof"] == "proved"
    assert evaluator.last_mean_reward == 5 * (1 + 128 // period)
    assert both.callbacks is callbacks
    assert len(callbacks) == 2


def test_a_curriculum_is_no_reason_for_doubt_where_only_a_few_copies_fit(monkeypatch):
    monkeypatch.setattr("sb3_adatd.callback.replay_check._MAX_COPY_BYTES", 500_000)
    env, evaluator = Job(), PolicyEvaluator(**LIGHT)
    env.table = np.zeros(100_000, np.uint8)
    ppo(env).learn(128, [evaluator, EachStep(lambda timestep: setattr(env, "level", 1 + timestep))])
    assert evaluator.last_evaluation.settings["copy_proof"] == "proved"


def test_a_difference_at_the_end_of_a_long_episode_is_seen():
    class Long(Job):
        def step(self, action):
            observation, *_ = super().step(action)
            return observation, settings()["bonus"] * (self.t == 300), self.t == 300, False, {}

    settings()["bonus"] = 2.0
    with pytest.warns(UserWarning, match=FALLS_BACK):
        assert result_of(ppo(Long()), timesteps=768, n_steps=400).metrics["mean_reward"] == 2


def test_a_copy_that_lacks_only_the_episode_under_way_is_verified_from_the_next_reset():
    class WithEngine(Job):
        def __getstate__(self):
            return {name: value for name, value in vars(self).items() if name != "x"}

    assert result_of(ppo(WithEngine())).settings["copy_proof"] == "proved"


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize(
    ("setting", "difference", "reward"),
    [("wage", "reward was 1 where training's was 3", 15), ("bonus", "reward was 1 where", 8), ("speed", "observ", 5)],
)
def test_a_copy_that_differs_is_not_used(setting, difference, reward, background):
    settings()[setting] = 3.0
    with pytest.warns(UserWarning, match=FALLS_BACK) as heard:
        result_of(ppo(Job()), eval_freq=64, log_path="log", background=background)
    assert len(heard) == 1
    assert difference in str(heard[0].message)
    for record in read_history("log"):
        assert (record["settings"]["source"], record["metrics"]["mean_reward"]) == ("training", reward)
        assert "copy-not-used" in [finding["code"] for finding in record["findings"]]
    assert len(read_history("log")) == 2


def test_a_large_column_does_not_hide_a_difference_in_a_small_one():
    rich = gym.wrappers.TransformObservation(Job(), lambda x: np.float32([*x, 1e7]), gym.spaces.Box(-1e9, 1e9, (2,)))
    settings()["speed"] = 3.0
    with pytest.warns(UserWarning, match=FALLS_BACK):
        result_of(DQN("MlpPolicy", rich))


@pytest.mark.parametrize("bonus", [0.0, 2.0])
def test_other_rounding_is_no_reason_for_doubt_and_hides_no_later_difference(bonus):
    class Rounding(Job):
        pid = os.getpid()

        def move(self, action):
            return 1.0 if os.getpid() == self.pid else 1.000001

    settings()["bonus"] = bonus
    with pytest.warns(UserWarning, match=FALLS_BACK) if bonus else contextlib.nullcontext():
        result = result_of(ppo(Rounding()))
    assert result.metrics["mean_reward"] == 5 + bonus


def test_noise_does_not_hide_a_difference_that_is_far_larger():
    class Noisy(Job):
        def pay(self):
            return super().pay() + np.random.default_rng().normal(0, 0.001)

    settings()["wage"] = 3.0
    with pytest.warns(UserWarning, match=FALLS_BACK):
        assert result_of(ppo(Noisy())).metrics["mean_reward"] == pytest.approx(15, abs=0.05)


def test_a_copy_that_goes_wrong_later_is_caught_and_the_best_score_starts_anew():
    settings()["wage"] = 1.0
    cut = EachStep(lambda timestep: settings().update(wage=1.0 if timestep < 300 else 0.5))
    evaluator = PolicyEvaluator(eval_freq=256, log_path="log", best_model_save_path="best", **LIGHT)
    with pytest.warns(UserWarning, match="earlier evaluations used a copy"):
        ppo(Job()).learn(512, [cut, evaluator])
    points = [(one["settings"]["source"], one["metrics"]["mean_reward"]) for one in read_history("log")]
    assert points == [("rollouts", 5), ("training", 2.5)]
    assert evaluator.best_mean_reward == 2.5
    assert load_agent("best/best_model.zip", Job()).num_timesteps == 512
    assert load_agent("best/earlier_1_best_model.zip", Job()).num_timesteps == 256


def test_the_child_of_another_callback_falls_back_too():
    settings()["wage"] = 3.0
    child = PolicyEvaluator(**LIGHT)
    with pytest.warns(UserWarning, match=FALLS_BACK):
        ppo(Job()).learn(128, EvalCallback(make_vec_env(Job), eval_freq=64, callback_after_eval=child, verbose=0))
    assert child.last_mean_reward == 15


def test_an_environment_that_cannot_be_copied_ends_no_run_and_what_cannot_apply_is_named():
    (env := Job()).thread = threading.current_thread()
    with pytest.warns(UserWarning, match="attribute thread.*cannot apply deterministic and n_eval_episodes") as heard:
        assert result_of(ppo(env), deterministic=True, n_eval_episodes=3).metrics["mean_reward"] == 5
    assert len(heard) == 1


def test_neither_a_replay_check_nor_a_fallback_changes_training():
    def trained(callback):
        model = ppo(Job()).learn(128, callback)
        return model.policy.parameters_to_vector().tolist(), model.get_env().env_method("get_total_steps")

    assert trained(PolicyEvaluator(eval_freq=50, **LIGHT)) == trained(None)
    settings()["wage"] = 3.0
    with pytest.warns(UserWarning, match=FALLS_BACK):
        assert trained(PolicyEvaluator(eval_freq=50, **LIGHT)) == trained(None)


LIBRARY = """
import enum, typing
from tests.toys import Countdown

Euros = typing.NewType("Euros", float)

class Fuel(enum.Enum):
    COAL = (4, "t")
    def __init__(self, price, unit):
        self.price = price

class Plant(Countdown):
    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, Euros(Fuel.COAL.price), *rest
"""


@pytest.mark.parametrize("is_installed", [False, True])
def test_a_library_outside_site_packages_is_imported_where_it_cannot_be_sent(is_installed, monkeypatch, tmp_path):
    name = f"power_{is_installed}".lower()
    Path(name).mkdir()
    Path(name, "__init__.py").write_text(LIBRARY)
    if is_installed:  # as pip --target leaves it
        Path(f"{name}-1.dist-info").mkdir()
        Path(f"{name}-1.dist-info/RECORD").write_text(f"{name}/__init__.py,,\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, name, library := importlib.import_module(name))
    model = ppo(library.Plant(length=1))
    during, after = result_of(model), evaluate(model, **LIGHT)
    assert (during.settings["copy_proof"], during.metrics["mean_reward"], after.metrics["mean_reward"]) == (
        "proved",
        4,
        4,
    )
    assert ("imported-code" in [finding.code for finding in after.findings]) != is_installed


def test_a_copy_does_not_write_into_shared_memory(request):
    class Counting(Countdown):
        def step(self, action):
            self.counts[0] += 1
            return super().step(action)

    (env := Counting()).counts = ShareableList([0])
    request.addfinalizer(env.counts.shm.unlink)
    assert result_of(ppo(env)).settings["copy_proof"] == "proved"
    assert env.counts[0] == 128


@pytest.mark.parametrize("move", [os.replace, lambda source, target: Path(source).replace(target)])
def test_a_copy_that_is_closed_renames_no_file_over_one_of_trainings(move):
    class Saving(Countdown):
        def close(self):
            Path("new").write_text("the copy's")
            move("new", "state")

    Path("state").write_text("training's")
    result_of(ppo(Saving()))
    assert Path("state").read_text() == "training's"


def test_an_environment_that_reads_the_evaluator_is_still_copied():
    class Reading(Job):
        def pay(self):
            return float(self.evaluator.best_mean_reward > -np.inf)

    env = Reading()
    env.evaluator = PolicyEvaluator(eval_freq=64, background=False, **LIGHT)
    ppo(env).learn(128, env.evaluator)
    assert (env.evaluator.last_evaluation.settings["source"], env.evaluator.last_mean_reward) == ("rollouts", 5)
