"""Compare ``evaluate`` and the callback with ``evaluate_policy`` on real simulators, or count their replay checks."""

import argparse
import collections
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from scipy import stats
from simulators.makers import MAKERS
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.utils import set_random_seed

from sb3_adatd import Evaluation, InputError, PolicyEvaluator, evaluate, read_history

_N_EPISODES = 36
_TIMESTEPS = 128
_OPTIONS: dict[str, Any] = {"n_eval_episodes": _N_EPISODES, "critic": "fast", "deterministic": False}
#: The tolerance is wide, because episodes of one game are correlated and the standard error ignores that.
_STANDARD_ERRORS = 5
_OUTCOMES = ("proved", "open", "unproved", "fell back")


def trained(
    make: Callable[[], Any], callback: PolicyEvaluator | None = None, timesteps: int = _TIMESTEPS, seed: int = 0
) -> PPO:
    """Train a small PPO model in a new environment."""
    env = make()
    is_dict = isinstance(env.observation_space, gym.spaces.Dict)
    set_random_seed(seed)
    own_seed = seed if isinstance(env, gym.Env) else None  # SuperSuit's VecEnv cannot be seeded
    model = PPO(
        "MultiInputPolicy" if is_dict else "MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=own_seed
    )
    return model.learn(timesteps, callback)


def weights(model: PPO) -> list[float]:
    """All the weights of the policy."""
    return model.policy.parameters_to_vector().tolist()


def check(name: str) -> bool:
    """Print a row for each way to evaluate this simulator, and return whether all agree with SB3."""
    make = MAKERS[name]
    model = trained(make)
    is_repeatable = weights(trained(make)) == weights(model)

    def by_callback(eval_env: Any) -> tuple[PPO, Evaluation]:
        evaluator = PolicyEvaluator(eval_env, eval_freq=24 if is_repeatable else None, **_OPTIONS)
        watched = trained(make, evaluator)
        if is_repeatable and weights(watched) != weights(model):
            raise AssertionError("training changed")
        assert evaluator.last_evaluation is not None
        return watched, evaluator.last_evaluation

    routes: dict[str, Callable[[], tuple[PPO, Evaluation]]] = {
        "evaluate(model, env)": lambda: (model, evaluate(model, make(), seed=0, **_OPTIONS)),
        "evaluate(model, function)": lambda: (model, evaluate(model, make, **_OPTIONS)),
        "PolicyEvaluator(env)": lambda: by_callback(make()),
        "evaluate(model)": lambda: (model, evaluate(model, **_OPTIONS)),
        "PolicyEvaluator()": lambda: by_callback(None),
    }
    all_agree = True
    for route, run in routes.items():
        try:
            evaluated, result = run()
        except InputError as error:
            all_agree &= route == "evaluate(model)"
            print(f"| {name} | `{route}` | | | refused: {str(error)[:160]} |", flush=True)
            continue
        if result.settings["source"] == "training":
            print(f"| {name} | `{route}` | | | fell back on training's episodes |", flush=True)
            continue
        rewards = np.asarray(result.episode_rewards)
        sb3_rewards = np.array(evaluate_policy(evaluated, make(), _N_EPISODES, False, return_episode_rewards=True)[0])
        allowed = _STANDARD_ERRORS * np.hypot(stats.sem(rewards), stats.sem(sb3_rewards)) + 1e-4
        agrees = len(rewards) == _N_EPISODES and abs(rewards.mean() - sb3_rewards.mean()) <= allowed
        all_agree &= bool(agrees)
        verdict = "agrees" if agrees else "DIFFERS"
        if is_repeatable and route.startswith("PolicyEvaluator"):
            verdict += ", same weights"
        reference = f"{sb3_rewards.mean():.4g} ± {stats.sem(sb3_rewards):.2g}"
        print(f"| {name} | `{route}` | {rewards.mean():.4g} | {reference} | {verdict} |")
    return all_agree


def count_replay_checks(name: str) -> None:
    """Print how often each result of the replay check occurs in three short runs."""
    counts: collections.Counter[str] = collections.Counter()
    causes = set()
    for seed in range(3):
        with tempfile.TemporaryDirectory() as folder:
            evaluator = PolicyEvaluator(eval_freq=192, n_steps=10, critic=None, diagnose=False, log_path=folder)
            trained(MAKERS[name], evaluator, 384 * getattr(MAKERS[name](), "num_envs", 1), seed)
            for record in read_history(folder):
                counts[record["settings"]["copy_proof"] or "fell back"] += 1
                causes |= {one["evidence"]["cause"] for one in record["findings"] if one["code"] == "copy-not-used"}
    row = [str(counts[outcome]) for outcome in _OUTCOMES]
    print(f"| {name} | {' | '.join(row)} | {'; '.join(sorted(causes))[:200]} |", flush=True)


def main() -> None:
    """Print a Markdown table for all simulators, or the rows of one."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=MAKERS)
    parser.add_argument("--proofs", action="store_true", help="count how often the replay check verifies a copy")
    args = parser.parse_args()
    if args.only:
        torch.set_num_threads(1)
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*(training continues|A test of the environment's copy|no longer follow)")
        if args.proofs:
            count_replay_checks(args.only)
        elif not check(args.only):
            sys.exit(1)
        return
    head = (
        ["Simulator", *_OUTCOMES, "Cause"] if args.proofs else ["Simulator", "Route", "Ours", "`evaluate_policy`", ""]
    )
    print(f"| {' | '.join(head)} |\n|{'---|' * len(head)}", flush=True)
    # Each simulator runs in its own process, so that a crash affects no other.
    command = [sys.executable, __file__, *sys.argv[1:], "--only"]
    failed = [name for name in MAKERS if subprocess.run([*command, name]).returncode]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
