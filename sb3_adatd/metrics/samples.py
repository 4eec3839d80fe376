"""
The per-episode data behind the metrics.

Every decision (a gate, a comparison, checkpoint selection, the best model) reads a ``Sample``. A sample records which
episodes are missing from it and which are not independent, so that no decision can overlook either.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sb3_adatd.findings import Finding

#: An ``info`` can hold dozens of numbers, and their sums would bury a report or a log.
_MAX_SUMS_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Sample:
    """
    The values of one metric, one per episode, in the order in which the episodes started.

    ``groups``, ``repeats`` and ``stretches`` hold one integer label per value, or are ``None``. Episodes with the same
    label count as one independent episode. An episode that raises an exception ends the evaluation, so there is no
    sample that lacks it.

    :param values: the finite values. An episode without one is in ``n_unfinished`` or ``n_missing``
    :param groups: labels of episodes that ran together and are correlated, such as the agents of one game
    :param n_unfinished: episodes that were started and did not finish
    :param n_missing: episodes that finished without a finite value for this metric
    :param repeats: labels of episodes that repeat one start. A label is a checksum, equal across evaluations
    :param stretches: labels of consecutive episodes that resemble each other, such as the days of one season
    :param is_rate: whether the values are booleans, so that no episode can lie outside [0, 1]
    """

    values: np.ndarray
    groups: np.ndarray | None = None
    n_unfinished: int = 0
    n_missing: int = 0
    repeats: np.ndarray | None = None
    stretches: np.ndarray | None = None
    is_rate: bool = False

    @property
    def n_started(self) -> int:
        """The number of episodes that were started, with or without a value."""
        return len(self.values) + self.n_unfinished + self.n_missing

    @property
    def is_complete(self) -> bool:
        """Whether every started episode has a value. The missing ones may be the worst, so a decision needs this."""
        return self.why_incomplete() is None

    def why_incomplete(self) -> str | None:
        """Return a clause that says which episodes are missing, or ``None`` if the sample is complete."""
        counts = {
            "did not finish": self.n_unfinished,
            "had no finite value": self.n_missing,
        }
        clauses = [f"{count:,} of {self.n_started:,} episodes {what}" for what, count in counts.items() if count]
        return " and ".join(clauses) or (None if len(self.values) else "no episode finished")

    @property
    def labels(self) -> np.ndarray | None:
        """Whichever of ``groups``, ``repeats`` and ``stretches`` leaves the fewest independent episodes."""
        known = [labels for labels in (self.groups, self.repeats, self.stretches) if labels is not None]
        return min(known, key=lambda labels: len(np.unique(labels)), default=None)

    def independent(self) -> np.ndarray:
        """Return one value per independent episode. Their mean is the mean of all the episodes."""
        return merge_by_label(self.values, self.labels)

    def why_dependent(self) -> str | None:
        """Return a clause that says why the episodes count as fewer independent ones, or ``None``."""
        if (labels := self.labels) is None:
            return None
        cause = "are correlated, like the agents of one game"
        if labels is self.repeats:
            cause = "repeat the same starts"
        elif labels is self.stretches:
            cause = "follow each other like the days of a time series"
        return f"the {len(self.values):,} episodes {cause}, and count as {len(np.unique(labels)):,} independent"

    def how_to_add_evidence(self) -> str:
        """Return a sentence that tells the user how to get more independent episodes."""
        if self.labels is None or self.labels is self.groups:
            return "Run more episodes: increase `n_steps`."
        return (
            "Run each case once with `resets`. If an episode depends only on its seed, as in a deterministic "
            "environment, pass `independent=True`."
        )

    def head(self, n: int) -> "Sample":
        """Return the first ``n`` episodes."""
        arrays = {name: value[:n] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    @classmethod
    def concatenate(cls, samples: Sequence["Sample"]) -> "Sample":
        """Join the samples of several evaluations of one agent. There must be at least one."""
        sizes = [len(sample.values) for sample in samples]
        offsets = np.cumsum([0, *sizes])[:-1]

        def renumbered(labels: list[np.ndarray | None], default: list[np.ndarray]) -> np.ndarray | None:
            if all(part is None for part in labels):
                return None
            parts = [other if part is None else part for part, other in zip(labels, default, strict=True)]
            ranks = [np.unique(part, return_inverse=True)[1] for part in parts]
            return np.concatenate([rank + offset for rank, offset in zip(ranks, offsets, strict=True)])

        separate = [offset + np.arange(size) for offset, size in zip(offsets, sizes, strict=True)]
        repeats = None
        if any(sample.repeats is not None for sample in samples):
            parts = zip(samples, separate, strict=True)
            repeats = np.concatenate([own if sample.repeats is None else sample.repeats for sample, own in parts])
        values = np.concatenate([sample.values for sample in samples])
        return cls(
            values=values,
            groups=renumbered([sample.groups for sample in samples], separate),
            n_unfinished=sum(sample.n_unfinished for sample in samples),
            n_missing=sum(sample.n_missing for sample in samples),
            repeats=repeats,
            # An evaluation that was too short to show the sequence is one stretch of it.
            stretches=renumbered([sample.stretches for sample in samples], [np.zeros(size, int) for size in sizes]),
            is_rate=any(sample.is_rate for sample in samples) and bool(np.isin(values, (0, 1)).all()),
        )


def merge_by_label(values: np.ndarray, labels: np.ndarray | None) -> np.ndarray:
    """Return one value per label, with the mean of all the values and the cluster-robust variance of that mean."""
    if labels is None or not len(values):
        return values
    mean = values.mean()
    totals = np.bincount(np.unique(labels, return_inverse=True)[1], values - mean)
    return mean + totals * len(totals) / len(values)


@dataclass(frozen=True, eq=False)
class Samples:
    """
    The arrays that an ``Evaluation`` keeps for decisions and figures.

    :param measures: the sample of each metric that is a mean over episodes, by a key such as ``info/cost``
    :param numbers: the numbers of the finished episodes, counted from 0 in the order of their seeds
    :param figures: data for the figures of the critics, of bounded size. Empty if no critic was fitted
    """

    measures: dict[str, Sample] = field(default_factory=dict)
    numbers: np.ndarray | None = None
    figures: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass
class Scores:
    """
    What one stage of an evaluation adds to the result. Stages are combined with ``|``.

    :param omitted: the reason for each metric that could not be measured
    :param measures: as in ``Samples``
    :param figures: as in ``Samples``
    """

    metrics: dict[str, float] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    measures: dict[str, Sample] = field(default_factory=dict)
    figures: dict[str, np.ndarray] = field(default_factory=dict)

    def put(self, key: str, value: float | np.floating) -> None:
        """Record a metric, or omit it if the value is not finite."""
        if math.isfinite(value):
            self.metrics[key] = float(value)
        else:
            self.omitted[key] = "the result is NaN or infinite"

    def put_interval(self, key: str, interval: tuple[float, float]) -> None:
        """Record both ends of the interval of the metric ``key``."""
        for end, value in zip(ends_of(key), interval, strict=True):
            self.put(end, value)

    def omit(self, keys: Iterable[str], reason: str) -> None:
        """Record why these metrics could not be measured."""
        self.omitted.update(dict.fromkeys(keys, reason))

    def __or__(self, other: "Scores") -> "Scores":
        return Scores(
            metrics=self.metrics | other.metrics,
            omitted=self.omitted | other.omitted,
            findings=self.findings + other.findings,
            measures=self.measures | other.measures,
            figures=self.figures | other.figures,
        )


def ends_of(key: str) -> list[str]:
    """Return the keys of the lower and the upper end of a metric's interval."""
    return [f"{key}_low", f"{key}_high"]


def hidden_sums(measured: Collection[str], omitted: Collection[str] = ()) -> set[str]:
    """
    Return the keys of the ``sum/`` metrics, and of their intervals, that are neither printed nor logged.

    The sums of ``info_keywords`` are shown, and so are the first few others that could be measured.

    :param measured: the keys of ``Samples.measures``
    :param omitted: the keys of ``Evaluation.omitted``
    """
    known = dict.fromkeys([*measured, *omitted])
    sums = [key for key in known if key.startswith("sum/")]
    requested = [key for key in sums if key.replace("sum/", "info/", 1) in known]
    others = [key for key in sums if key not in omitted and key not in requested]
    shown = [*requested, *others[:_MAX_SUMS_SHOWN]]
    ends = ("", "_low", "_high")
    return {key + end for key in sums for end in ends} - {key + end for key in shown for end in ends}
