"""The package's exceptions, and the validation of numeric arguments."""

import math
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """A mistake in what the user passed. The message names the cause and the fix."""


class MissingFileError(InputError, FileNotFoundError):
    """A path that does not exist."""


class UnknownKeyError(InputError):
    """A metric or a key of ``info`` that the environment does not report."""


class CopyError(Exception):
    """An object cannot be copied, or cannot be sent to another process. The message says which."""


class DivergenceError(InputError, FloatingPointError):
    """A critic whose values grew without bound."""

    def __init__(
        self,
        message: str = "The critic diverged: its values grew without bound. "
        "Use a smaller `eta`, a projection radius, or AdaTD with its default eta.",
    ) -> None:
        super().__init__(message)


def check_number(name: str, value: object, low: float, high: float = math.inf, *, ends: str = "[]") -> None:
    """Require a finite number in a range. ``ends`` holds its brackets, as in ``"[)"``."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(number := float(value)):
        above = number >= low if ends[0] == "[" else number > low
        below = number <= high if ends[1] == "]" else number < high
        if above and below:
            return
    closing = ")" if high == math.inf else ends[1]
    raise InputError(f"{name} must be a number in {ends[0]}{low:g}, {high:g}{closing}, not {value!r}.")


def check_count(name: str, value: object, low: int = 1) -> None:
    """Require a whole number of at least ``low``."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < low:
        raise InputError(f"{name} must be a whole number of at least {low}, not {value!r}.")


def as_count(name: str, value: Any, low: int = 1) -> int:
    """Return a whole number of at least ``low``, which may be written as ``1e4``."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    check_count(name, value, low)
    return int(value)


def as_number(value: Any) -> Any:
    """Convert a string to a number if possible, because PyYAML reads 1e-3 as a string."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def missing_extra(what: str, package: str, extra: str) -> InputError:
    """Return the error for an optional dependency that is not installed."""
    return InputError(
        f"{what} needs {package}, which is not installed. Run `pip install {package}`, "
        f"or install the extra sb3-adatd[{extra}]."
    )
