"""The subcommands of ``sb3-adatd``, and their arguments."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from sb3_adatd._version import __version__

_MEASURES = "mean_reward (the default), success_rate, value, mean_ep_length, info/KEY or sum/KEY"
_LOWEST = "put min: before it where lower is better"


class _Command(NamedTuple):
    """:param run: ``module:function`` within ``cli``, which takes the parsed arguments and returns the exit status"""

    name: str
    add_arguments: Callable[[argparse.ArgumentParser], None]
    run: str
    about: str


def _commands() -> list[_Command]:
    return [
        _Command(
            "check",
            _for_check,
            "checking:run_check",
            "look for mistakes in an environment before training, with random actions; exit with 4 on a problem",
        ),
        _Command(
            "evaluate", _for_evaluate, "batch:run_batch", "evaluate saved agents, and rank them if there are several"
        ),
        _Command(
            "select",
            _for_select,
            "selecting:run_selection",
            "race saved agents within one budget of steps, and score the best on fresh episodes",
        ),
        _Command(
            "compare",
            _for_compare,
            "comparing:run_comparison",
            "rank the results that evaluate --output saved, with no simulator",
        ),
        _Command(
            "curves",
            _for_curves,
            "comparing:run_curves",
            "draw each method's learning curve over its training runs, from the callback's logs",
        ),
        _Command(
            "demo",
            _for_demo,
            "arguments:start_demo",
            "train a small agent with a common mistake, show the finding, and try its cure",
        ),
    ]


def make_parser() -> argparse.ArgumentParser:
    about = "Measure what Stable-Baselines3 agents score, what their states are worth, and how right their critics are."
    parser = argparse.ArgumentParser(prog="sb3-adatd", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for command in _commands():
        subparser = subparsers.add_parser(
            command.name, help=command.about, description=command.about, allow_abbrev=False
        )
        subparser.set_defaults(run=command.run)
        command.add_arguments(subparser)
    return parser


def start_demo(args: argparse.Namespace) -> int:
    from sb3_adatd.cli.demo import run_demo

    return run_demo(args.folder, args.timesteps)


def _for_check(check: argparse.ArgumentParser) -> None:
    add = check.add_argument
    add(
        "env",
        metavar="ENV",
        help="a Gymnasium id, or module:name for a function or class of yours that makes a gym.Env or a VecEnv",
    )
    _for_making(add)
    add(
        "--n-steps",
        type=int,
        metavar="N",
        help="about how many steps to take, however long they need (default: 20000, or as many as fit in 20 seconds)",
    )
    add("--gamma", type=float, default=0.99, help="the discount that you mean to train with (default: 0.99)")
    add("--seed", type=int, metavar="N", help="repeat an earlier check (default: a new one, which is printed)")
    add("--report", type=_path, metavar="FILE", help="write the same as one HTML page")


def _for_evaluate(evaluate: argparse.ArgumentParser) -> None:
    evaluate.add_argument(
        "paths",
        nargs="+",
        type=_path,
        metavar="PATH",
        help="a model's zip, an RL Zoo run, a folder with models in it or beneath it, or module:name for a controller "
        "of yours that has SB3's predict",
    )
    _for_loading(evaluate).add_argument(
        "--sweep",
        dest="sweeps",
        action="append",
        default=[],
        metavar="KEY=V1,V2,...",
        help="evaluate each agent at each of these values of an argument; several sweeps give every combination",
    )
    _for_the_evaluation(evaluate)
    _for_gates(evaluate)
    _for_output(evaluate)
    add = _for_speed(evaluate).add_argument
    add(
        "--jobs",
        type=int,
        default=1,
        metavar="N",
        help="evaluate so many agents at once; -1 for one on each core (default: 1)",
    )
    add("--scheduler", metavar="ADDRESS", help="send the jobs to a Dask cluster that sees the same files")


def _for_select(select: argparse.ArgumentParser) -> None:
    select.add_argument(
        "paths", nargs="+", type=_path, metavar="PATH", help="a folder of checkpoints, an RL Zoo run, or a model's zip"
    )
    _for_loading(select)
    group = select.add_argument_group("the race")
    add = group.add_argument
    add(
        "--n-steps",
        type=int,
        metavar="N",
        help="the most environment steps in all (default: 20000 for each agent, and at least 100000)",
    )
    add("--by", "--rank-by", default="mean_reward", metavar="KEY", help=f"{_MEASURES}; {_LOWEST}")
    add(
        "--require",
        dest="requirements",
        action="append",
        default=[],
        metavar="LIMIT",
        help="choose only an agent that is shown to meet this, such as 'sum/cost<=40', and exit with 4 if none is; "
        "give it once for each limit",
    )
    _for_playing(group)
    add = select.add_argument_group("output").add_argument
    add("--save-to", type=_path, metavar="FILE", help="copy the chosen model there, with its statistics beside it")
    add("--overwrite", action="store_true", help="let --save-to replace a file")
    add("--json", action="store_true", help="print one line of JSON, and nothing else")
    add("--report", type=_path, metavar="FILE", help="write one HTML page, with the race and the chosen agent's report")
    _for_speed(select)


def _for_loading(command: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = command.add_argument_group("the agent and its environment")
    add = group.add_argument
    add(
        "--env",
        metavar="ID",
        help="a Gymnasium id, or module:function for a function of yours that returns a gym.Env or a VecEnv; "
        "an RL Zoo run names its own",
    )
    _for_making(add)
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
    return group


def _for_making(add: Callable[..., argparse.Action]) -> None:
    add(
        "--env-kwargs",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="arguments for the environment or the function; each value is read as YAML",
    )
    add(
        "--import",
        dest="imports",
        action="append",
        default=[],
        metavar="MODULE",
        help="import a module of yours first, such as one that registers the environment",
    )


def _for_the_evaluation(evaluate: argparse.ArgumentParser) -> None:
    group = evaluate.add_argument_group("the evaluation")
    add = group.add_argument
    add(
        "--critic",
        choices=("auto", "fast", "tile", "trees", "rbf", "mlp", "none"),
        default="auto",
        help="the kind of critic that learns the value of each state; none measures rewards only (default: auto)",
    )
    add(
        "--n-steps",
        type=int,
        metavar="N",
        help="environment steps for each agent (default: 50000, or more where that is needed to finish an episode)",
    )
    add("--n-eval-episodes", type=int, metavar="N", help="exactly so many episodes, however many steps they take")
    add(
        "--precision",
        type=float,
        metavar="X",
        help="play until the confidence interval on the mean reward is within X of it, or the steps run out",
    )
    add(
        "--resets",
        type=_path,
        metavar="FILE",
        help="play exactly these episodes: a JSON or YAML list with the seed or the options of each one's reset",
    )
    add("--no-diagnose", dest="diagnose", action="store_false", help="do not look for common mistakes")
    add(
        "--baselines",
        action="store_true",
        default=None,
        help="also play random and constant actions in an environment of your own, as is done in a stock one",
    )
    add(
        "--lam",
        type=float,
        metavar="L",
        help="AdaTD's lambda: near 1 the critic learns from whole returns, near 0 from single steps",
    )
    add("--eta", metavar="X", help="AdaTD's step size, or auto (the default)")
    add("--beta", type=float, metavar="B", help="AdaTD's momentum")
    _for_playing(group)


def _for_playing(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--finite-horizon", action="store_true", help="a time limit is the end of the task, so nothing follows it")
    add(
        "--info-keywords",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY",
        help="also report the mean of these keys of each episode's last info",
    )
    add("--gamma", type=float, metavar="G", help="the discount (default: the agent's)")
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


def _for_gates(evaluate: argparse.ArgumentParser) -> None:
    add = evaluate.add_argument_group("gates, which exit with 4 if one fails").add_argument
    add(
        "--require",
        dest="requirements",
        action="append",
        default=[],
        metavar="LIMIT",
        help="a limit that the one-sided bound on the mean must clear, such as 'success_rate>=0.9'; one to a flag",
    )
    add(
        "--no-worse-than",
        type=_path,
        metavar="FILE",
        help="fail if compare says worse or cannot tell, by --rank-by, against this model, controller or saved result",
    )
    add("--fail-on-problem", action="store_true", help="fail if there is a finding of the severity problem")


def _for_output(evaluate: argparse.ArgumentParser) -> None:
    add = evaluate.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one line of JSON for each agent and scenario, and nothing else")
    add("--rank-by", default="mean_reward", metavar="KEY", help=f"what orders several agents: {_MEASURES}; {_LOWEST}")
    add("--report", type=_path, metavar="FILE", help="write one HTML page, which for several opens with their ranking")
    add("--video", action="store_true", help="film an episode as a GIF, the worst if it can be played again")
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


def _for_speed(command: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = command.add_argument_group("speed")
    add = group.add_argument
    add(
        "--independent",
        action="store_true",
        help="your word that an episode depends on its seed alone, so that your environment may run in many copies",
    )
    add(
        "--n-envs",
        type=int,
        metavar="N",
        help="the most copies of the environment to run at once; with 1 it is never multiplied",
    )
    add("--subprocesses", action="store_true", help="run each environment in its own process")
    add("--device", default="cpu", help="where the policy runs (default: cpu)")
    return group


def _for_compare(compare: argparse.ArgumentParser) -> None:
    add = compare.add_argument
    add(
        "paths",
        nargs="+",
        type=_path,
        metavar="PATH",
        help="an agent's saved result, or a folder with a result for each training run of one method",
    )
    add("--by", default="mean_reward", metavar="KEY", help=f"{_MEASURES}, or episode/NAME; {_LOWEST}")
    add("--json", action="store_true", help="print one JSON object for each row, and nothing else")
    add("--plot", type=_path, metavar="FILE", help="also draw the intervals, as .png, .svg or .pdf")
    add("--report", type=_path, metavar="FILE", help="also write one HTML page, which opens with the ranking")


def _for_curves(curves: argparse.ArgumentParser) -> None:
    add = curves.add_argument
    add("paths", nargs="*", type=_path, metavar="PATH", help="a folder with the log_path of each run of one method")
    add(
        "--method",
        dest="methods",
        nargs="+",
        action="append",
        default=[],
        metavar=("NAME", "PATH"),
        help="a method's name, and then the log_path of each of its runs; give it once for each method",
    )
    add("--key", default="mean_reward", help="any metric that was logged (default: mean_reward)")
    add("--prefix", help="draw only the evaluator with this prefix (default: a curve for each)")
    add(
        "--plot",
        type=_path,
        default=Path("curves.png"),
        metavar="FILE",
        help="where to draw them, as .png, .svg or .pdf (default: curves.png)",
    )


def _for_demo(demo: argparse.ArgumentParser) -> None:
    add = demo.add_argument
    add(
        "--folder",
        type=_path,
        default=Path("adatd_demo"),
        metavar="DIR",
        help="where to write the run (default: adatd_demo)",
    )
    add("--timesteps", type=int, default=24_576, metavar="N", help="how long to train (default: 24576)")


def _path(text: str) -> Path:
    return Path(text).expanduser()
