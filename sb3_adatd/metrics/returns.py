"""
Discounted returns of truncated episodes, and whether they can be trusted.

The return of a truncated episode is completed with a bootstrap estimate: the fitted critic's value of its last state.
That is right only if the environment would continue after its time limit, so this module also looks for signs that
the time limit is the true end of an episode.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sb3_adatd.critics.crossfit import N_FOLDS, CrossFit
from sb3_adatd.findings import Finding, caution
from sb3_adatd.transitions import Transitions, completed_returns, discounted_sums, episode_bounds, td_errors

#: A return in which the bootstrap estimate has more weight than this says more about the critic than about rewards.
MAX_TAIL_WEIGHT = 0.5
#: A mean weight above this is reported as ``cut-short``.
_LARGE_TAIL_WEIGHT = 0.3
#: Below this share of the value, the bootstrap estimate matters too little to question it.
_MIN_BOOTSTRAP_SHARE = 0.05
_SUGGEST_FINITE_HORIZON = "If the time limit is the true end of an episode, pass `finite_horizon=True`."

_MIN_EPISODE_LENGTH = 3
_MAX_CLOCK_EPISODES = 20
#: A clock may advance in coarse steps, like a count of days, but a quantity that levels off is not a clock.
_CLOCK_CORRELATION = 0.98
#: A final reward is an outlier if it deviates this many times more than any earlier reward does.
_OUTLIER_FACTOR = 3.0
#: Rewards drift if they change by this fraction of their mean size, and by this many standard errors.
_MIN_DRIFT, _MIN_DRIFT_STANDARD_ERRORS = 0.25, 4.0


class Returns(NamedTuple):
    """
    The discounted return from each step.

    :param totals: the return, including the bootstrap estimate
    :param observed: the part of the return that consists of observed rewards
    :param tail_weights: the weight of the bootstrap estimate: γ^(steps to the truncation), or 0 after a termination
    :param tail_noise: for each episode, its contribution to the error of the bootstrap correction. The mean is 0
    """

    totals: np.ndarray
    observed: np.ndarray
    tail_weights: np.ndarray
    tail_noise: np.ndarray


class BootstrapVerdict(NamedTuple):
    """
    Whether bootstrapped returns can be used.

    :param why_no_value: if set, the reason for omitting every metric that depends on these returns
    """

    finding: Finding | None = None
    why_no_value: str | None = None


@dataclass(frozen=True)
class EndingSigns:
    """
    Signs that a time limit is the true end of an episode.

    :param limit: the usual length of the truncated episodes
    :param n_episodes: how many episodes were truncated at that length
    :param clock_column: a column of the flat observation that counts to the limit, the same way in every episode
    :param settles_up: the reward of the last step is an outlier, like a final payment
    :param rewards_drift: the rewards of the last quarter differ significantly from those of the quarter before
    """

    limit: int
    n_episodes: int
    clock_column: int | None
    settles_up: bool
    rewards_drift: bool

    @property
    def seems_to_end(self) -> bool:
        """Whether there is any sign."""
        return self.clock_column is not None or self.settles_up or self.rewards_drift


def held_out_returns(fit: CrossFit) -> Returns:
    """
    Complete each truncated return with the critic's value of the last state, corrected for the critic's bias.

    If the critic is off by b where episodes are truncated, its held-out TD errors there average b·(1−γ). Solving for b
    keeps the error of a poor critic out of the returns that it is scored against.
    """
    data, gamma = fit.data, fit.gamma
    starts = episode_bounds(data)[0]
    late = _late_steps(data)
    errors = np.add.reduceat(late * td_errors(data, fit.values, fit.next_values, gamma), starts)
    # How much each episode's sum of TD errors falls if all values rise by 1.
    slopes = np.add.reduceat(late * (1 - gamma * ~data.terminated), starts)
    folds = fit.folds[starts]
    fold_slopes = np.bincount(folds, slopes, N_FOLDS)
    inverse_slopes = np.divide(1, fold_slopes, out=np.zeros(N_FOLDS), where=fold_slopes > 0)
    shift = np.bincount(folds, errors, N_FOLDS) * inverse_slopes

    weights = discounted_sums(gamma * (data.truncated & ~data.terminated), data.terminated | data.truncated, gamma)
    noise = (errors - shift[folds] * slopes) * (np.bincount(folds, weights[starts], N_FOLDS) * inverse_slopes)[folds]
    totals = completed_returns(data, gamma, fit.next_values + shift[fit.folds])
    return Returns(totals, completed_returns(data, gamma, 0.0), weights, noise)


def entropy_returns(data: Transitions, bonus: np.ndarray, gamma: float) -> np.ndarray:
    """Return what a soft Q-function adds to the return: the discounted entropy bonus from the next step on."""
    late = _late_steps(data)
    slope = np.sum(late * (1 - gamma * ~data.terminated))
    bootstrap = bonus[late].sum() / slope if slope > 0 else 0.0
    as_rewards = Transitions(bonus, bonus, bonus, data.terminated, data.truncated)
    return completed_returns(as_rewards, gamma, bootstrap) - bonus


def _late_steps(data: Transitions) -> np.ndarray:
    """Select the steps after half the usual time of truncation, which most resemble what would follow it."""
    starts, stops = episode_bounds(data)
    lengths, is_truncated = stops - starts, ~data.terminated[stops - 1]
    ages = np.arange(len(data)) - np.repeat(starts, lengths)
    return ages >= (np.median(lengths[is_truncated]) // 2 if is_truncated.any() else np.inf)


def with_finite_horizon(data: Transitions, finished: np.ndarray) -> Transitions:
    """
    Turn each truncation by the environment into a termination.

    :param finished: for each episode, whether the environment ended it, and not the step budget
    """
    terminated = data.terminated.copy()
    terminated[episode_bounds(data)[1][finished] - 1] = True
    return Transitions(data.obs, data.rewards, data.next_obs, terminated, data.truncated & ~terminated)


def scored_steps(data: Transitions, tail_weights: np.ndarray) -> np.ndarray:
    """
    Select the steps on which critics are compared with returns, without regard to how their episode ended.

    If every episode is truncated, the late steps are left out, since their returns are mostly bootstrap estimates. If
    some episodes terminate, that rule would leave out exactly the episodes that got stuck, so all steps are scored.
    """
    if data.terminated.any():
        return np.ones(len(data), dtype=bool)
    return tail_weights <= MAX_TAIL_WEIGHT


def judge_bootstrap(
    data: Transitions, finished: np.ndarray, returns: Returns, first_steps: np.ndarray, tail_weight: float
) -> BootstrapVerdict:
    """
    Decide whether the bootstrapped returns can be used.

    :param finished: for each episode, whether the environment ended it, and not the step budget
    :param first_steps: the rows of the start states
    :param tail_weight: the mean weight of the bootstrap estimate in the scored returns
    """
    if not len(first_steps) or not returns.tail_weights.any():
        return BootstrapVerdict()
    observed = float(np.abs(returns.observed[first_steps]).mean())
    estimated = float(np.abs(returns.totals - returns.observed)[first_steps].mean())
    share = estimated / (observed + estimated) if estimated else 0.0
    signs = ending_signs(data, finished) if share > _MIN_BOOTSTRAP_SHARE else None
    if signs is None or not signs.seems_to_end:
        return BootstrapVerdict(_cut_short(data, finished, tail_weight) if tail_weight > _LARGE_TAIL_WEIGHT else None)

    doubt = (
        f"a bootstrap estimate of the rewards after the time limit of {signs.limit:,} steps, but the episode seems to "
        f"really end there: {_describe(signs)}."
    )
    message, why_no_value = f"{share:.0%} of the value is {doubt}", None
    if max(share, returns.tail_weights[first_steps].mean()) > MAX_TAIL_WEIGHT:
        message = f"No value is reported. It would be mostly {doubt} The fitted critic uses the same estimate."
        why_no_value = "it would be mostly a bootstrap estimate, and the time limit looks like the true end"
    finding = caution("horizon-looks-finite", message, _SUGGEST_FINITE_HORIZON, limit=signs.limit, guessed_share=share)
    return BootstrapVerdict(finding, why_no_value)


def _describe(signs: EndingSigns) -> str:
    if signs.settles_up:
        return "the reward of the last step is unlike all others"
    if signs.clock_column is not None:
        return "the observation counts the steps to the limit"
    return "the rewards are still changing at the limit"


def _cut_short(data: Transitions, finished: np.ndarray, tail_weight: float) -> Finding:
    message = (
        f"Episodes are short for this gamma: {tail_weight:.0%} of a typical return is the critic's bootstrap estimate "
        "of the rewards after the last step."
    )
    if not finished.any():
        suggestion = "Increase `n_steps`."
    elif np.ptp(data.rewards) == 0 and data.rewards[0] <= 0 and not data.terminated.any():
        suggestion = "Every step had the same reward, so the estimate only assumes that this continues."
    else:
        suggestion = f"{_SUGGEST_FINITE_HORIZON} Otherwise, a longer time limit reduces this share."
    return caution("cut-short", message, suggestion, tail_weight=tail_weight)


def ending_signs(data: Transitions, finished: np.ndarray) -> EndingSigns | None:
    """
    Examine the episodes that the environment truncated. Return ``None`` if there are none.

    :param finished: for each segment of ``episode_bounds``, whether the environment ended it, and not the step budget
    """
    starts, stops = episode_bounds(data)
    is_truncated = np.asarray(finished, dtype=bool) & data.truncated[stops - 1] & ~data.terminated[stops - 1]
    if not is_truncated.any():
        return None
    lengths = stops - starts
    limit = _usual_length(lengths[is_truncated])
    rows = starts[is_truncated & (lengths == limit), None] + np.arange(limit)
    if limit < _MIN_EPISODE_LENGTH:
        return EndingSigns(limit, len(rows), clock_column=None, settles_up=False, rewards_drift=False)

    # The horizon may vary, so the episodes are aligned by their ends.
    window = max(limit // 2 + 1, _MIN_EPISODE_LENGTH)
    last_rows = stops[is_truncated & (lengths >= window), None] + np.arange(-window, 0)
    return EndingSigns(
        limit=limit,
        n_episodes=len(rows),
        clock_column=clock_column(data, rows),
        settles_up=_ends_with_outlier(data.rewards[last_rows]),
        rewards_drift=_rewards_drift(data.rewards[rows]),
    )


def _usual_length(lengths: np.ndarray) -> int:
    """Return the most common length, or the longest of several that are equally common."""
    counts = np.bincount(lengths)
    return int(np.flatnonzero(counts == counts.max())[-1])


def clock_column(data: Transitions, rows: np.ndarray) -> int | None:
    """
    Find a column that changes steadily in one direction, the same way in every episode.

    If there are several, as in a frame stack, the last is returned.

    :param rows: the rows of episodes of equal length, with the shape (episodes, steps)
    """
    states = data.obs.reshape(len(data), -1)
    rows = rows[:_MAX_CLOCK_EPISODES]
    spans = states[rows[0, -1]].astype(float) - states[rows[0, 0]]
    for column in np.flatnonzero(spans)[::-1]:
        progress = states[rows[0], column] / spans[column]
        ticks = np.diff(progress)
        if ticks.min() < 0 or np.corrcoef(progress, np.arange(len(progress)))[0, 1] < _CLOCK_CORRELATION:
            continue
        if len(rows) == 1:
            # With no other episode to compare, only equal increments distinguish a clock from a distance.
            is_clock = np.ptp(ticks) < 0.01 * ticks.mean()
        else:
            is_clock = np.abs(states[rows, column] / spans[column] - progress).max() < 1e-3
        if is_clock:
            return int(column)
    return None


def _ends_with_outlier(rewards: np.ndarray) -> bool:
    """:param rewards: the last rewards of each episode, with the shape (episodes, steps)"""
    deviations = np.abs(rewards - np.median(rewards[:, :-1], axis=1, keepdims=True))
    # Compare with the largest earlier deviation, so that a reward on every tenth step is not an outlier.
    usual = max(deviations[:, :-1].mean(axis=0).max(), 0.01 * np.abs(rewards).mean())
    last = deviations[:, -1]
    n_outliers = np.sum(last > _OUTLIER_FACTOR * usual)
    return bool(last.mean() > _OUTLIER_FACTOR * usual and n_outliers >= min(len(rewards), 3))


def _rewards_drift(rewards: np.ndarray) -> bool:
    """:param rewards: shape (episodes, steps)"""
    n_episodes, limit = rewards.shape
    quarter = limit // 4
    if quarter < 2:
        return False
    before = rewards[:, -2 * quarter : -quarter]
    last = rewards[:, -quarter:]
    changes = last.mean(axis=1) - before.mean(axis=1)
    change = abs(changes.mean())
    if change <= _MIN_DRIFT * np.abs(rewards).mean():
        return False
    # The change must exceed both the variation within a quarter and the variation between episodes.
    error = np.sqrt((before.mean(axis=0).var() + last.mean(axis=0).var()) / quarter)
    if n_episodes > 1:
        error = max(error, changes.std(ddof=1) / np.sqrt(n_episodes))
    return bool(change > _MIN_DRIFT_STANDARD_ERRORS * error)
