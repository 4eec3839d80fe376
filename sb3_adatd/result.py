"""``Evaluation``: the result of an evaluation. Importing this module does not import torch or Matplotlib."""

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
from sb3_adatd.env_identity import EnvIdentity
from sb3_adatd.episodes import Episode, Trajectory
from sb3_adatd.errors import InputError
from sb3_adatd.files import write_files
from sb3_adatd.findings import Finding, sort_by_severity
from sb3_adatd.metrics.samples import Samples
from sb3_adatd.reporting.blocks import Report
from sb3_adatd.reporting.evaluation import evaluation_report
from sb3_adatd.reporting.reportable import Reportable
from sb3_adatd.reporting.text import printable
from sb3_adatd.runs import Run
from sb3_adatd.storage.result_file import pack, unpack

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sb3_adatd.metrics.fit import Predictor
    from sb3_adatd.transitions import Transitions


@dataclass(eq=False, repr=False, kw_only=True)
class Evaluation(Reportable):
    """
    The result of ``evaluate``. ``print`` it for a report.

    :param metrics: the numbers, in the environment's own reward units
    :param omitted: for each metric that could not be measured, the reason
    :param findings: a ``Finding`` for each thing that was noticed, problems first
    :param episodes: an ``Episode`` for each finished episode, in the order in which they started
    :param trajectories: the ``"worst"``, the ``"median"`` and the ``"best"`` episode by reward, each a ``Trajectory``
    :param video: the bytes of a GIF, if ``video=True`` was passed and the environment can render
    :param settings: what was evaluated and how, with every default resolved
    :param versions: the versions of the packages that were used
    :param skipped_checks: for the code of each check that could not run, the reason and how to enable the check
    :param checks_run: the codes of the checks that ran
    :param verdict: a ``Finding`` that says in one line how the agent is doing, or ``None`` without a diagnosis
    :param learning_curve: the critic's held-out errors while it was fitted, as the arrays ``"updates"``, ``"rmsbe"``
        and ``"return_rmse"``. ``None`` for the critics ``"auto"`` and ``"fast"``, which have several stages
    :param transitions: the ``Transitions`` that the critic learned from, if ``keep_transitions=True`` was passed. They
        are not saved
    """

    metrics: dict[str, float]
    omitted: dict[str, str]
    findings: list[Finding]
    episodes: list[Episode]
    trajectories: dict[str, Trajectory]
    video: bytes | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str]
    skipped_checks: dict[str, str] = field(default_factory=dict)
    checks_run: tuple[str, ...] = ()
    verdict: Finding | None = None
    learning_curve: dict[str, np.ndarray] | None = None
    transitions: "Transitions | None" = None

    # The remaining fields are internal.
    identity: EnvIdentity
    run: Run
    samples: Samples
    predictor: "Predictor | None" = None
    #: What ``video`` shows: ``"worst"``, or ``"another"`` if the worst episode could not be replayed.
    filmed: str | None = None
    #: The format version of the file that it was loaded from, if that is an older format with less content.
    older_version: int | None = None
    #: The action of ``baseline/constant``, as text.
    constant_action: str | None = None

    def __post_init__(self) -> None:
        self.findings = sort_by_severity(self.findings)
        self.settings = self.settings or dataclasses.asdict(self.run) | self.identity.as_settings()

    @property
    def warnings(self) -> list[str]:
        """The findings as sentences."""
        return [str(finding) for finding in self.findings]

    @property
    def gamma(self) -> float:
        """The discount factor that was used."""
        return self.run.gamma

    @property
    def deterministic(self) -> bool:
        """Whether the policy used deterministic actions."""
        return self.run.deterministic

    @property
    def seed(self) -> int:
        """The seed that was used."""
        return self.run.seed

    @property
    def episode_rewards(self) -> np.ndarray | None:
        """The reward of each finished episode. It is ``None``, with a warning, for a file of format version 1."""
        return self._episode_values("mean_reward", float)

    @property
    def episode_lengths(self) -> np.ndarray | None:
        """The length of each finished episode, in the same order."""
        return self._episode_values("mean_ep_length", int)

    def predict(self, observations: Any, state: tuple[np.ndarray, ...] | None = None) -> np.ndarray:
        """
        Return the fitted critic's V(s), with shape (n,). It is only reliable in states that the policy visits.

        :param observations: as the environment returns them, not normalized. Stack them if the agent stacks frames
        :param state: the LSTM state of a recurrent policy. ``None`` means the start of an episode
        """
        return self._require_predictor().fitted_values(observations, state)

    def agent_predict(self, observations: Any) -> np.ndarray:
        """
        Return the values of the agent's own critic at the time of the evaluation, in raw reward units, with shape (n,).

        A Q-function is evaluated at the policy's deterministic action, and a SAC-style critic includes the entropy
        bonus. A recurrent critic is evaluated as at the start of an episode.

        :param observations: as for ``predict``
        """
        if self.older_version:
            raise InputError(f"Format version {self.older_version} did not keep the agent's critic. Evaluate it again.")
        return self._require_predictor().agent_values(observations)

    def plot(self) -> "dict[str, Figure]":
        """Return Matplotlib figures by name. They need no display, and a notebook shows them."""
        from sb3_adatd.reporting.figures import draw_all

        return draw_all(self)

    def build_report(self) -> Report:
        """Return the content of the printed and the HTML report."""
        return evaluation_report(self)

    def save(self, path: str | os.PathLike[str], *, critic: bool = True) -> None:
        """
        Write the result to one file. A failed write leaves an existing file unchanged, and a model is never replaced.

        :param path: the exact path of the file
        :param critic: ``False`` omits the critic, which is necessary if its features contain your own code
        """
        write_files({Path(path).expanduser(): pack(self, critic)})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Evaluation":
        """Load a file that ``save`` wrote. No code from the file is run."""
        return load_result(Path(path).expanduser(), critic=True)

    def __repr__(self) -> str:
        codes = [finding.code for finding in self.findings]
        return printable(f"Evaluation(metrics={self.metrics!r}, findings={codes!r}, settings={self.settings!r})")

    def _episode_values(self, key: str, dtype: type) -> np.ndarray | None:
        if "mean_ep_length" not in self.samples.measures:
            warnings.warn("This result was saved in format version 1, which has no episode arrays.", stacklevel=3)
            return None
        return self.samples.measures[key].values.astype(dtype)

    def _require_predictor(self) -> "Predictor":
        if self.predictor is None:
            raise InputError("This evaluation was saved without its critic, so it cannot predict.")
        return self.predictor


def load_result(path: Path, critic: bool) -> Evaluation:
    """
    Load a saved result.

    :param critic: whether to rebuild the critics too, which imports torch
    """
    return Evaluation(**unpack(path, critic))


def with_findings(result: Evaluation, findings: list[Finding]) -> Evaluation:
    """Return a copy of the result with more findings."""
    return dataclasses.replace(result, findings=[*result.findings, *findings])


def with_run(result: Evaluation, **changes: Any) -> Evaluation:
    """Return a copy of the result with other values for some fields of its ``Run``, and so of its ``settings``."""
    return dataclasses.replace(
        result, run=dataclasses.replace(result.run, **changes), settings=result.settings | changes
    )


def package_versions() -> dict[str, str]:
    """Return the versions of Python, this package and its main dependencies."""
    return {"sb3-adatd": __version__, "python": platform.python_version(), **_dependency_versions()}


@functools.cache
def _dependency_versions() -> dict[str, str]:
    names = ("stable-baselines3", "gymnasium", "torch", "numpy", "scikit-learn", "numba")
    return {name: metadata.version(name) for name in names}
