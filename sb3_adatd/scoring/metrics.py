"""
From held-out predictions to the numbers that are logged, and to the words that say how far to trust them.

:var mean_reward: the mean reward of an episode, undiscounted, as ``evaluate_policy`` gives it
:var mean_reward_low: the lower end of its 95% interval
:var mean_reward_high: the upper end
:var mean_reward_at_least: a 95% lower bound on it that allows for failures not yet seen. It assumes that no episode
    can score below 0, or below the worst one seen if that is lower
:var mean_ep_length: the mean length of an episode
:var success_rate: the share of episodes whose last ``info`` has a true ``is_success``
:var success_rate_low: the lower end of its exact 95% interval
:var success_rate_high: the upper end
:var info/<key>: for each of ``info_keywords``, its mean over the episodes' last ``info``
:var value: the expected discounted return from the start states
:var value_low: the lower end of its 95% interval
:var value_high: the upper end
:var agent_value: what the agent's own critic expects from the start states; the counterpart of ``value``
:var agent_bias: the mean of the agent's own values minus the returns that followed. Above 0, it overestimates
:var agent_rmse: the root mean square of that difference
:var return_rmse: the same for the fitted critic, on episodes that it did not learn from
:var explained_variance: the share of those returns' variance that the fitted critic explains
:var rmsbe: the root mean squared TD error of the fitted critic, on those episodes
:var runtime_msbe: the mean squared TD error of each transition when it was first met, before learning from it
:var tail_weight: the mean share of a scored return that is a guess at what would follow a time limit
:var step_size: AdaTD's last step size, η/√(v+δ)
:var n_steps: the environment steps that were taken
:var n_episodes: the episodes that finished
:var seconds: the time that the evaluation took
"""

from collections.abc import Sequence

import numpy as np

from sb3_adatd.experience import Experience
from sb3_adatd.scoring.chance import why_unexplained
from sb3_adatd.scoring.crossfit import CrossFit
from sb3_adatd.scoring.episodes import score_episodes, too_few
from sb3_adatd.scoring.intervals import MIN_EPISODES, interval, with_control_variate
from sb3_adatd.scoring.record import Findings
from sb3_adatd.scoring.returns import Returns, entropy_returns, held_out_returns
from sb3_adatd.transitions import episode_bounds, td_errors

_MOSTLY_GUESSED, _LARGE_TAIL = 0.5, 0.3
_EXPLAINS_LITTLE = 0.3
_N_SAMPLES = 4000


def measure(experience: Experience, fit: CrossFit, no_audit: str | None, info_keywords: Sequence[str] = ()) -> Findings:
    """:param no_audit: why the agent's own critic cannot be held against these returns, if so"""
    found = Findings(warnings=list(experience.warnings))
    returns = held_out_returns(fit)
    scored = returns.tail_weights <= _MOSTLY_GUESSED
    errors = td_errors(fit.data, fit.values, fit.next_values, fit.gamma)
    found.metrics.update(rmsbe=_rms(errors), runtime_msbe=fit.runtime_msbe)
    _score_critic(found, fit, returns, scored)
    _start_value(found, experience, fit, returns)
    score_episodes(found, experience, info_keywords)

    agent_values = None if no_audit else experience.agent_values
    if agent_values is None:
        found.omit("agent_value agent_bias agent_rmse", no_audit or "the agent has no critic")
    else:
        if experience.entropy_bonus is not None:
            agent_values = agent_values - entropy_returns(fit.data, experience.entropy_bonus, fit.gamma)
        if "value" in found.metrics:
            found.metrics["agent_value"] = agent_values[_first_rows(experience)].mean()
        else:
            found.omit("agent_value", found.omitted["value"])
        if scored.any():
            _audit(found, agent_values - returns.totals, scored, episode_bounds(fit.data)[0])
        else:
            found.omit("agent_bias agent_rmse", found.omitted["return_rmse"])

    found.metrics.update(
        step_size=np.mean([critic.step_size_ for critic in fit.critics]),
        n_steps=experience.n_steps,
        n_episodes=len(experience.scores),
    )
    found.metrics = {key: float(value) for key, value in found.metrics.items()}
    for key in [key for key, value in found.metrics.items() if not np.isfinite(value)]:
        del found.metrics[key]
        found.omit(key, "it came out NaN or infinite")
    found.samples |= _samples(fit, returns.totals, scored, errors, agent_values)
    return found


def _rms(x: np.ndarray) -> float:
    return float(np.sqrt(np.mean(x**2)))


def _score_critic(found: Findings, fit: CrossFit, returns: Returns, scored: np.ndarray) -> None:
    tail_weight = found.metrics["tail_weight"] = np.mean(returns.tail_weights[scored if scored.any() else ...])
    if tail_weight > _LARGE_TAIL:
        found.warnings.append(
            f"Episodes are cut short for this γ: {tail_weight:.0%} of a typical return is the critic's guess at "
            "what would have followed. Use a lower gamma or a longer time limit."
        )
    if not fit.is_held_out:
        del found.metrics["rmsbe"]
        found.omit("rmsbe return_rmse explained_variance", "a single step cannot both teach a critic and test it")
        return
    if not scored.any():
        found.omit("return_rmse explained_variance", "every return rests mostly on a guess past the time limit")
        return
    targets, misses = returns.totals[scored], (fit.values - returns.totals)[scored]
    found.metrics["return_rmse"] = _rms(misses)
    if not targets.std() > 1e-4 * abs(targets.mean()):
        found.omit("explained_variance", "all states have the same return, so there is nothing to explain")
        return
    explained = found.metrics["explained_variance"] = 1 - misses.var() / targets.var()
    if explained < _EXPLAINS_LITTLE:
        found.warnings.append(why_unexplained(fit, returns.totals, scored, explained))


def _audit(found: Findings, excess: np.ndarray, scored: np.ndarray, starts: np.ndarray) -> None:
    bias = excess[scored].mean()
    found.metrics.update(agent_bias=bias, agent_rmse=_rms(excess[scored]))
    if len(starts) >= MIN_EPISODES:
        by_episode = np.add.reduceat(scored * (excess - bias), starts) * len(starts) / scored.sum()
        found.samples["bias_interval"] = np.array(interval(bias + by_episode))


def _first_rows(experience: Experience) -> np.ndarray:
    return episode_bounds(experience.transitions)[0][experience.from_start]


def _start_value(found: Findings, experience: Experience, fit: CrossFit, returns: Returns) -> None:
    firsts = _first_rows(experience)
    if not len(firsts):
        found.omit("value value_low value_high", "no episode began within these steps")
        return
    noise = returns.tail_noise[np.searchsorted(episode_bounds(fit.data)[0], firsts)]
    samples = found.samples["episode_values"] = returns.totals[firsts] + noise - noise.mean()
    extra_variance = 0.0
    if experience.resets is not None and min(len(firsts), len(experience.resets)) >= MIN_EPISODES:
        at_resets = np.array([critic.predict(experience.resets) for critic in fit.critics])
        samples, extra_variance = with_control_variate(samples, fit.values[firsts], fit.folds[firsts], at_resets)
    found.metrics["value"] = samples.mean()
    if len(firsts) < MIN_EPISODES:
        found.omit("value_low value_high", too_few(len(firsts)))
    elif returns.tail_weights[firsts].mean() > _MOSTLY_GUESSED:
        found.omit("value_low value_high", "the value rests mostly on a guess past the time limit")
    else:
        found.metrics["value_low"], found.metrics["value_high"] = interval(samples, extra_variance)


def _samples(
    fit: CrossFit, totals: np.ndarray, scored: np.ndarray, errors: np.ndarray, agent_values: np.ndarray | None
) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    anywhere, checked = (rng.permutation(rows)[:_N_SAMPLES] for rows in (len(errors), np.flatnonzero(scored)))
    starts, stops = episode_bounds(fit.data)
    typical = np.argsort(totals[starts], kind="stable")[len(starts) // 2]
    episode = slice(starts[typical], min(stops[typical], starts[typical] + _N_SAMPLES))
    samples = {
        "td_errors": errors[anywhere],
        "scored_values": fit.values[checked],
        "scored_returns": totals[checked],
        "trace_values": fit.values[episode],
        "trace_returns": totals[episode],
        "trace_scored": scored[episode],
    }
    if agent_values is not None:
        samples["trace_agent"] = agent_values[episode]
    if fit.data.obs.shape[1:] == (2,):
        samples["map"] = np.column_stack([fit.data.obs[anywhere], fit.values[anywhere]])
    return {key: x.astype(np.float32) for key, x in samples.items()}
