"""``fit_critic``: fit a critic to a buffer, measure its errors and those of the agent's critic, and keep both."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_adatd.agents.acting import AgentCritic
from sb3_adatd.agents.agent import (
    Agent,
    Family,
    choose_gamma,
    reward_clipping,
    why_critic_is_not_comparable,
    why_units_are_unknown,
)
from sb3_adatd.agents.encoding import Encoder
from sb3_adatd.agents.frozen import OwnCritic, frozen_copy
from sb3_adatd.agents.preprocessing import Batch, ages_of
from sb3_adatd.config import EvalConfig
from sb3_adatd.critics.auto import AutoCritic
from sb3_adatd.critics.base import Critic
from sb3_adatd.critics.blends import Blend
from sb3_adatd.critics.crossfit import CrossFit, cross_fit
from sb3_adatd.critics.named import make_critic
from sb3_adatd.episodes import Trajectory
from sb3_adatd.errors import DivergenceError, InputError
from sb3_adatd.findings import Finding, caution, note
from sb3_adatd.isolation.preserve_state import preserving_state
from sb3_adatd.isolation.worker import heartbeat
from sb3_adatd.metrics.critic_metrics import CRITIC_KEYS, CriticMetrics, compute_critic_metrics
from sb3_adatd.metrics.dependence import correlated_groups
from sb3_adatd.metrics.returns import entropy_returns, with_finite_horizon
from sb3_adatd.metrics.samples import Scores
from sb3_adatd.rollouts.buffer import EpisodeBuffer
from sb3_adatd.transitions import distinct_states

#: The first fit on a machine compiles the critics' inner loops, and a large fit takes minutes.
_MAX_FIT_SECONDS = 900.0
#: A critic object with this γ may just have the default, so replacing it needs no note.
_DEFAULT_CRITIC_GAMMA = 0.99
#: The number of observations on which a copy of the agent's critic is verified.
_N_VERIFIED = 16


@dataclass(frozen=True, kw_only=True)
class Predictor:
    """
    The critics that a result keeps, as functions of raw observations.

    :param fitted: the fitted critic, which takes encoded states
    :param agent_critic: a frozen copy of the policy's critic. It is code, so a result file does not store it
    :param agent_layers: the same critic as plain layers, if they were verified to give the same values
    :param why_no_agent_critic: the reason to give if there is neither
    """

    encoder: Encoder
    fitted: Blend | None
    agent_critic: AgentCritic | None = None
    agent_layers: OwnCritic | None = None
    why_no_agent_critic: str = "it relies on code, which a saved evaluation does not store"

    def fitted_values(self, observations: Any, state: tuple[np.ndarray, ...] | None) -> np.ndarray:
        """Return the fitted critic's values; see ``Evaluation.predict``."""
        if self.fitted is None:
            raise InputError("No critic was fitted in this evaluation, so it cannot predict.")
        return self.fitted.predict(self.encoder.extend(self.encoder.encode_raw(observations, state)))

    def agent_values(self, observations: Any) -> np.ndarray:
        """Return the agent's own values; see ``Evaluation.agent_predict``."""
        preprocessing = self.encoder.preprocessing
        if self.agent_critic is not None:
            frames, ages = self.encoder.raw_frames(observations)
            return preprocessing.reward_scale * self.agent_critic(preprocessing.for_policy(frames, ages))
        if self.agent_layers is not None:
            encoder = dataclasses.replace(self.encoder, own_critic=self.agent_layers)
            return preprocessing.reward_scale * encoder.extend(encoder.encode_raw(observations))[:, -1].astype(float)
        raise InputError(f"The agent's own values are not known: {self.why_no_agent_critic}.")


@dataclass(frozen=True, kw_only=True)
class CriticFit:
    """
    The outcome of ``fit_critic``.

    :param returns: the discounted return from each step, if it is reliable
    :param scored: the steps on which the critics' return errors were measured
    :param agent_values: the agent's own value of each step, without any entropy bonus
    :param why_not_comparable: why the agent's critic does not describe these returns, if so
    :param trajectories: those of the buffer, with the values of both critics
    :param learning_curve: see ``Evaluation``
    """

    gamma: float
    scores: Scores
    returns: np.ndarray | None
    scored: np.ndarray | None
    agent_values: np.ndarray | None
    why_not_comparable: str | None
    predictor: Predictor
    trajectories: dict[str, Trajectory]
    learning_curve: dict[str, np.ndarray] | None = None


def fit_critic(agent: Agent, buffer: EpisodeBuffer, config: EvalConfig, *, refit: bool = True) -> CriticFit:
    """
    Fit the config's critic, and compute the metrics of both critics.

    If the fit fails, the scores hold the finding ``no-critic``, whose evidence says whether the critic ``diverged``.

    :param refit: also fit a critic on all the data, which improves ``predict`` and changes no metric
    """
    heartbeat(quiet_for=_MAX_FIT_SECONDS)
    gamma, notes = choose_gamma(agent, config.gamma)
    why_not_comparable = _why_not_comparable(agent, buffer, gamma)
    if why_not_comparable is None and config.critic is not None:
        notes += reward_clipping(buffer.encoder.preprocessing, buffer.transitions.rewards)
    if config.finite_horizon:
        buffer = dataclasses.replace(buffer, transitions=with_finite_horizon(buffer.transitions, buffer.finished))
    agent_values = _agent_values(buffer, gamma)
    groups = correlated_groups(buffer.origins, buffer.numbers, buffer.rewards)
    groups = None if groups is None else groups[buffer.segment_numbers]

    final_critic, metrics = None, _no_metrics("no critic was asked for")
    with preserving_state(agent.policy, buffer.seed):  # a user's features may use the global generators
        if config.critic is not None:
            try:
                critic = make_critic(config.critic, gamma, buffer.seed)
                if isinstance(critic, AutoCritic):
                    buffer = _share_agent_critic(critic, agent, buffer)
                fit = _cross_fit_buffer(critic, buffer, groups, refit)
                metrics = compute_critic_metrics(buffer, fit, groups, agent_values, why_not_comparable)
                final_critic = fit.final_critic
                notes += _replaced_gamma_note(config.critic, gamma)
            except Exception as error:  # the reward metrics must survive any failure of the critic
                metrics = _no_metrics("no critic could be fitted", _no_critic_caution(error))
        return CriticFit(
            gamma=gamma,
            scores=Scores(findings=notes) | metrics.scores,
            returns=metrics.returns,
            scored=metrics.scored,
            agent_values=agent_values,
            why_not_comparable=why_not_comparable,
            predictor=_make_predictor(agent, buffer, final_critic),
            trajectories=_trajectories_with_values(buffer, final_critic, agent_values),
            learning_curve=metrics.learning_curve,
        )


def _why_not_comparable(agent: Agent, buffer: EpisodeBuffer, gamma: float) -> str | None:
    reason = why_critic_is_not_comparable(agent, gamma, buffer.deterministic, buffer.encoder.preprocessing)
    if reason is None and buffer.agent is None:
        return "this algorithm does not evaluate its critic on the steps that it takes in training"
    return reason


def _agent_values(buffer: EpisodeBuffer, gamma: float) -> np.ndarray | None:
    """Return the agent's value of each step as an estimate of the return alone, if its units are known."""
    if buffer.agent is None or why_units_are_unknown(buffer.encoder.preprocessing):
        return None
    if buffer.agent.entropy_bonus is None:
        return buffer.agent.values
    return buffer.agent.values - entropy_returns(buffer.transitions, buffer.agent.entropy_bonus, gamma)


def _share_agent_critic(critic: AutoCritic, agent: Agent, buffer: EpisodeBuffer) -> EpisodeBuffer:
    """Return the buffer with an encoder whose ``extend`` appends the agent's value, and tell the critic about it."""
    states = buffer.transitions.obs
    encoder = buffer.encoder.with_own_critic(agent.policy, states)
    critic.has_own_value, critic.is_table = encoder.own_critic is not None, states.dtype.kind in "biu"
    extra_starts = None if buffer.extra_starts is None else encoder.extend(buffer.extra_starts)
    return dataclasses.replace(buffer, encoder=encoder, extra_starts=extra_starts)


def _cross_fit_buffer(critic: Any, buffer: EpisodeBuffer, groups: np.ndarray | None, refit: bool) -> CrossFit:
    data = buffer.transitions
    if buffer.encoder.own_critic is None:
        return cross_fit(critic, data, groups, refit)
    states, following = distinct_states(data)
    states = buffer.encoder.extend(states)
    fit = cross_fit(
        critic, dataclasses.replace(data, obs=states[: len(data)], next_obs=states[following]), groups, refit
    )
    fit.data = dataclasses.replace(fit.data, obs=data.obs, next_obs=data.next_obs)
    return fit


def _no_metrics(reason: str, *findings: Finding) -> CriticMetrics:
    return CriticMetrics(Scores(omitted=dict.fromkeys(CRITIC_KEYS, reason), findings=list(findings)))


def _no_critic_caution(error: Exception) -> Finding:
    cause = str(error) if isinstance(error, InputError) else f"The fit failed with {type(error).__name__}: {error}"
    message = f"No critic could be fitted, so there are no values. {cause}"
    return caution("no-critic", message, diverged=isinstance(error, DivergenceError))


def _replaced_gamma_note(spec: Any, gamma: float) -> list[Finding]:
    if not isinstance(spec, Critic) or spec.gamma in (gamma, _DEFAULT_CRITIC_GAMMA):
        return []
    message = f"The critic's own gamma of {spec.gamma:g} was replaced by the evaluation's, {gamma:g}."
    return [note("gamma-set-aside", message, "Pass `gamma` to the evaluation to change it.")]


def _make_predictor(agent: Agent, buffer: EpisodeBuffer, fitted: Blend | None) -> Predictor:
    encoder = dataclasses.replace(buffer.encoder.on_cpu(), is_summary=False)  # the agent's critic needs whole states
    predictor = Predictor(encoder=encoder, fitted=fitted)
    if agent.policy_family is Family.NO_CRITIC:
        return dataclasses.replace(predictor, why_no_agent_critic=f"{agent.algo} has no critic")
    if doubt := why_units_are_unknown(encoder.preprocessing):
        return dataclasses.replace(predictor, why_no_agent_critic=doubt)
    frames = {key: x[:: len(x) // _N_VERIFIED + 1] for key, x in buffer.sample_frames.items()}
    try:
        critic = AgentCritic(frozen_copy(agent.policy, on_cpu=True), agent.policy_family)
        values = critic(encoder.preprocessing.for_policy(frames, ages_of(frames)))
    except Exception as error:
        return dataclasses.replace(predictor, why_no_agent_critic=f"its critic failed on the CPU ({error})")
    layers = _verified_layers(encoder, critic, frames, values)
    return dataclasses.replace(predictor, agent_critic=critic, agent_layers=layers)


def _verified_layers(encoder: Encoder, critic: AgentCritic, frames: Batch, values: np.ndarray) -> OwnCritic | None:
    """Return the agent's critic as plain layers, which a file can store, if they reproduce its ``values``."""
    states = encoder(frames, ages_of(frames), None)
    encoder = dataclasses.replace(encoder, own_critic=None).with_own_critic(critic.policy, states)
    if encoder.own_critic is None:
        return None
    tolerance = 1e-4 * (np.abs(values).max() + 1e-3)
    agrees = np.allclose(encoder.extend(states)[:, -1], values, rtol=0, atol=tolerance)
    return encoder.own_critic if agrees else None


def _trajectories_with_values(
    buffer: EpisodeBuffer, fitted: Blend | None, agent_values: np.ndarray | None
) -> dict[str, Trajectory]:
    trajectories = {}
    for name, trajectory in buffer.trajectories.items():
        assert trajectory.episode is not None
        rows = buffer.rows_of(trajectory.episode)
        values = None if fitted is None else fitted.predict(buffer.encoder.extend(buffer.transitions.obs[rows]))
        own_values = None if agent_values is None else agent_values[rows].copy()
        trajectories[name] = dataclasses.replace(trajectory, values=values, agent_values=own_values)
    return trajectories
