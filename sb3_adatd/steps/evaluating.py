"""All the steps of one evaluation, in their order."""

import time
from typing import Any

from sb3_adatd.agents.agent import Agent
from sb3_adatd.processes.server import show_life
from sb3_adatd.results.evaluation import Evaluation
from sb3_adatd.steps.analysing import analyse
from sb3_adatd.steps.collecting import collect
from sb3_adatd.steps.playing import Collected, OnProgress
from sb3_adatd.steps.settings import Settings

#: The first fit on a machine compiles the critics' inner loops, and a large one takes minutes.
_SECONDS_TO_ANALYSE = 900.0


def evaluation_of(agent: Agent, subject: Any, settings: Settings, on_progress: OnProgress = show_life) -> Evaluation:
    """:param subject: an environment in any of its forms, or what has been collected already"""
    began = time.perf_counter()
    collected = subject if isinstance(subject, Collected) else collect(agent, subject, settings, on_progress)
    show_life(quiet_for=_SECONDS_TO_ANALYSE)
    return analyse(agent, collected, settings, began)
