import json
import shutil
from pathlib import Path

import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sb3_adatd import evaluate, load_agent
from sb3_adatd.cli import main
from tests.cli.running import add_to_shop
from tests.toys import Echo, adder, sb3_rewards

SHOP = ["agents", "--env", "shop:make", "--n-steps", 600]
REPLACES_THE_MODEL = """
import shutil

step, steps = Shop.step, []

def step_and_replace(self, action):
    steps.append(action)
    if len(steps) == 100:  # during the final evaluation
        shutil.copy("agents/idle.zip", "agents/busy.zip")
    return step(self, action)

Shop.step = step_and_replace
"""


@pytest.fixture
def select(capsys):
    return lambda *args: (main(["select", *map(str, args)]), *capsys.readouterr())


def test_the_winner_is_shipped_with_its_own_statistics(select):
    Path("run").mkdir()
    env = VecNormalize(DummyVecEnv([Echo]), norm_reward=False)
    model = adder(env)
    rewards = []
    for steps, shift in ((10, 0.0), (20, -5.0), (30, 10.0)):
        env.obs_rms.mean += shift
        model.save(f"run/m_{steps}_steps")
        env.save(f"run/m_vecnormalize_{steps}_steps.pkl")
        rewards.append(sb3_rewards(model, env, 1)[0])

    status, out, err = select("run", "--env", "Echo-v0", "--n-steps", 600, "--deterministic", "--save-to", "out/ship")
    assert (status, out.startswith("Chosen: m_20_steps.zip"), "Round 1 of 2" in err) == (0, True, True)
    by_sb3 = sb3_rewards(PPO.load("out/ship"), VecNormalize.load("out/ship_vecnormalize.pkl", DummyVecEnv([Echo])), 1)
    by_us = evaluate(load_agent("out/ship.zip", "Echo-v0"), n_eval_episodes=1, critic=None, deterministic=True)
    assert [by_sb3[0], by_us.metrics["mean_reward"]] == pytest.approx([max(rewards)] * 2, rel=1e-4)


@pytest.mark.parametrize("earlier", ["ship.zip", "ship_vecnormalize.pkl"])
def test_a_file_is_replaced_only_when_asked_and_that_is_said(select, shop, earlier):
    Path(earlier).write_text("earlier", encoding="utf-8")
    status, out, err = select(*SHOP, "--save-to", "ship.zip")
    assert (status, out, "Round" in err, "--overwrite" in err) == (2, "", False, True)
    assert Path(earlier).read_text(encoding="utf-8") == "earlier"

    status, _, err = select(*SHOP, "--save-to", "ship.zip", "--overwrite")
    assert (status, f"The earlier {earlier} was" in err) == (0, True)
    assert [path.read_bytes() for path in Path().glob("ship*")] == [Path("agents/busy.zip").read_bytes()]


def test_where_none_meets_a_limit_nothing_is_shipped_but_the_reports_are_written(select, shop):
    outputs = ["--save-to", "ship.zip", "--json", "--report", "page.html"]
    status, out, _ = select(*SHOP, "--require", "mean_reward>=20", *outputs)
    assert (status, json.loads(out)["name"], Path("ship.zip").exists()) == (4, None, False)
    assert "No agent was shown" in Path("page.html").read_text(encoding="utf-8")


def test_a_bad_file_is_an_error_that_does_not_stop_the_selection(select, shop):
    Path("agents/cut.zip").write_bytes(Path("agents/busy.zip").read_bytes()[:999])
    status, out, err = select(*SHOP, "--n-steps", 4000, "--require", "sum/cost<=5", "--save-to", "ship.zip", "--json")
    line = json.loads(out)
    assert (status, line["name"], line["evaluation"]["metrics"]["mean_reward"]) == (2, "idle.zip", 5)
    assert "cut.zip was left out" in err
    assert Path("ship.zip").read_bytes() == Path("agents/idle.zip").read_bytes()


def test_the_saved_model_is_the_one_that_was_scored_even_if_its_file_is_then_replaced(select, shop):
    scored = Path("agents/busy.zip").read_bytes()
    add_to_shop(REPLACES_THE_MODEL)
    assert select("agents/busy.zip", *SHOP[1:], "--save-to", "ship.zip")[0] == 0
    assert Path("ship.zip").read_bytes() == scored != Path("agents/busy.zip").read_bytes()


@pytest.mark.parametrize("command", ["select", "evaluate"])
def test_a_report_never_replaces_a_model_whatever_its_name(shop, capsys, command):
    model = Path(shutil.copy("agents/busy.zip", "lr_0.001"))
    add_to_shop("Shop.reset = None")  # the path must be refused before any episode
    assert main([command, *map(str, SHOP), "--report", str(model)]) == 2
    assert "contains a saved model" in capsys.readouterr().err
    assert model.read_bytes() == Path("agents/busy.zip").read_bytes()


def test_models_of_one_name_in_several_folders_are_told_apart(select, shop):
    for name in ("idle", "busy"):
        Path(name).mkdir()
        shutil.copy(f"agents/{name}.zip", f"{name}/model.zip")
    line = json.loads(select("idle", "busy/model", *SHOP[1:], "--by", "min:info/cost", "--json")[1])
    assert [row["name"] for row in line["rows"]] == ["idle/model.zip", "busy/model.zip"]
