import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from stable_baselines3 import PPO

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")

TRAPS = """
import os, time, gymnasium
from gymnasium.envs.classic_control import CartPoleEnv

class Crashing(CartPoleEnv):
    def step(self, action):
        if action == 1:
            os._exit(1)
        return super().step(action)

class Stuck(CartPoleEnv):
    def step(self, action):
        os.write(2, b"stuck\\n")
        time.sleep(600)

gymnasium.register("Crashing-v0", Crashing)
gymnasium.register("Stuck-v0", Stuck)
"""


@pytest.fixture
def start():
    Path("sitecustomize.py").write_text(TRAPS)  # with --import, the workers would not be forks
    model = PPO("MlpPolicy", "CartPole-v1")
    for name, bias in (("left", [50.0, 0.0]), ("right", [0.0, 50.0])):
        model.policy.action_net.bias.data = torch.tensor(bias)
        model.save(name)
    line = [sys.executable, "-m", "sb3_adatd", "evaluate", "right", "left", "--jobs", "2", "--n-steps", "100"]
    return lambda env, *flags: subprocess.Popen(
        [*line, "--json", "--env", env, *flags],
        env=os.environ | {"PYTHONPATH": os.getcwd()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        bufsize=0,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell would ignore it
    )


def test_a_job_that_kills_its_process_loses_no_other(start):
    command = start("Crashing-v0")
    out, err = command.communicate(timeout=300)
    assert command.returncode == 1
    assert Path(json.loads(out)["path"]).stem == "left"
    assert b"right.zip: The process that evaluated it died" in err


def test_the_exit_handlers_of_a_users_module_are_run(start):
    Path("tidy.py").write_text(
        "import atexit, os\nos.mkdir(lock := f'{os.getpid()}.lock')\natexit.register(os.rename, lock, lock + '.freed')"
    )
    command = start("CartPole-v1", "--import", "tidy")
    command.communicate(timeout=300)
    assert command.returncode == 0
    assert {path.suffix for path in Path().glob("*.lock*")} == {".freed"}


@pytest.mark.parametrize(
    ("stop", "status", "last_words"),
    [
        (lambda command: os.killpg(command.pid, signal.SIGINT), 130, b"sb3-adatd: interrupted\n"),
        (subprocess.Popen.kill, -signal.SIGKILL, b""),
    ],
    ids=["ctrl-c", "killed"],
)
def test_no_worker_outlives_the_command(start, stop, status, last_words):
    command = start("Stuck-v0")
    assert [command.stderr.readline() for _ in range(2)] == [b"stuck\n"] * 2
    stop(command)
    err = command.communicate(timeout=60)[1]  # the pipes stay open while any worker lives
    assert (command.returncode, err) == (status, last_words)
