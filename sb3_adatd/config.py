"""The arguments of an evaluation, validated as soon as they are given."""

import dataclasses
import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from sb3_adatd.episodes import Reset, Trajectory
from sb3_adatd.errors import InputError, as_count, check_number

EpisodeMetrics = Mapping[str, Callable[[Trajectory], Any]]

#: The budget of environment steps when ``n_steps`` is ``None``.
DEFAULT_STEPS = 50_000
#: The smallest value of each argument that is a count.
_MIN_COUNTS = {"n_steps": 10, "seed": 0, "n_envs": 1, "n_eval_episodes": 1}


@dataclass(frozen=True, kw_only=True)
class EvalConfig:
    """
    The user's arguments. ``evaluate`` documents each of them.

    The critic is validated by ``check_critic`` instead, because that imports torch.
    """

    critic: Any = "auto"
    n_steps: int | None = None
    gamma: float | None = None
    deterministic: bool | None = None
    seed: int | None = None
    n_envs: int | None = None
    subprocesses: bool = False
    independent: bool = False
    n_eval_episodes: int | None = None
    resets: tuple[Reset, ...] | None = None
    precision: float | None = None
    info_keywords: tuple[str, ...] = ()
    episode_metrics: EpisodeMetrics = field(default_factory=dict)
    finite_horizon: bool = False
    diagnose: bool = True
    baselines: bool | None = None
    video: bool = False
    keep_transitions: bool = False

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> "EvalConfig":
        """Create a config from a function's ``locals()``, ignoring the names that are not fields."""
        return cls(
            **{entry.name: arguments[entry.name] for entry in dataclasses.fields(cls) if entry.name in arguments}
        )

    def __post_init__(self) -> None:
        values = vars(self)  # the class is frozen, and validation also normalizes the values
        for name, minimum in _MIN_COUNTS.items():
            if values[name] is not None:
                values[name] = as_count(name, values[name], minimum)
        for name in ("independent", "finite_horizon", "diagnose", "video", "keep_transitions"):
            if values[name] not in (True, False):
                raise InputError(f"{name} must be True or False, not {values[name]!r}.")
            values[name] = bool(values[name])
        for name in ("deterministic", "baselines"):
            if values[name] not in (None, True, False):
                raise InputError(f"{name} must be True, False or None, not {values[name]!r}.")
            values[name] = None if values[name] is None else bool(values[name])
        if self.gamma is not None:
            check_number("gamma", self.gamma, 0, 1)
        values["subprocesses"] = bool(self.subprocesses)
        values["info_keywords"] = _validate_info_keywords(self.info_keywords)
        values["episode_metrics"] = _validate_episode_metrics(self.episode_metrics)

        if self.resets is not None:
            resets = values["resets"] = _validate_resets(self.resets)
            if self.n_eval_episodes not in (None, len(resets)):
                raise InputError(
                    f"`resets` has {len(resets)} episodes, but `n_eval_episodes` is {self.n_eval_episodes}. "
                    "Remove `n_eval_episodes`."
                )
            values["n_eval_episodes"] = len(resets)
        if self.precision is not None:
            check_number("precision", self.precision, 0, ends="()")
            values["precision"] = float(self.precision)
            if self.n_eval_episodes is not None:
                raise InputError("`precision` chooses the number of episodes. Remove `n_eval_episodes` and `resets`.")


def resolve_seed(seed: int | None) -> int:
    """Return the user's seed, or draw one without using the global random generators."""
    return secrets.randbelow(2**31) if seed is None else seed


def _validate_info_keywords(given: Any) -> tuple[str, ...]:
    keys = [given] if isinstance(given, str) else given
    if not (isinstance(keys, list | tuple | set) and all(isinstance(key, str) for key in keys)):
        raise InputError(f"info_keywords must be a list of keys, not {given!r}.")
    return tuple(keys)


def _validate_episode_metrics(given: Any) -> EpisodeMetrics:
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(key, str) and callable(given[key]) for key in given)):
        raise InputError(f"episode_metrics must be a dict of names and functions of a Trajectory, not {given!r}.")
    return dict(given)


def _validate_resets(given: Any) -> tuple[Reset, ...]:
    expected = "`resets` must be a list with one dict of reset's arguments for each episode, such as [{'seed': 3}]"
    if isinstance(given, Mapping | str) or not isinstance(given, Iterable) or not (resets := list(given)):
        raise InputError(f"{expected}, not {given!r}.")
    validated = []
    for reset in resets:
        if reset is None:
            raise InputError(f"{expected}. An entry is None, which is the reset of an episode that cannot be replayed.")
        if not isinstance(reset, Mapping) or reset.keys() - {"seed", "options"}:
            raise InputError(f"{expected}. An entry can only have 'seed' and 'options', but one is {reset!r}.")
        seed = reset.get("seed")
        if seed is not None and (not isinstance(seed, Integral) or int(seed) < 0):
            raise InputError(f"A seed in `resets` must be a whole number of at least 0, not {seed!r}.")
        # Gymnasium rejects NumPy integers as seeds.
        validated.append(dict(reset) if seed is None else {**reset, "seed": int(seed)})
    return tuple(validated)
