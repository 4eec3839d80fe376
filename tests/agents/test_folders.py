"""Saved agents as people keep them."""

import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import FrameStackObservation, TimeAwareObservation
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from sb3_adatd import InputError, evaluate, load_agent
from sb3_adatd.agents.paths import models_at
from sb3_adatd.cli import main
from sb3_adatd.envs.factory import replacement_id
from tests.agents.test_loading import zoo_run
from tests.toys import QUICK, Countdown, Echo, adder

pytestmark = pytest.mark.filterwarnings("ignore:Path")
BRIEF = ["--env", "CartPole-v1", "--n-steps", "100", "--critic", "tile"]


def briefly(*args, **options):
    return evaluate(load_agent(*args, **options), n_steps=100, critic=QUICK, seed=0)


def printed(capsys, *args):
    assert main(["evaluate", *args, "--json"]) == 0
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def test_models_are_recognized_by_content_and_found_beneath(ppo, capsys):
    names = ["all/lr_0.001", "all/seed0/model.zip", "all/seed1/deep/model.zip"]
    for name in (*names, "all/.cache/model.zip"):
        ppo.save(name)
    np.savez("all/evaluations.npz", results=[1])
    zipfile.ZipFile("all/source.zip", "w").close()
    assert [Path(line["path"]).as_posix() for line in printed(capsys, "all", *BRIEF, "--output", "out")] == names
    saved = sorted(path.name.rpartition("-")[0] for path in Path("out").glob("*.zip"))
    assert saved == ["lr_0.001-tile", "seed0_model-tile", "seed1_deep_model-tile"]


def test_other_bounds_on_observations_warn_and_on_actions_refuse():
    PPO("MlpPolicy", Countdown(observation_space=spaces.Box(0, 9, (1,)), action_space=spaces.Box(0, 1))).save("model")
    wider = spaces.Box(0, 20, (1,))
    assert any("bounds" in text for text in briefly("model", Countdown(8, 1, wider, spaces.Box(0, 1))).warnings)
    with pytest.raises(InputError, match=r"from 0 to 1.*from 0 to 2"):
        briefly("model", Countdown(8, 1, wider, spaces.Box(0, 2)))


def test_an_error_about_spaces_is_short_and_names_the_likely_fix():
    PPO("MlpPolicy", Countdown(observation_space=spaces.Box(0, np.arange(1, 301, dtype=np.float32)))).save("model")
    with pytest.raises(InputError, match=r"\(300,\).*\(100,\).*frame_stack=3") as caught:
        briefly("model", Countdown(observation_space=spaces.Box(0, np.arange(1, 101, dtype=np.float32))))
    assert len(str(caught.value)) < 300


@pytest.mark.parametrize(("old", "new"), [("Hopper-v3", "Hopper-v4"), ("LunarLander-v2", "LunarLander-v3")])
def test_the_successor_is_the_nearest_version(old, new):
    if ".mujoco." in str(getattr(gym.registry.get(old), "entry_point", "")):
        pytest.skip("this Gymnasium has not retired it")
    assert replacement_id(old) == new
    assert replacement_id(new) is None


@pytest.mark.parametrize(
    ("env", "modules", "fix"),
    [
        ("LunarLander-v3", "gymnasium.envs.box2d", "pip install box2d"),
        ("ALE/Nothing-v5", "ale_py", "pip install ale-py"),
    ],
)
def test_a_missing_simulator_is_named_with_its_install_command(ppo_file, monkeypatch, env, modules, fix):
    for name in (modules, f"{modules}.lunar_lander"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InputError, match=fix):
        briefly(ppo_file, env)


@pytest.mark.parametrize("env", ["CartPole-v1", lambda: gym.make("CartPole-v1")])
def test_wrappers_are_given_as_classes_or_names_with_arguments(env):
    PPO("MlpPolicy", FrameStackObservation(TimeAwareObservation(gym.make("CartPole-v1")), 2)).save("model")
    wrappers = ["TimeAwareObservation", (FrameStackObservation, {"stack_size": 2})]
    assert "TimeAwareObservation, FrameStack" in briefly("model", env, wrappers=wrappers).settings["env_details"]


def test_a_stored_result_is_reused_only_with_the_same_wrappers(ppo_file, capsys, monkeypatch):
    def length(*flags):
        sys.modules.pop("short", None)
        return printed(capsys, str(ppo_file), *BRIEF, "--output", "out", *flags)[0]["metrics"]["mean_ep_length"]

    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    assert length() > 8
    for limit in (3, 4):
        Path("short.py").write_text(f"import gymnasium\nCut = lambda env: gymnasium.wrappers.TimeLimit(env, {limit})")
        assert length("--wrapper", "short.Cut") == limit


def test_a_pointer_and_a_tensorflow_model_are_named(ppo_file):
    Path("pointer.zip").write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n")
    with zipfile.ZipFile("old.zip", "w") as archive:
        for name in ("data", "parameters", "parameter_list"):
            archive.writestr(name, "{}")
    for arguments, fix in (
        ({"path": "pointer"}, "git lfs pull"),
        ({"path": ppo_file, "vecnormalize": "pointer.zip"}, "git lfs pull"),
        ({"path": "old"}, "TensorFlow"),
    ):
        with pytest.raises(InputError, match=fix):
            load_agent(**arguments)


@pytest.mark.parametrize(
    ("name", "folder", "args", "applies"),
    [
        ("CartPole-v1", "CartPole-v1", "algo: ppo", True),
        ("best_model", "CartPole-v1", "seed: 594371", True),
        ("renamed", "CartPole-v1", "seed: 594371", True),
        ("ppo-CartPole-v1", ".", "algo: ppo", True),
        ("CartPole-v1", "CartPole-v1", "algo: dqn", False),
        ("best_model", "CartPole-v1", "seed: 7", False),
        ("best_model", "another_try", "", False),
        ("mine", "CartPole-v1", "", False),
    ],
)
def test_only_a_models_own_settings_are_applied(name, folder, args, applies):
    PPO("MlpPolicy", "CartPole-v1", seed=594371).save(f"{name}.zip")
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "args.yml").write_text(f"env: CartPole-v1\nenv_kwargs: {{max_episode_steps: 3}}\n{args}")
    Path(folder, "config.yml").write_text("policy: MlpPolicy")
    result = briefly(f"{name}.zip", "CartPole-v1")
    assert (result.metrics["mean_ep_length"] == 3) == applies
    assert any("not applied" in text for text in result.warnings) != applies


@pytest.fixture
def normalized():
    (model := adder(VecNormalize(make_vec_env(Echo)))).save("ppo_0.5.zip")
    return model.get_vec_normalize_env()


@pytest.mark.parametrize(
    "name", ["ppo_0.5_env.pkl", "ppo_0.5.pkl", "vecnormalize_ppo_0.5.pkl", "ppo_0.5-stats", "vec_norm.pkl", "env.pkl"]
)
def test_statistics_are_found_under_common_names_and_named(normalized, name):
    normalized.save(name)
    shutil.copy("ppo_0.5.zip", "ppo_0.7.zip")
    VecNormalize(make_vec_env(Echo)).save("ppo_0.7_env.pkl")
    result = briefly("ppo_0.5.zip", Echo)
    assert result.settings["statistics"] == name
    assert f"normalized with {name}" in str(result)


@pytest.mark.parametrize("names", [("ppo_0.5_env.pkl", "ppo_0.5_stats.pkl"), ("vecnormalize.pkl", "vec_normalize.pkl")])
def test_none_of_several_statistics_is_picked(normalized, names):
    normalized.save(names[0])
    VecNormalize(make_vec_env(Echo)).save(names[1])
    with pytest.raises(InputError, match="Several files") as caught:
        load_agent("ppo_0.5.zip")
    assert all(name in str(caught.value) for name in names)


@pytest.mark.parametrize(
    ("env", "flags", "status"),
    [("CartPoleNoVel-v1", ["--import", "json"], 0), ("PandaReach-v3", ["--import", "json"], 2)],
)
@pytest.mark.slow
def test_no_module_that_lies_in_a_run_folder_is_imported(ppo_file, env, flags, status):
    run = zoo_run(ppo_file, "", env)
    for name in ("custom_envs", "panda_gym", "yaml"):
        (run / f"{name}.py").write_text("open('imported', 'w').close()")
    command = [sys.executable, "-m", "sb3_adatd", "evaluate", ".", "--n-steps", "50", *flags]
    assert subprocess.run(command, cwd=run, capture_output=True).returncode == status
    assert not (run / "imported").exists()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("```yaml\ngamma: 0.9\n```\n", "line 1 has a Markdown fence"),
        ("env_kwargs:\n\tg: 9\n", "line 2 has a tab"),
        ("gamma: 0.9\npolicy:\u00a0MlpPolicy\nn_steps: 8\n", "line 2 has a no-break space"),
    ],
)
def test_a_config_that_an_editor_broke_is_refused_with_the_cause(ppo, content, cause):
    ppo.save("run/CartPole-v1.zip")
    Path("run/CartPole-v1").mkdir()
    Path("run/CartPole-v1/config.yml").write_text(content, encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        load_agent("run")


@pytest.mark.parametrize("name", ["ppo_3_steps.zip", "lr_0.001"])
@pytest.mark.parametrize("share", [0.01, 0.5, 0.9, 0.999])
def test_a_truncated_model_is_listed_and_reported_as_damaged(ppo, ppo_file, name, share):
    ppo.save("run/ppo_1_steps.zip")
    Path("run", name).write_bytes(ppo_file.read_bytes()[: int(share * ppo_file.stat().st_size)])
    assert set(models_at(Path("run"))) == {Path("run/ppo_1_steps.zip"), Path("run", name)}
    with pytest.raises(InputError, match="cut off"):
        load_agent(Path("run", name))


@pytest.mark.skipif(sys.platform == "win32", reason="creating links needs a privilege")
def test_linked_runs_are_searched_once_and_broken_links_are_reported(ppo):
    for folder in ("runs/near", "disk", "elsewhere"):
        ppo.save(f"{folder}/model.zip")
    links = {"far": "../disk", "latest": "near", "near/loop": "..", "parent": "..", "unmounted": "../nothing"}
    for name, target in links.items():
        Path("runs", name).symlink_to(target)
    with pytest.warns(UserWarning, match="unmounted was not searched"):
        assert models_at(Path("runs")) == [Path("runs/far/model.zip"), Path("runs/near/model.zip")]
