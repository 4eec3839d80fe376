import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from sb3_contrib import QRDQN
from stable_baselines3 import DQN, PPO, SAC

from sb3_adatd import Evaluation
from sb3_adatd.cli import main
from tests.cli.running import REWARDS_ONLY, python
from tests.toys import Countdown, curve

QUICK = ["--env", "CartPole-v1", "--n-steps", "400", "--critic", "tile"]


@pytest.fixture(scope="module")
def trained_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    model = PPO("MlpPolicy", "CartPole-v1", n_steps=64, n_epochs=1, seed=0)
    for _ in range(3):
        model.learn(64, reset_num_timesteps=False).save(folder / f"model_{model.num_timesteps}_steps")
    return folder


@pytest.fixture
def checkpoints(trained_run):
    return shutil.copytree(trained_run, Path("run é"))


def numbers(out):
    return [(line["path"], line["metrics"] | {"seconds": 0}) for line in map(json.loads, out.splitlines())]


@pytest.mark.parametrize(("algo", "env"), [(PPO, "CartPole-v1"), (DQN, "CartPole-v1"), (SAC, "Pendulum-v1")])
def test_it_evaluates_a_fresh_agent_with_each_critic(run, algo, env):
    algo("MlpPolicy", env, **({"n_steps": 128} if algo is PPO else {})).learn(110).save("model")
    for critic in ("tile", "rbf", "mlp"):
        status, out, err = run("model", "--env", env, "--critic", critic, "--n-steps", 600)
        assert (status, err) == (0, "")
        assert f"{algo.__name__} on {env}" in out
        assert f"critic {critic}" in out
        assert "Value of the start states" in out


def test_flags_reach_the_evaluation(run, ppo_file):
    flags = [
        "--critic",
        "auto",
        "--gamma",
        0.9,
        "--lam",
        0.5,
        "--eta",
        "3e-1",
        "--deterministic",
        "--seed",
        7,
        "--json",
        "--n-eval-episodes",
        13,
    ]
    line = json.loads(
        run(ppo_file, *QUICK, *flags, "--env-kwargs", "max_episode_steps=5", "sutton_barto_reward:False")[1]
    )
    expected = {"gamma": 0.9, "critic": "auto (eta=0.3, lam=0.5)", "deterministic": True, "seed": 7}
    assert expected.items() <= line["settings"].items()
    assert (line["metrics"]["mean_reward"], line["metrics"]["n_episodes"]) == (5, 13)


TALKATIVE = """
import atexit, ctypes, os, sys, gymnasium
print('hello')
os.write(1, b'unbuffered')
sys.__stdout__.write('past the redirection')
ctypes.CDLL('ucrtbase' if sys.platform == 'win32' else None).puts(b'from C')
atexit.register(print, 'goodbye')
gymnasium.register('Mine-v0', 'gymnasium.envs.classic_control:CartPoleEnv')
"""


def test_json_is_alone_on_standard_output_beside_a_talkative_environment(ppo_file):
    Path("mine.py").write_text(TALKATIVE, encoding="utf-8")
    shutil.copy(ppo_file, "γ.zip")
    # As the installed command, which does not have the working folder on its path.
    Path("bin").mkdir()
    Path("bin/command.py").write_text("from sb3_adatd.cli import main\nraise SystemExit(main())", encoding="utf-8")
    done = python("bin/command.py", "evaluate", "γ", "--env", "Mine-v0", "--import", "mine", *REWARDS_ONLY, "--json")
    line = json.loads(done.stdout)
    assert (line["path"], line["settings"]["env"]) == ("γ.zip", "Mine-v0")
    for words in ("hello", "unbuffered", "past the redirection", "from C", "goodbye"):
        assert words in done.stderr


def test_checkpoints_become_one_curve_and_a_second_run_skips_them(run, checkpoints):
    command = [checkpoints, *QUICK, "--json", "--output", "out", "--tensorboard-log", "tb"]
    first = run(*command)[1]
    values = [pytest.approx(metrics["value"]) for _, metrics in numbers(first)]
    files = {path: path.stat().st_mtime_ns for path in Path("out").iterdir()}
    assert len(list(Path("out").glob("*.episode.png"))) == 3
    assert sorted(Evaluation.load(path).settings["num_timesteps"] for path in Path("out").glob("*.zip")) == [
        64,
        128,
        192,
    ]

    assert run(*command) == (0, first, "Skipping 3 of 3 evaluations, which are already in out.\n")
    assert files == {path: path.stat().st_mtime_ns for path in Path("out").iterdir()}
    assert curve("tb", "adatd/value") == list(zip([64, 128, 192], values, strict=True))

    shutil.copy(checkpoints / "model_64_steps.zip", checkpoints / "model_192_steps.zip")
    assert "Skipping 2 of 3" in run(*command)[2]
    assert "Skipping" not in run(checkpoints / "model_64_steps", *command[1:], "--seed", 1)[2]


def test_a_point_with_no_rmsbe_is_logged_once(run):
    PPO("MlpPolicy", Countdown(1)).save("model")
    command = ["model", "--env", "Countdown-v0", "--env-kwargs", "length:1", "--n-eval-episodes", 1, "--seed", 0]
    for _ in range(2):
        assert run(*command, "--tensorboard-log", "tb")[0] == 0
    assert curve("tb", "adatd/mean_reward") == [(0, 1)]


def test_the_numbers_do_not_depend_on_the_jobs_and_a_bad_file_loses_no_other(run, checkpoints):
    (checkpoints / "model_100_steps.zip").write_text("not a model", encoding="utf-8")
    status, alone, err = run(checkpoints, *QUICK, "--json")
    assert (status, len(numbers(alone))) == (2, 3)
    assert "model_100_steps.zip is not a zip file" in err
    done = python("-m", "sb3_adatd", "evaluate", checkpoints, *QUICK, "--json", "--jobs", 2)
    assert (done.returncode, numbers(done.stdout)) == (2, numbers(alone))


@pytest.mark.slow
def test_jobs_that_cannot_be_forked_give_the_same_numbers(run, checkpoints):
    alone = run(checkpoints, *QUICK, "--json")[1]
    status, out, _ = run(checkpoints, *QUICK, "--json", "--jobs", 2)  # torch has run here, so these are not forks
    assert (status, numbers(out)) == (0, numbers(alone))


def test_several_agents_are_ranked(run, checkpoints):
    out = run(checkpoints, *QUICK)[1]
    assert "ranked by episode reward" in out
    assert "ranked by the value" in run(checkpoints, *QUICK, "--rank-by", "value")[1]
    assert out.count("within noise") == 2


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["missing.zip"], "No such file"),
        (["empty.zip"], "is empty"),
        (["cut.zip"], "cut off"),
        (["foreign.zip"], "not a model saved by"),
        (["policy.zip"], "model.policy.save"),
        (["policies"], "model.policy.save"),
        (["model.zip"], "--env"),
        (["model.zip", "--env", "Acrobot-v1"], "spaces do not match"),
        (["model.zip", "--env", "Nowhere-v0"], "Unknown environment"),
        (["model.zip", *QUICK, "--algo", "dqn"], "contains a PPO agent"),
        (["model.zip", *QUICK, "--gamma", "1.5"], "--gamma"),
        (["model.zip", *QUICK, "--lam", "-1"], "--lam"),
        (["model.zip", *QUICK, "--beta", "1"], "beta"),
        (["model.zip", *QUICK, "--eta", "fast"], "eta"),
        (["model.zip", *QUICK, "--n-steps", "0"], "--n-steps"),
        (["model.zip", *QUICK, "--jobs", "0"], "--jobs"),
        (["model.zip", *QUICK, "--precision", "0"], "--precision"),
        (["model.zip", *QUICK, "--precision", "1", "--n-eval-episodes", "5"], "--precision and --n-eval-episodes"),
        (["model.zip", *QUICK, "--critic", "none", "--lam", "0.5"], "--lam has no effect"),
        (["model.zip", *QUICK, "--critic", "none", "--rank-by", "value"], "needs a critic"),
        (["model.zip", *QUICK, "--rank-by", "cost"], "info/<key>"),
        (["model.zip", *QUICK, "--rank-by", "episode/jerk"], "only available in Python"),
        (["model.zip", *QUICK, "--report", "."], "is a folder"),
        (["model.zip", *QUICK, "--report", "model.zip"], "model.zip contains a saved model"),
        (["model.zip", *QUICK, "--report", "result.adatd.zip"], "writes an HTML file"),
        (["model.zip", *QUICK, "--env-kwargs", "wind=1"], "wind"),
        (["model.zip", *QUICK, "--import", "nowhere"], "nowhere"),
        (["model.zip", *QUICK, "--output", "empty.zip/out"], "Cannot write"),
        (["model.zip", *QUICK, "--tensorboard-log", "empty.zip"], "Cannot write"),
    ],
)
def test_a_mistake_exits_with_2_and_names_its_cause(run, ppo, ppo_file, args, cause):
    Path("policies").mkdir()
    for path in ("policy.zip", "policies/policy.pth"):
        ppo.policy.save(path)
    shutil.copy(ppo_file, "model.zip")
    Path("empty.zip").touch()
    Path("cut.zip").write_bytes(ppo_file.read_bytes()[:5000])
    zipfile.ZipFile("foreign.zip", "w").close()
    status, out, err = run(*args)
    assert (status, out) == (2, "")
    assert cause in err
    assert "Traceback" not in err


def test_a_missing_extra_is_named(run, ppo_file, monkeypatch):
    QRDQN("MlpPolicy", "CartPole-v1").save("qrdqn")
    for name in [name for name in sys.modules if name.startswith("sb3_contrib")]:
        monkeypatch.setitem(sys.modules, name, None)
    assert "sb3-adatd[contrib]" in run("qrdqn", *QUICK)[2]
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, err = run(ppo_file, *QUICK, "--scheduler", "unused")
    assert status == 2
    assert "sb3-adatd[dask]" in err


def test_nothing_heavy_is_imported_until_a_job_needs_it():
    code = "import sys, sb3_adatd.cli.evaluate, sb3_adatd.cli.commands\n"
    code += "print({'torch', 'sklearn', 'numba'} & set(sys.modules))"
    assert python("-c", code).stdout == "set()\n"
    assert "evaluate" in python("-m", "sb3_adatd", "--help").stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="no variable moves the user's cache folder there")
def test_the_numba_cache_works_where_the_package_cannot_be_written():
    source = Path(sys.modules["sb3_adatd"].__file__).parent
    shutil.copytree(source, "sb3_adatd", ignore=shutil.ignore_patterns("__pycache__"))
    Path("sb3_adatd/__pycache__").touch()  # a file in the folder's place stops even root
    code = (
        "import numpy as np; from sb3_adatd.transitions import discounted_sums as f;"
        "f(np.ones(2), np.ones(2, bool), 0.5); print(len(f.stats.cache_hits))"
    )
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    env |= {"HOME": os.getcwd(), "XDG_CACHE_HOME": os.path.abspath("cache")}
    assert [python("-c", code, env=env).stdout for _ in range(2)] == ["0\n", "1\n"]


@pytest.mark.slow
def test_the_demo_follows_the_readme_and_leaves_its_reports_and_its_run(capsys):
    assert main(["demo", "--timesteps", "6144"]) == 0
    out = capsys.readouterr().out
    landmarks = ["adatd/rmsbe", "Value of the start states", "Lowest RMSBE", "VecNormalize(env"]
    landmarks += ["ProblemWarning: returns-too-large", "rl_model_", "tensorboard --logdir adatd_demo"]
    positions = [out.index(text) for text in landmarks]
    assert positions == sorted(positions)
    assert "RMSBE" in Path("adatd_demo/report.html").read_text(encoding="utf-8")
    assert "Lowest RMSBE" in Path("adatd_demo/critics.html").read_text(encoding="utf-8")
    assert curve("adatd_demo/PPO_1", "adatd/rmsbe")


def test_the_default_report_fits_one_screen_and_verbose_adds_to_it(run, ppo_file):
    short, full = (run(ppo_file, *QUICK, *flags)[1] for flags in ([], ["--verbose"]))
    assert len(short.splitlines()) <= 24
    assert "--verbose" in short
    assert len(full.splitlines()) > len(short.splitlines())


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_closed_pipe_changes_neither_the_files_nor_the_status(run, shop, flags):
    gate = ["--env", "shop:make", *REWARDS_ONLY, "--require", "mean_reward>=10"]
    run("agents", *gate, "--output", "out")
    commands = {4: ["evaluate", "agents", *gate, "--output", "out"], 0: ["compare", *Path("out").glob("*.zip")]}
    for status, words in commands.items():
        line = [sys.executable, "-m", "sb3_adatd", *map(str, words), *flags, "--report", f"{status}.html"]
        with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as command:
            command.stdout.close()
            err = command.stderr.read()
        assert (command.returncode, b"Error" in err) == (status, False), err
        assert Path(f"{status}.html").is_file()
