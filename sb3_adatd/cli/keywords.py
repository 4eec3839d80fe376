"""Read what the environment is given: ``--env-kwargs``, ``--sweep`` and ``--resets``."""

import contextlib
import itertools
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from sb3_adatd.errors import InputError, as_number

_ASSIGNMENT = re.compile(r"(\w+)[=:](.*)", re.DOTALL)


@dataclass(frozen=True)
class Scenario:
    """:param name: its values as the user wrote them, such as ``g=9.8``; ``None`` where nothing is swept"""

    name: str | None = None
    kwargs: dict[str, Any] = field(default_factory=dict)


def read_kwargs(texts: Sequence[str]) -> dict[str, Any]:
    """Each is KEY=VALUE, or KEY:VALUE as RL Zoo writes it."""
    kwargs = {}
    for text in texts:
        if not (match := _ASSIGNMENT.fullmatch(text)):
            raise InputError(f"--env-kwargs takes KEY=VALUE, not {text!r}. Give the paths before it.")
        kwargs[match[1]] = _value(match[2], f"--env-kwargs {text!r}")
    return kwargs


def read_scenarios(sweeps: Sequence[str]) -> list[Scenario]:
    """One for each combination of the values."""
    if not sweeps:
        return [Scenario()]
    axes: dict[str, list[Scenario]] = {}
    for text in sweeps:
        key, axis = _read_sweep(text)
        if key in axes:
            raise InputError(f"--sweep names {key} twice. Give all its values at once, as in {key}=1,2,3.")
        axes[key] = axis
    scenarios = []
    for parts in itertools.product(*axes.values()):
        name = ", ".join(str(part.name) for part in parts)
        scenarios.append(Scenario(name, {key: value for part in parts for key, value in part.kwargs.items()}))
    return scenarios


def read_resets(path: Path) -> Any:
    """The content of a JSON or YAML file. JSON is tried first, since PyYAML would read its 1e-3 as text."""
    try:
        content = path.read_bytes()
        with contextlib.suppress(ValueError):
            return json.loads(content) or []
        return yaml.safe_load(content) or []
    except OSError as error:
        raise InputError(f"--resets cannot read {path}: {error.strerror}.") from error
    except (yaml.YAMLError, ValueError) as error:
        form = '[{"seed": 3}, {"options": {"day": 0}}]'
        raise InputError(f"{path} cannot be read as JSON or YAML. It should hold a list such as {form}.") from error


def _read_sweep(text: str) -> tuple[str, list[Scenario]]:
    match = _ASSIGNMENT.fullmatch(text)
    if not match or not all(items := _split_at_commas(match[2])):
        raise InputError(f"--sweep takes KEY=V1,V2,... with no spaces and no empty value, not {text!r}.")
    key = match[1]
    values = [_value(item, f"--sweep {text!r}") for item in items]
    for position, value in enumerate(values):
        if value in values[:position]:
            raise InputError(f"--sweep {text!r} has the value {items[position]} twice. Give each once.")
    return key, [Scenario(f"{key}={item}", {key: value}) for item, value in zip(items, values, strict=True)]


def _split_at_commas(text: str) -> list[str]:
    """Not at those within brackets or quotes, so that a value can be a list."""
    items = [""]
    depth = 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        if token == "," and depth == 0:
            items.append("")
            continue
        if token in ("[", "{"):
            depth += 1
        elif token in ("]", "}"):
            depth -= 1
        items[-1] += token
    return [item.strip() for item in items]


def _value(written: str, where: str) -> Any:
    try:
        value = None if written == "None" else yaml.safe_load(written)
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"The value in {where} cannot be read as YAML.") from error
    return as_number(value) if value == written else value
