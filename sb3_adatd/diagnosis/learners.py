"""What the checks know of SB3's algorithms: how soon one can be judged, and what its settings are called."""

from sb3_adatd.diagnosis.observed import Observed

#: By default PPO has made two updates by now. Until then, doing badly is what any agent does.
FEWEST_TIMESTEPS = 5000


def has_agent(observed: Observed) -> bool:
    return observed.has_agent


def is_learner(observed: Observed) -> bool:
    """Whether the agent is a network that trains, and not a controller of which only ``predict`` is known."""
    return observed.has_agent and (observed.timesteps > 0 or observed.agent_gamma is not None)


def is_beginner(observed: Observed, fewest_timesteps: int = FEWEST_TIMESTEPS) -> bool:
    """Whether it has trained so little that this alone explains a poor policy."""
    return is_learner(observed) and observed.timesteps < fewest_timesteps


def is_dqn(observed: Observed) -> bool:
    return "DQN" in observed.algo


def how_to_explore(observed: Observed) -> str:
    """The change that makes this algorithm explore more, as part of a sentence."""
    if is_dqn(observed):
        return "raise exploration_fraction and exploration_final_eps"
    if observed.algo in ("TD3", "DDPG"):
        return "give it action_noise, or more of it"
    if observed.algo in ("SAC", "TQC", "CrossQ"):
        return "raise target_entropy or set use_sde=True"
    if observed.algo.endswith(("PPO", "A2C")):
        return "raise ent_coef"
    return "make it explore more"
