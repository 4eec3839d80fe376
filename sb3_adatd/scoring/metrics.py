"""From held-out predictions to the numbers that are logged, and to the words that say how far to trust them."""

from dataclasses import dataclass, field

import numpy as np

from sb3_adatd.experience import Experience
from sb3_adatd.scoring.crossfit import CrossFit
from sb3_adatd.scoring.intervals import MIN_EPISODES, interval, with_control_variate
from sb3_adatd.scoring.returns import Returns, entropy_returns, held_out_returns
from sb3_adatd.transitions import episode_bounds, td_errors

_MOSTLY_GUESSED, _LARGE_TAIL = 0.5, 0.3
_EXPLAINS_LITTLE = 0.3
_MOST_CUT = 0.1
_N_SAMPLES = 4000


@dataclass
class Findings:
    """
    :param omitted: why each missing metric could not be measured
    :param samples: what figures and comparisons need, of a bounded size but for the lists of episodes
    """

    metrics: dict[str, float] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    samples: dict[str, np.ndarray] = field(default_factory=dict)

    def omit(self, keys: str, reason: str) -> None:
        self.omitted.update(dict.fromkeys(keys.split(), reason))


def measure(experience: Experience, fit: CrossFit, no_audit: str | None) -> Findings:
    """:param no_audit: why the agent's own critic cannot be held against these returns, if so"""
    found = Findings(warnings=list(experience.warnings))
    returns = held_out_returns(fit)
    scored = returns.tail_weights <= _MOSTLY_GUESSED
    errors = td_errors(fit.data, fit.values, fit.next_values, fit.gamma)
    found.metrics.update(rmsbe=_rms(errors), runtime_msbe=fit.runtime_msbe)
    _score_critic(found, fit.values, returns, scored)
    _start_value(found, experience, fit, returns)
    _episode_rewards(found, experience)

    agent_values = None if no_audit else experience.agent_values
    if agent_values is None or not scored.any():
        found.omit("agent_bias agent_rmse", no_audit or found.omitted.get("return_rmse", "the agent has no critic"))
    else:
        if experience.entropy_bonus is not None:
            agent_values = agent_values - entropy_returns(fit.data, experience.entropy_bonus, fit.gamma)
        _audit(found, agent_values - returns.totals, scored, episode_bounds(fit.data)[0])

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


def _score_critic(found: Findings, values: np.ndarray, returns: Returns, scored: np.ndarray) -> None:
    tail_weight = found.metrics["tail_weight"] = np.mean(returns.tail_weights[scored if scored.any() else ...])
    if tail_weight > _LARGE_TAIL:
        found.warnings.append(
            f"Episodes are cut short for this γ: {tail_weight:.0%} of a typical return is the critic's guess at "
            "what would have followed. Use a lower gamma or a longer time limit."
        )
    if not scored.any():
        found.omit("return_rmse explained_variance", "every return rests mostly on a guess past the time limit")
        return
    targets, misses = returns.totals[scored], (values - returns.totals)[scored]
    found.metrics["return_rmse"] = _rms(misses)
    if not targets.std() > 1e-4 * abs(targets.mean()):
        found.omit("explained_variance", "all states have the same return, so there is nothing to explain")
        return
    explained = found.metrics["explained_variance"] = 1 - misses.var() / targets.var()
    if explained < _EXPLAINS_LITTLE:
        found.warnings.append(
            f"The critic explains little ({max(explained, 0):.0%}) of how returns differ between states. Either "
            "they are mostly chance or it needs more steps. Do not rely on the values of single states."
        )


def _audit(found: Findings, excess: np.ndarray, scored: np.ndarray, starts: np.ndarray) -> None:
    bias = excess[scored].mean()
    found.metrics.update(agent_bias=bias, agent_rmse=_rms(excess[scored]))
    if len(starts) >= MIN_EPISODES:
        by_episode = np.add.reduceat(scored * (excess - bias), starts) * len(starts) / scored.sum()
        found.samples["bias_interval"] = np.array(interval(bias + by_episode))


def _start_value(found: Findings, experience: Experience, fit: CrossFit, returns: Returns) -> None:
    firsts = episode_bounds(experience.transitions)[0][experience.from_start]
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
        found.omit("value_low value_high", _too_few(len(firsts)))
    elif returns.tail_weights[firsts].mean() > _MOSTLY_GUESSED:
        found.omit("value_low value_high", "the value rests mostly on a guess past the time limit")
    else:
        found.metrics["value_low"], found.metrics["value_high"] = interval(samples, extra_variance)


def _episode_rewards(found: Findings, experience: Experience) -> None:
    rewards, lengths = experience.scores.T
    n, n_cut = len(rewards), experience.n_cut
    if n < MIN_EPISODES:
        found.warnings.append(f"Too few episodes finished ({n}) to trust these numbers. Raise n_steps.")
    if not n or n_cut > _MOST_CUT * (n + n_cut):
        reason = f"{n_cut} of {n + n_cut} episodes outlasted n_steps, which leaves only the short ones"
        found.omit(
            "mean_reward mean_reward_low mean_reward_high mean_ep_length", reason if n else "no episode finished"
        )
        return
    if n_cut:
        found.warnings.append(
            f"mean_reward leaves out the {n_cut} of {n + n_cut} episodes that were still going when the steps ran out."
        )
    found.samples["episode_rewards"] = rewards
    found.metrics.update(mean_reward=rewards.mean(), mean_ep_length=lengths.mean())
    if n < MIN_EPISODES:
        found.omit("mean_reward_low mean_reward_high", _too_few(n))
        return
    found.metrics["mean_reward_low"], found.metrics["mean_reward_high"] = interval(rewards)
    if np.ptp(rewards) == 0:
        found.warnings.append(
            f"All {n} episodes had the same reward, so its interval has no width. An outcome that comes less "
            f"often than once in {max(n // 3, 1)} episodes could have been missed."
        )


def _too_few(n: int) -> str:
    return f"an interval needs {MIN_EPISODES} episodes, and there were {n}"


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
