"""Checks of the reward: whether there is one to learn from, and whether it teaches the intended behavior."""

import math
from typing import NamedTuple

import numpy as np

from sb3_adatd.diagnostics import suggestions
from sb3_adatd.diagnostics.episode_stats import EpisodeStats, is_significantly_above, unbiased_returns
from sb3_adatd.diagnostics.formatting import format_action, format_number, round_up
from sb3_adatd.diagnostics.inputs import ENABLE_BASELINES, CannotCheck, CheckInputs
from sb3_adatd.diagnostics.regression import standardize
from sb3_adatd.diagnostics.suggestions import suggest
from sb3_adatd.findings import Finding, problem

#: No group of episodes is described by fewer than this.
_MIN_EPISODES = 3
#: The share that counts as "most" episodes or steps.
_MOST = 0.8


class _Outcomes(NamedTuple):
    """
    The complete episodes of one policy, in the rewards that the agent learns from, which a ``Monitor`` may not see.

    :param successes: ``None`` if ``is_success`` is not reported, or if an episode spans several lives
    :param step_rewards: the rewards of all steps that did not terminate an episode
    """

    returns: np.ndarray
    discounted: np.ndarray
    lengths: np.ndarray
    terminated: np.ndarray
    last_rewards: np.ndarray
    second_last_rewards: np.ndarray
    start_states: np.ndarray
    successes: np.ndarray | None
    step_rewards: np.ndarray


def _outcomes(inputs: CheckInputs, stats: EpisodeStats) -> _Outcomes:
    rewards, complete, successes = stats.rewards, stats.is_complete, stats.successes
    return _Outcomes(
        returns=stats.sums(rewards)[complete],
        discounted=stats.sums(rewards * _discount(inputs) ** stats.step_numbers)[complete],
        lengths=stats.lengths[complete],
        terminated=stats.terminated[complete],
        last_rewards=rewards[stats.stops - 1][complete],
        second_last_rewards=rewards[np.maximum(stats.stops - 2, stats.starts)][complete],
        start_states=stats.states[stats.starts[complete]],
        successes=successes if successes is not None and len(successes) == complete.sum() else None,
        step_rewards=rewards[~stats.transitions.terminated],
    )


def _discount(inputs: CheckInputs) -> float:
    return 1.0 if inputs.training_gamma is None else inputs.training_gamma


def _starts_differ(starts: np.ndarray, chosen: np.ndarray) -> bool:
    """Return whether the chosen episodes started elsewhere, so that the agent could not choose between the groups."""
    if chosen.sum() < _MIN_EPISODES:
        # So few episodes can be judged only if others started in exactly the same state.
        return not all((starts[~chosen] == start).all(axis=1).any() for start in starts[chosen])
    positions = standardize(starts)
    columns = np.column_stack([positions, standardize(np.abs(positions))])
    gaps = np.abs(columns[chosen].mean(axis=0) - columns[~chosen].mean(axis=0))
    error = math.sqrt(1 / chosen.sum() + 1 / (~chosen).sum())
    return bool(gaps.max() > max(0.5, 3 * error))


# no-reward-signal


def no_reward_signal(inputs: CheckInputs) -> Finding | None:
    """Every step has the same reward, which is zero or less, and no episode terminates."""
    inputs.require_steps(1000)
    inputs.require_training()
    stats = inputs.main
    reward, n_episodes = float(stats.rewards[0]), len(stats.returns)
    has_succeeded = stats.successes is not None and stats.successes.any()
    if reward > 0 or 0 < n_episodes < _MIN_EPISODES or has_succeeded or _has_seen_another_reward(inputs, reward):
        return None

    message = (
        f"All {len(stats.rewards):,} steps had the reward {reward + 0.0:g}, and no episode terminated. An agent that "
        "never gets another reward has nothing to learn from."
    )
    if reward == 0 and stats.successes is None:
        message += " If the environment only penalizes failure, the task may instead be solved."
    cure = suggest(
        inputs.setup,
        "Check that the reward can be reached. Then add a reward for progress, or start some episodes near the goal.",
        *suggestions.EXPLORE_MORE,
        suggestions.USE_HER,
        suggestions.USE_HER_WITH_SAC,
        suggestions.USE_HER_WITH_DQN,
    )
    return problem("no-reward-signal", message, cure, reward=reward, n_steps=len(stats.rewards), n_episodes=n_episodes)


def _has_seen_another_reward(inputs: CheckInputs, reward: float) -> bool:
    """Return whether any policy, or training itself, got another reward or terminated an episode."""
    if any(stats.terminated.any() or (stats.rewards != reward).any() for stats in inputs.policies):
        return True
    agent, log = inputs.agent, inputs.log
    samples = [inputs.main.returns, agent.training_rewards if agent else None, log.rewards if log else None]
    returns = np.concatenate([sample[~np.isnan(sample)] for sample in samples if sample is not None])
    if not len(inputs.main.returns) and reward == 0:
        return bool(returns.any())
    return bool(len(returns) and not np.allclose(returns, returns[0]))


# ending-pays. Reaching a goal early is rightly worth more than going on, so the early end must be a failure.

#: Suggested amounts, and the comparison with good steps, have this safety factor.
_MARGIN = 1.25


def failing_beats_continuing(inputs: CheckInputs) -> Finding | None:
    """Even good steps cost so much that a quick failure has a higher return than any observed way of going on."""
    inputs.require_episodes(_MIN_EPISODES)
    policies = [_outcomes(inputs, stats) for stats in inputs.policies]
    step_rewards = np.concatenate([policy.step_rewards for policy in policies])
    if not len(step_rewards) or (inputs.agent and inputs.main.is_solved):
        return None
    failures = _early_failures(policies)
    failed = np.concatenate(failures)
    if failed.sum() < _MIN_EPISODES:
        return None
    lengths = np.concatenate([policy.lengths for policy in policies])
    returns = np.concatenate([policy.returns for policy in policies])
    discounted = np.concatenate([policy.discounted for policy in policies])
    is_short = failed & (lengths <= max(np.quantile(lengths[failed], 0.25), np.sort(lengths[failed])[2]))
    is_long = lengths >= max(3 * lengths[is_short].mean(), 8)
    if is_long.sum() < _MIN_EPISODES or not is_significantly_above(discounted[is_short], discounted[is_long]):
        return None

    short_value = discounted[is_short].mean()
    horizon = inputs.main.buffer.env_info.time_limit or int(lengths.max())
    value_of_good_steps = np.quantile(step_rewards, _MOST) * np.sum(
        _discount(inputs) ** np.arange(min(horizon, 10_000))
    )
    if value_of_good_steps >= 0 or _MARGIN * short_value <= value_of_good_steps:
        return None
    for policy, has_failed in zip(policies, failures, strict=True):
        for group in (policy.terminated & ~has_failed, ~policy.terminated):
            if group.any() and policy.discounted[group].mean() >= short_value:
                return None

    return _ending_pays(
        inputs,
        f"Episodes that fail after {lengths[is_short].mean():,.0f} steps have a return of "
        f"{format_number(returns[is_short].mean())}, against {format_number(returns[is_long].mean())} for episodes "
        f"that last {lengths[is_long].mean():,.0f} steps.",
        last_reward=float(np.concatenate([policy.last_rewards for policy in policies])[is_short].mean()),
        step_reward=float(step_rewards.mean()),
        horizon=horizon,
        short_reward=returns[is_short].mean(),
        short_length=lengths[is_short].mean(),
        long_reward=returns[is_long].mean(),
        long_length=lengths[is_long].mean(),
    )


def agent_learned_to_fail(inputs: CheckInputs) -> Finding | None:
    """The agent fails much sooner than random actions do, and gets a higher return that way."""
    random = _outcomes(inputs, inputs.require_baselines())
    policies = [_outcomes(inputs, stats) for stats in inputs.policies]
    agent = policies[0]
    if inputs.is_beginner() or min(len(agent.returns), len(random.returns)) < _MIN_EPISODES:
        return None
    if not len(random.step_rewards) or random.step_rewards.mean() >= 0:
        return None
    failed = _early_failures(policies)[0]
    if failed.mean() < _MOST or agent.lengths.mean() > random.lengths.mean() / 2:
        return None
    if not is_significantly_above(agent.returns[failed], random.returns):
        return None
    return _ending_pays(
        inputs,
        f"The agent fails after {agent.lengths[failed].mean():,.0f} steps with a return of "
        f"{format_number(agent.returns[failed].mean())}, while random actions last {random.lengths.mean():,.0f} steps "
        f"with a return of {format_number(random.returns.mean())}.",
        last_reward=float(agent.last_rewards[failed].mean()),
        step_reward=float(random.step_rewards.mean()),
        horizon=inputs.main.buffer.env_info.time_limit or int(random.lengths.max()),
        short_reward=agent.returns[failed].mean(),
        short_length=agent.lengths[failed].mean(),
        long_reward=random.returns.mean(),
        long_length=random.lengths.mean(),
    )


def _early_failures(policies: list[_Outcomes]) -> list[np.ndarray]:
    """For each policy, mark the episodes that terminated early without success, or with a reward that shows failure."""
    step_rewards = np.concatenate([policy.step_rewards for policy in policies])
    terminal_rewards = np.concatenate([policy.last_rewards[policy.terminated] for policy in policies])
    if not len(terminal_rewards) or not len(step_rewards):
        return [np.zeros_like(policy.terminated) for policy in policies]
    # Noise or a control cost makes a few last steps expensive. A real penalty appears in a tenth of them or more.
    penalized = [policy.terminated & _is_penalized(policy, step_rewards, terminal_rewards) for policy in policies]
    has_penalty = sum(marks.sum() for marks in penalized) >= 0.1 * len(terminal_rewards)
    # Without a penalty, the ends are failures if those of every policy come where the step rewards are lowest.
    declines = [_declines_to_end(policy, step_rewards) for policy in policies]
    shares = [
        marks[policy.terminated].mean()
        for policy, marks in zip(policies, declines, strict=True)
        if policy.terminated.any()
    ]
    ends_are_worst = len(shares) > 1 and min(shares) >= 0.5 and np.mean(shares) >= _MOST
    longest = max(policy.lengths.max(initial=0) for policy in policies)

    failures = []
    for policy, is_penalized, has_declined in zip(policies, penalized, declines, strict=True):
        looks_failed = (has_penalty & is_penalized) | (ends_are_worst & has_declined)
        failed = looks_failed if policy.successes is None else ~policy.successes
        failures.append(policy.terminated & failed & (policy.lengths < longest))
    return failures


def _is_penalized(policy: _Outcomes, step_rewards: np.ndarray, terminal_rewards: np.ndarray) -> np.ndarray:
    """A large penalty lies below nearly all other rewards. A small one is a fixed value that only last steps have."""
    usual = float(np.median(terminal_rewards))
    is_fixed = np.mean(terminal_rewards == usual) >= _MOST and not (step_rewards == usual).any()
    is_small_penalty = is_fixed and usual <= np.median(step_rewards) < 0
    is_outlier = policy.last_rewards < 1.1 * min(np.quantile(step_rewards, 0.01), 0)
    return is_outlier | (is_small_penalty & (policy.last_rewards == usual))


def _declines_to_end(policy: _Outcomes, step_rewards: np.ndarray) -> np.ndarray:
    mean_before_end = (policy.returns - policy.last_rewards) / np.maximum(policy.lengths - 1, 1)
    is_among_worst = policy.second_last_rewards <= np.quantile(step_rewards, 1 - _MOST)
    has_declined = policy.second_last_rewards < mean_before_end - 0.1 * step_rewards.std()
    return is_among_worst & has_declined & (policy.last_rewards <= 0)


def _ending_pays(
    inputs: CheckInputs, facts: str, *, last_reward: float, step_reward: float, horizon: int, **evidence: float
) -> Finding:
    gamma = _discount(inputs)
    steps_ahead = min(horizon, 1 / (1 - gamma)) if gamma < 1 else horizon
    penalty = round_up(_MARGIN * max(-step_reward * steps_ahead, -last_reward))
    bonus = round_up(-_MARGIN * step_reward)
    return problem(
        "ending-pays",
        f"{facts} The mean reward of a step is {format_number(step_reward)}, and the reward for failing is "
        f"{format_number(last_reward)}. So the agent learns to fail as early as it can.",
        f"Give a failure a penalty of {format_number(penalty)} or more, or add {format_number(bonus)} to the reward of "
        "every other step.",
        last_reward=last_reward,
        step_reward=step_reward,
        fine=penalty,
        bonus=bonus,
        **evidence,
    )


# reward-against-goal

_MIN_FAILURES = 5


def failures_beat_successes(inputs: CheckInputs) -> Finding | None:
    """Some policy's failed episodes have as high a return as the better successful episodes."""
    policies = _outcomes_with_successes(inputs)
    successes = _returns_of_successes(policies)
    if len(successes) < _MIN_EPISODES:
        return None
    # A success by chance can be slow and wasteful, so failures are compared with the better successes.
    bar = max(np.quantile(successes, 0.9), _best_mean([policy.returns[policy.successes] for policy in policies]))
    for policy in policies:
        assert policy.successes is not None
        # An early failure that only avoids costs belongs to ending-pays.
        avoids_costs = policy.terminated & (policy.returns <= 0) & (policy.lengths < policy.lengths.max(initial=0))
        failures = policy.returns[~policy.successes & ~avoids_costs]
        if len(failures) < _MIN_FAILURES or failures.mean() < bar:
            continue
        are_equal = np.ptp(np.concatenate([failures, successes])) == 0
        if (are_equal or is_significantly_above(failures, successes)) and _is_fair_comparison(policy, policies):
            return _reward_against_goal(successes, failures)
    return None


def agent_exploits_shaping(inputs: CheckInputs) -> Finding | None:
    """Success would end the episode and with it a steady reward, and the agent has learned to avoid success."""
    inputs.require_baselines()
    policies = _outcomes_with_successes(inputs)
    if not policies or policies[0].successes is None or inputs.is_beginner():
        return None
    agent, failed, successes = policies[0], ~policies[0].successes, _returns_of_successes(policies)
    if len(successes) < _MIN_EPISODES or failed.sum() < _MIN_FAILURES or failed.mean() < 0.5:
        return None
    failures = agent.returns[failed]
    if not _success_ends_episode(policies) or failures.mean() <= 0:
        return None
    if agent.discounted[failed].mean() <= _best_mean([policy.discounted[policy.successes] for policy in policies]):
        return None
    return _reward_against_goal(successes, failures) if is_significantly_above(failures, successes) else None


def _outcomes_with_successes(inputs: CheckInputs) -> list[_Outcomes]:
    """Return the outcomes of all policies, or an empty list if there is nothing to compare."""
    if all(stats.successes is None for stats in inputs.policies):
        also = "" if inputs.random else f", and {ENABLE_BASELINES}"
        raise CannotCheck(f"the environment does not report its goal; put is_success in the last info{also}")
    if inputs.agent and inputs.main.is_solved:
        return []
    policies = []
    for stats in inputs.policies:
        policy = _outcomes(inputs, stats)
        if stats.successes is None:  # many environments set is_success only when it is true
            policy = policy._replace(successes=np.zeros(len(policy.returns), dtype=bool))
        elif policy.successes is None:  # the success of several lives cannot be matched with the return of one
            return []
        policies.append(policy)
    return policies


def _returns_of_successes(policies: list[_Outcomes]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(policy.returns[policy.successes] for policy in policies)])


def _best_mean(samples: list[np.ndarray]) -> float:
    """Return the highest mean among the samples that are large enough, or else the mean of all samples together."""
    large_enough = [sample for sample in samples if len(sample) >= _MIN_EPISODES] or [np.concatenate(samples)]
    return max(float(sample.mean()) for sample in large_enough)


def _success_ends_episode(policies: list[_Outcomes]) -> bool:
    terminated = np.concatenate([policy.terminated[policy.successes] for policy in policies])
    lengths = np.concatenate([policy.lengths[policy.successes] for policy in policies])
    return bool(terminated.mean() > 0.9 and lengths.mean() < max(policy.lengths.max(initial=0) for policy in policies))


def _is_fair_comparison(policy: _Outcomes, policies: list[_Outcomes]) -> bool:
    """
    Return whether the higher return comes from failing, and not from a better policy or a better start.

    A skilled policy that narrowly misses may rightly score higher than a poor policy that succeeds by chance. So the
    policy must have successes of its own, or be rewarded for going on where success would have ended the episode.
    """
    assert policy.successes is not None
    if _success_ends_episode(policies):
        return bool(policy.successes.any() or policy.returns.mean() >= 0)
    return policy.successes.sum() >= _MIN_EPISODES and not _starts_differ(policy.start_states, policy.successes)


def _reward_against_goal(successes: np.ndarray, failures: np.ndarray) -> Finding:
    cure = (
        "Check the sign of the reward. Reward progress, such as the change in distance, and not nearness to the goal."
    )
    goal_reward = round_up(1.5 * max(failures.max() - successes.mean(), 0.0))
    if goal_reward:
        cure += f" Or add {format_number(goal_reward)} or more to the reward of the step that succeeds."
    return problem(
        "reward-against-goal",
        f"The mean return is {format_number(successes.mean())} in {len(successes):,} episodes with is_success, and "
        f"{format_number(failures.mean())} in {len(failures):,} episodes without. So the agent has no reason to "
        "succeed: the reward has the wrong sign, or a shaping term can be collected repeatedly.",
        cure,
        success_reward=successes.mean(),
        failure_reward=failures.mean(),
        n_successes=len(successes),
        n_failures=len(failures),
        prize=goal_reward,
    )


# doing-nothing-pays

#: The agent is idle if its distance from the idle action is less than this share of that of random actions.
_NEAR_IDLE = 0.4


def doing_nothing_pays(inputs: CheckInputs) -> Finding | None:
    """One action has the lowest cost in every state and leads nowhere, and the agent has settled on that action."""
    random = inputs.require_baselines()
    inputs.require_training()
    inputs.require_steps(200)
    idle = _idle_trial(inputs, random)
    if idle is None or idle.actions is None or idle.buffer.actions is None:
        return None
    action, idle_reward, ends = idle.actions[0], float(idle.rewards.mean()), random.transitions.terminated
    action_cost = idle_reward - float(random.rewards[~ends].mean())
    # If moving ends in a penalty, keeping still may be the task itself.
    if ends.any() and random.rewards[ends].mean() <= idle_reward:
        return None

    bar = idle_reward + action_cost
    if inputs.agent is None:
        if any(_reaches_goal(stats, bar) for stats in inputs.policies):
            return None
        outcome = "No random or constant action found a goal reward, so an agent may learn to do nothing."
    else:
        modes = [stats for stats in (inputs.main, inputs.opposite_stats) if stats is not None]
        if any(_reaches_goal(stats, bar) or stats.actions is None for stats in modes):
            return None
        if min(_distance(inputs, stats, action) for stats in modes) >= _NEAR_IDLE * _distance(inputs, random, action):
            return None
        outcome = f"The agent stays near that action, scores {_score(inputs.main)}, and never terminates an episode."
        if (best := inputs.constant) and best.buffer.has_mean_reward and _reaches_goal(best, bar):
            outcome += f" A higher return is possible: a constant action scores {_score(best)}."

    cure = (
        "Add a reward for progress, or start some episodes near the goal. Leave out the cost of actions until the "
        "agent finds the goal."
    )
    return problem(
        "doing-nothing-pays",
        f"Action {format_action(action)} scores {_score(idle)} and random actions score {_score(random)}, because "
        f"acting costs about {format_number(action_cost)} per step. {outcome}",
        suggest(inputs.setup, cure, *suggestions.EXPLORE_MORE),
        action=idle.buffer.actions[0],
        idle_step_reward=idle_reward,
        effort_cost=action_cost,
    )


def _idle_trial(inputs: CheckInputs, random: EpisodeStats) -> EpisodeStats | None:
    """Return the constant action whose reward is steady and not positive, and above that of most random steps."""
    for trial in inputs.trials[:1] if inputs.setup.has_continuous_actions else inputs.trials:
        reward = trial.rewards.mean()
        action_cost = reward - np.median(random.rewards)
        is_steady = action_cost > 0 and trial.rewards.std() <= 0.1 * action_cost and reward <= 0
        if is_steady and np.mean(random.rewards < reward) >= 0.6 and not _reaches_goal(trial, np.inf):
            return trial
    return None


def _reaches_goal(stats: EpisodeStats, bar: float) -> bool:
    """Return whether a policy ever terminates, succeeds, or gets a step reward above ``bar``."""
    has_succeeded = stats.successes is not None and stats.successes.any()
    return bool(has_succeeded or stats.terminated.any() or stats.rewards.max() > bar)


def _distance(inputs: CheckInputs, stats: EpisodeStats, action: np.ndarray) -> float:
    """Return the mean distance of continuous actions from ``action``, or how often discrete actions differ from it."""
    assert stats.actions is not None
    gaps = np.abs(stats.actions - action)
    return float(np.mean(gaps if inputs.setup.has_continuous_actions else gaps > 0))


def _score(stats: EpisodeStats) -> str:
    returns = unbiased_returns(stats)
    return f"{format_number(stats.rewards.mean())} per step" if returns is None else format_number(returns.mean())


# discount-too-short

#: The weight of a reward that lies four horizons of 1 / (1 - γ) ahead.
_NEGLIGIBLE_WEIGHT = 0.02
_MIN_MAIN_REWARDS = 5


def discount_too_short(inputs: CheckInputs) -> Finding | None:
    """The discount reverses the order of the episodes, or leaves almost nothing of the main reward."""
    inputs.require_episodes(2 * _MIN_EPISODES)
    gamma, stats = _discount(inputs), inputs.main
    if gamma >= 1 or stats.is_solved or stats.is_complete.sum() < 2 * _MIN_EPISODES:
        return None
    return _discount_reverses_order(_outcomes(inputs, stats), gamma) or _main_reward_too_late(stats, gamma)


def _discount_reverses_order(outcomes: _Outcomes, gamma: float) -> Finding | None:
    returns, discounted = outcomes.returns, outcomes.discounted
    is_better = returns > (returns.min() + returns.max()) / 2
    if not is_better.any() or (~is_better).sum() < _MIN_EPISODES:
        return None
    if not (_is_far_above(returns, is_better) and _is_far_above(discounted, ~is_better)):
        return None
    if _starts_differ(outcomes.start_states, is_better):
        return None

    steps = float(np.median(outcomes.lengths[is_better]))
    return problem(
        "discount-too-short",
        f"The best {is_better.sum():,} of {len(returns):,} episodes have a return of "
        f"{format_number(returns[is_better].mean())}, against {format_number(returns[~is_better].mean())} for the "
        f"others. Discounted with gamma={gamma:g}, the order is reversed: "
        f"{format_number(discounted[is_better].mean())} against {format_number(discounted[~is_better].mean())}. So "
        "the agent learns to prefer the lower return.",
        f"Train with gamma={_gamma_for(steps, gamma):g} or more, because the better episodes take {steps:,.0f} steps.",
        gamma=gamma,
        steps=steps,
        n_better=is_better.sum(),
        n_episodes=len(returns),
        better_reward=returns[is_better].mean(),
        other_reward=returns[~is_better].mean(),
        better_value=discounted[is_better].mean(),
        other_value=discounted[~is_better].mean(),
    )


def _main_reward_too_late(stats: EpisodeStats, gamma: float) -> Finding | None:
    sizes = np.abs(stats.rewards)
    is_main = stats.per_step(stats.is_complete) & (sizes > stats.per_step(stats.sums(sizes)) / 2)
    share = sizes[is_main].sum() / sizes.sum() if sizes.any() else 0.0
    if is_main.sum() < _MIN_MAIN_REWARDS or share < 0.5:
        return None
    step_numbers, rewards = stats.step_numbers[is_main], stats.rewards[is_main]
    steps = float(np.quantile(step_numbers, 0.1))
    # A penalty for a late fall is typical of a good agent, and so is the full reward in nearly every episode.
    is_late_fall = rewards.max() < 0 and np.ptp(step_numbers) > 0
    is_always_won = np.sum(rewards > 0.9 * rewards.max()) >= 0.9 * stats.is_complete.sum()
    if gamma**steps > _NEGLIGIBLE_WEIGHT or is_late_fall or is_always_won:
        return None
    return problem(
        "discount-too-short",
        f"{share:.0%} of the reward comes in one step of each episode, rarely before step {steps + 1:,.0f}. With "
        f"gamma={gamma:g} the agent looks about {1 / (1 - gamma):,.0f} steps ahead, so this reward barely affects "
        "its first actions.",
        f"Train with gamma={_gamma_for(steps, gamma):g} or more, or give part of the reward for progress.",
        gamma=gamma,
        steps=steps,
        share_of_reward=share,
        weight=gamma**steps,
    )


def _is_far_above(values: np.ndarray, chosen: np.ndarray) -> bool:
    """Return whether the chosen values exceed the others by a quarter of their size and by four standard errors."""
    high, low = values[chosen], values[~chosen]
    gap = high.mean() - low.mean()
    error = math.sqrt(max(high.var(), low.var()) * (1 / len(high) + 1 / len(low)))
    return bool(gap > max(abs(high.mean()), abs(low.mean())) / 4 and gap > 4 * error)


def _gamma_for(steps: float, gamma: float) -> float:
    """Return a round discount whose horizon is at least twice ``steps``, and twice the current horizon."""
    return 1 - float(f"{min(1 / (2 * max(steps, 1)), (1 - gamma) / 2):.1g}")
