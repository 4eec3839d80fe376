"""Count how often each check names a planted mistake, and how often it accuses a run that does not have it."""

import argparse
import warnings
from collections import Counter
from pathlib import Path

import torch
from findings.cases import CASES, Case, Controller, Training
from findings.stock import stock_runs

from sb3_adatd import PolicyEvaluator, evaluate, load_agent
from sb3_adatd.findings import Finding

_EVALUATIONS_IN_TRAINING = 4


def problems_of(findings: list[Finding]) -> list[Finding]:
    return [finding for finding in findings if finding.severity == "problem"]


def run(case: Case, seed: int, n_steps: int) -> list[Finding]:
    """A controller goes through ``evaluate``, and an agent that trains through the callback."""
    if not isinstance(case.agent, Training):
        controller = Controller(case.agent, seed)
        return problems_of(evaluate(controller, case.env, critic="fast", n_steps=n_steps, seed=seed).findings)
    model = case.agent.model(case.env, seed)
    # Only a collapse needs the earlier evaluations, but any run that has them could be accused of one.
    eval_freq = case.agent.timesteps // model.n_envs // _EVALUATIONS_IN_TRAINING + 1
    evaluator = PolicyEvaluator(
        case.env, eval_freq=eval_freq, n_steps=n_steps, critic="fast", independent=True, verbose=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.learn(case.agent.timesteps, evaluator)
    assert evaluator.last_evaluation is not None
    return problems_of(evaluator.last_evaluation.findings)


def measure_cases(cases: dict[str, Case], n_seeds: int, n_steps: int) -> None:
    planted: Counter[str] = Counter()
    hits: Counter[str] = Counter()
    false_alarms: Counter[str] = Counter()
    n_healthy = n_accused = 0
    for name, case in cases.items():
        for seed in range(n_seeds):
            problems = run(case, seed, n_steps)
            codes = [problem.code for problem in problems]
            print(f"{name}, seed {seed}: {', '.join(codes) or 'no problem'}", flush=True)
            if case.fault is None:
                n_healthy += 1
                n_accused += bool(problems)
            else:
                planted[case.fault] += 1
                hits[case.fault] += case.fault in codes
                if case.fault not in codes:
                    print(f"  missed: {case.fault}")
            for problem in problems:
                if problem.code != case.fault and problem.code not in case.also_true:
                    false_alarms[problem.code] += 1
                    print(f"  false alarm: {problem.message}")

    print("\n| Code | Named | False alarms |\n|---|---|---|")
    for code in planted | false_alarms:
        n_others = n_seeds * sum(code not in (case.fault, *case.also_true) for case in cases.values())
        print(f"| `{code}` | {hits[code]} of {planted[code]} | {false_alarms[code]} in {n_others} |")
    print(f"\nNamed {hits.total()} of {planted.total()} mistakes. Accused {n_accused} of {n_healthy} healthy runs.")


def measure_stock(n_seeds: int, n_steps: int) -> None:
    """Nothing was planted in these, so each problem is printed for the reader to judge."""
    n_evaluations = 0
    codes: Counter[str] = Counter()
    for seed in range(n_seeds):
        for name, model in stock_runs(seed):
            n_evaluations += 1
            for problem in problems_of(evaluate(model, critic="fast", n_steps=n_steps, seed=seed).findings):
                codes[problem.code] += 1
                print(f"{name}, seed {seed}: {problem.code}: {problem.message}", flush=True)
    print(f"\n{codes.total()} problems in {n_evaluations} evaluations of ordinary runs: {dict(codes)}")


def measure_agents(folder: Path, n_seeds: int) -> None:
    """Nothing was planted in these, so each problem is printed for the reader to judge."""
    paths = sorted(folder.glob("*/*-v*_*"))
    accused = set()
    for path in paths:
        for seed in range(n_seeds):
            for problem in problems_of(evaluate(load_agent(path), critic="fast", seed=seed).findings):
                accused.add(path)
                print(f"{path.relative_to(folder)}, seed {seed}: {problem.code}: {problem.message}", flush=True)
    print(f"\n{len(accused)} of {len(paths)} agents got a problem in any of {n_seeds} evaluations.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument("--only", default="", metavar="TEXT", help="run only the tasks whose name holds this")
    instead.add_argument("--stock", action="store_true", help="run ordinary short runs on Gymnasium's tasks instead")
    instead.add_argument("--agents", type=Path, help="run this folder of trained agents instead, in RL Zoo's layout")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--n-steps", type=int, default=10_000, help="of each evaluation of a task")
    args = parser.parse_args()
    if args.agents and not args.agents.is_dir():
        parser.error(f"{args.agents} is not a folder.")

    torch.set_num_threads(1)
    if args.agents:
        measure_agents(args.agents, args.seeds)
    elif args.stock:
        measure_stock(args.seeds, args.n_steps)
    else:
        cases = {name: case for name, case in CASES.items() if args.only in name}
        if not cases:
            parser.error(f"No task has {args.only!r} in its name.")
        measure_cases(cases, args.seeds, args.n_steps)


if __name__ == "__main__":
    main()
