"""
The subcommands ``select``, ``check``, ``compare`` and ``curves``. Each function returns the exit status.

Each subcommand imports its own tool, so that it does not pay for importing the others.
"""

import argparse
import io
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sb3_adatd.agents import paths
from sb3_adatd.cli import options, output
from sb3_adatd.errors import InputError
from sb3_adatd.files import FileKind, check_writable, write_files
from sb3_adatd.isolation.worker import import_libraries
from sb3_adatd.metrics.criteria import Criterion, Requirement

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sb3_adatd.selection.select import Selection

#: The flags that are passed to ``select_best`` under the same name.
_SELECT_FLAGS = (
    *("n_steps", "seed", "deterministic", "independent", "n_envs", "subprocesses"),
    *("gamma", "finite_horizon", "info_keywords"),
)


def run_select(args: argparse.Namespace) -> int:
    """Select the best of several saved agents, and write it to ``--save-to``."""
    by = Criterion.parse(args.by, "--by")
    requirements = [Requirement.parse(text, "--require") for text in args.requirements]
    options.check_numbers(args)
    loading = options.loading_arguments(args)
    with output.plain_warnings():
        models = paths.named_models(args.paths)
    target = args.save_to and _with_zip_suffix(args.save_to)
    if target:
        _check_target(target, args.overwrite)
    options.check_report_path(args.report)
    if options.named_modules(loading) or args.trust:
        _search_working_directory()

    with output.stdout_to_stderr():
        import_libraries("sb3_adatd.selection.select")
        from sb3_adatd.selection.select import run_selection

        arguments = {name: getattr(args, name) for name in _SELECT_FLAGS}
        selection = run_selection(models, None, by, requirements, arguments, progress_bar=True, loading=loading)

    if args.json:
        output.print_json([_selection_json(selection, models, by, requirements)])
    else:
        output.print_result(selection.build_report(), args.verbose)
    statuses = [output.GATE_FAILED if selection.name is None else 0]
    for name, reason in selection.left_out.items():
        statuses.append(output.print_error(f"{name} was left out. {reason}", output.BAD_INPUT))
    if target:
        statuses.append(output.try_writing(_save_selected, selection, target, args.overwrite))
    if args.report:
        statuses.append(output.write_report(selection.build_report(), args.report))
    return output.combined_status(statuses)


def _selection_json(
    selection: "Selection", models: dict[str, Path], by: Criterion, requirements: list[Requirement]
) -> dict[str, Any]:
    from sb3_adatd.storage.result_file import as_json

    return {
        "name": selection.name,
        "path": None if selection.name is None else str(models[selection.name]),
        "by": str(by),
        "require": list(map(str, requirements)),
        "n_steps": selection.n_steps,
        "rows": selection.rows,
        "evaluation": None if selection.evaluation is None else as_json(selection.evaluation),
    }


def _with_zip_suffix(path: Path) -> Path:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give --save-to the name of a file, such as {path / 'best.zip'}.")
    return path if path.suffix == ".zip" else path.with_name(f"{path.name}.zip")


def _check_target(target: Path, may_overwrite: bool) -> None:
    statistics = paths.statistics_path(target)
    for path, kind in ((target, FileKind.MODEL), (statistics, FileKind.PICKLE)):
        if path.exists() and not may_overwrite:
            raise InputError(f"{path} already exists. Give --save-to another name, or add --overwrite to replace it.")
        check_writable(path, kind)
    if others := [path for path in paths.own_statistics(target) if path != statistics]:
        raise InputError(f"{others[0]} would be loaded as the statistics of {target}. Move it, or choose another name.")


def _save_selected(selection: "Selection", target: Path, may_overwrite: bool) -> None:
    """Write the bytes of the model and the statistics that were scored, even if their files have changed since."""
    files = selection.files
    if files is None:
        output.print_message(f"No agent was selected, so nothing was written to {target}.")
        return
    _check_target(target, may_overwrite)  # again, since the selection may have taken hours
    statistics = paths.statistics_path(target)
    replaced = [path for path in (target, statistics) if path.exists()]
    files.write(target)

    with_statistics = "" if files.statistics is None else f", and its statistics to {statistics}"
    output.print_message(f"Saved {selection.name} to {target}{with_statistics}.")
    for path in replaced:
        change = "replaced" if path.exists() else "removed, because this agent has no statistics"
        output.print_message(f"The earlier {path} was {change}.")
    if paths.settings_folders(files.path.parent):
        output.print_message("RL Zoo's settings were not copied. To load the copy, name its environment and wrappers.")


def run_check(args: argparse.Namespace) -> int:
    """Check an environment for common mistakes."""
    options.check_numbers(args)
    kwargs = options.read_kwargs(args.env_kwargs)
    options.check_report_path(args.report)
    if ":" in args.env or args.imports:
        _search_working_directory()

    with output.stdout_to_stderr():
        import_libraries("sb3_adatd.env_check.check")
        from sb3_adatd.env_check.check import check_task, recipe_for
        from sb3_adatd.envs.factory import import_modules

        import_modules(args.imports)
        check = check_task(recipe_for(args.env, kwargs), n_steps=args.n_steps, gamma=args.gamma, seed=args.seed)

    output.print_result(check.build_report(), args.verbose)
    statuses = [output.GATE_FAILED for finding in check.findings if finding.severity == "problem"]
    if args.report:
        statuses.append(output.write_report(check.build_report(), args.report))
    return output.combined_status(statuses)


def _search_working_directory() -> None:
    """Let the user's modules be imported from the working directory. Installed packages still take precedence."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def run_compare(args: argparse.Namespace) -> int:
    """Rank saved results."""
    from sb3_adatd.comparison.compare import compare

    Criterion.parse(args.by, "--by")
    options.check_plot_path(args.plot)
    options.check_report_path(args.report)
    comparison = compare(args.paths, args.by)
    if args.json:
        output.print_json(comparison.rows)
    else:
        output.print_result(comparison.build_report(), args.verbose)
    statuses = []
    if args.plot:
        statuses.append(output.try_writing(_save_figure, comparison.plot(), args.plot))
    if args.report:
        statuses.append(output.write_report(comparison.build_report(), args.report))
    return output.combined_status(statuses)


def run_curves(args: argparse.Namespace) -> int:
    """Plot each method's training curve from the logs of ``PolicyEvaluator``."""
    from sb3_adatd.comparison.history import plot_history

    options.check_plot_path(args.plot)
    methods = _read_methods(args.paths, args.methods)
    with output.plain_warnings():
        figure = plot_history(methods, args.key, prefix=args.prefix)
    _save_figure(figure, args.plot)
    output.print_message(f"Saved the curves to {args.plot}.")
    return 0


def _read_methods(folders: list[Path], named: list[list[str]]) -> dict[str, list[Path]]:
    """Return each method's log paths. An item of ``named`` holds the values of one ``--method`` flag."""
    from sb3_adatd.comparison.compare import short_names

    methods: dict[str, list[Path]] = {}
    for name, folder in zip(short_names([os.path.abspath(folder) for folder in folders]), folders, strict=True):
        methods.setdefault(name, []).append(folder)
    for name, *logs in named:
        if not logs:
            raise InputError(f"--method takes a name followed by the log_path of each run, but got only {name!r}.")
        if Path(name).is_dir() and Path(name).parent == Path(logs[0]).parent != Path():
            raise InputError(f"--method takes a name before the paths, but {name} is a path. Put a name first.")
        methods.setdefault(name, []).extend(Path(log).expanduser() for log in logs)
    if not methods:
        raise InputError("There is nothing to plot. Give a folder of runs for each method, or --method NAME PATH ...")
    return methods


def _save_figure(figure: "Figure", path: Path) -> None:
    from sb3_adatd.reporting.figures import without_tex

    content = io.BytesIO()
    with without_tex():
        figure.savefig(content, format=path.suffix[1:].lower(), dpi=120)
    write_files({path: content.getvalue()})
