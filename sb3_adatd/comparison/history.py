"""``plot_history``: draw the callback's histories as mean curves over training runs."""

import itertools
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_adatd.env_identity import EnvIdentity
from sb3_adatd.errors import InputError
from sb3_adatd.metrics.intervals import MIN_RUNS, interval_over_runs
from sb3_adatd.storage.history import history_file, read_history

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
#: A mean curve with more points than this is thinned.
_MAX_POINTS = 1000


@dataclass(frozen=True, eq=False)
class RunCurve:
    """The values that one training run logged, at increasing timesteps."""

    timesteps: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanCurve:
    """
    The mean over training runs, which need not have been evaluated at the same timesteps.

    :param low: the lower end of the 95% interval over the runs. NaN where there are too few runs
    :param n_runs: the number of runs in the mean, at each timestep
    """

    runs: Sequence[RunCurve]
    timesteps: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    n_runs: np.ndarray


@dataclass(frozen=True, kw_only=True)
class _Point:
    """One evaluation in a history."""

    timesteps: int
    metrics: dict[str, float]
    identity: EnvIdentity
    gamma: float


@dataclass(kw_only=True)
class _Run:
    """
    The evaluations of one evaluator in one training run, at increasing timesteps.

    :param id: ``None`` in an older history
    :param n_replaced: the number of evaluations that were dropped because training resumed from an earlier timestep
    """

    id: str | None
    prefix: str
    path: Path
    points: list[_Point]
    n_replaced: int = 0


def plot_history(
    histories: Mapping[Any, _Paths] | _Paths, key: str = "mean_reward", *, prefix: str | None = None
) -> "Figure":
    """
    Draw each method's mean over its training runs, with a 95% interval, as a Matplotlib figure. It needs no display.

    A run counts from its first evaluation to its last, with linear interpolation in between.

    :param histories: for each method by name, the ``log_path`` of each of its runs, or a folder of them.
        Several runs may share one ``log_path``. For a single method, the paths alone are enough
    :param key: the metric to draw, such as ``"mean_reward"``, ``"agent_bias"`` or ``"info/cost"``
    :param prefix: draw only the evaluator that has this prefix. By default each prefix gets a curve
    """
    from sb3_adatd.comparison.figures import draw_curves  # Matplotlib is slow to import

    if not isinstance(key, str):
        raise InputError(f"key must be the name of one metric, such as 'mean_reward', not {key!r}.")
    if not isinstance(histories, Mapping):
        histories = {"all": histories}
    if not histories:
        raise InputError('There is nothing to draw. Give the histories by method, as in {"ppo": [log_path, ...]}.')

    methods = {str(name): _read_method(str(name), paths, prefix) for name, paths in histories.items()}
    prefixes = list(dict.fromkeys(run.prefix for runs in methods.values() for run in runs))
    curves = {}
    envs = set()
    for (name, all_runs), curve_prefix in itertools.product(methods.items(), prefixes):
        label = name if len(prefixes) == 1 else f"{name}, {curve_prefix}"
        runs = [run for run in all_runs if run.prefix == curve_prefix]
        logged = [curve for run in runs if (curve := _curve_of(run, key))]
        if logged:
            _check_poolable(label, runs, key)
            curves[label] = _mean_curve(logged, is_rate=key == "success_rate")
            envs |= {run.points[-1].identity.env for run in runs}
    if not curves:
        raise InputError(f"These histories have no {key!r}. They have {', '.join(_keys_in(methods))}.")

    for name, runs in methods.items():
        for message in _omission_warnings(name, runs, key):
            warnings.warn(message, stacklevel=2)
    return draw_curves(curves, key, title=", ".join(sorted(envs)))


def _read_method(name: str, paths: Any, prefix: str | None) -> list[_Run]:
    runs: list[_Run] = []
    for path in _history_files(name, paths):
        in_file = _read_runs(path)
        if not in_file:
            raise InputError(f"{path} contains no evaluation yet. Leave it out, or wait for the first evaluation.")
        runs += in_file
    chosen = [run for run in runs if prefix in (None, run.prefix)]
    if not chosen:
        present = ", ".join(sorted({repr(run.prefix) for run in runs}))
        raise InputError(f"The histories of {name} have no evaluator with the prefix {prefix!r}. They have {present}.")
    return chosen


def _history_files(name: str, paths: Any) -> list[Path]:
    """Find the history files. Each is listed once, however often it was named."""
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    try:
        files = [history_file(path) for path in paths]
    except TypeError:
        raise InputError(f"The histories of {name} must be a log_path or a list of them, not {paths!r:.80}.") from None
    if not files:
        raise InputError(f"{name} has no history. Give the log_path of each of its runs.")

    found = []
    for file in files:
        is_folder_of_runs = not file.exists() and file == history_file(file.parent)
        nested = sorted(file.parent.rglob(file.name)) if is_folder_of_runs else []
        found += nested or [file]
    return list({file.resolve(): file for file in found}.values())


def _read_runs(path: Path) -> list[_Run]:
    runs = []
    latest: dict[tuple[str | None, str], _Run] = {}
    for record in read_history(path):
        point = _parse_point(record, path)
        run = latest.get((record["run"], record["prefix"]))
        if run is None or _starts_new_run(run, point):
            run = _Run(id=record["run"], prefix=record["prefix"], path=path, points=[])
            latest[run.id, run.prefix] = run
            runs.append(run)
        # A run that was resumed from an earlier checkpoint has discarded the later evaluations.
        while run.points and run.points[-1].timesteps >= point.timesteps:
            if run.points.pop().timesteps > point.timesteps:
                run.n_replaced += 1
        run.points.append(point)
    return runs


def _starts_new_run(run: _Run, point: _Point) -> bool:
    """In an older history, which has no ids, a new run is recognized by its timesteps starting again."""
    goes_back = point.timesteps < run.points[-1].timesteps
    return run.id is None and goes_back and point.timesteps <= run.points[0].timesteps


def _parse_point(record: dict[str, Any], path: Path) -> _Point:
    try:
        settings = record["settings"]
        if record["task"] is None:
            identity = EnvIdentity.from_older_file(settings["env"], settings["env_details"])
        else:
            identity = EnvIdentity.from_json(record["task"])
        metrics = {key: float(value) for key, value in record["metrics"].items()}
        return _Point(
            timesteps=int(record["timesteps"]), metrics=metrics, identity=identity, gamma=float(settings["gamma"])
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"A record in {path} is damaged: {error!r}. Delete its line.") from error


def _curve_of(run: _Run, key: str) -> RunCurve | None:
    points = [point for point in run.points if math.isfinite(point.metrics.get(key, math.nan))]
    if not points:
        return None
    return RunCurve(np.array([point.timesteps for point in points]), np.array([point.metrics[key] for point in points]))


def _mean_curve(runs: Sequence[RunCurve], is_rate: bool) -> MeanCurve:
    timesteps = np.unique(np.concatenate([run.timesteps for run in runs]))
    if len(timesteps) > _MAX_POINTS:
        ends = [run.timesteps[[0, -1]] for run in runs]
        timesteps = np.unique(np.concatenate([timesteps[:: len(timesteps) // _MAX_POINTS + 1], *ends]))
    table = np.array([np.interp(timesteps, run.timesteps, run.values, left=np.nan, right=np.nan) for run in runs])

    low, high = np.full((2, len(timesteps)), np.nan)
    for index, column in enumerate(table.T):
        present = column[~np.isnan(column)]
        if len(present) >= MIN_RUNS:
            low[index], high[index] = interval_over_runs(present, is_rate)
    n_runs = np.sum(~np.isnan(table), axis=0)
    return MeanCurve(runs=runs, timesteps=timesteps, mean=np.nanmean(table, axis=0), low=low, high=high, n_runs=n_runs)


def _check_poolable(name: str, runs: list[_Run], key: str) -> None:
    # Compare the last evaluations, because a curriculum may change the environment during a run.
    for point, other in itertools.combinations([run.points[-1] for run in runs], 2):
        if not point.identity.is_same(other.identity):
            raise InputError(
                f"The runs of {name} cannot be averaged: one was evaluated on {point.identity}, and another on "
                f"{other.identity}. Use a separate name for each environment."
            )
        if key in ("value", "agent_value") and point.gamma != other.gamma:
            raise InputError(
                f"The runs of {name} have values at different discounts (gamma = {point.gamma:g}, {other.gamma:g}). "
                "Draw mean_reward, or use a separate name for each discount."
            )


def _keys_in(methods: dict[str, list[_Run]]) -> list[str]:
    points = [point for runs in methods.values() for run in runs for point in run.points]
    return sorted({key for point in points for key in point.metrics})


def _omission_warnings(name: str, runs: list[_Run], key: str) -> list[str]:
    """Return a sentence for each part of the histories that the figure does not show."""
    messages = []
    for run in runs:
        if run.n_replaced:
            messages.append(
                f"A run in {run.path} went back to earlier timesteps, so {run.n_replaced} of its evaluations are left "
                "out. That is right if it was resumed from a checkpoint. If these were separate runs from one "
                "saved model, give each its own log_path."
            )
        if _curve_of(run, key) is None:
            messages.append(f"A run of {name} in {run.path} has no {key!r} under {run.prefix!r}, and is left out.")
    return messages
