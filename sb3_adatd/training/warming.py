"""Pay early for what only a first evaluation would, so that its time does not count as an evaluation's."""

from sb3_adatd._jit import load_compiler
from sb3_adatd.steps.settings import Settings


def warm_up(settings: Settings) -> None:
    if settings.critic is not None:
        load_compiler()
