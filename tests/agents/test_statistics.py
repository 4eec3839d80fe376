"""A saved model gets its own ``VecNormalize`` statistics or an error, and never the statistics of another model."""

import io
import shutil
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3 import SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from sb3_adatd import InputError, PolicyEvaluator, evaluate, load_agent
from tests.toys import Echo, adder, sb3_rewards


def trained(steps, normalized=True, callback=None):
    env = make_vec_env(Echo)
    model = adder(VecNormalize(env) if normalized else env, steps=0)
    model.policy.action_net.weight.data[0, 1] = 0.1  # or the two normalized observations would cancel
    return model.learn(steps, callback)


def save(model, name, statistics=None):
    model.save(f"{name}.zip")
    if statistics:
        model.get_vec_normalize_env().save(statistics)
    return model


def result_of(name):
    return evaluate(load_agent(name, Echo), critic=None, n_eval_episodes=2, deterministic=True, seed=0)


def codes(result):
    return {finding.code for finding in result.findings} & {"borrowed-statistics", "statistics-not-used"}


def assert_acts_as(model, name):
    result = result_of(name)
    assert result.metrics["mean_reward"] == pytest.approx(np.mean(sb3_rewards(model, model.get_env(), 2)), rel=1e-4)
    return result


def assert_refused(name, *mentioned):
    with pytest.raises(InputError, match="vecnormalize=FILE") as caught:
        load_agent(name)
    assert all(text in str(caught.value) for text in mentioned)


@pytest.mark.parametrize("other", ["ppo_norm", "ppo_env", "vec_ppo", "ppo_normalized", "ppo_agent", "ppo-"])
def test_checkpoints_with_similar_prefixes_keep_their_own_statistics(other):
    models = {
        prefix: trained(steps, callback=CheckpointCallback(16, ".", prefix, save_vecnormalize=True))
        for prefix, steps in (("ppo", 16), (other, 32))
    }
    for prefix in models:
        assert result_of(f"{prefix}_16_steps").settings["statistics"] == f"{prefix}_vecnormalize_16_steps.pkl"
    Path("ppo_vecnormalize_16_steps.pkl").unlink()
    assert_refused("ppo_16_steps", f"{other}_vecnormalize_16_steps.pkl")


@pytest.mark.parametrize("statistics", ["ppo_norm.pkl", "ppo_norm_vecnormalize.pkl", "vecnormalize.pkl"])
def test_a_plain_model_and_a_normalized_model_share_a_folder(statistics):
    plain, normalized = save(trained(16, normalized=False), "ppo"), save(trained(32), "ppo_norm", statistics)
    assert not codes(assert_acts_as(plain, "ppo"))
    assert not codes(assert_acts_as(normalized, "ppo_norm"))


def test_statistics_left_by_an_earlier_run_are_not_used_for_a_plain_model():
    save(trained(16), "ppo", "ppo_vecnormalize.pkl")
    assert codes(assert_acts_as(save(trained(16, normalized=False), "ppo"), "ppo")) == {"statistics-not-used"}


@pytest.mark.parametrize("statistics", ["sac_vecnormalize.pkl", "vecnormalize.pkl"])
def test_an_off_policy_model_is_matched_by_its_last_observation(statistics):
    def sac(env):
        return SAC("MlpPolicy", env, buffer_size=50, policy_kwargs={"net_arch": [4]}, seed=0).learn(25)

    assert not codes(assert_acts_as(save(sac(VecNormalize(make_vec_env(Echo))), "sac", statistics), "sac"))
    assert codes(assert_acts_as(save(sac(make_vec_env(Echo)), "sac"), "sac")) == {"statistics-not-used"}


def test_one_general_file_for_two_runs_goes_only_to_the_run_that_saved_it():
    save(trained(16), "first", "vecnormalize.pkl")
    second = save(trained(48), "second", "vecnormalize.pkl")
    assert not codes(assert_acts_as(second, "second"))
    assert_refused("first", "vecnormalize.pkl", "second.zip")
    assert load_agent("first", vecnormalize="vecnormalize.pkl").num_timesteps == 16


def test_checkpoints_borrow_the_final_statistics_of_their_own_run_with_a_caution():
    save(trained(48, callback=CheckpointCallback(16, ".")), "final", "vecnormalize.pkl")
    save(trained(16, normalized=False), "baseline")
    result = result_of("rl_model_16_steps")
    assert (result.settings["statistics"], codes(result)) == ("vecnormalize.pkl", {"borrowed-statistics"})


def test_checkpoints_from_a_loop_of_learn_are_one_run():
    model = save(trained(16), "first")
    save(model.learn(16, reset_num_timesteps=False), "second")
    save(model.learn(16, reset_num_timesteps=False), "third", "vecnormalize.pkl")
    assert codes(result_of("first")) == codes(result_of("second")) == {"borrowed-statistics"}


def test_a_file_with_an_unrelated_name_is_used_only_if_it_was_saved_with_the_model():
    model = save(trained(16), "ppo", "warehouse.pkl")
    assert_acts_as(model, "ppo")
    trained(48).get_vec_normalize_env().save("warehouse.pkl")
    assert_refused("ppo", "warehouse.pkl", "ppo_vecnormalize.pkl")


def test_the_loaded_bytes_are_written_although_the_files_have_changed():
    model = save(trained(16), "latest", "latest_stats.pkl")
    files = load_agent("latest").files
    save(trained(48), "latest", "latest_stats.pkl")
    assert load_agent("latest").files.checksum != files.checksum
    files.write(Path("out/shipped.zip"))
    assert assert_acts_as(model, "out/shipped").settings["statistics"] == str(Path("out/shipped_vecnormalize.pkl"))


def test_a_best_model_is_copied_only_with_the_statistics_that_it_holds():
    trained(16, callback=PolicyEvaluator(best_model_save_path="best", critic=None, n_eval_episodes=2, verbose=0))
    beside = Path("best/best_model_vecnormalize.pkl")
    assert load_agent("best").files.statistics == beside.read_bytes()
    trained(48).get_vec_normalize_env().save(beside)
    assert load_agent("best").files.statistics is None


@pytest.mark.parametrize("has_own_statistics", [True, False])
def test_loading_every_checkpoint_opens_each_file_a_fixed_number_of_times(monkeypatch, has_own_statistics):
    save(trained(16), "ppo", "ppo.pkl")
    trained(32).get_vec_normalize_env().save("later.pkl")
    real_open, opened, counts = io.open, [], []
    for n in (3, 12):
        (folder := Path(str(n))).mkdir()
        for steps in range(n):
            shutil.copy("ppo.zip", folder / f"ppo_{steps}_steps.zip")
            name = f"ppo_vecnormalize_{steps}_steps.pkl" if has_own_statistics else "vecnormalize.pkl"
            shutil.copy("later.pkl", folder / name)
        with monkeypatch.context() as patch:
            patch.setattr(io, "open", lambda file, *args, **kw: opened.append(file) or real_open(file, *args, **kw))
            for steps in range(n):
                load_agent(folder / f"ppo_{steps}_steps.zip")
        counts.append(sum(Path(file).parent == folder for file in opened if not isinstance(file, int)))
    assert 0 < counts[1] <= 4 * counts[0]
