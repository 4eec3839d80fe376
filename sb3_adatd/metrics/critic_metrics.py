"""The metrics of the fitted critic and of the agent's own critic, computed from held-out predictions and returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sb3_adatd.critics.crossfit import CrossFit
from sb3_adatd.findings import Finding, caution, note
from sb3_adatd.metrics.episode_scores import why_no_interval
from sb3_adatd.metrics.intervals import MIN_EPISODES, interval, with_control_variate
from sb3_adatd.metrics.replayed_data import is_replayed
from sb3_adatd.metrics.returns import MAX_TAIL_WEIGHT, Returns, held_out_returns, judge_bootstrap, scored_steps
from sb3_adatd.metrics.samples import Sample, Scores, ends_of
from sb3_adatd.rollouts.buffer import EpisodeBuffer
from sb3_adatd.transitions import episode_bounds, td_errors

_VALUE_KEYS = ["value", *ends_of("value")]
_AGENT_KEYS = ["agent_value", "agent_bias", "agent_rmse", "agent_rmsbe"]
_RETURN_KEYS = ["return_rmse", "explained_variance"]
#: The metrics that are omitted if no critic was fitted.
CRITIC_KEYS = [*_VALUE_KEYS, *_AGENT_KEYS, *_RETURN_KEYS, "rmsbe", "runtime_msbe", "tail_weight", "step_size"]
_NO_START = "no episode started within these steps"

#: The figures keep at most this many steps, which bounds the size of a result.
_MAX_FIGURE_STEPS = 4000
#: The inputs of the value map are chosen on this many steps, with this many bins for each input.
_MAP_STEPS, _MAP_BINS = 1000, 8

#: An explained variance below this gets a finding that says why.
_LOW_EXPLAINED_VARIANCE = 0.3
#: A critic is poor if its own squared error exceeds both these fractions: of the returns' variance, and of the part of
#: that variance which the state explains.
_POOR_OF_TOTAL, _POOR_OF_EXPLAINABLE = 0.05, 0.3
#: It is also poor if its errors at nearest neighbors from different episodes correlate more than this.
_NEIGHBOUR_CORRELATION, _MAX_NEIGHBOURS = 0.3, 2000
_LOW_VARIANCE_CODES = ("poor-critic", "unexplained-returns", "mostly-chance")
#: For each problem that keeps every critic from explaining the returns, what the observation lacks.
_MISSING_INFORMATION = {
    "limit-as-terminated": "how many steps remain",
    "hidden-state": "everything that determines the reward",
}


class CriticMetrics(NamedTuple):
    """
    The outcome of ``compute_critic_metrics``.

    :param returns: the discounted return from each step; ``None`` if the bootstrap estimates cannot be trusted
    :param scored: the steps on which the critics were compared with the returns
    """

    scores: Scores
    returns: np.ndarray | None = None
    scored: np.ndarray | None = None
    learning_curve: dict[str, np.ndarray] | None = None


@dataclass(frozen=True)
class _Inputs:
    """
    What the metrics are computed from.

    :param groups: for each segment of the buffer, a label that correlated episodes share
    :param first_steps: the rows of the start states
    :param why_unscored: the reason to give if no step is ``scored``
    """

    buffer: EpisodeBuffer
    fit: CrossFit
    groups: np.ndarray | None
    first_steps: np.ndarray
    returns: Returns
    scored: np.ndarray
    why_unscored: str


def compute_critic_metrics(
    buffer: EpisodeBuffer,
    fit: CrossFit,
    groups: np.ndarray | None,
    agent_values: np.ndarray | None,
    why_not_comparable: str | None,
) -> CriticMetrics:
    """
    Measure the value of the start states, and the errors of both critics.

    :param groups: for each segment of the buffer, a label that correlated episodes share
    :param agent_values: the agent's own value of each step, without any entropy bonus
    :param why_not_comparable: why the agent's critic does not describe these returns, if so
    """
    returns = held_out_returns(fit)
    first_steps = episode_bounds(buffer.transitions)[0][buffer.from_start]
    scored = scored_steps(fit.data, returns.tail_weights)
    tail_weight = float(returns.tail_weights[scored].mean() if scored.any() else returns.tail_weights.mean())
    finding, why_no_value = judge_bootstrap(buffer.transitions, buffer.finished, returns, first_steps, tail_weight)
    if why_no_value:
        scored = np.zeros_like(scored)
    why_unscored = why_no_value or "every return is mostly a bootstrap estimate"
    inputs = _Inputs(buffer, fit, groups, first_steps, returns, scored, why_unscored)

    scores = Scores(findings=[finding] if finding else [])
    scores.put("tail_weight", tail_weight)
    _score_fitted_critic(scores, inputs)
    if why_no_value or not len(first_steps):
        scores.omit(_VALUE_KEYS, why_no_value or _NO_START)
    else:
        _score_start_value(scores, inputs)
    if why_not_comparable or agent_values is None:
        scores.omit(_AGENT_KEYS, why_not_comparable or "the agent has no critic")
        agent_values = None
    else:
        _score_agent_critic(scores, inputs, agent_values)
    scores.figures |= _figure_data(inputs, agent_values)
    curve = _learning_curve(inputs, "return_rmse" in scores.metrics)
    return CriticMetrics(scores, None if why_no_value else returns.totals, scored, curve)


def _put_rms(scores: Scores, key: str, errors: np.ndarray, used: np.ndarray, inputs: _Inputs) -> None:
    """
    Record the root mean square of the ``used`` errors, and a sample over episodes for comparisons.

    The metric is not a mean over episodes, so the sample holds its first-order expansion (the delta method). The mean
    of that sample equals the metric, and the standard error of the mean is that of the metric.
    """
    starts = episode_bounds(inputs.buffer.transitions)[0]
    sums, counts = np.add.reduceat(np.where(used, errors**2, 0.0), starts), np.add.reduceat(used, starts, dtype=int)
    rms = np.sqrt(sums.sum() / counts.sum())
    scores.put(key, rms)
    if key in scores.metrics:
        scores.measures[key] = Sample(rms + (sums - rms**2 * counts) / (2 * (rms or 1) * counts.mean()), inputs.groups)


def _score_fitted_critic(scores: Scores, inputs: _Inputs) -> None:
    fit, scored = inputs.fit, inputs.scored
    scores.put("runtime_msbe", fit.runtime_msbe)
    scores.put("step_size", np.mean([critic.step_size_ for critic in fit.critics]))
    if not fit.is_held_out:
        scores.omit(["rmsbe", *_RETURN_KEYS], "one step is not enough to both fit and test a critic")
        return
    errors = td_errors(fit.data, fit.values, fit.next_values, fit.gamma)
    _put_rms(scores, "rmsbe", errors, np.ones_like(scored), inputs)
    if not scored.any():
        scores.omit(_RETURN_KEYS, inputs.why_unscored)
        return
    if is_replayed(fit.data, fit.folds, inputs.buffer.actions):
        scores.omit(_RETURN_KEYS, "the episodes replay the same data, so no episode is new to the critic")
        return
    residuals, targets = fit.values - inputs.returns.totals, inputs.returns.totals[scored]
    _put_rms(scores, "return_rmse", residuals, scored, inputs)
    if not targets.std() > 1e-4 * abs(targets.mean()):
        scores.omit(["explained_variance"], "all states have the same return, so there is no variance to explain")
        return
    explained = 1 - residuals[scored].var() / targets.var()
    scores.put("explained_variance", explained)
    if explained < _LOW_EXPLAINED_VARIANCE:
        scores.findings.append(_low_variance_finding(inputs, explained))


def _score_start_value(scores: Scores, inputs: _Inputs) -> None:
    buffer, fit, returns, first_steps = inputs.buffer, inputs.fit, inputs.returns, inputs.first_steps
    groups = None if inputs.groups is None else inputs.groups[buffer.from_start]
    noise = returns.tail_noise[np.searchsorted(episode_bounds(fit.data)[0], first_steps)]
    sample = scores.measures["value"] = Sample(returns.totals[first_steps] + noise - noise.mean(), groups)
    values, extra_variance, extra_starts = sample.independent(), 0.0, buffer.extra_starts
    if extra_starts is not None and groups is None and min(len(first_steps), len(extra_starts)) >= MIN_EPISODES:
        at_resets = np.array([critic.predict(extra_starts) for critic in fit.critics])
        predictions, folds = fit.values[first_steps], fit.folds[first_steps]
        values, extra_variance = with_control_variate(values, predictions, folds, at_resets)
    scores.put("value", values.mean())
    if reason := why_no_interval(sample):
        scores.omit(ends_of("value"), reason)
    elif returns.tail_weights[first_steps].mean() > MAX_TAIL_WEIGHT:
        scores.omit(ends_of("value"), "the value is mostly a bootstrap estimate")
    else:
        scores.put_interval("value", interval(values, extra_variance))


def _agent_td_errors(inputs: _Inputs) -> np.ndarray:
    """Return the TD errors of the agent's critic. They are NaN where its value of the next state is unknown."""
    agent, data = inputs.buffer.agent, inputs.fit.data
    assert agent is not None
    return td_errors(data, agent.values, np.where(data.terminated, 0.0, agent.next_values), inputs.fit.gamma)


def _score_agent_critic(scores: Scores, inputs: _Inputs, values: np.ndarray) -> None:
    if len(inputs.first_steps):
        scores.put("agent_value", values[inputs.first_steps].mean())
    else:
        scores.omit(["agent_value"], _NO_START)
    errors = _agent_td_errors(inputs)
    scores.put("agent_rmsbe", np.nan if np.isnan(errors).all() else np.sqrt(np.nanmean(errors**2)))
    if not (scored := inputs.scored).any():
        scores.omit(["agent_bias", "agent_rmse"], inputs.why_unscored)
        return
    residuals = values - inputs.returns.totals
    bias = residuals[scored].mean()
    scores.put("agent_bias", bias)
    _put_rms(scores, "agent_rmse", residuals, scored, inputs)
    starts = episode_bounds(inputs.fit.data)[0]
    if len(starts) >= MIN_EPISODES and np.isfinite(bias):
        by_episode = np.add.reduceat(scored * (residuals - bias), starts) * len(starts) / scored.sum()
        scores.figures["bias_interval"] = np.array(interval(bias + by_episode))


def _learning_curve(inputs: _Inputs, has_return_rmse: bool) -> dict[str, np.ndarray] | None:
    """Return the held-out errors at each stage of the fit, against the same returns as the metrics."""
    if (stages := inputs.fit.stages) is None:
        return None
    return_rmse = np.full(len(stages.updates), np.nan)
    if has_return_rmse:
        return_rmse[:] = [np.sqrt(np.mean((v - inputs.returns.totals)[inputs.scored] ** 2)) for v in stages.values]
    # A short fit reaches several stages with the same update. Update 0 keeps its first stage, the others their last.
    is_kept = np.append(np.diff(stages.updates) > 0, True) & (stages.updates > 0)
    is_kept[0] = True
    return {"updates": stages.updates[is_kept], "rmsbe": stages.rmsbe[is_kept], "return_rmse": return_rmse[is_kept]}


def _figure_data(inputs: _Inputs, agent_values: np.ndarray | None) -> dict[str, np.ndarray]:
    """Sample the steps that the metrics used, and take the episode with the median return."""
    fit, totals, scored = inputs.fit, inputs.returns.totals, inputs.scored
    rng = np.random.default_rng(0)
    sampled = rng.permutation(len(totals))[:_MAX_FIGURE_STEPS]
    sampled_scored = rng.permutation(np.flatnonzero(scored))[:_MAX_FIGURE_STEPS]
    starts, stops = episode_bounds(fit.data)
    median = np.argsort(totals[starts], kind="stable")[len(starts) // 2]
    episode = slice(starts[median], min(stops[median], starts[median] + _MAX_FIGURE_STEPS))
    figures = {
        "td_errors": td_errors(fit.data, fit.values, fit.next_values, fit.gamma)[sampled],
        "scored_values": fit.values[sampled_scored],
        "scored_returns": totals[sampled_scored],
        "trace_values": fit.values[episode],
        "trace_returns": totals[episode],
        "trace_scored": scored[episode],
    }
    if agent_values is not None and np.isfinite(agent_values).all():
        figures["trace_agent"] = agent_values[episode]
        figures["scored_agent"] = agent_values[sampled_scored]
        errors = _agent_td_errors(inputs)[sampled]
        if len(known := errors[~np.isnan(errors)]):
            figures["agent_td_errors"] = known
    encoder, states = inputs.buffer.encoder, inputs.buffer.transitions.obs
    if not encoder.has_derived_states and encoder.shapes.keys() - encoder.categories.keys():
        observed = states[sampled[:_MAP_STEPS], : states.shape[1] - encoder.memory_size]
        if columns := _most_informative_inputs(observed, fit.values[sampled[:_MAP_STEPS]]):
            figures["map"] = np.column_stack([states[sampled[:, None], columns], fit.values[sampled]])
            figures["map_inputs"] = np.array(columns)
    return {name: x.astype(np.float32) for name, x in figures.items()}


def _most_informative_inputs(states: np.ndarray, values: np.ndarray) -> list[int]:
    """Greedily choose up to two varying columns, whose grid of bins explains most of the variance of the values."""
    low, high = states.min(axis=0).astype(float), states.max(axis=0).astype(float)
    varying = np.flatnonzero(high > low)
    bins = ((states[:, varying] - low[varying]) / (high - low)[varying] * _MAP_BINS).astype(int).clip(max=_MAP_BINS - 1)
    centred, cells = values - values.mean(), np.zeros(len(values), dtype=int)
    chosen: list[int] = []
    for _ in range(min(len(varying), 2)):
        grids = (cells * _MAP_BINS + column for column in bins.T)
        explained = np.array([np.sum(np.bincount(grid, centred) ** 2 / (np.bincount(grid) + 1)) for grid in grids])
        explained[chosen] = -1
        chosen.append(int(explained.argmax()))
        cells = bins[:, chosen[-1]]
    return sorted(varying[chosen].tolist())


def _low_variance_finding(inputs: _Inputs, explained: float) -> Finding:
    """
    Decide whether a low explained variance is due to the critic or to random returns.

    Noise is independent between episodes, and a critic's error is not. So the mean product of the residuals of two
    episodes at the same state, under the same critic, is that critic's squared error alone.
    """
    fit, scored, totals = inputs.fit, inputs.scored, inputs.returns.totals
    starts, stops = episode_bounds(fit.data)
    episodes, folds = np.repeat(np.arange(len(starts)), stops - starts)[scored], fit.folds[scored]
    states = inputs.buffer.transitions.obs.reshape(len(fit.data), -1)[scored]
    residuals, variance = (fit.values - totals)[scored], float(totals[scored].var())
    summary = f"The fitted critic predicts the returns poorly (explained variance {explained:.2f})."
    poor_critic = caution(
        "poor-critic",
        f"{summary} It makes the same errors in different episodes, so noise is not the cause.",
        "Increase `n_steps`, or try another critic.",
        explained_variance=explained,
    )

    critic_mse = _error_at_repeated_states(states, folds, episodes, residuals)
    if critic_mse is None:
        if _neighbors_correlate(states, folds, episodes, residuals):
            return poor_critic
        message = (
            f"{summary} The returns may be mostly random, the critic may need more steps, or the observation may lack "
            "information. Too few states are repeated to tell which."
        )
        suggestion = "Do not rely on the values of single states."
        return caution("unexplained-returns", message, suggestion, explained_variance=explained)
    noise = min(float(np.mean(residuals**2)) - critic_mse, variance)
    if critic_mse > max(_POOR_OF_TOTAL * variance, _POOR_OF_EXPLAINABLE * (variance - noise)):
        return poor_critic
    message = (
        f"Returns are mostly random: {noise / variance:.0%} of their variance is between visits to the same state, "
        "which no critic can explain. The cause is noise, or something that the observation does not show. The fitted "
        f"critic's own error is about {np.sqrt(critic_mse):.2g}."
    )
    return note("mostly-chance", message, chance_share=noise / variance, critic_error=np.sqrt(critic_mse))


def _error_at_repeated_states(
    states: np.ndarray, folds: np.ndarray, episodes: np.ndarray, residuals: np.ndarray
) -> float | None:
    """Estimate the critic's squared error. Return ``None`` unless most states occur in several episodes."""
    rows = np.ascontiguousarray(states).view(f"V{states[0].nbytes}").ravel()
    groups = np.unique(rows, return_inverse=True)[1] * (folds.max() + 1) + folds
    keys, visits = np.unique(groups * (episodes.max() + 1) + episodes, return_inverse=True)
    group_of_visit = keys // (episodes.max() + 1)

    def products_between_episodes(x: np.ndarray) -> np.ndarray:
        return np.bincount(groups, x) ** 2 - np.bincount(group_of_visit, np.bincount(visits, x) ** 2)

    n_pairs = products_between_episodes(np.ones(len(residuals)))
    sizes = np.bincount(groups) * (n_pairs > 0)
    if sizes.sum() < len(residuals) / 2:
        return None
    return max(float(sizes @ (products_between_episodes(residuals) / np.maximum(n_pairs, 1)) / sizes.sum()), 0.0)


def _neighbors_correlate(states: np.ndarray, folds: np.ndarray, episodes: np.ndarray, residuals: np.ndarray) -> bool:
    """Return whether each residual resembles that of the nearest state in another episode."""
    rows = np.flatnonzero(folds == folds[0])
    rows = rows[:: len(rows) // _MAX_NEIGHBOURS + 1]
    if len(set(episodes[rows])) < 5:
        return False
    points = states[rows] / (states[rows].std(axis=0) + 1e-30)
    points = points[:, np.ptp(points, axis=0) > 0][:, :64]
    distances = np.where(episodes[rows, None] == episodes[rows], np.inf, cdist(points, points))
    own, nearest = residuals[rows], residuals[rows[distances.argmin(axis=1)]]
    return bool(own @ nearest > _NEIGHBOUR_CORRELATION * own @ own)


def attribute_to_problems(problems: list[Finding], findings: list[Finding]) -> list[Finding]:
    """Return ``findings``, with a low explained variance attributed to one of ``problems`` if that explains it."""
    cause = next((problem.code for problem in problems if problem.code in _MISSING_INFORMATION), None)
    if cause is None:
        return findings
    message = (
        "The fitted critic predicts the returns poorly. No critic could do well, because the "
        f"observation does not show {_MISSING_INFORMATION[cause]}."
    )
    suggestion = f"Fix the problem {cause} before you rely on the values of single states."
    replacement = caution("unexplained-returns", message, suggestion, cause=cause)
    return [replacement if finding.code in _LOW_VARIANCE_CODES else finding for finding in findings]
