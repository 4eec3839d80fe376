import dataclasses

import numpy as np
import pytest
from stable_baselines3 import PPO
from tensorboard.plugin_util import markdown_to_safe_html

from sb3_adatd import evaluate
from sb3_adatd.reports.tensorboard import summary_of
from sb3_adatd.reports.terminal import as_text, comparison, report
from sb3_adatd.results.evaluation import record_of
from sb3_adatd.scoring.ranking import rank

NAME = "[bold]a[/x] :smile: **b** <img src=x> \x1b[2J\n# c"


def variant(result, name, shift=0.0, **settings):
    samples = result._samples | {"episode_values": result._samples["episode_values"] + shift}
    metrics = result.metrics | {"value": result.metrics["value"] + np.mean(shift)}
    settings = result.settings | {"name": name} | settings
    return dataclasses.replace(record_of(result), metrics=metrics, settings=settings, samples=samples)


def test_pairing_finds_a_gap_far_smaller_than_the_intervals(result):
    noise = np.random.default_rng(0).normal(size=len(result._samples["episode_values"]))
    agents = [
        variant(result, "slightly", noise / 100 - 0.1),
        variant(result, "top"),
        variant(result, "noisy", noise - noise.mean() - 0.01),
    ]
    rows = [line.split() for line in as_text(comparison(agents)).splitlines() if line.strip()[:1].isdigit()]
    assert result.metrics["value_high"] - result.metrics["value_low"] > 1
    assert [(row[1], row[6]) for row in rows] == [("top", "best"), ("noisy", "within"), ("slightly", "worse")]


def test_value_ranks_only_where_gamma_and_the_environment_agree(result):
    assert [ranking.key for ranking in rank([record_of(result), variant(result, "b")])] == ["value"]
    assert [ranking.key for ranking in rank([record_of(result), variant(result, "b", gamma=0.9)])] == ["mean_reward"]
    assert len(rank([record_of(result), variant(result, "b", env_details="g=2")])) == 2


def test_names_stay_plain_text(result):
    named = variant(result, NAME)
    assert r"[bold]a[/x] :smile: **b** <img src=x> \x1b[2J\n# c" in as_text(report(named))
    assert "[bold]a[/x]" in as_text(comparison([named, variant(result, "other")]))
    (text,) = [value.tensor.string_val[0] for value in summary_of(named, False).value if value.tag == "adatd/report"]
    assert "**b** &lt;img src=x&gt;" in markdown_to_safe_html(text)


@pytest.mark.parametrize(("env", "has_map"), [("MountainCar-v0", True), ("CartPole-v1", False)])
def test_the_figures_show_the_evaluations_own_numbers(env, has_map):
    result = evaluate(PPO("MlpPolicy", env), n_steps=800, seed=0)
    figures = result.plot()
    assert ("value_map" in figures) == has_map
    assert len(figures["episode"].axes[0].lines) == 3
    values, returns = figures["critic_vs_returns"].axes[0].lines[0].get_data()
    assert np.sqrt(np.mean((values - returns) ** 2)) == pytest.approx(result.metrics["return_rmse"], abs=1e-4)
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures.values())
