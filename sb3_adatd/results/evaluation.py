"""What an evaluation found. This module imports nothing heavy until a critic or a figure is wanted."""

import dataclasses
import functools
import os
import platform
import warnings
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_adatd._version import __version__
from sb3_adatd.archives import atomic_write
from sb3_adatd.episodes import Episode, Trajectory
from sb3_adatd.errors import InputError
from sb3_adatd.findings import Finding, gravest_first
from sb3_adatd.reports import sections, web
from sb3_adatd.reports.terminal import as_text, printable, report, title_of
from sb3_adatd.results.files import pack, unpack
from sb3_adatd.runs import Run
from sb3_adatd.scoring.samples import Samples
from sb3_adatd.tasks import Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sb3_adatd.results.predictor import Predictor


@dataclass(eq=False, repr=False, kw_only=True)
class Evaluation:
    """
    The result of ``evaluate``. ``print`` it for a report.

    :param metrics: the numbers, in the environment's own reward units
    :param omitted: for each metric that could not be measured, the reason
    :param findings: a ``Finding`` for each thing that was noticed, problems first
    :param episodes: an ``Episode`` for each that finished, in the order in which they began
    :param trajectories: the ``"worst"``, the ``"median"`` and the ``"best"`` episode by reward, each a ``Trajectory``
    :param video: the bytes of a GIF, if ``video=True`` was passed and the environment can draw
    :param settings: what was evaluated and how, with every default resolved
    :param versions: those of the packages that did the work
    """

    metrics: dict[str, float]
    omitted: dict[str, str]
    findings: list[Finding]
    episodes: list[Episode]
    trajectories: dict[str, Trajectory]
    video: bytes | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str]

    # The rest is for the package's own use.
    task: Task
    run: Run
    samples: Samples
    predictor: "Predictor | None" = None
    #: What ``video`` shows: ``"worst"``, or ``"another"`` where the worst could not be played again.
    filmed: str | None = None
    #: The format version of the older file that it was read from. Such a file holds less.
    older_version: int | None = None

    def __post_init__(self) -> None:
        self.findings = gravest_first(self.findings)
        self.settings = self.settings or dataclasses.asdict(self.run) | self.task.as_settings()

    @property
    def warnings(self) -> list[str]:
        """The findings as sentences."""
        return [str(finding) for finding in self.findings]

    @property
    def gamma(self) -> float:
        """The discount that was used."""
        return self.run.gamma

    @property
    def deterministic(self) -> bool:
        """Whether the policy acted without sampling."""
        return self.run.deterministic

    @property
    def seed(self) -> int:
        """The seed that was used."""
        return self.run.seed

    @property
    def episode_rewards(self) -> np.ndarray | None:
        """The reward of each finished episode; ``None``, with a warning, for a result saved in format version 1."""
        return self._of_each_episode("mean_reward", float)

    @property
    def episode_lengths(self) -> np.ndarray | None:
        """The length of each finished episode, in the same order."""
        return self._of_each_episode("mean_ep_length", int)

    def _of_each_episode(self, key: str, dtype: type) -> np.ndarray | None:
        if "mean_ep_length" not in self.samples.measures:
            warnings.warn("This result was saved in format version 1, which holds no episode arrays.", stacklevel=3)
            return None
        return self.samples.measures[key].values.astype(dtype)

    def predict(self, observations: Any, state: tuple[np.ndarray, ...] | None = None) -> np.ndarray:
        """
        V(s) by the fitted critic, shape (n,). It holds only where the policy goes by itself.

        :param observations: as the environment gives them, not normalised; stacked, if the agent stacks frames
        :param state: a recurrent policy's LSTM state on meeting them; ``None`` means the start of an episode
        """
        return self._predictor().fitted_values(observations, state)

    def agent_predict(self, observations: Any) -> np.ndarray:
        """
        The agent's own value of each observation as it stood then, in the environment's reward units, shape (n,).

        A Q-function is asked about the policy's deterministic action, and that of SAC's family includes the entropy
        bonus. A recurrent critic is asked as at the start of an episode.

        :param observations: as for ``predict``
        """
        if self.older_version:
            raise InputError(f"Format version {self.older_version} did not keep the agent's critic. Evaluate it again.")
        return self._predictor().agent_values(observations)

    def _predictor(self) -> "Predictor":
        if self.predictor is None:
            raise InputError("This evaluation was saved without its critic, so it cannot predict.")
        return self.predictor

    def plot(self) -> "dict[str, Figure]":
        """Matplotlib figures by name, which a notebook shows. They need no display."""
        from sb3_adatd.reports.figures import draw_all

        return draw_all(self)

    def save(self, path: str | os.PathLike[str], *, critic: bool = True) -> None:
        """
        Write one file, at exactly this path. It is either whole or not there.

        :param path: where to write it
        :param critic: ``False`` leaves the critic out, for one whose features are code that no file should hold
        """
        content = pack(self, critic)
        with atomic_write(Path(path).expanduser()) as file:
            file.write(content)

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """
        Write one HTML file that needs no network: the findings, the numbers, the worst episode, the figures and the
        settings.

        :param path: where to write it
        """
        web.save_page(path, web.page(title_of(self), sections.in_full(self)))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Evaluation":
        """Read what ``save`` wrote. No code from the file is run."""
        return load_result(Path(path).expanduser(), critic=True)

    def __str__(self) -> str:
        return as_text(report(self))

    def _repr_html_(self) -> str:
        return web.fragment(title_of(self), sections.in_short(self))

    def __repr__(self) -> str:
        codes = [finding.code for finding in self.findings]
        return printable(f"Evaluation(metrics={self.metrics!r}, findings={codes!r}, settings={self.settings!r})")


def load_result(path: Path, critic: bool) -> Evaluation:
    """:param critic: whether to rebuild the critics too, which imports torch"""
    return Evaluation(**unpack(path, critic))


def with_findings(result: Evaluation, findings: list[Finding]) -> Evaluation:
    return dataclasses.replace(result, findings=[*result.findings, *findings])


def renamed(result: Evaluation, name: str) -> Evaluation:
    run = dataclasses.replace(result.run, name=name)
    return dataclasses.replace(result, run=run, settings=result.settings | {"name": name})


def package_versions() -> dict[str, str]:
    return {"sb3-adatd": __version__, "python": platform.python_version(), **_dependency_versions()}


@functools.cache
def _dependency_versions() -> dict[str, str]:
    names = ("stable-baselines3", "gymnasium", "torch", "numpy", "scikit-learn", "numba")
    return {name: metadata.version(name) for name in names}
