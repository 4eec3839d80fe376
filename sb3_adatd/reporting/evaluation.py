"""The report of one evaluation: the verdict, the problems and the main numbers first, and then the details."""

from __future__ import annotations

import functools
from collections.abc import Collection
from typing import TYPE_CHECKING

from sb3_adatd.findings import Finding
from sb3_adatd.metrics.samples import hidden_sums
from sb3_adatd.reporting.blocks import (
    Block,
    Details,
    Fold,
    HtmlOnly,
    Notice,
    Paragraph,
    Picture,
    Report,
    Section,
    Table,
    Verdict,
    reasons_table,
    skipped_checks_blocks,
)
from sb3_adatd.reporting.descriptions import FIGURES, METRICS, figure_names, generic_key
from sb3_adatd.reporting.text import counted, rounded
from sb3_adatd.reporting.worst_episode import worst_episode_blocks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sb3_adatd.result import Evaluation

#: The codes of the findings that say that the interval of ``mean_reward`` may be too narrow.
NARROW_INTERVAL_CODES = ("few-episodes", "narrow-interval", "same-rewards")
#: Findings that limit one number, and that healthy runs often get. The short report prints a few words beside the
#: number instead of the whole finding. Each code has its metric's key and templates that are filled from the evidence.
#: The first template whose fields are all present is used.
_CAVEATS = {
    "few-episodes": ("mean_reward", "unreliable: too few episodes ({n_episodes})"),
    "narrow-interval": (
        "mean_reward",
        "may be too narrow: consecutive episodes are correlated ({correlation:.2f})",
        "may be too narrow: a few episodes are far below the rest (skewness {skewness:.1f})",
        "may be too narrow with {n_episodes} episodes",
    ),
    "same-rewards": ("mean_reward", "all {n_episodes} episodes had this reward, but a rare failure is possible"),
    "unseen-failures": ("mean_reward", "a failure rate below 1 in {once_in:,} could go unnoticed"),
    "some-unfinished": ("mean_reward", "unfinished episodes left out: {n_unfinished}"),
    "shared-luck": ("mean_reward", "correlated episodes count as {n_groups} independent ones"),
    "cut-short": ("value", "{tail_weight:.0%} of a return is a bootstrap estimate"),
    "horizon-looks-finite": (
        "value",
        "{guessed_share:.0%} is a bootstrap estimate after step {limit:,}. If episodes really end there, pass "
        "`finite_horizon=True`",
    ),
    "poor-critic": ("return_rmse", "more steps would improve the fit"),
    "unexplained-returns": (
        "return_rmse",
        "no critic can fit well, because of {cause}",
        "the returns are noisy, or the critic needs more steps",
    ),
    "mostly-chance": ("return_rmse", "{chance_share:.0%} is noise, which no critic can explain"),
}
#: A bias below this fraction of the mean absolute return changes no decision, even if it is significant.
_NEGLIGIBLE_BIAS = 0.02


def evaluation_report(result: Evaluation) -> Report:
    """Build the report of an evaluation. Its short form fits one screen."""
    problems = [finding for finding in result.findings if finding.severity == "problem"]
    others = [finding for finding in result.findings if finding.severity != "problem"]
    warnings = [finding for finding in listed_findings(result) if finding.severity == "caution"]

    short = [_metrics_table(result, is_full=False), *map(Notice, warnings), *_conditions(result), _hint(result)]
    full = [
        _metrics_table(result, is_full=True),
        *map(Notice, others),
        *_conditions(result),
        *_execution_details(result),
        Section("Figures", [_picture(result, name) for name in figure_names(result) if name != "worst_episode"]),
        Section("The worst episode", worst_episode_blocks(result, _worst_episode_pictures(result))),
        *skipped_checks_blocks(result.skipped_checks),
        *_omitted_metrics(result),
        HtmlOnly(_reference_tables(result)),
    ]
    opening = [Verdict(result.verdict)] if result.verdict else []
    return Report(title_of(result), [*opening, *map(Notice, problems), Details(full, brief=short)])


def title_of(result: Evaluation) -> str:
    """Name the algorithm, the environment and the length of training."""
    return f"{result.run.algo} on {result.identity.env} after {counted(result.run.num_timesteps, 'timestep')}"


def one_line_summary(result: Evaluation) -> str:
    """Summarise an evaluation in a few words, to stand beside its name."""
    has_reward = "mean_reward" in result.metrics
    parts = [f"reward {format_metric(result, 'mean_reward')}" if has_reward else "no mean reward"]
    if problems := [finding.code for finding in result.findings if finding.severity == "problem"]:
        parts.append(f"problems: {', '.join(problems)}")
    return "; ".join(parts)


def format_metric(result: Evaluation, key: str) -> str:
    """Format a metric with as many digits as its interval needs, or as ``-`` if it was omitted."""
    metrics = result.metrics
    if key not in metrics:
        return "-"
    sign = "+" if key == "agent_bias" and metrics[key] > 0 else ""
    return sign + rounded(metrics[key], metrics.get(f"{key}_high", 0) - metrics.get(f"{key}_low", 0))


def caveats_of(result: Evaluation, key: str, but: Collection[str] = ()) -> list[str]:
    """
    Return the findings that limit a metric, each in a few words.

    :param but: finding codes to leave out
    """
    caveats = [_as_caveat(finding) for finding in result.findings if finding.code not in but]
    return [text for metric, text in filter(None, caveats) if metric == key]


def listed_findings(result: Evaluation) -> list[Finding]:
    """Return the findings that are not shown as a caveat beside a number."""
    return [finding for finding in result.findings if not _is_beside_a_number(finding, result)]


def _is_beside_a_number(finding: Finding, result: Evaluation) -> bool:
    caveat = _as_caveat(finding)
    return caveat is not None and caveat[0] in result.metrics


def _as_caveat(finding: Finding) -> tuple[str, str] | None:
    """Return the metric's key and the caveat. ``None`` for other findings, and for unexpected evidence from a file."""
    key, *templates = _CAVEATS.get(finding.code, ("",))
    for template in templates:
        try:
            return key, template.format(**finding.evidence)
        except (KeyError, TypeError, ValueError):
            continue
    return None


def _metrics_table(result: Evaluation, is_full: bool) -> Table:
    """Make a row for each metric that has a label. An omitted metric gets a row only if the user expects it."""
    sampled = result.samples.measures
    hidden = hidden_sums(sampled, result.omitted)
    keys = [key for key in dict.fromkeys((*result.metrics, *result.omitted)) if key not in hidden]
    interval_ends = {key + end for key in keys for end in ("_low", "_high")}
    unambiguous = {*sampled, *(key for key in keys if key not in interval_ends)}
    generic_keys = {key: generic_key(key, unambiguous) for key in keys}

    rows = []
    for name, metric in METRICS.items():
        for key in (key for key in keys if generic_keys[key] == name and metric.label is not None):
            label = metric.label if key == name else key
            is_requested = _is_requested(result, key, keys)
            if key in result.metrics and (is_full or metric.is_main or is_requested):
                notes = [metric.note, _interval(result, key), _interpretation(result, key), *caveats_of(result, key)]
                rows.append((str(label), format_metric(result, key), "; ".join(filter(None, notes))))
            elif is_requested:
                rows.append((str(label), "-", f"not measured: {result.omitted[key]}"))
    return Table(rows, numeric=[1])


def _is_requested(result: Evaluation, key: str, keys: Collection[str]) -> bool:
    """Whether the user asked for a metric, by name or by choosing to fit a critic."""
    if key.startswith("sum/"):
        return key.replace("sum/", "info/", 1) in keys
    if key == "rmsbe":
        return result.run.critic != "none"
    return key == "mean_reward" or key.startswith(("info/", "episode/"))


def _interval(result: Evaluation, key: str) -> str:
    if not {f"{key}_low", f"{key}_high"} <= result.metrics.keys():
        return ""
    low, high = result.metrics[f"{key}_low"], result.metrics[f"{key}_high"]
    return f"95% interval {rounded(low, high - low)} to {rounded(high, high - low)}"


def _interpretation(result: Evaluation, key: str) -> str:
    """Put a metric in context, from the result's other numbers."""
    if key.startswith("baseline/"):
        action = result.constant_action if key == "baseline/constant" else None
        parts = [f"action {action}"] if action else []
        if f"{key}_length" in result.metrics:
            parts.append(f"episode length {format_metric(result, f'{key}_length')}")
        return ", ".join(parts)
    if key == "agent_bias":
        return _describe_bias(result)
    if key == "return_rmse" and "explained_variance" in result.metrics:
        explained = result.metrics["explained_variance"]
        if explained < -0.005:  # anything higher would print as 0%
            return f"the fitted critic is worse than a constant (explained variance {explained:.2f})"
        return f"the fitted critic explains {abs(explained):.0%} of the returns' variance"
    return ""


def _describe_bias(result: Evaluation) -> str:
    samples = result.samples.figures
    if "bias_interval" not in samples:
        return "too few episodes to tell whether it is significant"
    low, high = samples["bias_interval"]
    if low <= 0 <= high:
        return "not significantly different from 0"
    returns = samples["scored_returns"]
    if len(returns) and abs(result.metrics["agent_bias"]) < _NEGLIGIBLE_BIAS * float(abs(returns).mean()):
        return "negligible compared with the returns"
    return f"it {'overestimates' if low > 0 else 'underestimates'} the returns"


def _conditions(result: Evaluation) -> list[Block]:
    """Say what was evaluated, and how."""
    run, metrics = result.run, result.metrics
    actions = "deterministic actions" if run.deterministic else "stochastic actions"
    if run.source == "training":
        actions = "training's own actions, with exploration"
    parts = [
        f"{counted(metrics['n_episodes'], 'episode')}, {counted(metrics['n_steps'], 'step')}",
        f"{metrics['seconds']:.1f} s",
        actions,
        f"γ = {run.gamma:g}" + (" with a finite horizon" if run.finite_horizon else ""),
        f"critic {run.critic}",
        f"seed {run.seed}",
    ]
    blocks: list[Block] = [Paragraph(", ".join(parts), quiet=True)]
    if run.name:
        blocks.append(Paragraph(f"Agent: {run.name}", quiet=True, wrap=False))
    if run.statistics:
        blocks.append(Paragraph(f"Observations normalized with {run.statistics}", quiet=True, wrap=False))
    return blocks


def _execution_details(result: Evaluation) -> list[Block]:
    run, lines = result.run, []
    if run.way:
        envs = counted(run.n_envs, "environment") if run.n_envs else "the environments"
        lines.append(f"The episodes ran in {envs}, because {run.way_reason}.")
    if result.older_version:
        lines.append(f"Saved in format version {result.older_version}, without episode records or trajectories.")
    return [Paragraph(line, quiet=True) for line in lines]


def _hint(result: Evaluation) -> Paragraph:
    """Say what the short report leaves out, and where to find it."""
    n_notes = sum(finding.severity == "note" for finding in listed_findings(result))
    counts = {"note": n_notes, "skipped check": len(result.skipped_checks)}
    left_out = " and ".join(counted(n, noun) for noun, n in counts.items() if n)
    details = f"details, including {left_out}" if left_out else "details"
    return Paragraph(f"For {details}, use `save_report`.", quiet=True)


def _picture(result: Evaluation, name: str) -> Picture:
    return Picture(functools.partial(_draw, result, name), name.replace("_", " "), FIGURES[name])


def _draw(result: Evaluation, name: str) -> Figure:
    from sb3_adatd.reporting.figures import draw_figure

    return draw_figure(result, name)


def _worst_episode_pictures(result: Evaluation) -> list[Picture]:
    pictures = [_picture(result, "worst_episode")] if "worst_episode" in figure_names(result) else []
    if result.video is not None:
        captions = {
            "worst": "A replay of the worst episode.",
            "another": "Another episode of this agent, not the worst, which could not be replayed.",
        }
        caption = captions.get(result.filmed or "", "An episode of this agent.")
        pictures.append(Picture(result.video, "a video of an episode", caption))
    return pictures


def _omitted_metrics(result: Evaluation) -> list[Block]:
    # A gate in the same output may give the lower bound under an assumption that it states.
    omitted = {key: reason for key, reason in result.omitted.items() if key != "mean_reward_at_least"}
    return [Fold("Omitted metrics", [reasons_table(omitted)], str(len(omitted)))] if omitted else []


def _reference_tables(result: Evaluation) -> list[Block]:
    caveats = dict.fromkeys(("mean_reward_low", "mean_reward_high"), caveats_of(result, "mean_reward"))
    metrics = [(key, "; ".join([rounded(value), *caveats.get(key, ())])) for key, value in result.metrics.items()]
    settings = [(name, str(value)) for name, value in result.settings.items() if value not in (None, "")]
    return [
        Fold("All metrics", [Table(metrics)], "by key"),
        Fold("Settings", [Table(settings)]),
        Fold("Versions", [Table(list(result.versions.items()))]),
    ]
