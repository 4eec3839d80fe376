"""
Release gates: does an evaluation show that an agent is fit to ship?

A gate passes only on evidence. Missing episodes, too few independent episodes and a diagnosis that did not run all
fail it.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sb3_adatd.comparison import conditions
from sb3_adatd.comparison.differences import CANNOT_TELL, WORSE
from sb3_adatd.comparison.ranking import difference
from sb3_adatd.comparison.report import format_interval
from sb3_adatd.errors import InputError, UnknownKeyError
from sb3_adatd.metrics.criteria import Criterion, Requirement, metric_label, when_measured
from sb3_adatd.metrics.intervals import (
    MIN_EPISODES,
    assumed_ceiling,
    assumed_floor,
    describe_unnoticed_rate,
    lower_bound,
    unnoticed_rate,
    upper_bound,
)
from sb3_adatd.metrics.samples import Sample
from sb3_adatd.reporting.text import counted, rounded

if TYPE_CHECKING:
    from sb3_adatd.result import Evaluation

#: The highest probability that an agent exactly at a threshold passes.
ALPHA = 0.05
#: This many episodes show a failure rate of 2% with probability 95%. A gate needs them where the episodes give no scale
#: for a failure, and with fewer it warns if it had to assume one.
EPISODES_FOR_RARE_FAILURES = 150
#: The checks for mistakes need this many steps in at least ``MIN_EPISODES`` episodes, or else ten times as many steps.
_MIN_DIAGNOSIS_STEPS = 100
_NO_SCALE = (
    "values that are mostly 0 do not show how large a failure can be. The gate then needs "
    f"{EPISODES_FOR_RARE_FAILURES} independent episodes"
)
_FINISH_EPISODES = "Increase `n_steps`, or give the environment a TimeLimit."


class Status(enum.Enum):
    """The outcome of a gate. The values appear in the command's JSON."""

    PASSED = "passed"
    FAILED = "failed"
    #: Not passed, because episodes are missing or too few. More evidence could change that.
    TOO_FEW_EPISODES = "too few episodes"


@dataclass(frozen=True)
class Gate:
    """
    The outcome of one gate for one evaluation.

    :param name: what was asked, such as ``success_rate>=0.9``
    :param reason: the evidence, in whole sentences
    """

    name: str
    status: Status
    reason: str

    @property
    def is_passed(self) -> bool:
        """Whether the gate passed."""
        return self.status is Status.PASSED

    @property
    def verdict(self) -> str:
        """The status as it is printed."""
        return "failed, too few episodes" if self.status is Status.TOO_FEW_EPISODES else self.status.value


def check_requirement(requirement: Requirement, sample: Sample, alpha: float = ALPHA) -> Status:
    """A requirement passes if the bound on its bad side clears it, and fails if even the other bound does not."""
    if _why_no_bound(requirement, sample):
        return Status.TOO_FEW_EPISODES
    pessimistic, optimistic = (lower_bound, upper_bound) if requirement.is_minimum else (upper_bound, lower_bound)
    if requirement.is_met_by(pessimistic(sample, alpha)):
        return Status.PASSED
    return Status.TOO_FEW_EPISODES if requirement.is_met_by(optimistic(sample, alpha)) else Status.FAILED


def require(result: Evaluation, requirement: Requirement) -> Gate:
    """
    The gate ``--require``.

    :raises InputError: if the evaluation lacks the metric, and more episodes would not help
    """
    name, key = str(requirement), requirement.key
    if reason := _why_no_evidence(result, key, name):
        return Gate(name, Status.TOO_FEW_EPISODES, reason)
    sample = conditions.sample_of(result, key)
    assert sample is not None
    if reason := _why_no_bound(requirement, sample):
        return Gate(name, Status.TOO_FEW_EPISODES, f"The mean is {rounded(sample.values.mean())}, but {reason}")
    if reason := result.omitted.get(f"{key}_low") if key == "value" else None:
        raise InputError(f"The gate '{name}' cannot be decided, because {reason}.")
    status = check_requirement(requirement, sample)
    return Gate(name, status, _describe_bound(requirement, sample, status))


def no_worse_than(result: Evaluation, reference: Evaluation, name: str, by: Criterion) -> Gate:
    """
    The gate ``--no-worse-than``. It passes if the agent is not significantly worse, and a large loss is ruled out.

    :param name: the name of the reference
    :raises InputError: if the results cannot be compared
    """
    title = f"no worse than {name}"
    if reason := _why_no_evidence(result, by.key, title):
        return Gate(title, Status.TOO_FEW_EPISODES, reason)
    if reason := _why_no_evidence(reference, by.key, title):
        return Gate(title, Status.TOO_FEW_EPISODES, f"In the evaluation of {name}: {reason}")
    both = {"the agent": [result], f"the reference {name}": [reference]}
    conditions.check_comparable(both, by.key)

    ours, theirs = result.metrics[by.key], reference.metrics[by.key]
    means = f"Its {metric_label(by.key)} is {rounded(ours)} against {rounded(theirs)}"
    samples = [sample for one in (result, reference) if (sample := conditions.sample_of(one, by.key))]
    smaller = min(samples, key=lambda sample: len(sample.independent()))
    if (gap := difference([result], [reference], by.key, ALPHA)) is None:
        needed = f"a verdict needs {MIN_EPISODES} independent episodes of each agent"
        return Gate(title, Status.TOO_FEW_EPISODES, f"{means}, but {needed}{_describe_shortage(smaller)}")
    are_zeros = not any(sample.is_rate or sample.values.any() for sample in samples)
    if are_zeros and len(smaller.independent()) < EPISODES_FOR_RARE_FAILURES:
        return Gate(title, Status.TOO_FEW_EPISODES, f"{means}, but {_NO_SCALE}{_describe_shortage(smaller)}")

    interval = f"the 95% interval of the difference is {format_interval(gap.low, gap.high)}"
    verdict = gap.verdict(by)
    if verdict == CANNOT_TELL:
        reason = f"{means}, and a large loss cannot be ruled out: {interval}. {smaller.how_to_add_evidence()}"
        return Gate(title, Status.TOO_FEW_EPISODES, reason)
    status, words = Status.PASSED, "within noise"
    if verdict == WORSE:
        status, words = Status.FAILED, "clearly worse"
    elif min(by.sign * gap.low, by.sign * gap.high) > 0:
        words = "better"
    return Gate(title, status, " ".join([f"{means}, which is {words}: {interval}.", *conditions.caveats(both)]))


def no_problem(result: Evaluation) -> Gate:
    """The gate ``--fail-on-problem``. It passes if the diagnosis ran on enough data and found no problem."""
    name = "no problem"
    if codes := [finding.code for finding in result.findings if finding.severity == "problem"]:
        return Gate(name, Status.FAILED, f"Found: {', '.join(dict.fromkeys(codes))}.")
    if crashes := [finding.message for finding in result.findings if finding.code == "no-diagnosis"]:
        return Gate(name, Status.FAILED, f"The diagnosis is incomplete. {crashes[0]}")
    n_steps, n_episodes = result.metrics["n_steps"], result.metrics["n_episodes"]
    if n_steps < _MIN_DIAGNOSIS_STEPS * (1 if n_episodes >= MIN_EPISODES else 10):
        reason = (
            f"The checks had only {counted(n_steps, 'step')} in {counted(n_episodes, 'episode')}. They need "
            f"{_MIN_DIAGNOSIS_STEPS} steps in {MIN_EPISODES} episodes, or {10 * _MIN_DIAGNOSIS_STEPS:,} steps. "
            "Increase `n_steps` or `n_eval_episodes`."
        )
        return Gate(name, Status.TOO_FEW_EPISODES, reason)
    if not result.checks_run:
        return Gate(name, Status.FAILED, "No check ran. For the reasons, use --verbose.")
    reason = f"{counted(len(result.checks_run), 'check')} ran and found no problem."
    if result.skipped_checks:
        reason += f" {len(result.skipped_checks)} could not run; for the reasons, use --verbose."
    return Gate(name, Status.PASSED, reason)


def _why_no_evidence(result: Evaluation, key: str, gate_name: str) -> str | None:
    """Return sentences that say which episodes are missing, or raise an error if the metric cannot be measured."""
    if (sample := conditions.sample_of(result, key)) is not None:
        incomplete = sample.why_incomplete()
        return incomplete and f"{incomplete}, and they may be the worst. {_FINISH_EPISODES}"
    reason = conditions.why_missing(result, key) or "the result is from an older version; evaluate again"
    if "mean_reward" not in result.metrics:
        return f"There is no {key}, because {result.omitted.get('mean_reward', reason)}. {_FINISH_EPISODES}"
    error = InputError if key in conditions.DISCOUNTED_KEYS else UnknownKeyError
    raise error(f"The gate '{gate_name}' cannot be decided, because there is no {key}: {reason}.")


def _why_no_bound(requirement: Requirement, sample: Sample) -> str | None:
    """Return the end of a sentence that says why no bound may be used, or ``None`` if one may."""
    if reason := sample.why_incomplete():
        return f"{reason}."
    n = len(sample.independent())
    if sample.is_rate:
        return None
    if n < MIN_EPISODES:
        return f"a bound needs {MIN_EPISODES} independent episodes{_describe_shortage(sample)}"
    if n < EPISODES_FOR_RARE_FAILURES and _lacks_scale(requirement, sample):
        return f"{_NO_SCALE}{_describe_shortage(sample)}"
    return None


def _lacks_scale(requirement: Requirement, sample: Sample) -> bool:
    """
    Whether the episodes meet a requirement by being 0, which says nothing about the size of a failure.

    It is enough that most are 0. Otherwise one small failure would pass a gate that no failure at all does not.
    """
    return not sample.is_rate and requirement.is_met_by(0.0) and float(np.mean(sample.values == 0)) > 0.5


def _describe_shortage(sample: Sample) -> str:
    dependence = sample.why_dependent()
    count = f": {dependence}" if dependence else f", and there were {len(sample.values):,}"
    return f"{count}. {sample.how_to_add_evidence()}"


def _describe_bound(requirement: Requirement, sample: Sample, status: Status) -> str:
    n, mean = len(sample.independent()), float(sample.values.mean())
    if requirement.is_minimum:
        bound, worst, side, beyond = lower_bound(sample, ALPHA), assumed_floor(sample), "least", "below"
    else:
        bound, worst, side, beyond = upper_bound(sample, ALPHA), assumed_ceiling(sample), "most", "above"
    # Enough digits to tell the mean, the bound and the threshold apart.
    width = min(abs(bound - requirement.threshold), abs(bound - mean))
    when = f", {when_measured(requirement.key)}," if when_measured(requirement.key) else ""
    observed = f"The mean of {counted(len(sample.values), 'episode')}{when} is {rounded(mean, width)}"
    claim = f"at {side} {rounded(bound, width)} with 95% confidence"
    if requirement.key != "success_rate":
        claim += f", if no episode can be {beyond} {rounded(worst)}"
    dependence = sample.why_dependent()
    note = f" Note that {dependence}." if dependence else ""

    if status is Status.FAILED:
        return f"{observed}, which is clearly too {'low' if requirement.is_minimum else 'high'}."
    if status is Status.TOO_FEW_EPISODES:
        if not requirement.is_met_by(mean):
            return f"{observed}, which misses the limit. With so few episodes, the true mean might still meet it."
        return f"{observed}, but the true mean is only known to be {claim}.{note} {sample.how_to_add_evidence()}"
    if not sample.is_rate and not sample.values.any():
        overturning = requirement.threshold / unnoticed_rate(n)
        size = f"{beyond} {rounded(overturning)}" if overturning else "of any size"
        return f"{observed}.{note} {describe_unnoticed_rate(n)} Unnoticed failures {size} would change this result."
    if worst and not sample.is_rate and n < EPISODES_FOR_RARE_FAILURES:  # any worst case but 0 is an estimate
        note += f" {describe_unnoticed_rate(n)}"
    return f"{observed}, and the true mean is {claim}.{note}"
