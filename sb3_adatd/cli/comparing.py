"""``sb3-adatd compare``."""

import argparse
import json

from sb3_adatd.archives import atomic_write
from sb3_adatd.errors import InputError
from sb3_adatd.results.comparison import compare


def run_comparison(args: argparse.Namespace) -> int:
    """Return the exit status."""
    if args.plot and args.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot takes a file that ends in .png, .svg or .pdf, not {args.plot}.")
    comparison = compare(args.paths, args.by)
    print("\n".join(map(json.dumps, comparison.rows)) if args.json else comparison)
    if args.plot:
        with atomic_write(args.plot) as file:
            comparison.plot().savefig(file, format=args.plot.suffix[1:].lower(), dpi=120)
    return 0
