"""
The ``sb3-adatd`` command. Large libraries are imported only when a subcommand needs them.

* ``arguments``: the flags and their help texts. ``options``: validation of their values.
* ``evaluate``: the ``evaluate`` subcommand, which uses ``jobs``, ``store`` and ``report``.
* ``commands``: the ``check``, ``select``, ``compare`` and ``curves`` subcommands. ``demo``: the demo.
* ``output``: standard output, standard error and exit statuses. ``flags``: the flags in messages.
"""

import importlib
import sys
from collections.abc import Sequence

from sb3_adatd.cli import output
from sb3_adatd.cli.arguments import make_parser
from sb3_adatd.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """
    Run the command.

    :param argv: The arguments, by default those of the process.
    :return: The exit status, which is 0 or one of the constants in ``output``.
    """
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # redirected output on Windows cannot encode every character
            stream.reconfigure(errors="backslashreplace")
    with output.ignoring_closed_pipe(sys.stdout):
        args = make_parser().parse_args(argv)
    module, _, function = args.run.partition(":")
    try:
        status = getattr(importlib.import_module(f"{__name__}.{module}"), function)(args)
    except InputError as error:
        return output.print_error(str(error), output.BAD_INPUT)
    except KeyboardInterrupt:
        output.print_message("sb3-adatd: interrupted")
        return output.INTERRUPTED
    if argv is None:  # the process belongs to the command, and not to a program that calls it
        output.redirect_stdout_at_exit()
    return status
