"""``sb3-adatd demo``: the whole job on a small agent."""

import shlex
import shutil
import sys
from collections.abc import Callable
from pathlib import Path

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from sb3_adatd.agents.bystander import few_threads
from sb3_adatd.archives import prepare_folder
from sb3_adatd.callback import PolicyEvaluator
from sb3_adatd.errors import check_count

_ENV, _N_ENVS, _N_EVALUATIONS = "CartPole-v1", 8, 8


def run_demo(folder: Path, timesteps: int, main: Callable[[list[str]], int]) -> int:
    check_count("--timesteps", timesteps)
    prepare_folder(folder)
    print(f"Training PPO on {_ENV} for {timesteps:,} timesteps, with PolicyEvaluator watching...", flush=True)
    env = make_vec_env(_ENV, _N_ENVS, seed=0)
    model = PPO("MlpPolicy", env, n_steps=128, seed=0, device="cpu", tensorboard_log=str(folder))
    with few_threads(model.policy):
        model.learn(timesteps, PolicyEvaluator(eval_freq=max(timesteps // _N_ENVS // _N_EVALUATIONS, 128)))
    model.logger.close()
    path = Path(str(model.logger.dir)) / "model.zip"
    model.save(path)

    command = ["evaluate", str(path), "--env", _ENV]
    print(f"\n$ sb3-adatd {shlex.join(command)}", flush=True)
    status = main(command)
    beside = Path(sys.executable).with_name("tensorboard")  # the virtual environment may not be activated
    program = "tensorboard" if shutil.which("tensorboard") or not beside.exists() else str(beside)
    print(f"\nTo see the curves and figures:\n\n    {shlex.join([program, '--logdir', str(folder)])}")
    return status
