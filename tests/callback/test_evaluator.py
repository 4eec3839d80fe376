import csv
import json
import threading
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import TimeLimit
from sb3_contrib import ARS
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.callbacks import (
    CallbackList,
    CheckpointCallback,
    EvalCallback,
    StopTrainingOnNoModelImprovement,
    StopTrainingOnRewardThreshold,
)
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecNormalize

from sb3_adatd import InputError, PolicyEvaluator, read_history
from tests.test_evaluation import Reporting
from tests.toys import Countdown, Endless, curve, evaluation_processes, events

MODELS = {
    "ppo": lambda **log: PPO(
        "MlpPolicy", VecNormalize(make_vec_env("CartPole-v1", 2)), n_steps=64, n_epochs=2, seed=1, **log
    ),
    "dqn": lambda **log: DQN("MlpPolicy", "CartPole-v1", learning_starts=50, exploration_final_eps=0.5, seed=1, **log),
    "sac": lambda **log: SAC(
        "MlpPolicy",
        gym.make("Pendulum-v1", max_episode_steps=25),
        use_sde=True,
        train_freq=16,
        policy_kwargs={"net_arch": [16]},
        seed=1,
        **log,
    ),
}


def small_ppo(env=None, **options):
    return PPO("MlpPolicy", env or Countdown(), n_steps=64, n_epochs=1, gamma=0.8, seed=0, **options)


def timesteps(folder="history"):
    return [record["timesteps"] for record in read_history(folder)]


def test_with_no_arguments_it_logs_beside_the_agents_own_curves():
    callback = PolicyEvaluator()
    PPO("MlpPolicy", "CartPole-v1", n_steps=256, n_epochs=1, tensorboard_log="runs").learn(512, callback)
    assert curve("runs/PPO_1", "adatd/rmsbe") == [(512, np.float32(callback.last_evaluation.metrics["rmsbe"]))]
    assert [step for step, _ in curve("runs/PPO_1", "rollout/ep_rew_mean")] == [256, 512]
    tags = events("runs/PPO_1").Tags()
    assert {"adatd/critic_vs_returns", "adatd/episode"} <= set(tags["images"])
    assert tags["histograms"] == ["adatd/td_errors", "adatd/agent_td_errors"]
    assert "custom_scalars__config__" in tags["tensors"]


@pytest.mark.parametrize("algo", MODELS)
def test_training_is_the_same_with_and_without_it(algo, request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2 if algo == "ppo" else 1)

    def train(callback):
        model = MODELS[algo](tensorboard_log="runs").learn(384, callback)
        model.logger.close()
        log = events(model.logger.dir)
        tags = [tag for tag in log.Tags()["scalars"] if not tag.startswith(("adatd/", "time/", "custom_scalars/"))]
        return model.policy.state_dict(), {tag: [(e.step, e.value) for e in log.Scalars(tag)] for tag in tags}

    weights, curves = train(None)
    assert any(tag.startswith("train/") for tag in curves)
    for options in (
        {"deterministic": False, "critic": {"kind": "mlp", "n_passes": 2}},
        {"source": "training"},
        {"background": True, "best_model_save_path": "best", "critic": "tile"},
    ):
        callback = PolicyEvaluator(eval_freq=70, n_steps=200, log_path=f"history{len(options)}", **options)
        watched_weights, watched_curves = train(callback)
        assert len(timesteps(callback.log_path)) >= 3
        assert all(torch.equal(weights[name], watched_weights[name]) for name in weights)
        assert watched_curves == curves
        assert torch.get_num_threads() == (2 if algo == "ppo" else 1)


def test_the_training_environment_is_never_stepped_even_when_given_as_eval_env():
    model = small_ppo()
    model.learn(128, PolicyEvaluator(model.get_env(), eval_freq=50, n_steps=100))
    assert model.get_env().env_method("get_total_steps") == [128]


def test_other_log_formats_get_a_row_at_the_timestep_of_the_evaluation():
    model = small_ppo()
    model.set_logger(configure("log", ["csv", "json", "log"]))
    model.learn(128, PolicyEvaluator(eval_freq=32, n_steps=100))
    rows = [row for row in csv.DictReader(Path("log/progress.csv").read_text().splitlines()) if row["adatd/rmsbe"]]
    assert [row["time/total_timesteps"] for row in rows] == ["32", "64", "96", "128"]
    assert "adatd/value" in json.loads(Path("log/progress.json").read_text().splitlines()[0])
    assert "rmsbe" in Path("log/log.txt").read_text()


def test_it_survives_a_second_learn_and_keeps_the_history():
    model, callback = small_ppo(), PolicyEvaluator(eval_freq=50, n_steps=100, log_path="history")
    model.learn(64, callback).learn(64, callback, reset_num_timesteps=False)
    assert timesteps() == [50, 64, 100, 128]


def test_it_can_be_the_child_of_eval_callback():
    child = PolicyEvaluator(n_steps=100, log_path="history")
    parent = EvalCallback(make_vec_env(Countdown), eval_freq=64, callback_after_eval=CallbackList([child]), verbose=0)
    small_ppo().learn(128, parent)
    assert timesteps() == [64, 128]


def test_its_own_child_can_stop_training():
    stop = StopTrainingOnRewardThreshold(1.0)
    callback = PolicyEvaluator(eval_freq=30, n_steps=100, callback_after_eval=stop, log_path="history")
    assert small_ppo().learn(1000, [callback]).num_timesteps == 30
    assert timesteps() == [30]


def test_early_stopping_waits_for_a_measured_reward_and_other_children_still_run():
    other = CheckpointCallback(10**6, ".")
    children = CallbackList([StopTrainingOnNoModelImprovement(0), other])
    callback = PolicyEvaluator(eval_freq=32, n_steps=50, callback_after_eval=children)
    with pytest.warns(UserWarning, match="no mean_reward"):
        assert small_ppo(Endless()).learn(128, callback).num_timesteps == 128
    assert other.n_calls == 4


def test_source_training_sees_raw_rewards_and_true_last_states():
    env = VecNormalize(make_vec_env(lambda: TimeLimit(Countdown(reward=5.0), 4), 4))
    callback = PolicyEvaluator(source="training", n_steps=2000)
    small_ppo(env).learn(2048, callback)
    predicted = callback.last_evaluation.predict(np.arange(1, 9)[:, None])
    np.testing.assert_allclose(predicted, Countdown(reward=5.0).values(0.8), rtol=0.02)
    assert callback.last_evaluation.metrics["mean_reward"] == pytest.approx(5 * 26 / 8, rel=0.05)


def test_source_training_follows_a_change_late_in_a_run():
    env, callback = Countdown(), PolicyEvaluator(source="training", eval_freq=300, n_steps=500)
    with pytest.warns(UserWarning, match="never-updated"):
        model = DQN("MlpPolicy", env, learning_starts=10**6, gamma=0.8).learn(3000, callback)
    env.reward = -2.0
    model.learn(600, callback, reset_num_timesteps=False)
    np.testing.assert_allclose(callback.last_evaluation.predict(np.arange(1, 9)[:, None]), env.values(0.8), rtol=0.05)


def threaded():
    env = Countdown()
    env.thread = threading.current_thread()
    return env


@pytest.mark.parametrize(
    ("make_model", "options", "cause"),
    [
        (small_ppo, {"eval_env": "Acrobot-v1"}, "do not match"),
        (small_ppo, {"log_path": "file/history"}, "Cannot write"),
        (small_ppo, {"source": "replay"}, "source"),
        (small_ppo, {"critic": {"lam": 2}}, "lam"),
        (lambda: ARS("LinearPolicy", threaded()), {}, "eval_env"),
        (lambda: ARS("LinearPolicy", Countdown()), {"source": "training"}, "no transitions"),
    ],
)
def test_a_set_up_mistake_is_raised_before_the_first_step(make_model, options, cause):
    Path("file").touch()
    model = make_model()
    with pytest.raises(InputError, match=cause):
        model.learn(64, callback := PolicyEvaluator(**options))
    if not options.keys() & {"critic"} and options.get("source") != "replay":
        callback.on_training_end()  # as a caller's clean-up may
    assert model.num_timesteps == 0


def failing_later(error, opened):
    class Failing(Countdown):
        steps = 0

        def __init__(self):
            super().__init__()
            opened.append(self)

        def step(self, action):
            Failing.steps += 1
            if Failing.steps > 20:
                raise error
            return super().step(action)

        def close(self):
            opened.remove(self)

    return Failing


def test_a_later_failure_warns_and_training_goes_on():
    opened = []
    with pytest.warns(UserWarning, match="training continues.*simulator"):
        model = small_ppo().learn(128, PolicyEvaluator(failing_later(OSError("simulator"), opened), eval_freq=50))
    assert model.num_timesteps == 128
    assert not opened


def test_ctrl_c_closes_what_it_opened():
    opened = []
    with pytest.raises(KeyboardInterrupt):
        small_ppo().learn(128, PolicyEvaluator(failing_later(KeyboardInterrupt, opened), eval_freq=50))
    assert not opened


def test_subprocesses_give_the_same_numbers_and_all_but_one_are_closed():
    callbacks = [PolicyEvaluator(n_steps=200, n_envs=2, subprocesses=flag) for flag in (False, True)]
    small_ppo().learn(64, callbacks)
    assert callbacks[0].last_evaluation.metrics["value"] == callbacks[1].last_evaluation.metrics["value"]
    assert len(evaluation_processes()) == 1  # which is kept for the next run


@pytest.mark.parametrize("source", ["rollouts", "training"])
def test_a_bad_info_keyword_is_named_once_and_the_good_ones_are_logged(source):
    model = small_ppo(Reporting(), tensorboard_log="runs")
    with pytest.warns(UserWarning, match="'absent'") as caught:
        model.learn(128, PolicyEvaluator(eval_freq=64, n_steps=100, source=source, info_keywords=["twice", "absent"]))
    assert len(caught) == 1
    assert len(curve("runs/PPO_1", "adatd/info/twice")) == len(curve("runs/PPO_1", "adatd/success_rate")) == 2


def test_an_own_predict_that_explores_leaves_training_its_random_actions():
    class Explorer(DQN):
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            return np.array([self.action_space.sample() for _ in observation]), None

    def actions(callback):
        model = Explorer("MlpPolicy", "CartPole-v1", buffer_size=200, seed=0)
        return model.learn(200, callback).replay_buffer.actions

    evaluator = PolicyEvaluator(eval_freq=50, n_steps=100, deterministic=False)
    assert np.array_equal(actions(evaluator), actions(None))
    assert evaluator.last_evaluation is not None


def test_one_episode_of_one_step_is_logged_and_can_be_the_best():
    callback = PolicyEvaluator(n_eval_episodes=1, log_path="history", best_model_save_path="best")
    small_ppo(Countdown(1, 3.0), tensorboard_log="tb").learn(64, callback)
    assert curve("tb/PPO_1", "adatd/mean_reward") == [(64, 3)]
    assert timesteps() == [64]
    assert Path("best/best_model.zip").exists()
