"""``sb3-adatd evaluate``: plan the jobs, run those that are not stored yet, apply the gates, and write the outputs."""

import argparse
import contextlib
import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from sb3_adatd.agents.paths import model_file, models_at, stem
from sb3_adatd.cli import options, output
from sb3_adatd.cli.jobs import Job, run_jobs
from sb3_adatd.cli.report import Entry, Summary
from sb3_adatd.cli.store import ResultFiles, file_stems, load_stored, store
from sb3_adatd.comparison.compare import short_names
from sb3_adatd.config import EvalConfig
from sb3_adatd.errors import InputError
from sb3_adatd.files import member_names, prepare_folder, write_files
from sb3_adatd.metrics.criteria import Criterion, Requirement, expected_info_keys
from sb3_adatd.reporting.text import file_name
from sb3_adatd.result import Evaluation, load_result
from sb3_adatd.selection import gates
from sb3_adatd.storage.result_file import MANIFEST

#: The flags that are passed to ``evaluate`` under the same name.
_EVALUATE_FLAGS = (
    *("n_steps", "n_eval_episodes", "precision", "gamma", "deterministic", "seed"),
    *("n_envs", "subprocesses", "independent", "finite_horizon", "diagnose", "baselines", "video"),
)


def run_evaluate(args: argparse.Namespace) -> int:
    """Run the subcommand, and return its exit status."""
    options.check_numbers(args)
    gate_flags = _GateFlags.read(args)
    jobs, errors = _plan_jobs(args, gate_flags)
    statuses = [output.print_error(error, output.BAD_INPUT) for error in errors]
    if jobs:
        options.check_report_path(args.report)
        for folder in filter(None, (args.output, args.tensorboard_log)):
            prepare_folder(folder)

    done: dict[int, list[ResultFiles]] = {}
    try:
        _run_missing_jobs(jobs, args, done, statuses)
    finally:  # report what did finish, even after Ctrl-C
        if entries := _apply_gates(jobs, done, gate_flags, statuses):
            scenarios = list(dict.fromkeys(job.scenario for job in jobs if job.scenario))
            statuses += _publish(Summary(entries, gate_flags.by, scenarios), args)
    return output.combined_status(statuses)


# Planning


@dataclass(frozen=True, kw_only=True)
class _GateFlags:
    """
    The gates that the user asked for.

    :param reference: The path of ``--no-worse-than``.
    :param saved_reference: The result at that path. ``None`` if the path is an agent, which then gets its own jobs.
    """

    by: Criterion
    requirements: list[Requirement]
    reference: Path | None
    saved_reference: Evaluation | None
    fails_on_problem: bool

    @classmethod
    def read(cls, args: argparse.Namespace) -> "_GateFlags":
        if args.fail_on_problem and not args.diagnose:
            raise InputError("--fail-on-problem needs the diagnosis. Remove --no-diagnose.")
        saved_reference = None
        if args.no_worse_than and MANIFEST in (member_names(args.no_worse_than) or ()):
            if args.sweeps:
                raise InputError("A saved result covers only one scenario. With --sweep, give --no-worse-than a model.")
            saved_reference = load_result(args.no_worse_than, critic=False)
        return cls(
            by=Criterion.parse(args.rank_by, "--rank-by"),
            requirements=[Requirement.parse(text, "--require") for text in args.requirements],
            reference=args.no_worse_than,
            saved_reference=saved_reference,
            fails_on_problem=args.fail_on_problem,
        )

    def apply(self, result: Evaluation, reference: Evaluation | None) -> tuple[list[gates.Gate], list[str]]:
        """Return the gates that could be decided, and an error message for each of the others."""
        decided, errors = [], []
        for requirement in self.requirements:
            try:
                decided.append(gates.require(result, requirement))
            except InputError as error:
                errors.append(str(error))
        if self.reference is not None:
            try:
                if (reference := self.saved_reference or reference) is None:
                    raise InputError("Its evaluation failed.")
                decided.append(gates.no_worse_than(result, reference, str(self.reference), self.by))
            except InputError as error:
                errors.append(f"Cannot compare with {self.reference}. {error}")
        if self.fails_on_problem:
            decided.append(gates.no_problem(result))
        return decided, errors


class _AgentPath(NamedTuple):
    """The fields of a ``Job`` that identify its agent."""

    name: str
    label: str
    path: Path | None


def _plan_jobs(args: argparse.Namespace, gate_flags: _GateFlags) -> tuple[list[Job], list[str]]:
    """Return a job for each agent in each scenario, and an error message for each path that has no model."""
    critics = options.read_critics(args)
    gate_keys = [requirement.key for requirement in gate_flags.requirements]
    all_keys = [gate_flags.by.key, *gate_keys]
    _check_measurable("--rank-by", all_keys[:1], critics)
    _check_measurable("--require", gate_keys, critics)
    settings = _evaluate_arguments(args, all_keys)
    # A misspelt key stops the evaluation only if a gate depends on it. A ranking falls back to the reward.
    required_keys = expected_info_keys(all_keys if gate_flags.reference else gate_keys, args.info_keywords)
    loading = options.loading_arguments(args)
    scenarios = options.read_scenarios(args.sweeps)

    def jobs_for(agent: _AgentPath) -> list[Job]:
        return [
            Job(
                **agent._asdict(),
                scenario=scenario.name,
                loading=loading | {"env_kwargs": loading["env_kwargs"] | scenario.kwargs},
                settings=settings,
                critics=critics,
                required_keys=required_keys,
                folder=os.getcwd(),
                wants_file=bool(args.output),
                wants_figures=bool(args.output or args.tensorboard_log),
            )
            for scenario in scenarios
        ]

    with output.plain_warnings():
        agents, errors = _find_agents(args.paths)
    jobs = [job for agent in agents for job in jobs_for(agent)]
    if jobs and (path := gate_flags.reference) and gate_flags.saved_reference is None:
        jobs += map(_as_reference, jobs_for(_controller_at(path) or _model_at(model_file(path), path)))
    return jobs, errors


def _check_measurable(flag: str, keys: list[str], critics: list[options.CriticSpec]) -> None:
    for key in keys:
        if critics == [None] and (key == "value" or Criterion(key).is_critic_error):
            raise InputError(f"{flag} {key} needs a critic. Remove --critic none, or use mean_reward.")
        if key.startswith("episode/"):
            raise InputError(
                f"{flag} {key} needs episode_metrics, which is only available in Python. Put the number into info and "
                "use info/<key> or sum/<key>, or save the results from Python and use `sb3-adatd compare --by`."
            )


def _evaluate_arguments(args: argparse.Namespace, keys: list[str]) -> dict[str, Any]:
    """Return the arguments of ``evaluate``. An ``info/`` metric among ``keys`` needs no ``--info-keywords``."""
    settings = {name: getattr(args, name) for name in _EVALUATE_FLAGS}
    info_keys = [key.removeprefix("info/") for key in keys if key.startswith("info/")]
    settings["info_keywords"] = list(dict.fromkeys([*args.info_keywords, *info_keys]))
    if args.resets:
        settings["resets"] = options.read_resets(args.resets)
        EvalConfig(**settings)  # reports a mistake in the file once, and not once per job
    return settings


def _find_agents(paths: list[Path]) -> tuple[list[_AgentPath], list[str]]:
    agents: dict[object, _AgentPath] = {}
    errors = []
    for path in paths:
        try:
            controller = _controller_at(path)
            for agent in [controller] if controller else [_model_at(model, path) for model in models_at(path)]:
                agents.setdefault(agent.path or agent.name, agent)
        except (InputError, OSError) as error:
            errors.append(str(error))
    return list(agents.values()), errors


def _controller_at(path: Path) -> _AgentPath | None:
    """``module:name`` means a controller, unless a file has that name."""
    name = str(path)
    is_file = name.endswith(".zip") or os.path.exists(name) or os.path.exists(f"{name}.zip")
    return _AgentPath(name, name, None) if options.OBJECT_NAME.fullmatch(name) and not is_file else None


def _model_at(model: Path, given: Path) -> _AgentPath:
    """Describe a model that was found at the command-line path ``given``."""
    folders = model.relative_to(given).parts[:-1] if given in model.parents else ()
    return _AgentPath(str(model), "/".join([*folders, stem(model)]), Path(os.path.abspath(model)))


def _as_reference(job: Job) -> Job:
    """Remove the flags that describe the other agents' files, and the outputs that a reference does not need."""
    return dataclasses.replace(
        job,
        is_reference=True,
        loading=job.loading | {"algo": None, "vecnormalize": None},
        settings=job.settings | {"video": False, "diagnose": False, "baselines": False},
        wants_file=False,
        wants_figures=False,
    )


# Running


def _run_missing_jobs(
    jobs: list[Job], args: argparse.Namespace, done: dict[int, list[ResultFiles]], statuses: list[int]
) -> None:
    """Load or compute each job's results into ``done``, by the job's index, and add any errors to ``statuses``."""
    stems = {k: [args.output / name for name in file_stems(job)] for k, job in enumerate(jobs) if job.wants_file}
    for k, paths in stems.items():
        stored = [files for path in paths if (files := load_stored(path, jobs[k]))]
        if len(stored) == len(paths):  # otherwise all critics are fitted again, so that they share their episodes
            done[k] = stored
    if done:
        output.print_message(f"Skipping {len(done)} of {len(stems)} evaluations, which are already in {args.output}.")

    missing = {k: job for k, job in enumerate(jobs) if k not in done}
    with contextlib.closing(run_jobs(missing, args.jobs, args.scheduler)) as outcomes:
        for k, outcome in outcomes:
            if not outcome.results:
                statuses.append(output.print_error(_about(jobs[k], outcome.error, len(jobs)), outcome.status))
                continue
            done[k] = [dataclasses.replace(files, archive=b"") for files in outcome.results]
            if k in stems:
                for path, files in zip(stems[k], outcome.results, strict=True):
                    statuses.append(output.try_writing(store, path, files, outcome.sources))
            elif (video := outcome.results[0].result.video) and not (args.report or args.tensorboard_log):
                statuses.append(output.try_writing(_write_video, jobs[k], video))


def _apply_gates(
    jobs: list[Job], done: Mapping[int, list[ResultFiles]], gate_flags: _GateFlags, statuses: list[int]
) -> list[Entry]:
    """Return the results to report, each with its gates, and add failed gates and errors to ``statuses``."""
    references = {jobs[k].scenario: results for k, results in done.items() if jobs[k].is_reference}
    reported = {k: job for k, job in enumerate(jobs) if not job.is_reference}
    entries = []
    for (k, job), agent in zip(reported.items(), _agent_names(list(reported.values())), strict=True):
        errors = []
        for index, files in enumerate(done.get(k, [])):
            reference = references[job.scenario][index].result if job.scenario in references else None
            decided, undecided = gate_flags.apply(files.result, reference)
            errors += undecided
            statuses += [output.GATE_FAILED for gate in decided if not gate.is_passed]
            entries.append(Entry(agent, job.scenario, files.result, files.pngs, decided))
        for error in dict.fromkeys(errors):
            statuses.append(output.print_error(_about(job, error, len(jobs)), output.BAD_INPUT))
    return entries


def _agent_names(jobs: Sequence[Job]) -> list[str]:
    """Name each model by its path without the folders that all share, and each controller by its ``module:name``."""
    paths = [os.fspath(job.path) for job in jobs if job.path]
    names = iter(short_names(paths) if paths else [])
    return [next(names) if job.path else job.name for job in jobs]


def _about(job: Job, error: str, n_jobs: int) -> str:
    """Add the agent and the scenario to an error message, if there are several."""
    if job.scenario is not None:
        return f"{job.name} at {job.scenario}: {error}"
    return error if n_jobs == 1 or job.name in error else f"{job.name}: {error}"


# Writing the outputs


def _publish(summary: Summary, args: argparse.Namespace) -> list[int]:
    """Print the results and write the files. Return the status of each file."""
    if args.json:
        output.print_json(summary.json_lines())
        for line in summary.gate_lines():
            output.print_message(line)
    else:
        output.print_result(summary.build_report(), args.verbose)
    statuses = []
    if args.report:
        statuses.append(output.write_report(summary.build_report(), args.report))
    if args.tensorboard_log:
        statuses.append(output.try_writing(_write_tensorboard, args.tensorboard_log, summary.entries))
    if args.output and summary.has_several_critics:
        statuses.append(output.try_writing(_write_learning_curves, args.output, summary))
    return statuses


def _write_tensorboard(folder: Path, entries: Sequence[Entry]) -> None:
    from sb3_adatd.reporting.tensorboard_runs import write_runs

    for scenario in dict.fromkeys(entry.scenario for entry in entries):
        run = folder if scenario is None else folder / file_name(scenario)
        write_runs(run, [(entry.result, entry.pngs) for entry in entries if entry.scenario == scenario])


def _write_learning_curves(folder: Path, summary: Summary) -> None:
    from sb3_adatd.reporting.figures import as_png, draw_learning_curves

    for title, curves in summary.learning_curves().items():
        write_files({folder / f"{file_name(title)}.learning_curves.png": as_png(draw_learning_curves(curves))})


def _write_video(job: Job, gif: bytes) -> None:
    """Write a video to the working directory, for when there is no report, log or output folder to hold it."""
    path = Path(f"{file_stems(job)[0]}.gif")
    write_files({path: gif})
    output.print_message(f"Saved the video to {path}.")
