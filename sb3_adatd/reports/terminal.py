"""Reports that read without the manual. Names go in as ``Text``, so that none is taken for markup."""

import io
import math
import re

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from sb3_adatd.scoring.record import Record

_WAYS = {
    "many copies": "ran many copies of the environment",
    "one copy each": "ran one copy of each environment",
    "as given": "ran the environment as given",
}


def plain(text: object) -> str:
    """With line breaks and terminal codes spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def file_name(text: str) -> str:
    return re.sub(r"[^\w.-]+", "_", text)[-60:].strip(".")


def as_text(renderable: RenderableType, width: int = 100) -> str:
    buffer = io.StringIO()
    Console(file=buffer, width=width, color_system=None, force_jupyter=False).print(renderable)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def report(result: Record) -> RenderableType:
    s, m = result.settings, result.metrics
    title = f"{s['algo']} on {s['env']} after {s['num_timesteps']:,} timesteps"
    actions = "deterministic actions" if s["deterministic"] else "sampled actions"
    actions = "the actions of training, exploration included" if s["source"] == "training" else actions
    how = f"{actions}, γ = {s['gamma']:g}, fitted critic {s['critic']}, seed {s['seed']}"
    cost = f"{m['n_steps']:,.0f} steps, {m['n_episodes']:,.0f} episodes, {m['seconds']:.1f} s"
    statistics = s.get("statistics") and f"normalised with {s['statistics']}"
    way = s.get("way") and f"{_WAYS.get(s['way'], s['way'])}, since {s.get('way_reason')}"
    heading = [Text(plain(line)) for line in (s["name"], statistics, f"{how}; {cost}", way) if line]

    table = Table(box=box.SIMPLE, show_header=False, pad_edge=False)
    table.add_column(overflow="fold", min_width=26)  # so that only a user's own key is ever broken
    table.add_column(justify="right", overflow="fold")
    table.add_column(overflow="fold")
    explains = m.get("explained_variance")
    fit = f"on new episodes; it explains {max(explains or 0, 0):.0%} of the returns' variance"
    rows = [
        ("Episode reward", "mean_reward", _interval(result, "mean_reward")),
        ("  at least", "mean_reward_at_least", "one-sided 95%, if none can score below 0 or the worst seen"),
        ("Success rate", "success_rate", _interval(result, "success_rate")),
        *((key, key, "the mean at the episodes' ends") for key in (*m, *result.omitted) if key.startswith("info/")),
        ("Value of the start states", "value", f"the discounted return; {_interval(result, 'value')}"),
        ("  by the agent's critic", "agent_value", "what the agent itself expects"),
        ("Bias of the agent's critic", "agent_bias", _verdict(result)),
        ("Error of the fitted critic", "return_rmse", result.omitted.get("explained_variance", fit)),
        ("TD error (RMSBE)", "rmsbe", "the fitted critic's; a low one does not mean accurate"),
    ]
    rows = [row for row in rows if row[1] in m or (row[1] in result.omitted and row[1] != "agent_value")]
    for label, key, remark in rows:
        cells = (number(result, key), remark) if key in m else ("-", f"not measured: {result.omitted[key]}")
        table.add_row(*(Text(plain(cell)) for cell in (label, *cells)))
    warnings = [Text(plain(f"Warning: {warning}"), "yellow") for warning in result.warnings]
    return Group(Text(plain(title), "bold"), *heading, table, *warnings)


def rounded(x: float, width: float = 0.0) -> str:
    """Four significant digits, or as many as an interval of this width needs."""
    digits = 4
    if width > 0 and x:
        digits = min(max(math.floor(math.log10(abs(x))) - math.floor(math.log10(width)) + 2, 3), 7)
    return f"{x:,.0f}" if 10**digits <= abs(x) + 0.5 < 1e12 else f"{x:.{digits}g}"


def number(result: Record, key: str) -> str:
    m = result.metrics
    if key not in m:
        return "-"
    sign = "+" if key == "agent_bias" and m[key] > 0 else ""
    return sign + rounded(m[key], m.get(f"{key}_high", 0) - m.get(f"{key}_low", 0))


def _interval(result: Record, key: str) -> str:
    if f"{key}_low" not in result.metrics:
        return str(result.omitted.get(f"{key}_low"))
    low, high = result.metrics[f"{key}_low"], result.metrics[f"{key}_high"]
    return f"95% interval {rounded(low, high - low)} to {rounded(high, high - low)}"


def _verdict(result: Record) -> str:
    if "agent_bias" not in result.metrics:
        return ""
    error = f"its error on returns is {number(result, 'agent_rmse')}"
    if "bias_interval" not in result.samples:
        return f"too few episodes to be sure; {error}"
    low, high = result.samples["bias_interval"]
    verdict = "it overestimates" if low > 0 else "it underestimates" if high < 0 else "within noise of none"
    return f"{verdict}; {error}"
