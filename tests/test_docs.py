"""The manual holds: its examples run, with training and rollouts cut short, and what it quotes and links to exists."""

import ast
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import yaml
from stable_baselines3 import PPO

import sb3_adatd
from sb3_adatd.cli import main
from sb3_adatd.reporting.descriptions import LEARNING_CURVE_TAGS
from sb3_adatd.reporting.tensorboard import Charts, evaluation_summary, figures_summary
from scripts.make_reference import PAGE, reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text(page), re.DOTALL)


def run_python(page):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(re.sub(r"\b\d+0_000\b", "600", block), page.name, "exec"), names)
    return names


def run_commands(page):
    """Return the exit status of each command."""
    lines = "".join(blocks(page, "sh")).splitlines()
    return [main([*shlex.split(line, comments=True)[1:], "--n-steps", "600"]) for line in lines]


def write_module(name, source, monkeypatch):
    Path(f"{name}.py").write_text(source, encoding="utf-8")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, name, raising=False)


README, TUTORIAL, CHECK = ROOT / "README.md", ROOT / "docs" / "tutorial.md", ROOT / "docs" / "check.md"
# The agents hardly train.
pytestmark = pytest.mark.filterwarnings("ignore::sb3_adatd.ProblemWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page not in (README, TUTORIAL)],
    ids=lambda page: page.name,
)
def test_the_examples_run(page):
    assert any(getattr(value, "__module__", "").startswith("sb3_adatd") for value in run_python(page).values())


def test_the_readme_runs():
    run_python(README)
    Path("checkpoints").mkdir()
    shutil.copy("ppo.zip", "checkpoints")
    assert run_commands(README) == [0, 0, 0, 0, 4]  # the untrained agent fails the gate
    assert Path("ship.zip").read_bytes() == Path("ppo.zip").read_bytes()


@pytest.mark.slow
def test_the_tutorial_runs(monkeypatch):
    write_module("room", *blocks(TUTORIAL, "py"), monkeypatch)
    run_python(TUTORIAL)
    assert run_commands(TUTORIAL) == [0, 0]
    assert all(map(Path.exists, map(Path, ["best/best_model.zip", "values.png", "report.html", "critics.html"])))


@pytest.mark.slow
def test_the_environment_check_runs_as_its_page_says(monkeypatch):
    write_module("my_env", blocks(TUTORIAL, "py")[0] + "\nMyEnv = make\n", monkeypatch)
    assert run_commands(CHECK) == [0, 0]
    exec(blocks(CHECK, "py")[0], names := {})
    names["test_env"]()


class Fragile(gym.Wrapper):
    def step(self, action):
        outcome = self.env.step(action)
        if outcome[0][2] > 0.1:
            raise RuntimeError("tilted")
        return outcome


def test_the_example_reproduces_a_crash():
    check = sb3_adatd.check_task(Fragile(gym.make("CartPole-v1")), n_steps=600, seed=0)
    (finding,) = (finding for finding in check.findings if finding.code == "step-raises")
    with pytest.raises(RuntimeError, match="tilted"):
        exec(blocks(CHECK, "py")[1], {"env": Fragile(gym.make("CartPole-v1")), "finding": finding, "np": np})


@pytest.mark.slow
def test_the_rl_zoo_example_runs():
    page = ROOT / "docs" / "callback.md"
    config = yaml.safe_load(text(ROOT / "zoo_configs" / "ppo.yml"))
    config["Acrobot-v1"] |= yaml.safe_load(*blocks(page, "yaml"))
    Path("zoo_configs").mkdir()
    Path("zoo_configs/ppo.yml").write_text(yaml.safe_dump(config))
    subprocess.run([sys.executable, *shlex.split(*blocks(page, "console"))[1:], "-n", "128"], check=True)
    assert Path("logs/best/my-run/best_model.zip").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]


def test_the_reference_is_current():
    assert text(PAGE) == reference(), "Run `make reference`."
    assert set(re.findall(r"^### (\w+)", text(PAGE), re.MULTILINE)) >= set(sb3_adatd.__all__)


class Scored(gym.Wrapper):
    def step(self, action):
        observation, _, terminated, truncated, _ = self.env.step(action)
        return observation, 1.0, terminated or observation[1] < -0.005, truncated, {"is_success": True, "key": 1}


def test_the_reference_lists_exactly_the_keys_that_are_logged():
    model = PPO("MlpPolicy", Scored(gym.make("MountainCar-v0", render_mode="rgb_array")), gamma=0.9, seed=0)
    measures = {"info_keywords": ["key"], "episode_metrics": {"key": lambda episode: len(episode.rewards)}}
    result = sb3_adatd.evaluate(
        model, critic="tile", n_eval_episodes=12, seed=0, video=True, baselines=True, **measures
    )
    logged, settings = text(PAGE).split("## Metrics")[1].replace("<key>", "key").split("## Settings")
    tags = {
        value.tag
        for value in [*evaluation_summary(result, "adatd", Charts()).value, *figures_summary(result, "adatd").value]
        if not value.tag.startswith("custom_scalars")
    } | {f"adatd/{key}" for key in LEARNING_CURVE_TAGS}  # only the command logs these
    assert {f"adatd/{key}" for key in re.findall(r"^\| `(.*?)`", logged, re.MULTILINE)} == tags
    assert set(re.findall(r"^\| `(.*?)`", settings, re.MULTILINE)) == set(result.settings)


def test_troubleshooting_quotes_real_messages():
    nodes = [node for file in (ROOT / "sb3_adatd").rglob("*.py") for node in ast.walk(ast.parse(text(file)))]
    said = "\n".join(node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))
    quotes = re.findall(r"^\| \*(.*?)\*", text(ROOT / "docs" / "troubleshooting.md"), re.MULTILINE)
    assert quotes
    assert [quote for quote in quotes if quote not in said] == []
