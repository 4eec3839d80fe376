"""
The one description of each metric and figure, which reports, TensorBoard and the reference all read.

To add a metric, compute it in ``sb3_adatd.metrics`` and add an entry to ``METRICS``.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sb3_adatd.result import Evaluation


@dataclass(frozen=True)
class Metric:
    """
    How to present one key of ``Evaluation.metrics``.

    :param label: its name in a report's table, where rows are in the order of ``METRICS``. ``None`` means no row
    :param description: its definition. TensorBoard shows one at a time, so each must make sense alone
    :param note: a few words to print beside the number
    :param is_main: show its row even in the short report
    :param has_interval: the keys ``<key>_low`` and ``<key>_high`` hold its 95% confidence interval
    """

    label: str | None
    description: str
    note: str = ""
    is_main: bool = False
    has_interval: bool = False


#: ``<key>`` stands for a name that the user chose.
METRICS = {
    "mean_reward": Metric(
        "Episode reward",
        "The mean undiscounted episode reward, as `evaluate_policy` computes it.",
        is_main=True,
        has_interval=True,
    ),
    "mean_reward_at_least": Metric(
        "  lower bound",
        "A one-sided 95% lower confidence bound on `mean_reward`, which allows for failures too rare to have been "
        "seen. It assumes that no episode scores below 0, or below the worst one seen if that is lower.",
        note="95% confidence, if no episode can score below 0 or the worst one seen",
    ),
    "baseline/random": Metric(
        "  random actions",
        "The mean episode reward of uniformly random actions. Action masks are respected.",
        is_main=True,
    ),
    "baseline/random_length": Metric(None, "The mean episode length of random actions."),
    "baseline/constant": Metric(
        "  best constant action",
        "The mean episode reward of the best constant action among those tried: a few discrete actions, or zero, the "
        "centre and the bounds of a `Box`. The action is chosen on some episodes and scored on others.",
        is_main=True,
    ),
    "baseline/constant_length": Metric(None, "The mean episode length of the best constant action."),
    "mean_ep_length": Metric("Episode length", "The mean number of steps in an episode.", is_main=True),
    "success_rate": Metric(
        "Success rate",
        "The fraction of episodes whose last `info` has a true `is_success`.",
        is_main=True,
        has_interval=True,
    ),
    "info/<key>": Metric(
        "info/<key>",
        "The mean over episodes of this key of the last `info`, for each key in `info_keywords`.",
        note="at the last step",
        is_main=True,
        has_interval=True,
    ),
    "sum/<key>": Metric(
        "sum/<key>",
        "The mean over episodes of this key of `info`, summed over the episode's steps.",
        note="summed over an episode",
        has_interval=True,
    ),
    "episode/<key>": Metric(
        "episode/<key>",
        "The mean over episodes of this function from `episode_metrics`.",
        is_main=True,
        has_interval=True,
    ),
    "value": Metric(
        "Value of the start states",
        "The expected discounted return from the start states, which is what training maximizes.",
        is_main=True,
        has_interval=True,
    ),
    "agent_value": Metric(
        "  agent's estimate",
        "The value of the start states according to the agent's own critic. It should be close to `value`.",
    ),
    "agent_bias": Metric(
        "Bias of the agent's critic",
        "The mean of the agent's own value estimates minus the observed returns. Above 0, its critic overestimates.",
        is_main=True,
    ),
    "rmsbe": Metric(
        "RMSBE",
        "The root mean squared TD error of the fitted critic, on held-out episodes. It includes the randomness of "
        "each step, so it is rarely near 0 even for the true values.",
        note="TD error of the fitted critic, on held-out episodes",
        is_main=True,
    ),
    "agent_rmsbe": Metric(
        "  agent's critic",
        "The root mean squared TD error of the agent's own critic, on the same steps as `rmsbe`. It does not show "
        "which critic is more accurate, because a constant can have a lower one. For accuracy, compare `agent_rmse` "
        "with `return_rmse`.",
        note="on the same steps; a lower RMSBE does not prove a better critic",
    ),
    "return_rmse": Metric(
        "Return RMSE",
        "The root mean squared error between the fitted critic's values and the observed returns, on held-out "
        "episodes. It includes the variance of the returns.",
        is_main=True,
    ),
    "agent_rmse": Metric(
        "  agent's critic",
        "The root mean squared error between the agent's own values and the observed returns. If it is far above "
        "`return_rmse`, the agent's critic is inaccurate.",
        note="on the same steps",
    ),
    "explained_variance": Metric(
        None,
        "The fraction of the returns' variance that the fitted critic explains, on held-out episodes. 1 is perfect, "
        "and 0 is no better than a constant.",
    ),
    "runtime_msbe": Metric(
        "Runtime MSBE",
        "The fitted critic's mean squared TD error on each transition before it first learned from that transition. "
        "It describes the fit, not the agent.",
        note="mean squared TD error during the fit",
    ),
    "tail_weight": Metric(
        "Bootstrap weight",
        "The mean fraction of a return that is a bootstrap estimate after a truncation. The closer it is to 1, the "
        "less reliable the values are.",
        note="fraction of a return estimated after a truncation",
    ),
    "step_size": Metric(
        "Step size",
        "The fitted critic's last step size, which for AdaTD is η/√(v+δ). It is not the agent's learning rate.",
        note="of the fitted critic's last update",
    ),
    "n_steps": Metric(None, "The number of environment steps in the evaluation."),
    "n_episodes": Metric(None, "The number of episodes that finished."),
    "seconds": Metric(None, "The duration of the evaluation."),
}
#: The prefixes of the keys that contain a name chosen by the user.
USER_KEY_PREFIXES = tuple(key.removesuffix("<key>") for key in METRICS if key.endswith("<key>"))

#: The keys of ``Evaluation.plot()``, with their captions.
FIGURES = {
    "learning_curve": "The fitted critic's errors on held-out episodes, against the number of updates.",
    "value_map": "The fitted critic's value of the visited states, over the two inputs that affect it most.",
    "critic_vs_returns": "One point for each held-out step. Points to the right of the line are overestimates.",
    "episode": "The critics' values and the observed return, along the episode with the median return.",
    "td_error_histogram": (
        "The TD errors of each critic. They include the randomness of each step, so the narrower histogram is not "
        "always the better critic."
    ),
    "worst_episode": (
        "The episode with the lowest reward. If a critic was fitted, markers show its most negative TD errors."
    ),
}

#: What TensorBoard gets besides the metrics and the figures.
OTHER_TAGS = {
    "video": "The GIF from `video=True`: the worst episode if it can be replayed, and otherwise another one.",
    "td_errors": "The fitted critic's TD errors, on held-out episodes.",
    "agent_td_errors": "The TD errors of the agent's own critic, on the same steps as `td_errors`.",
    "report": "The text of the report.",
}
#: The command also logs the learning curve.
LEARNING_CURVE_TAGS = {
    "fit/rmsbe": "`rmsbe` during the critic's fit, with the number of updates as the step. Logged by the command.",
    "fit/return_rmse": (
        "`return_rmse` during the critic's fit, with the number of updates as the step. Logged by the command."
    ),
}


def all_metrics() -> dict[str, str]:
    """Return the description of every key that ``Evaluation.metrics`` can have, including the ends of intervals."""
    descriptions = {}
    for key, metric in METRICS.items():
        descriptions[key] = metric.description
        if metric.has_interval:
            caveat = " With fewer than 60 episodes it can miss a rare failure." if key == "mean_reward" else ""
            descriptions[f"{key}_low"] = f"The lower end of the 95% confidence interval of `{key}`.{caveat}"
            descriptions[f"{key}_high"] = f"The upper end of the 95% confidence interval of `{key}`.{caveat}"
    return descriptions


def generic_key(key: str, sampled: Collection[str]) -> str:
    """
    Replace the user's name in a metric's key with ``<key>``: ``info/cost_low`` becomes ``info/<key>_low``.

    :param sampled: the keys that are means over episodes. They tell a user's own ``info/price_low`` from the lower end
        of the interval of ``info/price``
    """
    if not key.startswith(USER_KEY_PREFIXES):
        return key
    end = next((end for end in ("_low", "_high") if key.endswith(end) and key not in sampled), "")
    return f"{key.partition('/')[0]}/<key>{end}"


def figure_names(result: Evaluation) -> list[str]:
    """Return the keys of ``FIGURES`` for which a result has the data."""
    samples = result.samples.figures
    has_data = {
        "learning_curve": result.learning_curve is not None,
        "value_map": "map" in samples,
        "critic_vs_returns": len(samples.get("scored_values", ())) > 0,
        "episode": "trace_values" in samples,
        "td_error_histogram": "td_errors" in samples,
        "worst_episode": "worst" in result.trajectories,
    }
    return [name for name in FIGURES if has_data[name]]
