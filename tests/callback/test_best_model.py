import os
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.wrappers import NormalizeObservation
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import StopTrainingOnRewardThreshold
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from sb3_adatd import Evaluation, InputError, PolicyEvaluator, evaluate, load_agent, read_history
from tests.toys import QUICK, Echo, adder, sb3_rewards

FIXTURES = Path(__file__).parents[1] / "fixtures"


def watcher(**options):
    settings = {"n_eval_episodes": 2, "deterministic": True, "eval_freq": 7, "critic": QUICK}
    return PolicyEvaluator(best_model_save_path="best", log_path="log", **settings | options)


def score(path="best/best_model.zip"):
    return evaluate(load_agent(path, Echo), n_eval_episodes=2, deterministic=True).metrics["mean_reward"]


def with_bias(bias):
    model = adder(VecNormalize(make_vec_env(Echo)), 0)
    model.policy.action_net.bias.data.fill_(bias)
    return model


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize(
    "env",
    [lambda: VecFrameStack(VecNormalize(make_vec_env(Echo)), 2), lambda: NormalizeObservation(Echo())],
    ids=["vec", "gymnasium"],
)
def test_the_best_model_scores_what_it_did_with_the_statistics_of_that_moment(env, background):
    (model := adder(env(), 0)).policy.action_net.weight.data[:, 1::2] = 0
    with pytest.warns(UserWarning, match="reward-collapsed"):
        model.learn(48, callback := watcher(background=background))
    rewards = [record["metrics"]["mean_reward"] for record in read_history("log")]
    assert (callback.best_mean_reward, callback.last_mean_reward) == (max(rewards), rewards[-1])
    assert max(rewards) > rewards[-1] + 0.01
    assert score() == pytest.approx(max(rewards), abs=1e-4)


def test_sb3_itself_opens_the_pair():
    with_bias(1).learn(48, callback := watcher())
    env = VecNormalize.load("best/best_model_vecnormalize.pkl", make_vec_env(Echo))
    assert sb3_rewards(PPO.load("best/best_model"), env, 1)[0] == pytest.approx(callback.best_mean_reward, abs=1e-4)


def test_a_later_run_replaces_the_file_only_with_a_better_model():
    with_bias(3).learn(16, first := watcher())
    with pytest.warns(UserWarning, match="from an earlier run"), pytest.warns(UserWarning, match="was kept"):
        with_bias(0).learn(16, watcher())
    assert score() == pytest.approx(first.best_mean_reward, abs=1e-4)
    with pytest.warns(UserWarning, match="from an earlier run"):
        with_bias(5).learn(16, third := watcher())
    assert score() == pytest.approx(third.best_mean_reward, abs=1e-4)


def test_a_model_of_unknown_score_is_set_aside():
    Path("best").mkdir()
    with_bias(0).save("best/best_model")
    before = Path("best/best_model.zip").read_bytes()
    with_bias(1).learn(16, watcher())
    assert Path("best/earlier_1_best_model.zip").read_bytes() == before


@pytest.mark.parametrize("fails_at", [1, 2])
def test_a_failed_write_leaves_the_previous_pair_and_training_goes_on(monkeypatch, fails_at):
    with_bias(0).learn(16, watcher())
    before, calls = {path: path.read_bytes() for path in Path("best").iterdir()}, []

    def sync(descriptor):
        calls.append(descriptor)
        if len(calls) == fails_at:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.warns(UserWarning) as caught:
        with_bias(5).learn(16, PolicyEvaluator(n_steps=50, best_model_save_path="best"))
    assert "from an earlier run" in str(caught[0].message)
    assert "No space left" in str(caught[1].message)
    assert {path: path.read_bytes() for path in Path("best").iterdir()} == before


@pytest.mark.parametrize(("background", "stops_at"), [(False, 7), (True, 14)])
def test_a_new_best_can_stop_training(background, stops_at):
    callback = watcher(callback_on_new_best=StopTrainingOnRewardThreshold(10), background=background)
    assert with_bias(5).learn(160, callback).num_timesteps == stops_at


def test_a_score_under_other_arguments_is_no_bar_to_a_new_run():
    for limit in (8, 4):  # the pole cannot fall so soon, so the limit is the score
        env = make_vec_env("CartPole-v1", env_kwargs={"max_episode_steps": limit})
        PPO("MlpPolicy", env, n_steps=8, batch_size=8, seed=0).learn(8, watcher())
    assert Path("best/earlier_1_best_model.zip").exists()
    with (
        pytest.warns(UserWarning, match="was kept"),
        pytest.warns(UserWarning, match="a model that beats its score of 4"),
    ):
        PPO("MlpPolicy", env, n_steps=8, batch_size=8, seed=0).learn(8, watcher())


def test_a_lock_that_a_killed_run_left_is_broken_and_none_is_left(monkeypatch):
    monkeypatch.setattr("sb3_adatd.callback.best_model._LOCK_TIMEOUT_SECONDS", 0.1)
    Path("best").mkdir()
    Path("best/.best_model.lock").touch()
    with_bias(1).learn(16, watcher())
    assert sorted(os.listdir("best")) == ["best_model.zip", "best_model_vecnormalize.pkl"]


@pytest.mark.parametrize(
    ("name", "env", "best_by"),
    [
        ("v1_best_model.zip", Echo, "mean_reward"),
        ("v2_best_model.zip", lambda: gym.make("CartPole-v1", max_episode_steps=6), "min:mean_ep_length"),
    ],
)
def test_a_stored_best_model_of_each_version_opens_and_is_still_one_to_beat(name, env, best_by):
    Path("best").mkdir()
    Path("best/best_model.zip").write_bytes(stored := (FIXTURES / name).read_bytes())
    assert evaluate(load_agent("best/best_model.zip", env), n_eval_episodes=1, critic=None).episodes
    model = PPO("MlpPolicy", env(), n_steps=16, batch_size=16, seed=0)
    model.policy.action_net.bias.data[0] = -50
    with pytest.warns(UserWarning, match="from an earlier run|was kept") as caught:
        model.learn(16, watcher(best_by=best_by))
    assert len(caught) == 2
    assert Path("best/best_model.zip").read_bytes() == stored


def test_a_version_3_history_still_opens():
    first, last = read_history(FIXTURES / "v3_history.jsonl", prefix="validation")
    assert (first["timesteps"], last["timesteps"], first["run"]) == (16, 32, last["run"])
    assert last["episode_rewards"] == [last["task"]["time_limit"]] * 3
    assert [finding["code"] for finding in last["findings"]][:1] == ["few-episodes"]


class Lottery(gym.Env):
    """One step, whose reward depends on the seed alone."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, self.np_random.normal(), True, False, {}


@pytest.mark.parametrize("eval_env", [None, Lottery, Lottery(), make_vec_env(Lottery, 3)])
@pytest.mark.parametrize("keeps", ["best_model_save_path", "callback_on_new_best"])
def test_every_candidate_runs_the_same_episodes(eval_env, keeps):
    option = {keeps: "best" if keeps == "best_model_save_path" else StopTrainingOnRewardThreshold(100)}
    callback = PolicyEvaluator(
        eval_env, eval_freq=10, n_steps=14, critic=None, diagnose=False, log_path="log", **option
    )
    PPO("MlpPolicy", Lottery(), n_steps=32, batch_size=32).learn(32, callback)
    first, *later = [record["episode_rewards"] for record in read_history("log")]
    assert len(set(first)) == 14
    assert later == [first] * 3


def test_a_model_whose_episodes_do_not_all_finish_cannot_win():
    class Hanging(Lottery):
        hangs, n_episodes = False, 0

        def reset(self, **arguments):
            self.n_episodes = 1 if arguments.get("seed") is not None else self.n_episodes + 1
            return super().reset(**arguments)

        def step(self, action):
            return 0, 1.0 + self.hangs, not (self.hangs and self.n_episodes == 30), False, {}

    env, model = Hanging(), PPO("MlpPolicy", Lottery(), n_steps=32, batch_size=32)
    callback = PolicyEvaluator(env, n_steps=30, critic=None, diagnose=False, best_model_save_path="best")
    model.learn(32, callback)
    env.hangs = True
    with pytest.warns(UserWarning, match="No best model can be chosen"):
        model.learn(32, callback, reset_num_timesteps=False)
    assert (callback.best_mean_reward, load_agent("best/best_model.zip").num_timesteps) == (1, 32)


def test_the_error_of_a_critic_cannot_choose_a_model():
    with pytest.raises(InputError, match="measures a critic"):
        PolicyEvaluator(best_by="min:rmsbe")


def test_a_background_snapshot_that_fails_is_not_replaced_by_later_weights():
    class FailingOnce(PPO):
        def save(self, *arguments):
            if self.num_timesteps == 20:
                raise OSError("out of memory")
            super().save(*arguments)

    callback = watcher(eval_freq=20, background=True, critic=None)
    with pytest.warns(UserWarning, match="best model could not be written"):
        FailingOnce("MlpPolicy", Lottery(), n_steps=32, batch_size=32).learn(32, callback)
    assert PPO.load("best/best_model.zip")._n_updates == 10  # that of the final evaluation


def test_a_few_of_trainings_episodes_choose_no_best_model():
    callback = PolicyEvaluator(source="training", critic=None, diagnose=False, best_model_save_path="best")
    with pytest.warns(UserWarning, match="needs 10 finished episodes, and had 8"):
        PPO("MlpPolicy", Lottery(), n_steps=8, batch_size=8).learn(8, callback)
    assert not Path("best/best_model.zip").exists()


def test_runs_without_a_seed_score_their_candidates_on_the_same_episodes():
    for folder in ("first", "second"):
        callback = PolicyEvaluator(Lottery, critic=None, diagnose=False, best_model_save_path=folder, log_path="log")
        PPO("MlpPolicy", Lottery(), n_steps=8, batch_size=8).learn(8, callback)
    first, second = read_history("log")
    assert first["episode_rewards"] == second["episode_rewards"]


def test_the_critic_gets_the_steps_that_were_asked_for_beside_a_best_models_episodes():
    results = []
    for folder in (None, "best"):
        callback = PolicyEvaluator(critic=QUICK, n_steps=2000, diagnose=False, best_model_save_path=folder)
        PPO("MlpPolicy", "CartPole-v1", n_steps=32, batch_size=32, seed=0).learn(32, callback)
        results.append(callback.last_evaluation)
    assert len(results[1].episodes) == 10
    assert results[1].metrics["rmsbe"] == results[0].metrics["rmsbe"]
    results[1].save("result")
    assert Evaluation.load(next(Path().glob("result*"))).metrics == results[1].metrics
    assert results[1].plot()


@pytest.mark.parametrize("folder", [None, "best"])
def test_a_verdict_from_other_episodes_than_mean_reward_says_so(folder):
    callback = PolicyEvaluator(critic=None, n_steps=2000, best_model_save_path=folder)
    PPO("MlpPolicy", "CartPole-v1", n_steps=32, batch_size=32, seed=0).learn(32, callback)
    result = callback.last_evaluation
    quotes_mean_reward = f"The mean reward is {result.metrics['mean_reward']:.4g}" in result.verdict.message
    assert quotes_mean_reward == (folder is None)
    assert ("separate, larger sample" in result.verdict.message) == (folder is not None)
