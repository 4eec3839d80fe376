"""
Replace the Python arguments in messages with the command's flags.

The library does not know the command. Its messages name an argument in backticks, as `name` or `name=value`, and
everything that the command prints or puts in an HTML report goes through ``with_flags``.
"""

import dataclasses
import re
from typing import Any

_SAME_NAME = (
    *("baselines", "env", "env_kwargs", "eta", "features", "finite_horizon", "frame_stack", "gamma", "independent"),
    *("info_keywords", "n_envs", "n_eval_episodes", "n_steps", "precision", "resets", "subprocesses", "trust"),
    "vecnormalize",
)
FLAGS = {name: f"--{name.replace('_', '-')}" for name in _SAME_NAME} | {
    "diagnose": "--no-diagnose",
    "imports": "--import",
    "save_report": "--verbose",
    "wrappers": "--wrapper",
}
_ARGUMENT = re.compile(rf"`({'|'.join(FLAGS)})(?:=(?:True|False|([^`]+)))?`")


def with_flags(value: Any) -> Any:
    """Return a copy of a message, or of a report or JSON object that holds messages, with flags for the arguments."""
    if isinstance(value, str):
        return _ARGUMENT.sub(_as_flag, value)
    if isinstance(value, list | tuple):
        return [with_flags(item) for item in value]
    if isinstance(value, dict):
        return {key: with_flags(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(value, **with_flags(vars(value)))
    return value


def _as_flag(match: re.Match[str]) -> str:
    name, value = match.groups()
    return FLAGS[name] if value is None else " ".join([FLAGS[name], value.strip('["]')])
