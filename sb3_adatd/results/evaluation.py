"""What an evaluation found. This module imports nothing heavy until a critic or a figure is wanted."""

import functools
import os
import platform
import warnings
from dataclasses import dataclass, field, fields
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_adatd._version import __version__
from sb3_adatd.archives import atomic_write
from sb3_adatd.errors import InputError
from sb3_adatd.results.files import pack, unpack
from sb3_adatd.scoring.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False)
class Evaluation:
    """
    The result of ``evaluate``. ``print`` it for a report.

    :param metrics: the numbers, in the environment's own reward units
    :param omitted: for each metric that could not be measured, the reason
    :param warnings: what limits the trust that the numbers deserve, in plain words
    :param settings: what was evaluated and how, with every default resolved
    :param versions: those of the packages that did the work
    """

    metrics: dict[str, float]
    omitted: dict[str, str]
    warnings: list[str]
    settings: dict[str, Any]
    versions: dict[str, str] = field(repr=False)
    _samples: dict[str, np.ndarray] = field(repr=False)
    _critic: Any = field(repr=False)

    @property
    def gamma(self) -> float:
        """The discount that was used."""
        return self.settings["gamma"]

    @property
    def deterministic(self) -> bool:
        """Whether the policy acted without sampling."""
        return self.settings["deterministic"]

    @property
    def seed(self) -> int:
        """The seed that was used."""
        return self.settings["seed"]

    @property
    def episode_rewards(self) -> np.ndarray | None:
        """The reward of each finished episode; ``None``, with a warning, for a result saved in format version 1."""
        return self._episodes("episode_rewards")

    @property
    def episode_lengths(self) -> np.ndarray | None:
        """The length of each finished episode, in the same order."""
        return self._episodes("episode_lengths")

    def _episodes(self, name: str) -> np.ndarray | None:
        if (array := record_of(self).episodes()[name]) is None:
            warnings.warn("This result was saved in format version 1, which holds no episode arrays.", stacklevel=3)
        return array

    def predict(self, observations: Any, state: tuple[np.ndarray, ...] | None = None) -> np.ndarray:
        """
        V(s), shape (n,). It holds only where the policy goes by itself.

        :param observations: as the environment gives them, not normalised; stacked, if the agent stacks frames
        :param state: a recurrent policy's LSTM state on meeting them; ``None`` means the start of an episode
        """
        if self._critic is None:
            raise InputError("This evaluation was saved without its critic, so it cannot predict.")
        encoder, critic = self._critic
        return critic.predict(encoder.extend(encoder.encode_raw(observations, state)))

    def plot(self) -> "dict[str, Figure]":
        """Matplotlib figures by name, which a notebook shows. They need no display."""
        from sb3_adatd.reports.figures import draw_all

        return draw_all(record_of(self))

    def save(self, path: str | os.PathLike[str], *, critic: bool = True) -> None:
        """
        Write one file, at exactly this path. It is either whole or not there.

        :param path: where to write it
        :param critic: ``False`` leaves the critic out, for one whose features are code that no file should hold
        """
        content = pack(record_of(self), critic)
        with atomic_write(Path(path).expanduser()) as file:
            file.write(content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Evaluation":
        """Read what ``save`` wrote. No code from the file is run."""
        return as_evaluation(unpack(Path(path).expanduser(), critic=True))

    def __str__(self) -> str:
        from sb3_adatd.reports.terminal import as_text, report

        return as_text(report(record_of(self)))


def as_evaluation(record: Record) -> Evaluation:
    return Evaluation(*(getattr(record, one.name) for one in fields(record)))


def record_of(result: Evaluation) -> Record:
    return Record(*(getattr(result, one.name) for one in fields(result)))


def package_versions() -> dict[str, str]:
    return {"sb3-adatd": __version__, "python": platform.python_version(), **_dependency_versions()}


@functools.cache
def _dependency_versions() -> dict[str, str]:
    names = ("stable-baselines3", "gymnasium", "torch", "numpy", "scikit-learn", "numba")
    return {name: metadata.version(name) for name in names}
