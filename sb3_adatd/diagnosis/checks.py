"""Run every check, and keep the causes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sb3_adatd.diagnosis.actions import constant_action
from sb3_adatd.diagnosis.endings import end_as_truncated, limit_as_terminated
from sb3_adatd.diagnosis.hidden_state import hidden_state
from sb3_adatd.diagnosis.learners import is_dqn
from sb3_adatd.diagnosis.modes import deterministic_is_worse
from sb3_adatd.diagnosis.observed import Observed
from sb3_adatd.diagnosis.overestimation import critic_overestimates
from sb3_adatd.diagnosis.regions import fails_from_region
from sb3_adatd.diagnosis.rewards import discount_too_short, no_reward_signal
from sb3_adatd.diagnosis.scales import observations_unscaled, returns_too_large
from sb3_adatd.findings import Finding, note

Check = Callable[[Observed], Finding | None]


class _Entry(NamedTuple):
    """:param explains: the checks that would only see symptoms of what this one finds"""

    check: Check
    explains: tuple[Check, ...] = ()


#: Causes come before their symptoms.
_CHECKS = (
    _Entry(limit_as_terminated, explains=(hidden_state,)),
    _Entry(end_as_truncated, explains=(critic_overestimates,)),
    _Entry(no_reward_signal, explains=(constant_action, critic_overestimates)),
    _Entry(observations_unscaled, explains=(constant_action, critic_overestimates)),
    _Entry(returns_too_large, explains=(constant_action,)),
    _Entry(discount_too_short, explains=(constant_action, fails_from_region)),
    _Entry(hidden_state),
    _Entry(critic_overestimates),
    _Entry(deterministic_is_worse, explains=(constant_action,)),
    _Entry(constant_action, explains=(fails_from_region,)),
    _Entry(fails_from_region),
)


def diagnose(observed: Observed) -> list[Finding]:
    """The problems that this evaluation shows, causes first, and a note for each check that failed."""
    findings: list[Finding] = []
    if not len(observed.transitions):
        return findings
    explained: set[Check] = set()
    for check, explains in _CHECKS:
        finding = None if check in explained else run_check(check, observed)
        if finding is None:
            continue
        findings.append(finding)
        if finding.severity != "problem":
            continue
        explained.update(explains)
        # DQN reads its actions off its values. Another algorithm's actor can fail on its own account.
        if check is critic_overestimates and is_dqn(observed):
            explained.add(constant_action)
    return findings


def run_check(check: Check, observed: Observed) -> Finding | None:
    """What the check finds, or a note if it fails. Neither the numbers nor the other checks are lost to it."""
    try:
        # A diverged agent's numbers overflow, and the user may have told NumPy to raise for that.
        with np.errstate(all="ignore"):
            return check(observed)
    except Exception as error:
        return no_diagnosis(check.__name__.replace("_", "-"), error)


def no_diagnosis(sought: str, error: Exception) -> Finding:
    """:param sought: what could not be looked for"""
    message = f"The search for {sought} failed with {type(error).__name__}: {error}"
    return note("no-diagnosis", message, sought=sought)
