"""Count how often the checks report a planted mistake, and how often they report a problem in a healthy run."""

import argparse
import importlib
import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import torch
from findings.cases import CASES, Case, Controller, Training
from findings.fresh import FRESH
from findings.reported import CURED, REPORTED
from findings.stock import HEALTHY
from findings.unchecked import UNCHECKED
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from sb3_adatd import Evaluation, Finding, InputError, PolicyEvaluator, ProblemWarning, evaluate, load_agent

_SETS = {"planted": CASES, "reported": REPORTED, "cured": CURED, "healthy": HEALTHY, "fresh": FRESH}


class Outcome(NamedTuple):
    """The last evaluation of a run, and the first finding of each problem that was reported at any time."""

    result: Evaluation
    reported: dict[str, Finding]


class _ProblemRecorder(BaseCallback):
    def __init__(self) -> None:
        super().__init__()
        self.reported: dict[str, Finding] = {}

    def _on_step(self) -> bool:
        assert isinstance(self.parent, PolicyEvaluator) and self.parent.last_evaluation is not None
        self.reported = problems_of(self.parent.last_evaluation) | self.reported
        return True


def problems_of(result: Evaluation) -> dict[str, Finding]:
    """Return the problems of an evaluation by code."""
    return {finding.code: finding for finding in result.findings if finding.severity == "problem"}


def train(model: BaseAlgorithm, timesteps: int, **arguments: Any) -> Outcome:
    """Train with a ``PolicyEvaluator`` that takes these arguments."""
    recorder = _ProblemRecorder()
    evaluator = PolicyEvaluator(callback_after_eval=recorder, verbose=0, **arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ProblemWarning)
        model.learn(timesteps, evaluator)
    assert evaluator.last_evaluation is not None
    return Outcome(evaluator.last_evaluation, problems_of(evaluator.last_evaluation) | recorder.reported)


def run_case(case: Any, seed: int, args: argparse.Namespace) -> Outcome:
    """Evaluate a controller, or train an agent with the callback."""
    common = {"critic": "fast", "n_steps": args.n_steps, "seed": seed}
    if not isinstance(case, Case):
        model, timesteps = case.model(seed), case.timesteps
    elif isinstance(case.agent, Training):
        model, timesteps = case.agent.model(case.env, seed), case.agent.timesteps
    else:
        result = evaluate(Controller(case.agent, seed), case.env, **common)
        return Outcome(result, problems_of(result))
    eval_freq = timesteps // model.n_envs // args.evaluations + 1
    return train(model, timesteps, eval_env=case.env, eval_freq=eval_freq, independent=True, baselines=True, **common)


def print_run(name: str, seed: int, outcome: Outcome, verbose: bool) -> None:
    """Print the problems and the verdict of one run."""
    print(f"{name}, seed {seed}: {', '.join(outcome.reported) or 'no problem'}. {outcome.result.verdict}", flush=True)
    failed_checks = [finding for finding in outcome.result.findings if finding.code == "no-diagnosis"]
    for finding in [*failed_checks, *(outcome.reported.values() if verbose else ())]:
        print(f"  {finding}")


def measure_cases(cases: dict[str, Any], args: argparse.Namespace) -> None:
    """A mistake counts as named if the last evaluation names it. A false alarm counts whenever it was reported."""
    planted: Counter[str] = Counter()
    named: Counter[str] = Counter()
    false_alarms: Counter[str] = Counter()
    n_healthy = n_accused = n_reported = 0
    for seed in range(args.seeds):
        for name, case in cases.items():
            outcome = run_case(case, seed, args)
            print_run(name, seed, outcome, args.verbose)
            final = problems_of(outcome.result)
            if case.fault is None:
                n_healthy += 1
                n_accused += bool(outcome.reported)
            else:
                planted[case.fault] += 1
                named[case.fault] += case.fault in final
                n_reported += bool(final)
                if case.fault not in final:
                    print(f"  missed: {case.fault}")
            for code in outcome.reported.keys() - {case.fault, *getattr(case, "also_true", ())}:
                false_alarms[code] += 1
                print(f"  {'also reported' if case.fault else 'false alarm'}: {outcome.reported[code]}")

    print("\n| Code | Named | Reported for other runs |\n|---|---|---|")
    for code in planted | false_alarms:
        print(f"| `{code}` | {named[code]} of {planted[code]} | {false_alarms[code]} |")
    print(
        f"\nNamed {named.total()} of {planted.total()} mistakes, and reported some problem for {n_reported}. "
        f"Reported a problem for {n_accused} of {n_healthy} healthy runs."
    )


def measure_unchecked(args: argparse.Namespace) -> None:
    """Run each failure that has no check of its own, and its healthy twin, with the default callback."""
    pairs = {name: pair for name, pair in UNCHECKED.items() if args.only in name}
    n_reported = n_explained = n_accused = 0
    for seed in range(args.seeds):
        for name, pair in pairs.items():
            failing = train(pair.model(True, seed), args.timesteps, seed=seed)
            print_run(name, seed, failing, args.verbose)
            healthy = train(pair.model(False, seed), args.timesteps, seed=seed)
            print_run(f"{name} (healthy twin)", seed, healthy, args.verbose)
            n_reported += bool(failing.reported)
            n_explained += any(code in failing.reported for code in pair.causes)
            n_accused += bool(healthy.reported)
    n_runs = len(pairs) * args.seeds
    print(
        f"\nReported {n_reported} of {n_runs} failing runs, and named the cause of {n_explained}. "
        f"Reported a problem for {n_accused} of {n_runs} healthy twins."
    )


def measure_agents(folder: Path, args: argparse.Namespace) -> None:
    """Nothing was planted in these agents, so each problem is printed for the reader to judge."""
    paths = [path for path in sorted(folder.glob("*/*-v*_*")) if args.only in str(path.relative_to(folder))]
    evaluated, accused = set(), set()
    for path in paths:
        for seed in range(args.seeds):
            try:
                result = evaluate(load_agent(path), critic="fast", n_steps=args.n_steps, seed=seed)
            except InputError as error:  # for example, its simulator is not installed
                print(f"{path.relative_to(folder)} was skipped: {error}")
                break
            evaluated.add(path)
            print_run(str(path.relative_to(folder)), seed, Outcome(result, problems_of(result)), verbose=True)
            if problems_of(result):
                accused.add(path)
    print(f"\n{len(accused)} of {len(evaluated)} agents got a problem in any of {args.seeds} evaluations.")


def cases_in(name: str) -> dict[str, Any]:
    """Return one of this script's sets, or the dict that ``FILE.py:NAME`` names."""
    if name in _SETS:
        return _SETS[name]
    file, _, variable = name.rpartition(":")
    sys.path.insert(0, str(Path(file).parent))
    return getattr(importlib.import_module(Path(file).stem), variable)


def main() -> None:
    """Parse the arguments and run one set."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--runs",
        default="planted",
        help=f"{', '.join(_SETS)}, unchecked (failures that have no check), or FILE.py:NAME for a dict of your own "
        "cases, each with fault, env, timesteps and model(seed)",
    )
    parser.add_argument("--agents", type=Path, help="evaluate this folder of agents instead, in RL Zoo's layout")
    parser.add_argument("--only", default="", metavar="TEXT", help="run only the cases whose name contains this")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--evaluations", type=int, default=4, help="the number in each training run")
    parser.add_argument("--n-steps", type=int, default=10_000, help="the steps of each evaluation")
    parser.add_argument("--timesteps", type=int, default=30_000, help="the length of each run of the set unchecked")
    parser.add_argument("--verbose", action="store_true", help="print the message of every problem")
    args = parser.parse_args()
    if args.agents and not args.agents.is_dir():
        parser.error(f"{args.agents} is not a folder.")

    torch.set_num_threads(1)
    if args.agents:
        measure_agents(args.agents, args)
    elif args.runs == "unchecked":
        measure_unchecked(args)
    elif cases := {name: case for name, case in cases_in(args.runs).items() if args.only in name}:
        measure_cases(cases, args)
    else:
        parser.error(f"No case has {args.only!r} in its name.")


if __name__ == "__main__":
    main()
