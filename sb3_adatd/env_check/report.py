"""The numbers, the suggested SB3 settings and the report of the environment check."""

import json
from collections.abc import Iterator

import numpy as np
from gymnasium import spaces

from sb3_adatd.agents.preprocessing import Stack
from sb3_adatd.diagnostics.checks import Diagnosis
from sb3_adatd.diagnostics.episode_stats import EpisodeStats
from sb3_adatd.diagnostics.formatting import format_action, format_number
from sb3_adatd.diagnostics.suggestions import (
    RESCALE_ACTIONS,
    STACK_FRAMES,
    USE_HER_WITH_DQN,
    USE_HER_WITH_SAC,
    USE_MASKABLE_PPO,
    Setup,
    is_image_shape,
)
from sb3_adatd.env_check.stages import MIN_WAIT_STEPS, Measurements
from sb3_adatd.env_check.watched_pool import ObservationPart
from sb3_adatd.findings import Finding, sort_by_severity
from sb3_adatd.reporting.blocks import (
    Block,
    Code,
    Details,
    Fold,
    HtmlOnly,
    Notice,
    Paragraph,
    Report,
    Section,
    Table,
    skipped_checks_blocks,
)
from sb3_adatd.reporting.text import counted
from sb3_adatd.rollouts.buffer import EpisodeBuffer
from sb3_adatd.transitions import completed_returns

#: Outside these magnitudes, SB3's default initialisation and learning rates suit the values poorly.
_MIN_OBSERVATION, _MAX_OBSERVATION = 0.02, 20.0
_MIN_REWARD, _MAX_RETURN = 1e-3, 200.0
#: PPO and A2C start with a standard deviation of 1 around 0, which suits bounds of these magnitudes.
_MIN_ACTION_BOUND, _MAX_ACTION_BOUND = 0.25, 4.0
#: A reward is sparse if at most this fraction of the steps differ from the median reward.
_SPARSE_FRACTION = 0.05
#: Below this speed, PPO spends most of its time in the environment.
_SLOW_STEPS_PER_SECOND = 1000
#: A larger array gets one range for all its values.
_MAX_RANGES_PER_PART = 512
_MAX_SPACE_CHARACTERS = 2000
_TIME_UNITS = ((86_400, "days"), (3600, "hours"), (60, "minutes"))

#: A setting as it is written in code, and the reason for it.
Setting = tuple[str, str]


def compute_metrics(data: Measurements) -> dict[str, float]:
    """Compute the numbers of the report. A number that could not be measured is left out."""
    metrics: dict[str, float] = {}
    baselines = data.baselines
    for name, buffer in (("random", baselines.random), ("constant", baselines.constant)):
        if buffer is not None and _has_unbiased_mean(buffer, data):
            metrics[f"baseline/{name}"] = buffer.mean_reward
            metrics[f"baseline/{name}_length"] = buffer.lengths.mean()
    if (random := baselines.random) is not None:
        metrics |= {"n_episodes": len(random.episodes), "n_unfinished": random.n_unfinished}
        if random.episodes:
            lengths = random.lengths
            metrics |= {
                "std_reward": random.rewards.std(),
                "mean_ep_length": lengths.mean(),
                "min_ep_length": lengths.min(),
                "max_ep_length": lengths.max(),
                "terminated_rate": sum(bool(episode.terminated) for episode in random.episodes) / len(lengths),
            }
        if (successes := EpisodeStats(random).successes) is not None:
            metrics["success_rate"] = successes.mean()
        buffers = [random, *baselines.trials, *filter(None, [baselines.constant])]
        rewards = np.concatenate([buffer.transitions.rewards for buffer in buffers])
        metrics |= {"min_step_reward": rewards.min(), "max_step_reward": rewards.max()}
        metrics["steps_per_second"] = data.n_envs * data.n_steps / max(data.env_seconds, 1e-9)
    metrics["n_steps"] = data.n_steps
    return {key: float(value) for key, value in metrics.items()}


def _has_unbiased_mean(buffer: EpisodeBuffer, data: Measurements) -> bool:
    """One episode that the budget cut does not bias the mean if all the others have the same length."""
    lengths = set(buffer.lengths)
    return buffer.has_mean_reward or (buffer.n_unfinished == 1 and len(lengths) == 1 and not data.failures)


def build_report(
    data: Measurements, diagnosis: Diagnosis, metrics: dict[str, float], gamma: float, seed: int
) -> Report:
    """Build the report: the verdict, the problems and warnings, the main numbers, and the settings to start from."""
    blocks: list[Block] = []
    for finding in sort_by_severity(diagnosis.findings):
        is_minor = finding.severity == "note" and finding.code == "breaks-interface"
        blocks.append(Details([Notice(finding)]) if is_minor else Notice(finding))
        if actions := finding.evidence.get("actions") if "seed" in finding.evidence else None:
            lines = [Code(f"seed = {finding.evidence['seed']}"), Code(f"actions = {json.dumps(actions)}")]
            blocks.append(HtmlOnly([Fold("The seed and the actions that reproduce it", lines)]))

    ranges = [row for part in data.parts for row in _range_rows(part)]
    space_rows = [
        (name, " ".join(str(space)[:_MAX_SPACE_CHARACTERS].split()))
        for name, space in (("Observations", data.observation_space), ("Actions", data.action_space))
    ]
    settings = _suggest_settings(data, diagnosis.findings, gamma)
    conditions = f"{metrics['n_steps']:,.0f} steps in {metrics['seconds']:.1f} s, seed {seed}, γ = {gamma:g}."
    if data.ran_out_of_time:
        conditions += " The check ran out of time. To remove its time limit, pass `n_steps`."
    blocks += [
        Table(list(_summary_rows(data, metrics))),
        Section("Suggested settings", [Code(f"{setting}  # {reason}") for setting, reason in settings]),
        Fold("Observation ranges", [Table(ranges, head=("Observation", "Lowest", "Highest"), numeric=(1, 2))]),
        Fold("Spaces", [Table(space_rows)]),
        Paragraph(conditions, quiet=True),
    ]
    if diagnosis.ruled_out:
        blocks.append(Details([Paragraph(f"Checks with no problem: {', '.join(diagnosis.ruled_out)}.", quiet=True)]))
    return Report(_title(data, diagnosis.findings), [*blocks, *skipped_checks_blocks(diagnosis.skipped)])


def _title(data: Measurements, findings: list[Finding]) -> str:
    severities = [finding.severity for finding in findings]
    verdict = counted(severities.count("problem"), "problem")
    if "problem" not in severities:
        verdict = "no problem found" + " within the time limit" * data.ran_out_of_time
    if "caution" in severities:
        verdict += f", {counted(severities.count('caution'), 'warning')}"
    return f"{data.env_info.identity.env}: {verdict}"


def _summary_rows(data: Measurements, metrics: dict[str, float]) -> Iterator[tuple[str, str]]:
    if "n_episodes" not in metrics:
        return
    if "baseline/random" in metrics:
        text = (
            f"{format_number(metrics['baseline/random'])} (standard deviation {format_number(metrics['std_reward'])})"
        )
        if "success_rate" in metrics:
            text += f", success rate {metrics['success_rate']:.0%}"
    else:
        text = "unknown, because too many episodes " + ("failed" if data.failures else "did not end")
    yield "Return of random actions", text
    if "baseline/constant" in metrics and data.baselines.constant_action is not None:
        action = format_action(data.baselines.constant_action)
        length = format_number(metrics["baseline/constant_length"])
        text = f"{format_number(metrics['baseline/constant'])} (action {action}, episode length {length})"
        yield "Return of the best constant action", text
    if n_episodes := metrics["n_episodes"]:
        shortest, longest = metrics["min_ep_length"], metrics["max_ep_length"]
        text = counted(longest, "step")
        if shortest < longest:
            text = f"{shortest:,.0f} to {text}, mean {format_number(metrics['mean_ep_length'])}"
        n_terminated = round(metrics["terminated_rate"] * n_episodes)
        text += f"; {n_terminated:,} terminated, {n_episodes - n_terminated:,.0f} truncated"
        if metrics["n_unfinished"]:
            text += f", {metrics['n_unfinished']:,.0f} unfinished"
        yield "Episodes of random actions", text
    low, high = (format_number(metrics[f"{end}_step_reward"]) for end in ("min", "max"))
    yield "Reward per step", f"always {low}" if low == high else f"{low} to {high}"
    speed = metrics["steps_per_second"]
    size, unit = next(((size, unit) for size, unit in _TIME_UNITS if 1e6 / speed >= 2 * size), (1, "seconds"))
    yield "Speed", f"{_roughly(speed)} steps per second; one million steps take {_roughly(1e6 / speed / size)} {unit}"


def _roughly(value: float) -> str:
    return format_number(float(f"{value:.2g}"))


def _range_rows(part: ObservationPart) -> list[tuple[str, str, str]]:
    if not part.low.size or (part.low > part.high).any():
        return []
    if is_image_shape(part.space.shape) or part.low.size > _MAX_RANGES_PER_PART:
        ranges = [(f"{part.name()} ({'×'.join(map(str, part.space.shape))})", part.low.min(), part.high.max())]
    else:
        ranges = [(part.name(index), part.low.flat[index], part.high.flat[index]) for index in range(part.low.size)]
    return [(name, format_number(low), format_number(high)) for name, low, high in ranges]


def _suggest_settings(data: Measurements, findings: list[Finding], gamma: float) -> Iterator[Setting]:
    """Yield the SB3 settings that follow from the measurements, in the order in which they would be applied."""
    policy = data.policy_support.policy
    if policy is None:
        return
    needs_flattening = data.policy_support.error is not None
    setup = Setup(
        observation_space=spaces.flatten_space(data.observation_space) if needs_flattening else data.observation_space,
        action_space=data.action_space,
        has_masks=data.env_info.has_masks,
    )
    found = {finding.code: finding for finding in findings if finding.severity != "note"}

    if needs_flattening:
        yield "FlattenObservation(env)", "SB3 does not support this observation space"
    if RESCALE_ACTIONS.applies(setup):
        low, high = data.action_space.low, data.action_space.high
        bounds = np.maximum(abs(low), abs(high))
        if not ((bounds >= _MIN_ACTION_BOUND) & (bounds <= _MAX_ACTION_BOUND) & (low <= 0) & (high >= 0)).all():
            span = f"{format_number(low.min())} to {format_number(high.max())}"
            yield "RescaleAction(env, -1, 1)", f"actions range from {span}, but PPO and A2C start near ±1"
    if data.endless and data.endless.n_steps >= MIN_WAIT_STEPS:
        reason = f"an episode had not ended after {data.endless.n_steps:,} steps"
        yield "TimeLimit(env, max_episode_steps=...)", reason
    if data.baselines.random is not None:
        if not data.env_info.is_vec_env and data.n_steps < _SLOW_STEPS_PER_SECOND * data.env_seconds:
            yield "make_vec_env(..., vec_env_cls=SubprocVecEnv)", "the environment is slow, so use several cores"
        yield from _normalization(data, data.baselines.random, setup, gamma)
    if "hidden-state" in found:
        reason = "if the hidden state cannot be added to the observation"
        if STACK_FRAMES.applies(setup) and not data.preprocessing.all(Stack):
            yield "VecFrameStack(env, 4)", reason
        elif not setup.has_masks:
            yield "sb3_contrib.RecurrentPPO", reason

    yield f'"{policy}"', f"with {_algorithms(setup)}"
    if USE_HER_WITH_SAC.applies(setup) or (USE_HER_WITH_DQN.applies(setup) and not setup.has_masks):
        algorithms = "SAC or TD3" if setup.has_continuous_actions else "DQN"
        yield "replay_buffer_class=HerReplayBuffer", f"with {algorithms}, because the observation contains a goal"
    if data.baselines.random is not None and data.baselines.random.episodes and gamma < 1:
        yield from _discount(data.baselines.random, found.get("discount-too-short"), gamma)


def _algorithms(setup: Setup) -> str:
    if USE_MASKABLE_PPO.applies(setup):
        return "sb3_contrib's MaskablePPO, because other algorithms ignore action masks"
    if isinstance(space := setup.action_space, spaces.Box):
        # SAC and TD3 rescale actions by the width of the Box, and store them in its dtype.
        is_regular = space.low.dtype.kind == "f" and (space.low < space.high).all()
        return f"{'PPO, SAC or TD3' if is_regular else 'PPO or A2C'}, for continuous actions"
    algorithms = "PPO or DQN" if isinstance(setup.action_space, spaces.Discrete) else "PPO or A2C"
    return f"{algorithms}, for {type(setup.action_space).__name__} actions"


def _normalization(data: Measurements, random: EpisodeBuffer, setup: Setup, gamma: float) -> Iterator[Setting]:
    vectors = [part for part in data.parts if isinstance(part.space, spaces.Box) and not is_image_shape(part.low.shape)]
    size = max((np.abs([part.low, part.high]).max() for part in vectors if part.low.size), default=0.0)
    is_unscaled = size > _MAX_OBSERVATION or 0 < size < _MIN_OBSERVATION
    norm_obs = bool(is_unscaled and setup.vector_keys and not data.normalizes_observations)

    return_size = abs(completed_returns(random.transitions, gamma, 0.0)).mean()
    is_unscaled = return_size > _MAX_RETURN or 0 < abs(random.transitions.rewards).max() < _MIN_REWARD
    norm_reward = bool(is_unscaled and not data.normalizes_rewards)

    if norm_obs and setup.has_integer_vectors:
        yield "Box(..., dtype=np.float32)", "for the observations, because SB3 would round normalized integers"
    reasons = [f"observations reach {format_number(size)}"] if norm_obs else []
    if norm_reward:
        reasons.append(f"returns are about {_roughly(return_size)} in size")
    if reasons:
        arguments = f"{setup.norm_obs_arguments if norm_obs else 'norm_obs=False'}, norm_reward={norm_reward}"
        yield f"VecNormalize(env, {arguments})", ", ".join(reasons)


def _discount(random: EpisodeBuffer, too_short: Finding | None, gamma: float) -> Iterator[Setting]:
    """Long episodes need a long horizon only if the reward is sparse."""
    horizon = 1 / (1 - gamma)
    if too_short is not None and "steps" in too_short.evidence:
        steps = max(2 * too_short.evidence["steps"], 2 * horizon)
        reason = f"the main reward comes after about {too_short.evidence['steps']:,.0f} steps"
    else:
        steps = float(np.median(random.lengths))
        rewards = random.transitions.rewards
        if steps < 1.5 * horizon or np.mean(rewards != np.median(rewards)) > _SPARSE_FRACTION:
            return
        reason = f"episodes last about {steps:,.0f} steps with a sparse reward"
    suggested = 1 - float(f"{1 / steps:.1g}")
    yield f"gamma={suggested:.10g}", f"{reason}; {gamma:g} looks {horizon:,.0f} steps ahead"
