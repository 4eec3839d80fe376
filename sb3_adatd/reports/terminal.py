"""Reports that read without the manual. Names go in as ``Text``, so that none is taken for markup."""

import io
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from sb3_adatd.scoring.ranking import Ranking, Standing, rank
from sb3_adatd.scoring.record import Record


def plain(text: object) -> str:
    """With line breaks and terminal codes spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def file_name(text: str) -> str:
    return re.sub(r"[^\w.-]+", "_", text)[-60:].strip(".")


def as_text(renderable: RenderableType) -> str:
    buffer = io.StringIO()
    Console(file=buffer, width=100, color_system=None, force_jupyter=False).print(renderable)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def report(result: Record) -> RenderableType:
    s, m = result.settings, result.metrics
    title = f"{s['algo']} on {s['env']} after {s['num_timesteps']:,} timesteps"
    actions = "deterministic actions" if s["deterministic"] else "sampled actions"
    actions = "the actions of training, exploration included" if s["source"] == "training" else actions
    how = f"{actions}, γ = {s['gamma']:g}, critic {s['critic']}, seed {s['seed']}"
    cost = f"{m['n_steps']:,.0f} steps, {m['n_episodes']:,.0f} episodes, {m['seconds']:.1f} s"
    statistics = s.get("statistics") and f"normalised with {s['statistics']}"
    heading = [Text(plain(line)) for line in (s["name"], statistics, f"{how}; {cost}") if line]

    table = Table(box=box.SIMPLE, show_header=False, pad_edge=False)
    for justify in ("left", "right", "left"):
        table.add_column(justify=justify, overflow="fold")
    explains = m.get("explained_variance")
    rows = [
        ("Value of the start states", "value", _interval(result, "value")),
        ("Episode reward", "mean_reward", _interval(result, "mean_reward")),
        (
            "Critic's error on returns",
            "return_rmse",
            result.omitted.get("explained_variance", "")
            if explains is None
            else f"it explains {max(explains, 0):.0%} of their variance",
        ),
        ("TD error (RMSBE)", "rmsbe", "includes chance; low does not mean accurate"),
        ("Bias of the agent's critic", "agent_bias", _verdict(result)),
    ]
    for label, key, remark in rows:
        cells = (_number(result, key), remark) if key in m else ("-", f"not measured: {result.omitted[key]}")
        table.add_row(label, *(Text(plain(cell)) for cell in cells))
    warnings = [Text(plain(f"Warning: {warning}"), "yellow") for warning in result.warnings]
    return Group(Text(plain(title), "bold"), *heading, table, *warnings)


def comparison(results: Sequence[Record]) -> RenderableType:
    paths = [Path(result.settings["name"]).absolute() for result in results]
    common = os.path.commonpath([path.parent for path in paths])
    names = {id(result): os.path.relpath(path, common) for result, path in zip(results, paths, strict=True)}
    rankings = rank(results)
    parts: list[RenderableType] = [part for ranking in rankings for part in _ranked(ranking, names)]
    if len(rankings) > 1:
        parts.append(Text("Agents in different environments are not ranked against each other."))
    warned: dict[str, list[str]] = {}
    for result in results:
        for warning in result.warnings:
            warned.setdefault(warning, []).append(names[id(result)])
    for warning, agents in warned.items():
        who = "all" if len(agents) == len(results) else ", ".join(agents)
        parts.append(Text(plain(f"Warning for {who}: {warning}"), "yellow"))
    return Group(*parts)


def _ranked(ranking: Ranking, names: dict[int, str]) -> list[RenderableType]:
    key, standings = ranking
    first = standings[0].result
    where = first.settings["env"] + (f" ({details})" if (details := first.settings["env_details"]) else "")
    same_gamma = len({standing.result.settings["gamma"] for standing in standings}) == 1
    how = {
        "value": f"ranked by the value of the start states at γ = {first.settings['gamma']:g}",
        "mean_reward": "ranked by episode reward, since their γ differ (--gamma sets one)",
        None: "not ranked, since their γ differ and some have no mean reward (--gamma sets one)",
    }[key]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    headers = ("#", "Agent", "Value", "Reward", "Critic\nerror", "Agent\nbias", "Against the best")
    for header in headers:
        is_text = header in (headers[1], headers[-1])
        table.add_column(header, justify="left" if is_text else "right", overflow="fold", no_wrap=not is_text)
    for place, standing in enumerate(standings, 1):
        result = standing.result
        numbers = [_number(result, key) for key in ("value", "mean_reward", "return_rmse", "agent_bias")]
        numbers[0] += "" if same_gamma else f" (γ {result.settings['gamma']:g})"
        acting = "deterministic" if result.settings["deterministic"] else "sampled"
        name = f"{names[id(result)]} ({result.settings['algo']}, {acting})"
        if all(one.result.settings["deterministic"] == result.settings["deterministic"] for one in standings):
            name = names[id(result)]
        against = "" if key is None else "best" if place == 1 else _against(standing)
        table.add_row(*(Text(plain(cell)) for cell in (place if key else "", name, *numbers, against)))
    note = "Differences are paired over the same start states; their intervals hold together at 95%."
    return [Text(plain(f"{where}, {how}"), "bold"), table, *([Text(note)] if key and len(standings) > 1 else [])]


def _against(standing: Standing) -> str:
    if standing.gap is None:
        return "cannot tell"
    low, high = standing.gap
    return f"{'worse' if high < 0 else 'within noise'} ({_round(low, high - low)} to {_round(high, high - low)})"


def _round(x: float, width: float = 0.0) -> str:
    """Four significant digits, or as many as an interval of this width needs."""
    digits = 4
    if width > 0 and x:
        digits = min(max(math.floor(math.log10(abs(x))) - math.floor(math.log10(width)) + 2, 3), 7)
    return f"{x:,.0f}" if 10**digits <= abs(x) + 0.5 < 1e12 else f"{x:.{digits}g}"


def _number(result: Record, key: str) -> str:
    m = result.metrics
    if key not in m:
        return "-"
    sign = "+" if key == "agent_bias" and m[key] > 0 else ""
    return sign + _round(m[key], m.get(f"{key}_high", 0) - m.get(f"{key}_low", 0))


def _interval(result: Record, key: str) -> str:
    if f"{key}_low" not in result.metrics:
        return f"no interval: {result.omitted.get(f'{key}_low')}"
    low, high = result.metrics[f"{key}_low"], result.metrics[f"{key}_high"]
    return f"95% interval {_round(low, high - low)} to {_round(high, high - low)}"


def _verdict(result: Record) -> str:
    if "agent_bias" not in result.metrics:
        return ""
    error = f"its error on returns is {_number(result, 'agent_rmse')}"
    if "bias_interval" not in result.samples:
        return f"too few episodes to be sure; {error}"
    low, high = result.samples["bias_interval"]
    verdict = "it overestimates" if low > 0 else "it underestimates" if high < 0 else "within noise of none"
    return f"{verdict}; {error}"
