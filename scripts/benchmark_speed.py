"""Measure speed, always as a ratio of two timings taken side by side. Run it on an idle machine."""

import argparse
import tempfile
from pathlib import Path

from speed.bench import Bench
from speed.commands import jobs, start_up
from speed.evaluating import custom_env, rollouts, scaling
from speed.learning import updates
from speed.training import callback


def main() -> None:
    parts = {part.__name__: part for part in (rollouts, custom_env, callback, updates, scaling, start_up, jobs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agents", nargs="?", type=Path, help="agents in RL Zoo's layout; else it trains small ones")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, default=3, help="timings to take the median of")
    parser.add_argument("--runs", type=int, nargs="+", metavar="N", help="only these training runs, counted from 0")
    args = parser.parse_args()
    print("| What | Measured | Behind it |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.only:
            for row in parts[name](Bench(args.agents, Path(scratch), args.repeats, args.runs)):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
