import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium import spaces
from PIL import Image
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import (
    Binarizer,
    FunctionTransformer,
    KBinsDiscretizer,
    MaxAbsScaler,
    MinMaxScaler,
    Normalizer,
    OneHotEncoder,
    PolynomialFeatures,
    QuantileTransformer,
    RobustScaler,
    StandardScaler,
)
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.torch_layers import NatureCNN
from stable_baselines3.common.vec_env import VecNormalize

from sb3_adatd import Evaluation, InputError, LinearCritic, TileCoder, evaluate, load_agent, read_history
from sb3_adatd.storage.history import History
from tests.toys import QUICK, Countdown, Echo, Endless

FIXTURES = Path(__file__).parents[1] / "fixtures"
STATES = np.random.default_rng(0).normal(0, 0.05, (20, 4))
PIPELINES = [
    make_pipeline(StandardScaler(), make_union(RBFSampler(n_components=20), PolynomialFeatures(), PCA(2))),
    make_column_transformer(
        (TileCoder(4), [0, 1]), (KBinsDiscretizer(strategy="uniform"), slice(2, 3)), remainder="passthrough"
    ),
    make_pipeline(MinMaxScaler(), MaxAbsScaler(), RobustScaler(), QuantileTransformer(n_quantiles=9), KMeans(4)),
    make_pipeline(Binarizer(), OneHotEncoder(drop="if_binary", min_frequency=3, handle_unknown="ignore")),
    None,
]


def with_manifest(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["evaluation.json"] = change(members["evaluation.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("critic", ["auto", "fast", "trees", "tile", "rbf", "mlp", *map(LinearCritic, PIPELINES)])
def test_a_saved_result_comes_back_identical(ppo, critic):
    result = evaluate(ppo, critic=critic, n_steps=400, seed=0)
    result.save("résumé 1/result")
    loaded = Evaluation.load("résumé 1/result")
    assert np.array_equal(loaded.predict(STATES), result.predict(STATES))
    np.testing.assert_allclose(loaded.agent_predict(STATES), result.agent_predict(STATES), atol=1e-5)
    assert (loaded.metrics, loaded.settings, loaded.versions) == (
        result.metrics,
        result.settings,
        result.versions,
    )
    assert np.array_equal(loaded.episode_rewards, result.episode_rewards)
    assert np.array_equal(loaded.episode_lengths, result.episode_lengths)
    assert (loaded.skipped_checks, loaded.checks_run) == (result.skipped_checks, tuple(result.checks_run))
    assert loaded.verdict == result.verdict
    np.testing.assert_equal(loaded.learning_curve, result.learning_curve)
    assert str(loaded) == str(result)
    assert loaded.plot().keys() == result.plot().keys()


@pytest.mark.parametrize("kind", ["auto", "tile", "rbf", "mlp", "image"])
def test_version_1_files_still_open(kind):
    expected = json.loads((FIXTURES / "v1_expected.json").read_text())[kind]
    result = Evaluation.load(FIXTURES / f"v1_{kind}.adatd.zip")
    observations = [np.full(expected["shape"], fill, expected["dtype"]) for fill in expected["fills"]]
    assert result.metrics["value"] == expected["value"]
    if kind == "rbf":
        # Its recorded predictions hold one processor's rounding, magnified by a singular kernel matrix. Its
        # weights were learned through the same noise, so the closed form is met only as nearly as they met it.
        np.testing.assert_allclose(result.predict(observations), [1, 2.44, 3.68928], atol=0.05)
    else:
        np.testing.assert_allclose(result.predict(observations), expected["predictions"], rtol=1e-3)
    with pytest.warns(UserWarning, match="has no episode arrays"):
        assert result.episode_rewards is result.episode_lengths is None
    alone = np.concatenate([result.predict(one) for one in observations])
    np.testing.assert_allclose(alone, result.predict(observations), rtol=1e-4)


def test_a_well_conditioned_rbf_critic_of_single_precision_predicts_what_it_did(ppo):
    """Version 1 files hold such pipelines, and their predictions were the pipeline's own."""
    states = np.random.default_rng(0).normal(0, 0.05, (300, 4)).astype(np.float32)
    pipeline = make_pipeline(StandardScaler(), Nystroem(gamma=1, n_components=50, random_state=0), Normalizer())
    result = evaluate(ppo, critic=LinearCritic(pipeline.fit(states)), n_steps=400, seed=0)
    result.save("result")
    whole, halves = result.predictor.fitted.members
    members = zip([2 / 3, 1 / 6, 1 / 6], [whole, *halves.members], strict=True)
    expected = sum(share * (pipeline.transform(states) @ one.coef_ + one.intercept_) for share, one in members)
    np.testing.assert_allclose(Evaluation.load("result").predict(states), expected, rtol=1e-3)


def test_a_version_1_history_still_opens():
    records = read_history(FIXTURES / "v1_history.jsonl")
    assert [(record["timesteps"], record["episode_rewards"]) for record in records] == [(40, None), (64, None)]


@pytest.mark.parametrize("kind", ["auto", "trees"])
def test_version_2_files_still_open(kind):
    result = Evaluation.load(FIXTURES / f"v2_{kind}.adatd.zip")
    np.testing.assert_allclose(result.predict(np.arange(1, 9)[:, None]), Countdown().values(0.8), atol=0.03)
    assert np.array_equal(result.episode_rewards, result.episode_lengths)
    assert result.episode_rewards.mean() == result.metrics["mean_reward"]


def test_a_version_2_history_and_a_best_model_still_open():
    (record,) = read_history(FIXTURES / "v2_history.jsonl")
    assert set(record["episode_lengths"]) == {10}
    result = evaluate(load_agent(FIXTURES / "v1_best_model.zip", Echo), n_steps=50, deterministic=True)
    assert result.metrics["mean_reward"] == pytest.approx(record["metrics"]["mean_reward"], rel=1e-4)


def test_a_version_3_file_opens_whole():
    """Its agent's critic was set to 2 · observation + 1, and its episode metric summed the observations."""
    result = Evaluation.load(FIXTURES / "v3_auto.adatd.zip")
    states = np.arange(1, 9)
    true_values = Countdown().values(0.8)
    np.testing.assert_allclose(result.predict(states[:, None]), true_values, atol=0.03)
    np.testing.assert_allclose(result.agent_predict(states[:, None]), 2 * states + 1, atol=1e-5)

    assert len(result.episodes) == result.metrics["n_episodes"] == 126
    for episode in result.episodes:
        (left,), _ = Countdown().reset(**episode.reset)
        assert (episode.start.tolist(), episode.reward, episode.length) == ([left], left, left)
        assert (episode.terminated, episode.info) == (True, {"left": 0, "word": "é"})
        assert episode.metrics == {"seen": left * (left + 1) / 2}

    best = result.trajectories["best"]
    assert best.observations.ravel().tolist() == [8, 7, 6, 5, 4, 3, 2, 1]
    assert [info["left"] for info in best.infos] == [7, 6, 5, 4, 3, 2, 1, 0]
    np.testing.assert_allclose(best.values, true_values[::-1], atol=0.03)
    np.testing.assert_allclose(best.agent_values, 2 * states[::-1] + 1, atol=1e-5)
    assert (result.filmed, Image.open(io.BytesIO(result.video)).size) == ("worst", (12, 8))


def test_a_version_3_file_of_rewards_alone_opens_whole():
    result = Evaluation.load(FIXTURES / "v3_rewards_only.adatd.zip")
    for seed, episode in zip(range(3), result.episodes, strict=True):
        assert episode.reset == {"seed": seed, "options": {"case": (seed, "a")}}
        (left,), _ = Countdown().reset(seed=seed)
        assert episode.reward == episode.start["left"] == left
        np.testing.assert_array_equal(episode.start["image"], np.full((10, 10, 3), 30 * left, np.uint8), strict=True)
    assert [(one.code, one.severity, one.evidence) for one in result.findings] == [
        ("few-episodes", "caution", {"n_episodes": 3}),
        ("default-gamma", "note", {}),
    ]
    assert list(result.plot()) == ["worst_episode"]
    with pytest.raises(InputError, match="No critic was fitted"):
        result.predict(result.episodes[0].start)


def test_a_version_4_file_opens_whole():
    """Countdown pays 1 a step whatever the action, so each baseline's reward is its length."""
    result = Evaluation.load(FIXTURES / "v4_baselines.adatd.zip")
    np.testing.assert_allclose(result.predict(np.arange(1, 9)[:, None]), Countdown().values(0.8), atol=0.03)
    assert result.metrics["baseline/random"] == result.metrics["baseline/random_length"] == pytest.approx(4.5, abs=0.5)
    assert "action 0, episode length 4.326" in str(result)
    assert "is_success" in result.skipped_checks["reward-against-goal"]


def test_a_version_4_history_opens_with_its_amended_record_in_place_of_the_first():
    other, amended = read_history(FIXTURES / "v4_history.jsonl")
    assert (other["prefix"], amended["prefix"]) == ("validation", "adatd")
    assert amended["findings"][0]["code"] == "constant-action"
    assert "no-better-than-random" in amended["skipped_checks"]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_file_does_not_pass_for_one_that_had_every_check(version):
    result = Evaluation.load(FIXTURES / f"v{version}_auto.adatd.zip")
    result.save("again")
    assert f"version {version}" in Evaluation.load("again").skipped_checks["ending-pays"]
    assert {record["skipped_checks"] for record in read_history(FIXTURES / f"v{version}_history.jsonl")} == {None}


def continuous():
    return Countdown(action_space=spaces.Box(-1, 1, (1,)))


def normalized():
    return PPO("MlpPolicy", VecNormalize(make_vec_env(Countdown)), n_steps=32, batch_size=32, n_epochs=1).learn(32)


def with_images(**policy_kwargs):
    env = Countdown(observation_space=spaces.Box(0, 255, (36, 36, 1), np.uint8))
    return PPO("CnnPolicy", env, policy_kwargs={"features_extractor_kwargs": {"features_dim": 8}} | policy_kwargs)


AGENTS = {
    "DQN": lambda: DQN("MlpPolicy", Countdown(), buffer_size=10),
    "SAC": lambda: SAC("MlpPolicy", continuous(), buffer_size=10, policy_kwargs={"net_arch": [8]}),
    "normalized": normalized,
    "images": with_images,
}


@pytest.mark.parametrize("kind", AGENTS)
def test_the_agents_own_critic_is_saved_even_if_none_was_fitted(kind):
    result = evaluate(AGENTS[kind](), critic=None, n_steps=60, diagnose=False, seed=0)
    result.save("result")
    observations = result.trajectories["best"].observations
    values = result.agent_predict(observations)
    assert values.std() > 1e-4
    np.testing.assert_allclose(Evaluation.load("result").agent_predict(observations), values, atol=1e-5)


def test_an_agents_critic_that_is_code_does_not_stop_a_result_from_being_saved():
    model = PPO("MlpPolicy", Countdown(), policy_kwargs={"activation_fn": torch.nn.Softplus})
    evaluate(model, critic=QUICK, n_steps=200, gamma=0.8, seed=0).save("result")
    loaded = Evaluation.load("result")
    assert loaded.predict([[1.0]]).shape == (1,)
    with pytest.raises(InputError, match="relies on code"):
        loaded.agent_predict([[1.0]])


def test_a_cnn_that_is_code_does_not_stop_rewards_alone_from_being_saved():
    class Own(NatureCNN):
        pass

    result = evaluate(with_images(features_extractor_class=Own), critic=None, n_steps=60, diagnose=False, seed=0)
    result.save("result")
    assert Evaluation.load("result").metrics == result.metrics


def test_a_result_with_no_finished_episode_comes_back():
    result = evaluate(PPO("MlpPolicy", Endless()), critic=QUICK, n_steps=100, seed=0)
    result.save("result")
    loaded = Evaluation.load("result")
    assert (loaded.episodes, loaded.trajectories, str(loaded)) == ([], {}, str(result))


@pytest.mark.parametrize("name", ["v1_tile", "v2_trees"])
def test_an_older_result_that_is_saved_again_still_says_what_it_lacks(name):
    older = Evaluation.load(FIXTURES / f"{name}.adatd.zip")
    older.save("result")
    loaded = Evaluation.load("result")
    assert str(loaded) == str(older)
    with pytest.raises(InputError, match=f"Format version {name[1]} did not keep"):
        loaded.agent_predict([[1.0]])


def test_a_critic_that_is_code_is_refused_and_the_rest_can_be_saved(ppo, result):
    result.save("result")
    own = evaluate(ppo, critic=LinearCritic(FunctionTransformer(np.tanh)), n_steps=200)
    with pytest.raises(InputError, match=r"tanh.*critic=False"):
        own.save("result")
    assert Evaluation.load("result").metrics == result.metrics
    own.save("result", critic=False)
    assert Evaluation.load("result").metrics == own.metrics


def test_a_failed_write_leaves_the_old_file(result, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    Path("result").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space"):
        result.save("result")
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("result", "old")]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace('"version": 5', '"version": 6'), "Upgrade"),
        (lambda text: text.replace('"Blend"', '"Popen"'), "Popen"),
        (lambda text: text.replace('"metrics"', '"m"'), "damaged"),
        (lambda text: text[:-30], "damaged"),
        (lambda text: "{}", "not a file that Evaluation.save wrote"),
    ],
)
def test_a_newer_or_damaged_file_gets_a_clear_error(result, change, cause):
    result.save("result")
    with_manifest("result", change)
    with pytest.raises(InputError, match=cause):
        Evaluation.load("result")


def test_a_history_survives_a_kill_in_mid_line(result):
    History("log").append(result, "run", "adatd")
    path = Path("log/adatd_history.jsonl")
    path.write_bytes(path.read_bytes() + path.read_bytes()[:90])
    assert len(read_history("log")) == 1
    History("log").append(result, "run", "adatd")
    assert [record["metrics"] for record in read_history("log")] == [result.metrics] * 2
