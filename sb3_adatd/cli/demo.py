"""``sb3-adatd demo``: train an agent with a common mistake, show the finding, and try its cure."""

import shlex
import shutil
import sys
import warnings
from pathlib import Path
from typing import SupportsFloat

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_adatd.archives import prepare_folder
from sb3_adatd.callback.evaluator import PolicyEvaluator
from sb3_adatd.callback.user_warnings import ProblemWarning
from sb3_adatd.errors import check_count
from sb3_adatd.isolation.preserve_state import few_threads
from sb3_adatd.reports.evaluation import Evaluation
from sb3_adatd.reports.terminal import printable

_N_ENVS = 8
_N_EVALUATIONS = 6


class PaysThousands(gym.RewardWrapper):
    """The mistake: rewards in the units of the task, such as money, which are far too large for a network."""

    def reward(self, reward: SupportsFloat) -> float:
        return 1000 * float(reward)


def run_demo(folder: Path, timesteps: int) -> int:
    check_count("--timesteps", timesteps)
    prepare_folder(folder)
    print(f"Training PPO for {timesteps:,} timesteps on a CartPole that pays 1,000 a step...\n", flush=True)
    faulty = _train(_cartpoles(), folder, "PPO", timesteps)
    print(faulty)
    report = folder / "report.html"
    faulty.save_report(report)

    print("\nTraining again in VecNormalize(env, norm_obs=False), which scales the rewards...", flush=True)
    cured = _train(VecNormalize(_cartpoles(), norm_obs=False), folder, "PPO_cured", timesteps)
    problems = [finding.code for finding in cured.findings if finding.severity == "problem"]
    print(
        f"The pole now stays up for {cured.metrics['mean_ep_length']:.0f} steps, against "
        f"{faulty.metrics['mean_ep_length']:.0f}. Problems found: {', '.join(problems) or 'none'}."
    )

    beside = Path(sys.executable).with_name("tensorboard")  # the virtual environment may not be activated
    program = "tensorboard" if shutil.which("tensorboard") or not beside.exists() else str(beside)
    command = shlex.join([program, "--logdir", folder.as_posix()])
    print(printable(f"The report on the first run is {report}. To see the curves of both:"))
    print(f"\n    {printable(command)}")
    return 0


def _cartpoles() -> VecEnv:
    return make_vec_env(lambda: PaysThousands(gym.make("CartPole-v1")), _N_ENVS, seed=0)


def _train(env: VecEnv, folder: Path, name: str, timesteps: int) -> Evaluation:
    model = PPO(
        "MlpPolicy",
        env,
        n_steps=128,
        batch_size=256,
        learning_rate=1e-3,
        seed=0,
        device="cpu",
        tensorboard_log=str(folder),
    )
    evaluator = PolicyEvaluator(eval_freq=max(timesteps // _N_ENVS // _N_EVALUATIONS, 128))
    with few_threads(model.policy), warnings.catch_warnings():
        warnings.simplefilter("ignore", ProblemWarning)  # the whole report is printed instead
        model.learn(timesteps, evaluator, tb_log_name=name)
    model.logger.close()
    model.save(Path(str(model.logger.dir)) / "model.zip")
    if evaluator.last_evaluation is None:
        raise RuntimeError("The demo's evaluations failed. The warnings above say why.")
    return evaluator.last_evaluation
