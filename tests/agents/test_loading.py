import base64
import json
import os
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC, TD3, HerReplayBuffer
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecNormalize

from sb3_adatd import InputError, evaluate, load_agent
from sb3_adatd.agents.agent import as_agent
from tests.toys import Echo


class Payload:
    """Unpickling it leaves a folder behind."""

    def __reduce__(self):
        return os.mkdir, ("ran",)


def pickled(content):
    return {":serialized:": base64.b64encode(content).decode()}


def rewrite(source, target, members=None, **data):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        contents = {name: old.read(name) for name in old.namelist()}
        contents["data"] = json.dumps(json.loads(contents["data"]) | data)
        for name, content in (contents | (members or {})).items():
            new.writestr(name, content)
    return target


def zoo_run(model_file, config, env="CartPole-v1", encode=str.encode):
    (settings := Path("run é 1") / env).mkdir(parents=True)
    (settings / "config.yml").write_bytes(encode(f"policy: MlpPolicy\n{config}\n"))
    (settings / "args.yml").write_bytes(encode(f"env: {env}\n"))
    (settings.parent / f"{env}.zip").write_bytes(Path(model_file).read_bytes())
    return settings.parent


def test_schedules_are_never_read(ppo_file):
    path = rewrite(ppo_file, "model.zip", lr_schedule=pickled(pickle.dumps(Payload())))
    PPO("MlpPolicy", "CartPole-v1", learning_rate=lambda left: 1e-3 * left, clip_range=lambda _: 0.1).save("plain")
    assert load_agent(path).algo == load_agent("plain").algo == "PPO"
    assert not Path("ran").exists()


@pytest.mark.parametrize("key", ["policy_class", "policy_kwargs", "observation_space", "_last_obs", "gamma"])
def test_a_pickle_in_the_model_is_not_run(ppo_file, key):
    with pytest.raises(InputError, match=r"mkdir.*trust=True"):
        load_agent(rewrite(ppo_file, "model.zip", **{key: pickled(pickle.dumps(Payload()))}))
    assert not Path("ran").exists()


def test_a_pickle_in_the_weights_or_the_statistics_is_not_run(ppo_file):
    torch.save(Payload(), "weights")
    Path("statistics").write_bytes(pickle.dumps(Payload()))
    with pytest.raises(InputError, match="mkdir"):
        load_agent(rewrite(ppo_file, "model.zip", {"policy.pth": Path("weights").read_bytes()}))
    with pytest.raises(InputError, match="mkdir"):
        load_agent(ppo_file, vecnormalize="statistics")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    "config",
    ["env_wrapper: [{os.mkdir: {path: ran}}]", "env_kwargs: {x: !!python/object/apply:os.mkdir [ran]}"],
)
def test_a_config_runs_no_code(ppo_file, config):
    with pytest.raises(InputError, match=r"os\.mkdir.*trust=True"):
        load_agent(zoo_run(ppo_file, config))
    assert not Path("ran").exists()


def test_a_users_own_policy_class_needs_trust():
    class Mine(ActorCriticPolicy):
        pass

    PPO(Mine, "CartPole-v1").save("model")
    with pytest.raises(InputError, match=r"Mine.*trust=True"):
        load_agent("model")
    assert evaluate(load_agent("model", "CartPole-v1", trust=True), n_steps=100).metrics["mean_reward"] > 5


def test_spaces_that_name_the_retired_gym_package_are_read(ppo, ppo_file):
    def as_gym(space):
        content = pickle.dumps(space, 2).replace(b"cgymnasium.spaces", b"cgym.spaces")
        return pickled(content.replace(b"cnumpy._core", b"cnumpy.core"))

    old = {"observation_space": as_gym(ppo.observation_space), "action_space": as_gym(ppo.action_space)}
    agent = load_agent(
        rewrite(ppo_file, "old.zip", **old, policy_kwargs={"net_arch": [{"pi": [64, 64], "vf": [64, 64]}]})
    )
    assert agent.policy.observation_space == ppo.observation_space
    assert torch.equal(agent.policy.action_net.weight, ppo.policy.action_net.weight)
    assert "gym" not in sys.modules


@pytest.mark.parametrize(
    "encode",
    [str.encode, lambda text: text.replace("\n", "\r\n").encode("utf-8-sig")],
    ids=["plain", "windows"],
)
def test_a_runs_retired_id_is_mapped_but_a_typed_one_is_not(encode):
    PPO("MlpPolicy", "Pendulum-v1").save("model")
    config = "env_kwargs: {g: 2.5}\nenv_wrapper: [{gym.wrappers.TimeLimit: {max_episode_steps: 7}}]"
    run = zoo_run("model.zip", config, "Pendulum-v0", encode)
    with pytest.raises(InputError, match="Its replacement is Pendulum-v1"):
        load_agent(run, "Pendulum-v0")
    assert not any("retired" in text for text in evaluate(load_agent(run), "Pendulum-v1", n_steps=70).warnings)
    result = evaluate(load_agent(run), n_steps=70)
    assert any("Pendulum-v0" in text and "Pendulum-v1" in text for text in result.warnings)
    assert result.metrics["mean_ep_length"] == 7
    assert "g=2.5" in result.settings["env_details"]


def test_each_checkpoint_gets_its_own_statistics_and_is_refused_without():
    saver = CheckpointCallback(32, ".", save_vecnormalize=True)
    PPO("MlpPolicy", VecNormalize(make_vec_env(Echo)), n_steps=32, batch_size=32).learn(64, saver)
    for steps in (32, 64):
        statistics = VecNormalize.load(f"rl_model_vecnormalize_{steps}_steps.pkl", make_vec_env(Echo))
        (normalize,) = as_agent(load_agent(f"rl_model_{steps}_steps")).preprocessing.steps
        assert np.array_equal(normalize.mean[""], statistics.obs_rms.mean)
    Path("rl_model_vecnormalize_32_steps.pkl").unlink()
    with pytest.raises(InputError, match="vecnormalize=FILE"):
        load_agent("rl_model_32_steps")


@pytest.mark.parametrize("algo", [PPO, SAC])
def test_a_normalized_agent_is_refused_without_its_statistics(algo):
    options = {"n_steps": 64} if algo is PPO else {}
    algo("MlpPolicy", VecNormalize(make_vec_env("Pendulum-v1")), seed=0, **options).learn(64).save("model")
    with pytest.raises(InputError, match="VecNormalize"):
        load_agent("model")
    with pytest.raises(InputError, match="VecNormalize"):
        evaluate(algo.load("model"), "Pendulum-v1")


def test_an_archive_that_unpacks_past_the_limit_is_refused(ppo_file):
    with zipfile.ZipFile(rewrite(ppo_file, "model.zip"), "a") as archive:
        archive.writestr("padding", b"")
        archive.getinfo("padding").file_size = 2**30
    with pytest.raises(InputError, match="limit of 1 GiB"):
        load_agent("model.zip")


def test_the_device_auto_is_the_one_that_sb3_chooses(ppo_file):
    assert load_agent(ppo_file, device="auto").policy.device.type == PPO.load(ppo_file, device="auto").device.type


def test_a_model_saved_by_sbx_is_refused_by_name(ppo_file):
    """SBX saves no torch weights, and pickles its policy into the data."""
    entry = pickled(pickle.dumps(Payload())) | {"__module__": "sbx.sac.policies"}
    with zipfile.ZipFile(ppo_file) as source, zipfile.ZipFile("sbx.zip", "w") as target:
        target.writestr("data", json.dumps(json.loads(source.read("data")) | {"policy_class": entry, "policy": entry}))
    with pytest.raises(InputError, match=r"SBX.*live model"):
        load_agent("sbx.zip", trust=True)
    assert not Path("ran").exists()


@pytest.mark.parametrize("has_both", [True, False])
def test_a_saved_model_has_the_hyperparameters_of_the_live_model(has_both):
    extras = {"action_noise": NormalActionNoise(np.zeros(2), np.ones(2)), "replay_buffer_class": HerReplayBuffer}
    env = BitFlippingEnv(2, continuous=True)
    td3 = TD3("MultiInputPolicy", env, buffer_size=10, policy_kwargs={"net_arch": [4]}, **extras if has_both else {})
    for model in (PPO("MlpPolicy", "CartPole-v1", normalize_advantage=has_both), td3):
        model.save("model")
        saved = as_agent(load_agent("model")).hyperparameters
        assert saved == as_agent(model).hyperparameters
        assert saved.normalize_advantage == (None if model is td3 else has_both)
    assert saved.has_action_noise == saved.uses_her == has_both
