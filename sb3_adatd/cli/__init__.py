"""The command ``sb3-adatd``. Nothing heavy is imported until it has work to do."""

import sys
from collections.abc import Sequence

from sb3_adatd.cli.arguments import make_parser
from sb3_adatd.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Return the exit status: 2 for a user's mistake, 1 for any other failure, 130 after Ctrl-C."""
    args = make_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # not every terminal has a γ
            stream.reconfigure(errors="backslashreplace")
    try:
        if args.command == "demo":
            from sb3_adatd.cli.demo import run_demo

            return run_demo(args.folder, args.timesteps)
        if args.command == "compare":
            from sb3_adatd.cli.comparing import run_comparison

            return run_comparison(args)
        if args.command == "curves":
            from sb3_adatd.cli.comparing import run_curves

            return run_curves(args)
        from sb3_adatd.cli.batch import run_batch
        from sb3_adatd.cli.streams import divert_at_exit

        status = run_batch(args)
        if argv is None:  # and so the process is the command's own
            divert_at_exit()
        return status
    except InputError as error:
        print(f"sb3-adatd: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("sb3-adatd: interrupted", file=sys.stderr)
        return 130
