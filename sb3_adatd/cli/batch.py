"""``sb3-adatd evaluate``: from the arguments to jobs, and from their outcomes to files and reports."""

import argparse
import contextlib
import json
import os
import re
import sys
from pathlib import Path
from typing import Any

import yaml
from rich.console import Console

from sb3_adatd.archives import atomic_write, prepare_folder
from sb3_adatd.cli.jobs import Job, Outcome
from sb3_adatd.cli.spreading import spread
from sb3_adatd.errors import InputError, as_number, check_count, check_number
from sb3_adatd.loading.paths import models_at, stem
from sb3_adatd.reports.rankings import several_agents
from sb3_adatd.reports.terminal import file_name, plain, report
from sb3_adatd.results.evaluation import load_result, renamed
from sb3_adatd.results.files import as_json
from sb3_adatd.rules import AdaTD


def run_batch(args: argparse.Namespace) -> int:
    """Return the exit status."""
    jobs, status = _jobs(args)
    for folder in filter(None, (args.output, args.tensorboard_log) if jobs else ()):
        prepare_folder(folder)
    targets = [args.output and args.output / f"{file_name(job.label)}-{job.fingerprint()}" for job in jobs]
    done = {k: outcome for k, target in enumerate(targets) if target and (outcome := _stored(target, jobs[k]))}
    if done:
        print(f"Skipping {len(done)} of {len(jobs)}, already done in {plain(args.output)}.", file=sys.stderr)
    to_do = {k: job for k, job in enumerate(jobs) if k not in done}

    try:
        with contextlib.closing(spread(to_do, args.jobs, args.scheduler)) as outcomes:
            for k, outcome in outcomes:
                if outcome.result is None:
                    _complain(outcome.error, jobs[k].name if len(jobs) > 1 else None)
                    status = min(status or 2, outcome.status)
                    continue
                done[k] = outcome
                if targets[k]:
                    _store(targets[k], outcome)
    finally:  # what did finish is reported, whatever stopped the rest
        _publish([done[k] for k in sorted(done)], args)
    return status


def _jobs(args: argparse.Namespace) -> tuple[list[Job], int]:
    loading = {
        key: getattr(args, key) for key in ("env", "algo", "trust", "imports", "frame_stack", "device", "wrappers")
    }
    loading["env_kwargs"] = dict(map(_keyword, args.env_kwargs))
    loading["vecnormalize"] = args.vecnormalize and args.vecnormalize.absolute()
    settings = _settings(args)
    models: dict[Path, tuple[str, str]] = {}
    status = 0
    for path in args.paths:
        try:
            for model in models_at(path):
                within = model.relative_to(path).parts[:-1] if path in model.parents else ()
                models.setdefault(Path(os.path.abspath(model)), (str(model), "/".join([*within, stem(model)])))
        except (InputError, OSError) as error:
            _complain(str(error), None)
            status = 2
    wants = bool(args.output), bool(args.output or args.tensorboard_log)
    return [Job(*names, path, loading, settings, os.getcwd(), *wants) for path, names in models.items()], status


def _settings(args: argparse.Namespace) -> dict[str, Any]:
    """Checked here as well as in each job, so that a mistake is reported once and at once."""
    for name in ("gamma", "lam"):
        if getattr(args, name) is not None:
            check_number(f"--{name}", getattr(args, name), 0, 1)
    check_count("--n-steps", args.n_steps, 10)
    check_count("--seed", args.seed, 0)
    if args.n_eval_episodes is not None:
        check_count("--n-eval-episodes", args.n_eval_episodes)
    if args.jobs != -1:
        check_count("--jobs", args.jobs)
    rule = {key: as_number(value) for key in ("eta", "beta") if (value := getattr(args, key)) is not None}
    AdaTD(**rule)
    critic = {"kind": args.critic, **rule} | ({} if args.lam is None else {"lam": args.lam})
    names = ("n_steps", "gamma", "deterministic", "seed", "n_envs", "subprocesses", "n_eval_episodes", "info_keywords")
    return {"critic": critic} | {name: getattr(args, name) for name in names}


def _keyword(text: str) -> tuple[str, Any]:
    """KEY=VALUE, or KEY:VALUE as RL Zoo writes it."""
    if not (match := re.fullmatch(r"(\w+)[=:](.*)", text, re.DOTALL)):
        raise InputError(f"--env-kwargs takes KEY=VALUE, not {text!r}. Give the paths before it.")
    key, written = match.groups()
    try:
        value = None if written == "None" else yaml.safe_load(written)
    except yaml.YAMLError as error:
        raise InputError(f"The value in --env-kwargs {text!r} cannot be read as YAML.") from error
    return key, as_number(value) if value == written else value


def _complain(message: str, name: str | None) -> None:
    prefix = f"{name}: " if name and name not in message else ""
    print("\n".join(map(plain, f"sb3-adatd: error: {prefix}{message}".splitlines())), file=sys.stderr)


def _stored(target: Path, job: Job) -> Outcome | None:
    try:
        result = load_result(Path(f"{target}.adatd.zip"), critic=False)
    except InputError:
        return None
    return Outcome(renamed(result, job.name))


def _store(target: Path, outcome: Outcome) -> None:
    # The result goes last, since it is what marks the job as done.
    files = {f"{name}.png": png for name, png in outcome.pngs.items()} | {"adatd.zip": outcome.file}
    for suffix, content in files.items():
        with atomic_write(Path(f"{target}.{suffix}")) as file:
            file.write(content)
    outcome.file = b""


def _publish(outcomes: list[Outcome], args: argparse.Namespace) -> None:
    results = [outcome.result for outcome in outcomes if outcome.result]
    if args.json:
        for result in results:
            print(json.dumps({"path": result.settings["name"], **as_json(result)}), flush=True)
    elif results:
        console = Console(width=None if sys.stdout.isatty() else 120)
        console.print(report(results[0]) if len(results) == 1 else several_agents(results, args.rank_by))
    if args.tensorboard_log and results:
        from sb3_adatd.reports.tensorboard import write_curve

        write_curve(args.tensorboard_log, [(one.result, one.pngs) for one in outcomes if one.result])
