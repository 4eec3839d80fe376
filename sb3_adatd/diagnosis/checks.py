"""Run every check, and keep the causes."""

from sb3_adatd.diagnosis.modes import deterministic_is_worse
from sb3_adatd.diagnosis.observed import Observed
from sb3_adatd.findings import Finding


def diagnose(observed: Observed) -> list[Finding]:
    """The problems that this evaluation shows."""
    finding = deterministic_is_worse(observed)
    return [] if finding is None else [finding]
