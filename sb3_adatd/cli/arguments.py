"""The arguments of ``sb3-adatd``."""

import argparse
from pathlib import Path

from sb3_adatd._version import __version__

_MEASURES = ("mean_reward", "value", "success_rate")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-adatd", description="Evaluate Stable-Baselines3 policies with AdaTD(lambda).", allow_abbrev=False
    )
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
    add("--env-kwargs", nargs="+", action="extend", default=[], metavar="KEY=VALUE", help="values are read as YAML")
    add("--import", dest="imports", action="append", default=[], metavar="MODULE", help="registers an environment")
    add("--vecnormalize", type=_path, metavar="FILE", help="VecNormalize's statistics, if not found by the model")
    add("--frame-stack", type=int, metavar="N", help="the n_stack of VecFrameStack, outside RL Zoo")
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
    add("--trust", action="store_true", help="allow classes that are not on the allow-list; runs the file's code")

    group = evaluate.add_argument_group("the evaluation")
    add = group.add_argument
    add(
        "--critic",
        choices=("auto", "fast", "tile", "trees", "rbf", "mlp"),
        default="auto",
        help="the critic to fit (default: auto)",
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
    add("--lam", type=float, metavar="L", help="lambda, the decay of the trace")
    add("--eta", metavar="X", help="AdaTD's step size, or auto (the default)")
    add("--beta", type=float, metavar="B", help="AdaTD's momentum")
    add("--seed", type=int, default=0, metavar="S", help="default: 0")
    add = group.add_mutually_exclusive_group().add_argument
    add("--deterministic", action="store_true", default=None, help="default for DQN, QR-DQN, TD3, DDPG and ARS")
    add("--stochastic", dest="deterministic", action="store_false", default=None, help="default for the others")

    add = evaluate.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object a line, and nothing else")
    add("--rank-by", choices=_MEASURES, default=_MEASURES[0], help="what orders several agents (default: mean_reward)")
    add("--output", type=_path, metavar="DIR", help="save results and figures, and skip what is already there")
    add("--tensorboard-log", type=_path, metavar="DIR", help="write one curve over the agents' timesteps")

    add = evaluate.add_argument_group("speed").add_argument
    add("--jobs", type=int, default=1, metavar="N", help="agents at once; -1 for one on each core")
    add("--scheduler", metavar="ADDRESS", help="send the jobs to a Dask cluster that sees the same files")
    add("--n-envs", type=int, metavar="N", help="the most environments at once for each agent")
    add("--subprocesses", action="store_true", help="run each environment in its own process")
    add("--device", default="cpu", help="where the policy runs (default: cpu)")

    about = "rank saved results, with no simulator"
    add = commands.add_parser("compare", help=about, description=about, allow_abbrev=False).add_argument
    add("paths", nargs="+", type=_path, metavar="PATH", help="a saved result, or a folder with one method's runs")
    add("--by", choices=_MEASURES, default=_MEASURES[0], help="what to rank by (default: mean_reward)")
    add("--json", action="store_true", help="print one JSON object for each row, and nothing else")
    add("--plot", type=_path, metavar="FILE", help="also draw the intervals, as .png, .svg or .pdf")

    about = "train a small agent with the callback, save it, and evaluate the file"
    add = commands.add_parser("demo", help=about, description=about, allow_abbrev=False).add_argument
    add("--folder", type=_path, default=Path("adatd_demo"), metavar="DIR", help="default: adatd_demo")
    add("--timesteps", type=int, default=16_384, metavar="N", help="default: 16384")
    return parser


def _path(text: str) -> Path:
    return Path(text).expanduser()
