"""Hold ``evaluate`` and the callback against ``evaluate_policy`` on real simulators."""

import argparse
import subprocess
import sys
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

from sb3_adatd import Evaluation, InputError, PolicyEvaluator, evaluate

_N_EPISODES = 36
_TIMESTEPS = 128
_OPTIONS: dict[str, Any] = {"n_eval_episodes": _N_EPISODES, "critic": "fast", "deterministic": False}
#: Episodes of one game share their luck, which a standard error does not know of.
_STANDARD_ERRORS = 5


def trained(make: Callable[[], Any], callback: PolicyEvaluator | None = None) -> PPO:
    env = make()
    is_dict = isinstance(env.observation_space, gym.spaces.Dict)
    set_random_seed(0)
    seed = 0 if isinstance(env, gym.Env) else None  # SuperSuit's VecEnv cannot be seeded
    model = PPO("MultiInputPolicy" if is_dict else "MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=seed)
    return model.learn(_TIMESTEPS, callback)


def weights(model: PPO) -> list[float]:
    return model.policy.parameters_to_vector().tolist()


def check(name: str) -> bool:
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
            all_agree &= route in ("evaluate(model)", "PolicyEvaluator()") and "eval_env" in str(error)
            print(f"| {name} | `{route}` | | | refused: {str(error)[:160]} |", flush=True)
            continue
        ours = np.asarray(result.episode_rewards)
        theirs = np.array(evaluate_policy(evaluated, make(), _N_EPISODES, False, return_episode_rewards=True)[0])
        allowed = _STANDARD_ERRORS * np.hypot(stats.sem(ours), stats.sem(theirs)) + 1e-4
        agrees = len(ours) == _N_EPISODES and abs(ours.mean() - theirs.mean()) <= allowed
        all_agree &= bool(agrees)
        verdict = "agrees" if agrees else "DIFFERS"
        if is_repeatable and route.startswith("PolicyEvaluator"):
            verdict += ", same weights"
        print(f"| {name} | `{route}` | {ours.mean():.4g} | {theirs.mean():.4g} ± {stats.sem(theirs):.2g} | {verdict} |")
    return all_agree


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=MAKERS)
    name = parser.parse_args().only
    if name:
        torch.set_num_threads(1)
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*(training goes on|was tried, and)")
        sys.exit(0 if check(name) else 1)
    print("| Simulator | Route | Ours | `evaluate_policy` | |\n|---|---|---|---|---|", flush=True)
    # Each in a process of its own, so that a simulator that crashes takes no other with it.
    failed = [name for name in MAKERS if subprocess.run([sys.executable, __file__, "--only", name]).returncode]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
