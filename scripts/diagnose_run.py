"""The example of docs/diagnose.md: a DQN that overestimates, a change to it, and whether that helped."""

import argparse
from pathlib import Path
from typing import Any

import torch
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from stable_baselines3 import DQN

from sb3_adatd import Evaluation, PolicyEvaluator, compare, evaluate, read_history

SHARED: dict[str, Any] = {"learning_rate": 2e-3, "batch_size": 64, "train_freq": 4, "exploration_fraction": 0.2}
METHODS: dict[str, dict[str, Any]] = {
    "target every step": {"target_update_interval": 1},
    "target every 250": {"target_update_interval": 250},
}
_MEASURED, _AGENT = "#0072b2", "#d55e00"


def train(settings: dict[str, Any], seed: int, timesteps: int, folder: Path) -> Evaluation:
    torch.set_num_threads(1)
    (history := folder / f"seed{seed}.jsonl").unlink(missing_ok=True)
    model = DQN("MlpPolicy", "CartPole-v1", seed=seed, tensorboard_log=str(folder), **SHARED, **settings)
    evaluator = PolicyEvaluator(eval_freq=timesteps // 10, log_path=history)
    model.learn(timesteps, evaluator, tb_log_name=f"seed{seed}")
    result = evaluate(model, n_eval_episodes=50, seed=1000)
    result.save(folder / f"seed{seed}.adatd.zip")
    return result


def draw_curves(history: Path, title: str) -> Figure:
    records = read_history(history)
    steps = [record["timesteps"] for record in records]

    def curve(key: str) -> list[float]:
        return [record["metrics"].get(key, float("nan")) for record in records]

    figure = Figure(figsize=(10.5, 3.1), layout="constrained")
    reward, value, error = figure.subplots(1, 3)
    for axes, key in ((reward, "mean_reward"), (value, "value")):
        axes.plot(steps, curve(key), ".-", color=_MEASURED, label=key)
        axes.fill_between(steps, curve(f"{key}_low"), curve(f"{key}_high"), color=_MEASURED, alpha=0.25, linewidth=0)
    value.plot(steps, curve("agent_value"), ".-", color=_AGENT, label="agent_value")
    error.plot(steps, curve("return_rmse"), ".-", color=_MEASURED, label="return_rmse")
    error.plot(steps, curve("agent_rmse"), ".-", color=_AGENT, label="agent_rmse")
    titles = "What it scores", "What it gets, and what it expects", "Error of the fitted critic, and of its own"
    for axes, about in zip((reward, value, error), titles, strict=True):
        top = axes.dataLim.ymax
        axes.set(xlabel="timesteps", **({"yscale": "log"} if top > 1000 else {"ylim": (0, 1.3 * top)}))
        axes.set_title(about, fontsize=10)
        axes.locator_params(axis="x", nbins=5)
        axes.legend()
    figure.suptitle(title)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/diagnose"), help="for the runs and the figures")
    parser.add_argument("--seeds", type=int, default=5, help="training runs of each method")
    parser.add_argument("--timesteps", type=int, default=30_000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    results = {}
    with Parallel(args.jobs) as parallel:
        for (name, settings), stage in zip(METHODS.items(), ("before", "after"), strict=True):
            folder = args.output / stage
            runs = (delayed(train)(settings, seed, args.timesteps, folder) for seed in range(args.seeds))
            results[name] = parallel(runs)
            print(f"{name}, seed 0:\n{results[name][0]}")
            print("agent_bias of each run:", *(f"{one.metrics['agent_bias']:+.0f}" for one in results[name]), "\n")
            curves = draw_curves(folder / "seed0.jsonl", f"DQN on CartPole, {name}")
            curves.savefig(args.output / f"diagnose_{stage}.png", dpi=100)
    comparison = compare(results)
    print(comparison)
    comparison.plot().savefig(args.output / "diagnose_comparison.png", dpi=100)


if __name__ == "__main__":
    main()
