"""From the arguments of ``sb3-adatd evaluate`` to its jobs. What can be checked here is reported once, and at once."""

import argparse
import os
from pathlib import Path
from typing import Any

from sb3_adatd.agents.paths import models_at, stem
from sb3_adatd.cli.jobs import Job
from sb3_adatd.cli.keywords import read_kwargs, read_scenarios
from sb3_adatd.criteria import Criterion
from sb3_adatd.errors import InputError, as_number, check_count, check_number
from sb3_adatd.rules import AdaTD

_FOR_LOADING = ("env", "algo", "trust", "imports", "frame_stack", "device", "wrappers")
_FOR_EVALUATING = (
    *("n_steps", "n_eval_episodes", "precision", "gamma", "deterministic", "seed"),
    *("n_envs", "subprocesses", "independent", "finite_horizon", "diagnose", "video"),
)


def plan_jobs(args: argparse.Namespace, by: Criterion) -> tuple[list[Job], list[str]]:
    """A job for each model in each scenario, and an error for each path that leads to no model."""
    _check_numbers(args)
    settings = {name: getattr(args, name) for name in _FOR_EVALUATING}
    settings["critic"] = _critic(args)
    settings["info_keywords"] = _info_keywords(args, by)
    _check_measured(by, settings)
    loading = {name: getattr(args, name) for name in _FOR_LOADING}
    loading["vecnormalize"] = args.vecnormalize and args.vecnormalize.absolute()
    env_kwargs = read_kwargs(args.env_kwargs)
    scenarios = read_scenarios(args.sweeps)

    models, errors = _find_models(args.paths)
    jobs = [
        Job(
            name=name,
            label=label,
            scenario=scenario.name,
            path=path,
            loading=loading | {"env_kwargs": env_kwargs | scenario.kwargs},
            settings=settings,
            folder=os.getcwd(),
            wants_file=bool(args.output),
            wants_figures=bool(args.output or args.tensorboard_log),
        )
        for path, (name, label) in models.items()
        for scenario in scenarios
    ]
    return jobs, errors


def _find_models(paths: list[Path]) -> tuple[dict[Path, tuple[str, str]], list[str]]:
    """Each model once, by its absolute path, with the name and the label of its jobs."""
    models: dict[Path, tuple[str, str]] = {}
    errors = []
    for path in paths:
        try:
            for model in models_at(path):
                within = model.relative_to(path).parts[:-1] if path in model.parents else ()
                models.setdefault(Path(os.path.abspath(model)), (str(model), "/".join([*within, stem(model)])))
        except (InputError, OSError) as error:
            errors.append(str(error))
    return models, errors


def _check_numbers(args: argparse.Namespace) -> None:
    for flag, share in {"--gamma": args.gamma, "--lam": args.lam}.items():
        if share is not None:
            check_number(flag, share, 0, 1)
    counts = {"--n-eval-episodes": args.n_eval_episodes, "--n-envs": args.n_envs, "--frame-stack": args.frame_stack}
    for flag, count in counts.items():
        if count is not None:
            check_count(flag, count)
    if args.n_steps is not None:
        check_count("--n-steps", args.n_steps, 10)
    check_count("--seed", args.seed, 0)
    if args.jobs != -1:
        check_count("--jobs", args.jobs)
    if args.precision is not None:
        check_number("--precision", args.precision, 0, ends="()")
        if args.n_eval_episodes is not None:
            raise InputError("--precision chooses the number of episodes. Leave --n-eval-episodes out.")


def _critic(args: argparse.Namespace) -> dict[str, Any] | None:
    rule = {key: as_number(value) for key in ("eta", "beta") if (value := getattr(args, key)) is not None}
    AdaTD(**rule)
    options = rule if args.lam is None else rule | {"lam": args.lam}
    if args.critic != "none":
        return {"kind": args.critic, **options}
    if options:
        raise InputError(f"--critic none fits no critic, so --{next(iter(options))} has no use. Leave one out.")
    return None


def _info_keywords(args: argparse.Namespace, by: Criterion) -> list[str]:
    """The key that ranks the agents is measured without being named twice."""
    kind, _, key = by.key.partition("/")
    keys = [*args.info_keywords, key] if kind == "info" else args.info_keywords
    return list(dict.fromkeys(keys))


def _check_measured(by: Criterion, settings: dict[str, Any]) -> None:
    if by.key == "value" and settings["critic"] is None:
        raise InputError("--rank-by value needs a critic. Leave --critic none out, or rank by mean_reward.")
    if by.key.startswith("episode/"):
        raise InputError(
            f"--rank-by {by} needs episode_metrics, which only Python can pass. Put the number into the last info of "
            "each episode and rank by info/<key>, or save the results from Python and use `sb3-adatd compare --by`."
        )
