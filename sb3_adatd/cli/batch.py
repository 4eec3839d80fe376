"""``sb3-adatd evaluate``: run the jobs that are not done yet, and give their results to each output."""

import argparse
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

from sb3_adatd.archives import prepare_folder
from sb3_adatd.cli.batch_ranking import Entry, Standings, agent_names, standings_of
from sb3_adatd.cli.jobs import Job, Outcome
from sb3_adatd.cli.parallel import spread
from sb3_adatd.cli.planning import plan_jobs
from sb3_adatd.cli.printing import print_json, print_text
from sb3_adatd.cli.store import stem_of, store_outcome, store_video, stored_outcome
from sb3_adatd.cli.streams import tell
from sb3_adatd.criteria import Criterion
from sb3_adatd.errors import InputError
from sb3_adatd.reports.terminal import file_name


def run_batch(args: argparse.Namespace) -> int:
    """Return the exit status."""
    by = Criterion.parse(args.rank_by, "--rank-by")
    jobs, errors = plan_jobs(args, by)
    statuses = [_complain(error, 2) for error in errors]
    if jobs:
        _prepare_outputs(args)
    targets = {k: args.output / stem_of(job) for k, job in enumerate(jobs)} if args.output else {}
    done = {k: outcome for k, target in targets.items() if (outcome := stored_outcome(target, jobs[k]))}
    if done:
        tell(f"Skipping {len(done)} of {len(jobs)}, already done in {args.output}.")
    to_do = {k: job for k, job in enumerate(jobs) if k not in done}

    try:
        with contextlib.closing(spread(to_do, args.jobs, args.scheduler)) as outcomes:
            for k, outcome in outcomes:
                if outcome.result is None:
                    statuses.append(_complain(_about(jobs[k], outcome.error, len(jobs)), outcome.status))
                    continue
                done[k] = dataclasses.replace(outcome, file=b"")
                if args.output:
                    statuses.append(_attempt(functools.partial(store_outcome, targets[k], outcome)))
                elif outcome.result.video and not (args.report or args.tensorboard_log):
                    statuses.append(_attempt(functools.partial(_write_video_here, jobs[k], outcome.result.video)))
    finally:  # what did finish is reported, whatever stopped the rest
        statuses += _publish(jobs, done, by, args)
    return min(filter(None, statuses), default=0)


def _prepare_outputs(args: argparse.Namespace) -> None:
    """So that no work is done in vain."""
    if args.report and args.report.is_dir():
        raise InputError(f"{args.report} is a folder. Give --report the name of a file, such as report.html.")
    if args.report and args.report.suffix.lower() == ".zip":
        raise InputError(f"--report would write a web page over {args.report}. Give it a name such as report.html.")
    for folder in filter(None, (args.output, args.tensorboard_log, args.report and args.report.parent)):
        prepare_folder(folder)


def _publish(jobs: list[Job], done: dict[int, Outcome], by: Criterion, args: argparse.Namespace) -> list[int]:
    """Return the status of each output. One that fails costs no other."""
    entries = [
        Entry(agent=agent, scenario=job.scenario, result=result, pngs=done[k].pngs)
        for k, (job, agent) in enumerate(zip(jobs, agent_names(jobs), strict=True))
        if k in done and (result := done[k].result)
    ]
    if not entries:
        return []
    scenarios = list(dict.fromkeys(job.scenario for job in jobs if job.scenario))
    standings = None
    if scenarios or (len(entries) > 1 and (args.report or not args.json)):
        standings = standings_of(entries, by, scenarios)

    statuses = []
    try:
        if args.json:
            print_json(entries, standings)
        else:
            print_text(entries, standings)
    finally:  # the reader of standard output may have gone
        if args.report:
            statuses.append(_attempt(functools.partial(_write_report, args.report, entries, standings)))
        if args.tensorboard_log:
            statuses.append(_attempt(functools.partial(_write_curves, args.tensorboard_log, entries)))
    return statuses


def _write_report(path: Path, entries: Sequence[Entry], standings: Standings | None) -> None:
    from sb3_adatd.reports.ranking_pages import page_of_several
    from sb3_adatd.reports.web import save_page

    if standings is None:
        entries[0].result.save_report(path)
        return
    results = {entry.title: entry.result for entry in entries}
    save_page(path, page_of_several(standings.tables, results, standings.remarks))


def _write_curves(folder: Path, entries: Sequence[Entry]) -> None:
    """Each scenario is a run of its own."""
    from sb3_adatd.reports.tensorboard import write_curve

    for scenario in dict.fromkeys(entry.scenario for entry in entries):
        run = folder if scenario is None else folder / file_name(scenario)
        write_curve(run, [(entry.result, entry.pngs) for entry in entries if entry.scenario == scenario])


def _write_video_here(job: Job, gif: bytes) -> None:
    """No other output would hold it."""
    tell(f"The video is in {store_video(Path(stem_of(job)), gif)}.")


def _attempt(write: Callable[[], None]) -> int:
    try:
        write()
    except InputError as error:
        return _complain(str(error), 2)
    except OSError as error:
        return _complain(f"Cannot write {error.filename or 'a file'}: {error.strerror}.", 1)
    return 0


def _about(job: Job, error: str, n_jobs: int) -> str:
    """The error, with what tells its job from the others."""
    if job.scenario is not None:
        return f"{job.name} at {job.scenario}: {error}"
    return error if n_jobs == 1 or job.name in error else f"{job.name}: {error}"


def _complain(message: str, status: int) -> int:
    tell(f"sb3-adatd: error: {message}")
    return status
