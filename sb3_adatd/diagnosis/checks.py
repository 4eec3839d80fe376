"""Run every check, and keep the causes."""

from collections.abc import Callable
from typing import NamedTuple

from sb3_adatd.diagnosis.actions import constant_action
from sb3_adatd.diagnosis.endings import end_as_truncated, limit_as_terminated
from sb3_adatd.diagnosis.hidden_state import hidden_state
from sb3_adatd.diagnosis.modes import deterministic_is_worse
from sb3_adatd.diagnosis.observed import Observed
from sb3_adatd.diagnosis.overestimation import critic_overestimates
from sb3_adatd.diagnosis.regions import fails_from_region
from sb3_adatd.diagnosis.rewards import discount_too_short, no_reward_signal
from sb3_adatd.diagnosis.scales import observations_unscaled, returns_too_large
from sb3_adatd.findings import Finding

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
    _Entry(constant_action, explains=(fails_from_region,)),
    _Entry(deterministic_is_worse),
    _Entry(fails_from_region),
)


def diagnose(observed: Observed) -> list[Finding]:
    """The problems that this evaluation shows, causes first."""
    findings: list[Finding] = []
    if not len(observed.transitions):
        return findings
    explained: set[Check] = set()
    for check, explains in _CHECKS:
        finding = None if check in explained else check(observed)
        if finding is not None:
            findings.append(finding)
            explained.update(explains)
            # DQN reads its actions off its values. Another algorithm's actor can fail on its own account.
            if check is critic_overestimates and "DQN" in observed.algo:
                explained.add(constant_action)
    return findings
