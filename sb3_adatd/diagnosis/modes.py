"""Whether the policy works only when it samples its actions."""

from sb3_adatd.diagnosis.observed import Observed
from sb3_adatd.findings import Finding


def deterministic_is_worse(observed: Observed) -> Finding | None:
    return None
