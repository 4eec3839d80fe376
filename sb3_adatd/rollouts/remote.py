"""Call a step in an evaluation process, on copies of the agent and of all that the step is given."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.frozen import frozen_copy
from sb3_adatd.errors import CopyError, InputError
from sb3_adatd.isolation.process import Process
from sb3_adatd.isolation.serialization import Serialized, pack, read_reply, write_reply
from sb3_adatd.isolation.server import heartbeat
from sb3_adatd.isolation.state_pickler import Reductions
from sb3_adatd.rollouts.opening import without_env

#: A simulator may take long to build and to connect.
SECONDS_TO_OPEN = 120.0


@dataclass(frozen=True)
class Call:
    """:param code: the user's classes and functions that went by value, to which the answer may refer"""

    serialized: Serialized
    code: list[Any]

    def send(self, process: Process) -> None:
        process.send(_answer, self.serialized)

    def receive(
        self, process: Process, timeout: float | None, on_progress: Callable[[float], None] | None = None
    ) -> Any:
        return read_reply(process.receive(timeout, on_progress), self.code)


def packed_call(function: Callable[..., Any], arguments: tuple[Any, ...], reductions: Reductions) -> Call:
    """All is copied now, so training may go on at once. Raise a ``CopyError`` if something cannot be."""
    return Call(*pack((function, arguments), reductions))


def portable_agent(agent: Agent) -> Agent:
    """The agent with no environment, and with a copy of its policy on the CPU."""
    try:
        policy = frozen_copy(agent.policy, on_cpu=True)
    except InputError as error:
        raise CopyError(str(error)) from error
    return dataclasses.replace(without_env(agent), policy=policy)


def _answer(serialized: Serialized) -> bytes:
    heartbeat(quiet_for=SECONDS_TO_OPEN)
    with serialized.opened() as ((function, arguments), code):
        return write_reply(function(*arguments), code)
