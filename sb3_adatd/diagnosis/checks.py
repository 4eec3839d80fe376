"""Every check: its code, its function, what it needs, and which others it explains."""

from collections.abc import Collection, Sequence

from sb3_adatd.diagnosis import needs
from sb3_adatd.diagnosis.actions import constant_action
from sb3_adatd.diagnosis.endings import end_as_truncated, limit_as_terminated
from sb3_adatd.diagnosis.hidden_state import hidden_state
from sb3_adatd.diagnosis.learners import has_agent, is_dqn, is_learner
from sb3_adatd.diagnosis.loop import CONFIRMED, LASTING, LONG_LASTING, Check, Diagnosis, run_checks
from sb3_adatd.diagnosis.modes import deterministic_is_worse
from sb3_adatd.diagnosis.observed import Observed
from sb3_adatd.diagnosis.overestimation import critic_overestimates
from sb3_adatd.diagnosis.regions import fails_from_region
from sb3_adatd.diagnosis.rewards import discount_too_short, no_reward_signal
from sb3_adatd.diagnosis.scales import observations_unscaled, returns_too_large

#: Causes come before their symptoms.
CHECKS = (
    Check(
        "limit-as-terminated",
        limit_as_terminated,
        needs=(needs.no_memory, needs.episodes(4), needs.steps(200)),
        explains=("hidden-state",),
        patience=CONFIRMED,
        is_costly=True,
    ),
    Check(
        "end-as-truncated",
        end_as_truncated,
        needs=(needs.episodes(4),),
        explains=("critic-overestimates",),
        patience=CONFIRMED,
    ),
    Check(
        "no-reward-signal",
        no_reward_signal,
        needs=(needs.steps(1000), needs.training()),
        explains=("constant-action", "critic-overestimates"),
        patience=LASTING,
        needs_an_agent_to_be_sure=True,
    ),
    Check(
        "observations-unscaled",
        observations_unscaled,
        needs=(needs.network_inputs, needs.steps(10)),
        explains=("constant-action", "critic-overestimates"),
        applies=lambda observed: is_learner(observed) or not observed.has_agent,
    ),
    Check(
        "returns-too-large",
        returns_too_large,
        needs=(needs.own_critic, needs.training(2000), needs.steps(100)),
        explains=("constant-action",),
        applies=is_learner,
    ),
    Check(
        "discount-too-short",
        discount_too_short,
        needs=(needs.episodes(6),),
        explains=("constant-action", "fails-from-region"),
        applies=lambda observed: observed.agent_gamma is not None,
        patience=CONFIRMED,
        needs_an_agent_to_be_sure=True,
    ),
    Check(
        "hidden-state",
        hidden_state,
        needs=(needs.played_episodes, needs.no_memory, needs.narrow_states, needs.episodes(8), needs.steps(200)),
        patience=CONFIRMED,
        is_costly=True,
    ),
    # DQN reads its actions off its values. Another algorithm's actor can fail on its own account.
    Check(
        "critic-overestimates",
        critic_overestimates,
        needs=(needs.own_critic, needs.steps(200)),
        explains=("constant-action",),
        applies=is_dqn,
        patience=LASTING,
    ),
    Check(
        "critic-overestimates",
        critic_overestimates,
        needs=(needs.own_critic, needs.steps(200)),
        applies=lambda observed: is_learner(observed) and not is_dqn(observed),
        patience=LASTING,
    ),
    Check(
        "deterministic-is-worse",
        deterministic_is_worse,
        needs=(needs.other_mode,),
        explains=("constant-action",),
        applies=lambda observed: observed.samples or observed.other_mode is not None,
        patience=LONG_LASTING,
    ),
    Check(
        "constant-action",
        constant_action,
        needs=(needs.actions, needs.steps(500)),
        explains=("fails-from-region",),
        applies=has_agent,
        patience=LONG_LASTING,
    ),
    Check(
        "fails-from-region",
        fails_from_region,
        needs=(needs.starts, needs.training(), needs.episodes(16)),
        applies=has_agent,
        patience=LONG_LASTING,
    ),
)


def diagnose(observed: Observed, first: Sequence[Check] = (), put_off: Collection[str] = ()) -> Diagnosis:
    """
    :param first: the caller's own checks, which run before the others and so can explain them
    :param put_off: the codes of those that are left to a later evaluation
    """
    return run_checks(observed, (*first, *CHECKS), put_off)
