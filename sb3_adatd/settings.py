"""What an evaluation is asked to do, checked as soon as it is given."""

import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from sb3_adatd.episodes import Reset, Trajectory
from sb3_adatd.errors import InputError, as_count, check_number

EpisodeMetrics = Mapping[str, Callable[[Trajectory], Any]]

_FEWEST_STEPS = 10


@dataclass(frozen=True, kw_only=True)
class PlayOptions:
    """
    :param n_envs: the most environments to make
    :param why_one: the reason to give if ``n_envs`` is 1
    :param timeout: the seconds after which a silent process is taken to hang; ``None`` waits for ever
    """

    n_envs: int | None = None
    why_one: str = "n_envs is 1"
    subprocesses: bool = False
    independent: bool = False
    timeout: float | None = None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """
    The arguments of ``evaluate``, with a few more that the callback sets.

    :param waits_for_episodes: ``n_steps`` is only a default, and is exceeded where a mean reward needs it
    :param is_seed_users: the seed was passed, and so may seed the user's own environment
    :param plays_other_mode: play a few episodes that sample if the others do not, and the other way round
    :param refit: also fit a critic on all the data, which improves ``predict`` and changes no metric
    """

    critic: Any
    n_steps: int
    waits_for_episodes: bool = False
    gamma: float | None = None
    deterministic: bool | None = None
    seed: int
    is_seed_users: bool = True
    play: PlayOptions = field(default_factory=PlayOptions)
    n_eval_episodes: int | None = None
    resets: tuple[Reset, ...] | None = None
    precision: float | None = None
    info_keywords: tuple[str, ...] = ()
    episode_metrics: EpisodeMetrics = field(default_factory=dict)
    finite_horizon: bool = False
    diagnose: bool = True
    plays_other_mode: bool = True
    video: bool = False
    refit: bool = True


def checked_settings(
    *,
    default_steps: int,
    critic: Any,
    n_steps: int | None = None,
    gamma: float | None = None,
    deterministic: bool | None = None,
    seed: int | None = None,
    n_envs: int | None = None,
    subprocesses: bool = False,
    independent: bool = False,
    n_eval_episodes: int | None = None,
    resets: Iterable[Reset] | None = None,
    precision: float | None = None,
    info_keywords: Iterable[str] = (),
    episode_metrics: EpisodeMetrics | None = None,
    finite_horizon: bool = False,
    diagnose: bool = True,
    video: bool = False,
) -> Settings:
    """From a user's arguments. The critic is checked by ``fitting.check_critic``."""
    if gamma is not None:
        check_number("gamma", gamma, 0, 1)
    if deterministic not in (None, True, False):
        raise InputError(f"deterministic must be True, False or None, not {deterministic!r}.")
    switches = {"independent": independent, "finite_horizon": finite_horizon, "diagnose": diagnose, "video": video}
    for name, value in switches.items():
        if value not in (True, False):
            raise InputError(f"{name} must be True or False, not {value!r}.")
    if n_eval_episodes is not None:
        n_eval_episodes = as_count("n_eval_episodes", n_eval_episodes)
    if resets is not None:
        resets = _checked_resets(resets)
        if n_eval_episodes not in (None, len(resets)):
            raise InputError(
                f"resets has {len(resets)} episodes, and n_eval_episodes is {n_eval_episodes}. Leave it out."
            )
        n_eval_episodes = len(resets)
    if precision is not None:
        check_number("precision", precision, 0, ends="()")
        if n_eval_episodes is not None:
            raise InputError("precision chooses the number of episodes. Leave n_eval_episodes and resets out.")

    return Settings(
        critic=critic,
        n_steps=default_steps if n_steps is None else as_count("n_steps", n_steps, _FEWEST_STEPS),
        waits_for_episodes=n_steps is None,
        gamma=gamma,
        deterministic=deterministic,
        seed=secrets.randbelow(2**31) if seed is None else as_count("seed", seed, 0),
        is_seed_users=seed is not None,
        play=PlayOptions(
            n_envs=None if n_envs is None else as_count("n_envs", n_envs),
            subprocesses=bool(subprocesses),
            independent=bool(independent),
        ),
        n_eval_episodes=n_eval_episodes,
        resets=resets,
        precision=None if precision is None else float(precision),
        info_keywords=_checked_keywords(info_keywords),
        episode_metrics=_checked_metrics(episode_metrics),
        finite_horizon=bool(finite_horizon),
        diagnose=bool(diagnose),
        plays_other_mode=bool(diagnose),
        video=bool(video),
    )


def _checked_keywords(given: Any) -> tuple[str, ...]:
    keys = [given] if isinstance(given, str) else given
    if not (isinstance(keys, list | tuple | set) and all(isinstance(key, str) for key in keys)):
        raise InputError(f"info_keywords must be a list of keys, not {given!r}.")
    return tuple(keys)


def _checked_metrics(given: Any) -> EpisodeMetrics:
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(name, str) and callable(given[name]) for name in given)):
        raise InputError(f"episode_metrics must be a dict of names and functions of a Trajectory, not {given!r}.")
    return dict(given)


def _checked_resets(given: Any) -> tuple[Reset, ...]:
    form = "resets must be a list with one dict of reset's arguments for each episode, such as [{'seed': 3}]"
    if isinstance(given, Mapping | str) or not isinstance(given, Iterable) or not (resets := list(given)):
        raise InputError(f"{form}, not {given!r}.")
    checked = []
    for reset in resets:
        if reset is None:
            raise InputError(f"{form}. One is None, as the reset of an episode that cannot be played again is.")
        if not isinstance(reset, Mapping) or reset.keys() - {"seed", "options"}:
            raise InputError(f"{form}. It can hold 'seed' and 'options', and one is {reset!r}.")
        seed = reset.get("seed")
        if seed is not None and (not isinstance(seed, Integral) or int(seed) < 0):
            raise InputError(f"A seed in resets must be a whole number of at least 0, not {seed!r}.")
        checked.append(dict(reset) if seed is None else {**reset, "seed": int(seed)})  # Gymnasium refuses NumPy's
    return tuple(checked)
