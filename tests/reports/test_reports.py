import dataclasses

import numpy as np
import pytest
from stable_baselines3 import PPO
from tensorboard.plugin_util import markdown_to_safe_html

from sb3_adatd import evaluate
from sb3_adatd.reports.rankings import several_agents
from sb3_adatd.reports.tensorboard import summary_of
from sb3_adatd.reports.terminal import as_text, report
from sb3_adatd.results.evaluation import record_of

NAME = "[bold]a[/x] :smile: **b** <img src=x> \x1b[2J\n# c"


def variant(result, name):
    return dataclasses.replace(record_of(result), settings=result.settings | {"name": name})


def test_names_stay_plain_text(result):
    named = variant(result, NAME)
    assert r"[bold]a[/x] :smile: **b** <img src=x> \x1b[2J\n# c" in as_text(report(named))
    assert "[bold]a[/x]" in as_text(several_agents([named, variant(result, "other")], "value"))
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
