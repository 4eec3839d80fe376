"""The arguments of ``sb3-adatd``."""

import argparse
from pathlib import Path

from sb3_adatd._version import __version__

_MEASURES = ("mean_reward", "value", "success_rate")


def make_parser() -> argparse.ArgumentParser:
    about = "Measure what Stable-Baselines3 agents score, what their states are worth, and how right their critics are."
    parser = argparse.ArgumentParser(prog="sb3-adatd", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    about = "evaluate saved agents, and rank them if there are several"
    evaluate = commands.add_parser("evaluate", help=about, description=about, allow_abbrev=False)
    evaluate.add_argument(
        "paths",
        nargs="+",
        type=_path,
        metavar="PATH",
        help="a model's zip, an RL Zoo run, or a folder with models in it or beneath it",
    )
    add = evaluate.add_argument_group("the agent and its environment").add_argument
    add("--env", metavar="ID", help="the Gymnasium id; an RL Zoo run names its own")
    add(
        "--env-kwargs",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="arguments for the environment; each value is read as YAML",
    )
    add(
        "--import",
        dest="imports",
        action="append",
        default=[],
        metavar="MODULE",
        help="import a module of yours first, such as one that registers the environment",
    )
    add(
        "--vecnormalize",
        type=_path,
        metavar="FILE",
        help="VecNormalize's saved statistics, if they are not found beside the model",
    )
    add(
        "--frame-stack",
        type=int,
        metavar="N",
        help="how many frames VecFrameStack stacked in training; an RL Zoo run names its own",
    )
    add(
        "--wrapper",
        dest="wrappers",
        nargs="+",
        action="extend",
        default=[],
        metavar="CLASS",
        help="the gym wrappers of training, innermost first, such as AtariWrapper or my_module.MyWrapper",
    )
    add("--algo", metavar="NAME", help="fail unless the file holds this algorithm")
    add(
        "--trust", action="store_true", help="load classes that are not known to be safe, which runs code from the file"
    )

    group = evaluate.add_argument_group("the evaluation")
    add = group.add_argument
    add(
        "--critic",
        choices=("auto", "fast", "tile", "trees", "rbf", "mlp"),
        default="auto",
        help="the kind of critic that learns the value of each state (default: auto)",
    )
    add("--n-steps", type=int, default=50_000, metavar="N", help="environment steps for each agent (default: 50000)")
    add("--n-eval-episodes", type=int, metavar="N", help="exactly so many episodes, however many steps they take")
    add(
        "--info-keywords",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY",
        help="also report the mean of these keys of each episode's last info",
    )
    add("--gamma", type=float, metavar="G", help="the discount (default: the agent's)")
    add(
        "--lam",
        type=float,
        metavar="L",
        help="AdaTD's lambda: near 1 the critic learns from whole returns, near 0 from single steps",
    )
    add("--eta", metavar="X", help="AdaTD's step size, or auto (the default)")
    add("--beta", type=float, metavar="B", help="AdaTD's momentum")
    add("--seed", type=int, default=0, metavar="S", help="determines the episodes and the fit (default: 0)")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--deterministic",
        action="store_true",
        default=None,
        help="take the policy's best action (default for DQN, QR-DQN, TD3, DDPG and ARS)",
    )
    add(
        "--stochastic",
        dest="deterministic",
        action="store_false",
        default=None,
        help="sample the policy's actions (default for the other algorithms)",
    )

    add = evaluate.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one line of JSON for each agent, and nothing else")
    add("--rank-by", choices=_MEASURES, default=_MEASURES[0], help="what orders several agents (default: mean_reward)")
    add(
        "--output",
        type=_path,
        metavar="DIR",
        help="save results and figures there, and skip the agents that are already done",
    )
    add(
        "--tensorboard-log",
        type=_path,
        metavar="DIR",
        help="log each agent's numbers at its timestep, so that checkpoints form a curve",
    )

    add = evaluate.add_argument_group("speed").add_argument
    add(
        "--jobs",
        type=int,
        default=1,
        metavar="N",
        help="evaluate so many agents at once; -1 for one on each core (default: 1)",
    )
    add("--scheduler", metavar="ADDRESS", help="send the jobs to a Dask cluster that sees the same files")
    add(
        "--n-envs",
        type=int,
        metavar="N",
        help="the most copies of the environment to run at once; with 1 it is never multiplied",
    )
    add("--subprocesses", action="store_true", help="run each environment in its own process")
    add("--device", default="cpu", help="where the policy runs (default: cpu)")

    about = "rank the results that evaluate --output saved, with no simulator"
    add = commands.add_parser("compare", help=about, description=about, allow_abbrev=False).add_argument
    add(
        "paths",
        nargs="+",
        type=_path,
        metavar="PATH",
        help="an agent's saved result, or a folder with a result for each training run of one method",
    )
    add("--by", choices=_MEASURES, default=_MEASURES[0], help="what to rank by (default: mean_reward)")
    add("--json", action="store_true", help="print one JSON object for each row, and nothing else")
    add("--plot", type=_path, metavar="FILE", help="also draw the intervals, as .png, .svg or .pdf")

    about = "train a small agent with the callback, save it, and evaluate the file"
    add = commands.add_parser("demo", help=about, description=about, allow_abbrev=False).add_argument
    add(
        "--folder",
        type=_path,
        default=Path("adatd_demo"),
        metavar="DIR",
        help="where to write the run (default: adatd_demo)",
    )
    add("--timesteps", type=int, default=16_384, metavar="N", help="how long to train (default: 16384)")
    return parser


def _path(text: str) -> Path:
    return Path(text).expanduser()
