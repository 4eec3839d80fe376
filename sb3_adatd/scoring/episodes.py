"""The numbers that come from whole episodes: their rewards, their successes, and what their last ``info`` says."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sb3_adatd.experience import SUCCESS, Experience
from sb3_adatd.scoring.intervals import MIN_EPISODES, at_least, interval, share_interval, skewness
from sb3_adatd.scoring.record import Findings

_MOST_CUT = 0.1
# So many episodes show, 19 times in 20, a failure that comes once in 20.
_FEW, _ENOUGH = 20, 60
_LONG_TAIL, _ALIKE = 0.3, 0.3


def too_few(n: int) -> str:
    return f"an interval needs {MIN_EPISODES} episodes, and there were {n}"


def score_episodes(found: Findings, experience: Experience, info_keywords: Sequence[str]) -> None:
    rewards, lengths = experience.scores.T
    n, n_cut = len(rewards), experience.n_cut
    found.samples.update(episode_rewards=rewards, episode_lengths=lengths, episode_numbers=experience.numbers * 1.0)
    has_success = any(ending.get(SUCCESS) is not None for ending in experience.endings)
    if n < MIN_EPISODES:
        found.warnings.append(
            f"Too few episodes finished ({n}) to trust these numbers. About {_ENOUGH} would help: raise n_steps or "
            "n_eval_episodes."
        )
    if not n or n_cut > _MOST_CUT * (n + n_cut):
        reason = f"{n_cut} of {n + n_cut} episodes outlasted n_steps, which leaves only the short ones"
        keys = "mean_reward mean_reward_low mean_reward_high mean_reward_at_least mean_ep_length"
        keys += " success_rate success_rate_low success_rate_high" * has_success
        found.omitted |= dict.fromkeys(
            [*keys.split(), *(f"info/{key}" for key in info_keywords)], reason if n else "no episode finished"
        )
        return
    if n_cut:
        found.warnings.append(
            f"mean_reward leaves out the {n_cut} of {n + n_cut} episodes that were still going when the steps ran out."
        )
    found.metrics.update(mean_reward=rewards.mean(), mean_ep_length=lengths.mean())
    if rewards.min() < 0 and min(rewards.mean(), np.median(rewards)) <= 0:
        found.omit("mean_reward_at_least", "rewards are negative, so nothing says how bad an unseen failure could be")
    else:
        found.metrics["mean_reward_at_least"] = at_least(rewards)
    if n < MIN_EPISODES:
        found.omit("mean_reward_low mean_reward_high", too_few(n))
    else:
        found.metrics["mean_reward_low"], found.metrics["mean_reward_high"] = interval(rewards)
        found.warnings += _doubts(rewards, experience.in_turn)
    if has_success:
        _success(found, experience.endings)
    for key in info_keywords:
        _info(found, key, experience.endings)


def _doubts(rewards: np.ndarray, in_turn: bool) -> list[str]:
    """One line, if the two-sided interval is likely to be too narrow."""
    n, skew, centred = len(rewards), skewness(rewards), rewards - rewards.mean()
    narrow = "The interval on mean_reward may be too narrow"
    if np.ptp(rewards) == 0:
        return [
            f"All {n} episodes had the same reward, so its interval has no width. An outcome that comes less "
            f"often than once in {max(n // 3, 1)} episodes could have been missed."
            + f" About {_ENOUGH} episodes would help."
            * (n < _FEW)
        ]
    if in_turn and centred[1:] @ centred[:-1] > max(_ALIKE, 3 / math.sqrt(n)) * centred @ centred:
        return [
            f"{narrow}: each episode is like the last. If they walk through a data set, ask for enough to cover it."
        ]
    if skew < -_LONG_TAIL * math.sqrt(n):
        wanted = max(math.ceil(2.5 * skew**2) * 10, _ENOUGH)  # Cochran's rule
        return [f"{narrow}: a few of the {n} episodes lie far below the rest. About {wanted:,} episodes would help."]
    if n < _FEW:
        return [f"{narrow}: {n} episodes can miss a rare failure. About {_ENOUGH} episodes would help."]
    return []


def _number(value: Any) -> float:
    """NaN for what is not one finite number."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        return math.nan
    is_number = array.size == 1 and array.dtype.kind in "biuf" and np.isfinite(array).all()
    return float(array.item()) if is_number else math.nan


def _success(found: Findings, endings: list[dict[str, Any]]) -> None:
    flags = np.array([0.0 if one.get(SUCCESS) is None else _number(one[SUCCESS]) for one in endings])
    if np.isnan(flags).any():
        found.omit("success_rate success_rate_low success_rate_high", f"{SUCCESS} is neither true nor false")
        found.warnings.append(f"There is no success_rate, since {SUCCESS} is neither true nor false in some episodes.")
        return
    successes = found.samples["episode_successes"] = 1.0 * (flags != 0)
    low, high = share_interval(int(successes.sum()), len(successes))
    found.metrics.update(success_rate=successes.mean(), success_rate_low=low, success_rate_high=high)
    if n_missing := sum(one.get(SUCCESS) is None for one in endings):
        found.warnings.append(f"{n_missing} of {len(endings)} episodes ended with no {SUCCESS}, and count as failures.")


def _info(found: Findings, key: str, endings: list[dict[str, Any]]) -> None:
    values = np.array([_number(one.get(key)) for one in endings])
    if n_bad := int(np.isnan(values).sum()):
        fault = "missing from" if any(key not in one for one in endings) else "not a number in"
        reason = found.omitted[f"info/{key}"] = f"it is {fault} the last info of {n_bad} of {len(values)} episodes"
        found.warnings.append(f"The info keyword {key!r} was left out, since {reason}.")
    else:
        found.metrics[f"info/{key}"] = values.mean()
