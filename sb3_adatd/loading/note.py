"""What a best model holds beside SB3's own members: its score, and all that lay between it and its environment."""

import dataclasses
import json
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from sb3_adatd.agents.view import Normalize, Stack, Transpose, View
from sb3_adatd.errors import InputError
from sb3_adatd.simulators.normalisers import Statistics

NOTE, _VERSION = "sb3_adatd.json", 1
_STEPS: dict[str, Any] = {kind.__name__: kind for kind in (Normalize, Stack, Transpose)}


class Note(NamedTuple):
    """
    :param env: the environment that gave the score
    :param normalisers: for each training environment, the statistics of its Gymnasium normalisers
    :param env_details: its arguments and wrappers, if they were noted
    """

    mean_reward: float
    env: str
    view: View
    normalisers: list[list[Statistics]]
    env_details: str | None = None

    def as_bytes(self) -> bytes:
        content = {
            "version": _VERSION,
            "mean_reward": self.mean_reward,
            "env": self.env,
            "env_details": self.env_details,
            "view": [[type(step).__name__, dataclasses.asdict(step)] for step in self.view.steps],
            "normalisers": [[one._replace(moments=vars(one.moments)) for one in member] for member in self.normalisers],
        }
        return json.dumps(content, default=lambda array: array.tolist()).encode()

    @classmethod
    def read(cls, content: bytes, path: Path) -> "Note":
        try:
            note = json.loads(content)
            if note["version"] > _VERSION:
                raise InputError(f"{path} was written by a newer sb3-adatd. Upgrade to read it.")
            steps = [_STEPS[kind](**fields) for kind, fields in note["view"]]
            for step in View(steps).all(Normalize):
                step.mean, step.std = _arrays(step.mean), _arrays(step.std)
            normalisers = [
                [Statistics(name, SimpleNamespace(**_arrays(moments)), *rest) for name, moments, *rest in member]
                for member in note["normalisers"]
            ]
            return cls(float(note["mean_reward"]), str(note["env"]), View(steps), normalisers, note.get("env_details"))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged: its {NOTE} cannot be read ({error!r}).") from error


def _arrays(lists: dict[str, Any]) -> dict[str, np.ndarray]:
    return {key: np.array(value, dtype=float) for key, value in lists.items()}
