import contextlib
import dataclasses
import io

import numpy as np
import pytest

from sb3_adatd.findings import caution, note
from sb3_adatd.metrics.samples import Sample
from sb3_adatd.reporting.descriptions import METRICS, Metric
from sb3_adatd.reporting.evaluation import evaluation_report
from sb3_adatd.reporting.terminal import print_report, render_text
from tests.reporting.made_up import MARKUP, made_up, without_critic


def test_names_stay_plain_text():
    text = str(made_up(name="[bold]a[/x] :smile: \x1b[2J\n# c"))
    assert r"[bold]a[/x] :smile: \x1b[2J\n# c" in text


def test_a_negative_explained_variance_is_not_printed_as_none():
    result = made_up()
    result.metrics |= {"return_rmse": 1.0, "explained_variance": -0.4}
    assert "worse than a constant (explained variance -0.40)" in " ".join(str(result).split())


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_result_prints_to_a_stream_that_lacks_its_characters(encoding):
    result = made_up(name=MARKUP, findings=[caution("code", "With γ = 0.5, 1/(1−γ) is 2 → short.")])
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(stream):
        print(result)
        print(repr(result))
        print_report(evaluation_report(result))
    stream.flush()
    said = stream.buffer.getvalue().decode(encoding)
    assert said.count("With gamma = 0.5, 1/(1-gamma)") == 2
    assert said.count(r"\u706b\u661f") == 3


def words_of(result, verbose=False):
    return " ".join(render_text(evaluation_report(result), verbose).split())


def test_the_baselines_and_the_length_stand_beneath_the_reward():
    result = made_up(constant_action="[0.5]")
    assert "random actions" not in words_of(result)
    result.metrics |= {"baseline/random": 3, "baseline/random_length": 7, "baseline/constant": 2}
    assert ("25 random actions 3 episode length 7 best constant action 2 action [0.5] Episode length 4") in words_of(
        result
    )


@pytest.mark.parametrize(
    ("finding", "beside"),
    [
        (caution("narrow-interval", "Long words.", n_episodes=12), "-5 to 25; may be too narrow with 12 episodes"),
        (caution("few-episodes", "Long words.", n_episodes=3), "-5 to 25; unreliable: too few episodes (3)"),
        (caution("cut-short", "Long words.", tail_weight=0.4), "40% of a return is a bootstrap estimate"),
    ],
)
def test_a_caution_about_a_number_stands_beside_it_and_is_listed_only_when_verbose(finding, beside):
    result = made_up(findings=[finding])
    assert beside in words_of(result)
    assert beside in result._repr_html_()
    assert "Long words" not in words_of(result)
    assert "Long words" in words_of(result, verbose=True)


def test_a_caution_whose_number_is_missing_or_whose_evidence_is_odd_is_listed_whole():
    findings = [caution("poor-critic", "First words."), caution("cut-short", "Second words.", tail_weight="?")]
    assert "Warning (poor-critic): First words. Warning (cut-short): Second words." in words_of(
        made_up(findings=findings)
    )


def test_skipped_checks_and_notes_are_counted_and_the_details_give_them():
    result = made_up(skipped_checks={f"check-number-{k}": f"reason <{k % 2}>" for k in range(20)})
    assert "including 1 note and 20 skipped checks, use `save_report`" in words_of(result)
    for detail in ("check-number-19", "Something is worth knowing."):
        assert detail not in words_of(result)
        assert detail in words_of(result, verbose=True)
    assert result._repr_html_().count("reason &lt;") == 2


def test_a_real_report_fits_one_screen_and_has_the_main_numbers(result):
    text = str(result)
    assert len(text.splitlines()) <= 24
    assert all(label in text for label in ("Episode reward", "Value of the start states", "RMSBE"))


def test_only_a_metric_that_was_asked_for_is_called_not_measured():
    result = without_critic()
    result.run = dataclasses.replace(result.run, critic="none")
    result.omitted |= {"mean_reward_at_least": "rewards are negative", "sum/odd": "it is NaN"}
    assert "not measured" not in words_of(result) + words_of(result, verbose=True)
    assert "no critic was fitted" in words_of(result, verbose=True)
    assert "rewards are negative" not in words_of(result, verbose=True) + result._repr_html_()
    result.omitted["info/cost"] = "it is missing"
    assert "info/cost - not measured: it is missing" in words_of(result)


def test_a_sum_is_a_detail_unless_its_key_was_asked_for():
    result = made_up()
    for key in ("info/cost", "sum/cost", "sum/speed", "info/price_low"):
        result.metrics |= {key: 2.0, f"{key}_low": 1.0, f"{key}_high": 3.0}
        result.samples.measures[key] = Sample(np.array([1.0, 2.0, 3.0]))
    keys = [[word for word in words_of(result, verbose).split() if "/" in word] for verbose in (False, True)]
    assert keys[0] == ["info/cost", "info/price_low", "sum/cost"]
    assert keys[1] == [*keys[0], "sum/speed"]


def test_one_description_adds_a_metric_to_the_report(monkeypatch):
    monkeypatch.setitem(METRICS, "median_reward", Metric("Median reward", "The median.", note="of all", is_main=True))
    result = made_up()
    result.metrics["median_reward"] = 12.0
    assert "Median reward 12 of all" in words_of(result)


def test_the_verdict_is_the_first_line_and_the_problems_precede_the_numbers():
    result = made_up(verdict=note("verdict", "Learning: better than random actions."))
    assert str(result).splitlines()[:2] == [result.verdict.message, "PPO on Lander-v0 after 1,000 timesteps"]
    for text in (str(result), result._repr_html_()):
        assert text.index("Learning:") < text.index("lacks something") < text.index("Episode reward")
