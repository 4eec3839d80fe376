"""
Find out whether a loaded agent's ``Monitor`` was below or above the wrappers that the user named.

``make_vec_env(wrapper_class=...)`` puts it below, and ``PPO(policy, wrapped)`` above. A model file does not record
the order, but it has the rewards and lengths that the ``Monitor`` reported in training.
"""

from dataclasses import dataclass

import numpy as np
from stable_baselines3.common.monitor import Monitor

from sb3_adatd.agents.agent import Agent
from sb3_adatd.envs.factory import USE_FUNCTION_ADVICE
from sb3_adatd.findings import Finding, caution, note
from sb3_adatd.rollouts.env_info import EnvInfo
from sb3_adatd.rollouts.recording import FinishedEpisode, Totals

#: An order is preferred if its distance from the training record is less than this share of the other order's.
_CLEARLY_NEARER = 0.5
#: Only this many training episodes are used, because the policy has changed since the earlier ones.
_N_RECENT = 20
#: A difference of this many standard errors is significant.
_NOISE = 3.0
#: The final policy may differ from the recent episodes by this share of the reward, and still agree with the record.
_DRIFT = 0.1
_WORDS = {"beneath": "below", "above": "above"}

_FIX = f"To be sure, list Monitor in `wrappers` at its position in training, or {USE_FUNCTION_ADVICE}."


@dataclass(frozen=True)
class _Fit:
    """
    A mean from the evaluation, and the mean that the training episodes predict.

    :param noise: the standard error of their difference
    """

    mean: float
    expected: float
    noise: float

    @property
    def distance(self) -> float:
        """The relative difference, from 0 to 1. It is equal for a tenth and for ten times the expected mean."""
        return abs(self.mean - self.expected) / ((abs(self.mean) + abs(self.expected)) or 1.0)

    @property
    def is_within_noise(self) -> bool:
        return abs(self.mean - self.expected) <= _NOISE * self.noise

    @property
    def agrees(self) -> bool:
        return abs(self.mean - self.expected) <= _NOISE * self.noise + _DRIFT * abs(self.expected)


def choose_totals(agent: Agent, env_info: EnvInfo, finished: list[FinishedEpisode]) -> tuple[bool, list[Finding]]:
    """Return whether an episode's reward is the sum of the wrapped steps, and what to tell the user."""
    classes = [wrapper for wrapper, _ in agent.wrappers]
    is_stated = any(isinstance(wrapper, type) and issubclass(wrapper, Monitor) for wrapper in classes)
    if not (classes and finished) or is_stated or env_info.has_lives:
        return False, []
    totals = {"beneath": [entry.monitored for entry in finished], "above": [entry.summed for entry in finished]}
    rewards = {order: _rewards(episodes).mean() for order, episodes in totals.items()}
    if np.allclose(_rewards(totals["beneath"]), _rewards(totals["above"]), rtol=1e-4, atol=1e-5):
        return _lengths_were_counted_above(agent, totals), []

    order, is_shown = _order_by_record(agent, totals)
    other = "above" if order == "beneath" else "beneath"
    named = [getattr(wrapper, "__name__", str(wrapper)) for wrapper in classes]
    wrappers = ", ".join(named)
    evidence = {"order": order, "wrappers": named, **rewards}
    alternative = f"If they were counted {_WORDS[other]}, the mean would be {rewards[other]:.4g}."
    if is_shown:
        message = f"Episode rewards are counted {_WORDS[order]} {wrappers}, as in the training episodes in the file."
        return order == "above", [note("monitor-order", f"{message} {alternative}", **evidence)]
    why = "has no training episodes" if agent.training_rewards is None else "does not clearly show the order"
    message = (
        f"The training Monitor is assumed to be {_WORDS[order]} {wrappers}, so episode rewards are counted there. "
        f"The file {why}. {alternative}"
    )
    return order == "above", [caution("monitor-order-assumed", message, _FIX, **evidence)]


def _order_by_record(agent: Agent, totals: dict[str, list[Totals]]) -> tuple[str, bool]:
    """Return the more likely order, and whether the training episodes confirm it. The default is below."""
    if agent.training_rewards is None or agent.training_lengths is None:
        return "beneath", False
    recorded = zip(agent.training_rewards[-_N_RECENT:], agent.training_lengths[-_N_RECENT:], strict=True)
    record = [Totals(reward, length) for reward, length in recorded]
    fits = {order: _best_fit(episodes, record) for order, episodes in totals.items()}
    nearer, further = sorted(fits, key=lambda order: fits[order].distance)
    if fits[further].is_within_noise or fits[nearer].distance >= _CLEARLY_NEARER * fits[further].distance:
        return "beneath", False
    return nearer, fits[nearer].agrees


def _best_fit(episodes: list[Totals], record: list[Totals]) -> _Fit:
    """
    An agent's episodes grow longer or shorter as it learns, so the totals alone can mislead.

    Some environments give a reward per episode, and some per step. If the record shows which, only that is compared.
    """
    by_episode = _fit(_rewards(episodes), _rewards(record))
    by_step = _fit(_rewards(episodes) / _lengths(episodes), _rewards(record) / _lengths(record))
    if np.ptp(_lengths(record)) > 0:
        if _is_constant(_rewards(record) / _lengths(record)):
            return by_step
        if _is_constant(_rewards(record)):
            return by_episode
    return min(by_episode, by_step, key=lambda fit: fit.distance)


def _fit(ours: np.ndarray, recorded: np.ndarray) -> _Fit:
    noise = np.sqrt(ours.var() / len(ours) + recorded.var() / len(recorded))
    return _Fit(mean=float(ours.mean()), expected=float(recorded.mean()), noise=float(noise))


def _lengths_were_counted_above(agent: Agent, totals: dict[str, list[Totals]]) -> bool:
    """A wrapper that repeats actions changes an episode's length, and not its reward."""
    if agent.training_lengths is None:
        return False
    recorded = agent.training_lengths[-_N_RECENT:]
    above = _fit(_lengths(totals["above"]), recorded)
    beneath = _fit(_lengths(totals["beneath"]), recorded)
    return above.agrees and not beneath.agrees


def _is_constant(values: np.ndarray) -> bool:
    return bool(np.allclose(values, values[0], rtol=1e-3, atol=1e-6))


def _rewards(episodes: list[Totals]) -> np.ndarray:
    return np.array([episode.reward for episode in episodes], dtype=float)


def _lengths(episodes: list[Totals]) -> np.ndarray:
    return np.array([max(episode.length, 1) for episode in episodes], dtype=float)
