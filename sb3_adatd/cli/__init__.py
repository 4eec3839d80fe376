"""The command ``sb3-adatd``. Nothing heavy is imported until it has work to do."""

import importlib
import sys
from collections.abc import Sequence

from sb3_adatd.cli.arguments import make_parser
from sb3_adatd.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Return the exit status: 2 for a user's mistake, 1 for any other failure, 4 for a failed gate, 130 for Ctrl-C."""
    args = make_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # not every terminal has a γ
            stream.reconfigure(errors="backslashreplace")
    try:
        from sb3_adatd.cli.streams import divert_at_exit

        module, _, function = args.run.partition(":")
        status = getattr(importlib.import_module(f"{__name__}.{module}"), function)(args)
        if argv is None:  # the process is the command's own, and not that of a program that calls it
            divert_at_exit()
        return status
    except InputError as error:
        print(f"sb3-adatd: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("sb3-adatd: interrupted", file=sys.stderr)
        return 130
