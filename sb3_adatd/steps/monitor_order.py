"""
Whether a loaded agent's ``Monitor`` lay beneath the wrappers that the user named, or above them.

``make_vec_env(wrapper_class=...)`` puts it beneath, and ``PPO(policy, wrapped)`` above. No file says which, but a file
has the rewards that its ``Monitor`` reported in training.
"""

import numpy as np

from sb3_adatd.agents.agent import Agent
from sb3_adatd.findings import Finding, caution, note
from sb3_adatd.rollouts.records import Ending
from sb3_adatd.simulators.traits import Traits

#: One order is taken as shown if it misses training's record by less than this share of the other's miss.
_CLEARLY_NEARER = 0.5


def choose_totals(agent: Agent, traits: Traits, endings: list[Ending]) -> tuple[bool, list[Finding]]:
    """Return whether an episode's reward is the sum of the wrapped steps, and what to tell the user."""
    named = [getattr(wrapper, "__name__", str(wrapper)) for wrapper, _ in agent.wrappers]
    if not (named and endings) or traits.has_lives:
        return False, []
    beneath = float(np.mean([ending.reported.reward for ending in endings]))
    above = float(np.mean([ending.sums.reward for ending in endings]))
    if np.isclose(beneath, above, rtol=1e-4, atol=1e-5):
        return False, []

    wrappers = ", ".join(named)
    evidence = {"beneath": beneath, "above": above, "wrappers": named}
    if agent.training_rewards is not None and len(agent.training_rewards):
        trained = float(agent.training_rewards.mean())
        misses = {"beneath": _miss(beneath, trained), "above": _miss(above, trained)}
        nearer, further = sorted(misses, key=misses.__getitem__)
        if misses[nearer] < _CLEARLY_NEARER * misses[further]:
            message = (
                f"Episode rewards are counted {nearer} {wrappers}, which agrees with the {trained:.4g} that training "
                f"recorded. Counted {further}, the mean would be {evidence[further]:.4g}."
            )
            return nearer == "above", [note("monitor-order", message, training_reward=trained, **evidence)]
    message = (
        f"It was assumed that training's Monitor lay beneath {wrappers}, as with make_vec_env(wrapper_class=...), so "
        f"episode rewards are those from before the wrappers. Counted above them, the mean would be {above:.4g}."
    )
    cure = "For that, pass the wrapped environment, or a function that makes it, in place of wrappers."
    return False, [caution("monitor-order-assumed", message, cure, **evidence)]


def _miss(reward: float, trained: float) -> float:
    """Between 0 and 1, and the same for a tenth as for ten times."""
    return abs(reward - trained) / ((abs(reward) + abs(trained)) or 1.0)
