"""Parse what agents are ranked by (``by``) and what they must achieve (``require``)."""

import difflib
import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from sb3_adatd.errors import InputError, as_number

#: The errors of a critic. ``compare`` can rank by them, but they do not say how good a policy is.
CRITIC_ERRORS = ("rmsbe", "return_rmse", "agent_rmse")
_MINIMISE = "min:"
_FIXED_KEYS = ("mean_reward", "success_rate", "value", "mean_ep_length")
_KEY = re.compile(rf"{'|'.join(_FIXED_KEYS)}|(info|sum|episode)/.+")
_KEYS_IN_WORDS = f"{', '.join(_FIXED_KEYS)}, info/<key>, sum/<key> or episode/<name>"
_LABELS = {
    "mean_reward": "episode reward",
    "value": "the value of the start states",
    "success_rate": "success rate",
    "mean_ep_length": "episode length",
    "rmsbe": "RMSBE",
    "return_rmse": "the fitted critic's return RMSE",
    "agent_rmse": "the agent critic's return RMSE",
}
_WHEN_MEASURED = {"info": "at the last step", "sum": "summed over an episode"}
_REQUIREMENT = re.compile(r"\s*(?P<key>.+?)\s*(?P<sign>[<>]=?)\s*(?P<number>[^<>=\s]+)\s*")


@dataclass(frozen=True)
class Criterion:
    """
    The metric to rank by, and its direction.

    :param key: a metric that has a ``Sample``, such as ``mean_reward`` or ``info/cost``
    """

    key: str
    lower_is_better: bool = False

    @classmethod
    def parse(cls, text: str, name: str = "by") -> "Criterion":
        """
        Parse a key, with the prefix ``min:`` if lower is better.

        :param name: the name of the argument, for error messages
        """
        key = str(text).removeprefix(_MINIMISE)
        if text in CRITIC_ERRORS:
            raise InputError(f"{name}={text!r} would rank the largest error first. Use '{_MINIMISE}{text}'.")
        if not isinstance(text, str) or not (_KEY.fullmatch(key) or key in CRITIC_ERRORS):
            raise InputError(
                f"{name} must be {_KEYS_IN_WORDS}, not {text!r}.{_suggestion(key, CRITIC_ERRORS)} If lower is better, "
                "add the prefix min:, as in 'min:sum/cost'. To compare critics, use 'min:rmsbe', 'min:return_rmse' or "
                "'min:agent_rmse'."
            )
        return cls(key, lower_is_better=text.startswith(_MINIMISE))

    @property
    def is_critic_error(self) -> bool:
        """Whether the metric describes a critic, and not the policy."""
        return self.key in CRITIC_ERRORS

    @property
    def sign(self) -> int:
        """The factor that turns a score into one where higher is better."""
        return -1 if self.lower_is_better else 1

    def is_better(self, score: float, than: float) -> bool:
        """Whether ``score`` is strictly better than ``than``."""
        return self.sign * score > self.sign * than

    def __str__(self) -> str:
        return _MINIMISE + self.key if self.lower_is_better else self.key


@dataclass(frozen=True)
class Requirement:
    """
    A limit on the true mean of a metric, such as ``sum/cost<=40``.

    :param sign: ``>=``, ``>``, ``<=`` or ``<``
    """

    key: str
    sign: str
    threshold: float

    @classmethod
    def parse(cls, text: str, name: str = "require") -> "Requirement":
        """
        Parse a key, a comparison sign and a number.

        :param name: the name of the argument, for error messages
        """
        match = _REQUIREMENT.fullmatch(text) if isinstance(text, str) else None
        threshold = as_number(match["number"]) if match else None
        if match is None or not isinstance(threshold, float) or not math.isfinite(threshold):
            raise InputError(
                f"{name} takes a metric, >= or <=, and a number, as in 'success_rate>=0.9', not {text!r}. "
                "In a shell, put it in quotes."
            )
        key = match["key"]
        if not _KEY.fullmatch(key):
            raise InputError(f"{name} can limit {_KEYS_IN_WORDS}, not {key!r}.{_suggestion(key)}")
        if key == "success_rate" and not 0 <= threshold <= 1:
            raise InputError(f"success_rate is between 0 and 1, so {text!r} is not a valid limit. For 90%, write 0.9.")
        return cls(key, match["sign"], threshold)

    @property
    def is_minimum(self) -> bool:
        """Whether the threshold is a lower limit."""
        return self.sign.startswith(">")

    def is_met_by(self, mean: float) -> bool:
        """Whether this mean is within the limit. NaN never is."""
        if mean == self.threshold:
            return self.sign.endswith("=")
        return mean > self.threshold if self.is_minimum else mean < self.threshold

    def __str__(self) -> str:
        return f"{self.key}{self.sign}{self.threshold:.12g}"


def metric_label(key: str) -> str:
    """Name a metric in words, as in "ranked by episode reward"."""
    when = when_measured(key)
    return f"{key} {when}" if when else _LABELS.get(key, key)


def when_measured(key: str) -> str | None:
    """Say whether a metric from ``info`` is a last value or a sum. Any other metric gives ``None``."""
    return _WHEN_MEASURED.get(key.partition("/")[0])


def expected_info_keys(keys: Iterable[str], info_keywords: Collection[str]) -> tuple[str, ...]:
    """
    Return the ``info`` keys that metrics such as ``sum/cost`` read, so that their spelling can be checked early.

    :param info_keywords: the user's own keywords. A key that the user has named twice is assumed to be right
    """
    names = [key.partition("/")[2] for key in keys if key.startswith(("info/", "sum/"))]
    return tuple(name for name in names if name not in info_keywords)


def _suggestion(key: str, more_keys: Iterable[str] = ()) -> str:
    similar = difflib.get_close_matches(key, [*_FIXED_KEYS, *more_keys], 1)
    return f" Did you mean {similar[0]}?" if similar else ""
