"""What agents are ranked by."""

import re
from dataclasses import dataclass

from sb3_adatd.errors import InputError

_LOWEST = "min:"
_KEY = re.compile(r"mean_reward|success_rate|value|mean_ep_length|(info|episode)/.+")


@dataclass(frozen=True)
class Criterion:
    """:param key: a metric that is a mean over episodes, such as ``mean_reward`` or ``info/cost``"""

    key: str
    lower_is_better: bool = False

    @classmethod
    def parse(cls, text: str, name: str = "by") -> "Criterion":
        """
        Read a key, which has ``min:`` before it where lower is better.

        :param name: the argument that it was given as, for the error
        """
        if not isinstance(text, str) or not _KEY.fullmatch(text.removeprefix(_LOWEST)):
            raise InputError(
                f"{name} must be mean_reward, success_rate, value, mean_ep_length, info/<key> or episode/<name>, "
                f"not {text!r}. Where lower is better, put min: before it, as in 'min:info/cost'."
            )
        return cls(key=text.removeprefix(_LOWEST), lower_is_better=text.startswith(_LOWEST))

    def is_better(self, score: float, than: float) -> bool:
        return score < than if self.lower_is_better else score > than

    def __str__(self) -> str:
        return _LOWEST + self.key if self.lower_is_better else self.key
