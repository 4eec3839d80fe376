import dataclasses
import io
import json
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from stable_baselines3 import PPO

from sb3_adatd import Evaluation, InputError, compare, evaluate
from sb3_adatd.cli import main
from sb3_adatd.env_identity import EnvIdentity, WrapperIdentity
from sb3_adatd.envs import RandomMDP
from sb3_adatd.findings import caution, problem
from sb3_adatd.metrics.criteria import Criterion
from sb3_adatd.reporting.terminal import render_text
from tests.comparison.scored import EARTH, scored, with_gravity
from tests.toys import Controller, Countdown, codes

RNG = np.random.default_rng(0)
LUCK, NOISE = RNG.normal(size=(2, 40))


def verdicts(comparison):
    return [(row["name"], row["verdict"]) for row in comparison.rows]


def in_full(comparison):
    return " ".join(render_text(comparison.build_report(), verbose=True).split())


def calls_one_worse(entries):
    return any(row["verdict"] == "worse" for row in compare(entries).rows)


def successes(rng, n, rate):
    return rng.random(n) < rate


def walks(rng, n, rate):
    """About 3,000, unless the walker falls."""
    return np.where(successes(rng, n, rate), rng.normal(3000, 50, n), rng.uniform(0, 1000, n))


@pytest.mark.parametrize(
    ("ours", "theirs", "verdict"),
    [
        ({}, {}, "worse"),
        ({"seed": 1}, {}, "within noise"),
        ({"paired": False}, {}, "within noise"),
        ({"seed": 1, "resets": "cases"}, {"resets": "cases"}, "worse"),
        ({"resets": "other cases"}, {"resets": "cases"}, "within noise"),
    ],
)
def test_a_small_gap_shows_only_where_episodes_were_paired(ours, theirs, verdict):
    comparison = compare({"slightly": scored(LUCK + NOISE / 100 - 0.1, **ours), "top": scored(LUCK, **theirs)})
    assert verdicts(comparison) == [("top", "best"), ("slightly", verdict)]
    assert ("not paired" in in_full(comparison)) == (verdict == "within noise")
    assert ("same `resets`" in str(comparison)) == (ours.get("resets") != theirs.get("resets"))


@pytest.mark.parametrize(
    ("draw", "rate", "counts", "paired"),
    [
        (successes, 0.8, (10, 100), False),
        (successes, 0.95, (30, 300), False),
        (walks, 0.9, (10, 100), False),
        (walks, 0.98, (30, 300), False),
        (successes, 0.95, (50, 50), True),
        (walks, 0.95, (50, 50), True),
    ],
)
def test_of_equal_agents_one_is_seldom_called_worse(draw, rate, counts, paired):
    rng = np.random.default_rng(0)
    trials = [[scored(draw(rng, n, rate), paired=paired) for n in counts] for _ in range(300)]
    assert np.mean([calls_one_worse(trial) for trial in trials]) <= 0.07


@pytest.mark.parametrize("draw", [successes, walks])
@pytest.mark.parametrize("counts", [(20, 100), (100, 20)])
def test_an_agent_that_fails_far_more_often_is_found(draw, counts):
    rng = np.random.default_rng(0)
    trials = [[scored(draw(rng, counts[0], 0.95)), scored(draw(rng, counts[1], 0.6), seed=1)] for _ in range(150)]
    assert np.mean([calls_one_worse(trial) for trial in trials]) >= 0.8


@pytest.mark.parametrize("paired", [False, True])
def test_with_many_normal_rewards_the_interval_is_the_textbooks(paired):
    top, other = np.random.default_rng(0).normal([[1], [0]], [[1], [2]], (2, 2000))
    row = compare([scored(top, paired=paired), scored(other, paired=paired)]).rows[1]
    test = stats.ttest_rel(other, top) if paired else stats.ttest_ind(other, top, equal_var=False)
    assert (row["gap_low"], row["gap_high"]) == pytest.approx(test.confidence_interval(), abs=0.002)


@pytest.mark.parametrize("paired", [False, True])
def test_agents_that_always_succeeded_may_still_differ(paired):
    row = compare([scored(1, paired=paired), scored(1, paired=paired)]).rows[1]
    assert row["gap_low"] < -0.02 and row["gap_high"] > 0.02


@pytest.mark.parametrize("paired", [False, True])
def test_constant_rewards_differ_exactly_but_not_by_rounding(paired):
    row = compare([scored(500, paired=paired), scored(499, paired=paired)]).rows[1]
    assert (row["gap_low"], row["gap_high"], row["verdict"]) == (-1, -1, "worse")
    assert not calls_one_worse([scored(0.1 + 0.2, paired=paired), scored(0.3, paired=paired)])


@pytest.mark.parametrize("paired", [False, True])
def test_team_mates_count_as_one_episode(paired):
    def teams(rewards, size):
        return scored(np.repeat(rewards, size), groups=np.repeat(np.arange(len(rewards)), size), paired=paired)

    alone = compare([scored(LUCK + 1, paired=paired), scored(NOISE, paired=paired)]).rows[1]
    together = compare([teams(LUCK + 1, 5), teams(NOISE, 5)]).rows[1]
    assert (together["gap_low"], together["gap_high"]) == pytest.approx((alone["gap_low"], alone["gap_high"]))
    assert compare([teams(LUCK[:4] + 9, 50), teams(NOISE[:4], 50)]).rows[1]["verdict"] == "cannot tell"


def test_reward_ranks_and_a_clearly_different_order_by_value_is_mentioned():
    agents = [
        scored(LUCK, {"value": LUCK + 5}, name="runs/sprinter"),
        scored(LUCK + 5, {"value": LUCK}, name="runs/walker"),
    ]
    assert verdicts(compare(agents)) == [("walker", "best"), ("sprinter", "worse")]
    assert compare(agents, by="value").rows[0]["name"] == "sprinter"
    assert "disagree" in str(compare(agents))
    assert "disagree" not in str(compare([scored(LUCK), scored(LUCK + 5)]))


@pytest.mark.parametrize("key", ["info/cost", "episode/min: gap", "mean_ep_length"])
def test_any_measure_of_episodes_ranks_in_either_direction(key):
    agents = {"low": scored(NOISE, {key: LUCK + 10}), "high": scored(NOISE, {key: NOISE + 20})}
    assert verdicts(compare(agents, by=key)) == [("high", "best"), ("low", "worse")]
    lowest = compare(agents, by=f"min:{key}")
    assert verdicts(lowest) == [("low", "best"), ("high", "worse")]
    high = lowest.rows[1]
    assert high["low"] < high["mean"] == pytest.approx(NOISE.mean() + 20)
    assert high["gap_low"] < 10 + NOISE.mean() - LUCK.mean() < high["gap_high"]
    assert "lower is better" in str(lowest)
    assert str(Criterion.parse(f"min:{key}")) == f"min:{key}"


def test_where_lower_is_better_a_run_beats_another_by_being_lower():
    methods = {"high": [scored(x) for x in (2.5, 8, 9)], "low": [scored(x) for x in (1, 2, 3)]}
    row = compare(methods, by="min:mean_reward").rows[1]
    assert (row["name"], row["probability_of_improvement"]) == ("high", pytest.approx(1 / 9))


def test_an_agent_that_lacks_the_measure_comes_last():
    comparison = compare({"without": scored(LUCK), "with": scored(LUCK, {"info/cost": LUCK})}, by="min:info/cost")
    assert verdicts(comparison) == [("with", "best"), ("without", "cannot tell")]
    assert "without has no info/cost" in str(comparison)


@pytest.mark.parametrize(
    ("settings", "by", "cause"),
    [
        ({"identity": EnvIdentity(env="Other-v0")}, "mean_reward", "different environments.*Other-v0.*scenario"),
        ({"identity": with_gravity(2)}, "mean_reward", "different environments.*gravity=2"),
        (
            {"identity": dataclasses.replace(EARTH, wrappers=(WrapperIdentity("ClipReward"),))},
            "mean_reward",
            "ClipReward",
        ),
        ({"gamma": 0.9}, "value", "different discounts"),
        ({"finite_horizon": True}, "value", "finite_horizon"),
        ({}, "success_rate", "no success_rate"),
        ({}, "info/fuel", "info_keywords"),
        ({}, "episode/falls", "episode_metrics"),
        ({"measures": {"info/cost": LUCK}}, "info/cost_low", "no info/cost_low"),
        ({}, "rmsbe", "Use 'min:rmsbe'"),
        ({"gamma": 0.9, "measures": {"rmsbe": LUCK}}, "min:rmsbe", "different discounts"),
        ({}, "min:", "by must be"),
        ({}, None, "by must be"),
    ],
)
def test_what_cannot_be_compared_is_refused(settings, by, cause):
    with pytest.raises(InputError, match=cause):
        compare([scored(LUCK), scored(LUCK, **settings)], by)


@pytest.mark.parametrize("results", [[], {}, {"a": []}, scored(LUCK), None, {1: scored(1), "1": scored(2)}])
def test_what_is_no_set_of_named_results_is_refused(results):
    with pytest.raises(InputError):
        compare(results)


@pytest.mark.parametrize(("counts", "n_trials"), [((5, 5), 400), ((3, 10), 400), ((5,) * 6, 100)])
def test_of_equal_methods_one_is_seldom_called_worse(counts, n_trials):
    rng = np.random.default_rng(0)

    def run():  # each is sure of its own mean, and a third of them fail
        return scored([rng.normal(100, 10) - 80 * (rng.random() < 1 / 3)])

    trials = [[[run() for _ in range(n)] for n in counts] for _ in range(n_trials)]
    assert np.mean([calls_one_worse(trial) for trial in trials]) <= 0.07


def test_methods_are_judged_by_their_runs():
    means = {"good": [9, 10, 11, 12, 30, 10.5, 9.5, 11], "bad": [1, 2, 3, 9.25], "few": [0, 0.1]}
    rows = compare({name: [scored(x) for x in xs] for name, xs in means.items()}).rows
    assert [(row["name"], row["n"]) for row in rows] == [("good", 8), ("bad", 4), ("few", 2)]
    assert rows[2]["verdict"] == "cannot tell"
    assert rows[0]["iqm"] == pytest.approx(stats.trim_mean(means["good"], 0.25))
    assert rows[1]["probability_of_improvement"] == stats.mannwhitneyu(means["bad"], means["good"]).statistic / 32


def test_checkpoints_of_one_run_count_once():
    checkpoints = [scored(k, name=f"a/model_{k}_steps.zip", num_timesteps=k) for k in range(5)]
    (row,) = compare({"a": checkpoints}).rows
    assert (row["n"], row["mean"]) == (1, 4)


def test_the_command_takes_folders_as_methods_and_draws_them(capsys):
    for method, level in (("ppo $x^$", 10), ("a2c", 1)):
        for seed in range(3):
            scored(level + seed).save(f"out/{method}/{seed}/result", critic=False)
    assert main(["compare", "out/a2c", "out/ppo $x^$", "--json", "--plot", "plot.png"]) == 0
    rows = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [(row["name"], row["mean"], row["verdict"]) for row in rows] == [
        ("ppo $x^$", 11, "best"),
        ("a2c", 2, "worse"),
    ]
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    assert main(["compare", "out/a2c/0/result", "missing"]) == 2


def test_results_of_version_1_are_compared_unpaired():
    paths = [Path(__file__).parents[1] / "fixtures" / f"v1_{kind}.adatd.zip" for kind in ("auto", "tile")]
    comparison = compare({"one": paths[0], "other": Evaluation.load(paths[1])})
    assert comparison.rows[1]["verdict"] == "within noise"
    assert "not paired" in in_full(comparison)


@pytest.mark.parametrize(
    ("files", "n_runs"),
    [
        ({"a.zip": "1", "./a.zip": "1", "b.zip": "2"}, 2),
        ({"0/rl_model_10_steps.zip": "1", "0/rl_model_20_steps.zip": "2", "0/final.zip": "3", "1/final.zip": "4"}, 2),
        ({"0/best_model.zip": "1", "0/final.zip": "2", "1/best_model.zip": "3"}, 2),
        ({"s0_10_steps.zip": "1", "s1_10_steps.zip": "2", "s2_10_steps.zip": "3"}, 3),
        ({"seed0.zip": "1", "seed1.zip": "2", "seed2.zip": None, "seed3.zip": None}, 4),
    ],
)
def test_the_files_of_one_training_run_count_once(files, n_runs):
    results = [scored(LUCK + k, name=name, weights=weights) for k, (name, weights) in enumerate(files.items())]
    assert compare({"method": results}).rows[0]["n"] == n_runs


def test_evaluating_a_file_again_adds_no_run(ppo_file):
    for seed in "012":
        flags = ["--env", "CartPole-v1", "--n-steps", "300", "--critic", "none", "--seed", seed, "--output", "out"]
        assert main(["evaluate", str(ppo_file), *flags]) == 0
    assert len(list(Path("out").glob("*.zip"))) == 3
    assert compare(["out"]).rows[0]["n"] == 1


def test_a_list_of_one_agents_results_or_of_several_algorithms_is_pointed_out():
    assert "same weights" in str(compare([[scored(LUCK), scored(NOISE)]]))
    assert "same weights" not in str(compare([[scored(LUCK), scored(NOISE, weights="other")]]))
    assert "mixes A2C and PPO" in str(compare([[scored(LUCK), scored(NOISE, algo="A2C")]]))


def test_environments_with_no_id_are_told_apart_by_their_attributes():
    model = PPO("MlpPolicy", RandomMDP(), seed=0)
    short, again, long = (evaluate(model, RandomMDP(episode_length=n), n_steps=200, critic=None) for n in (10, 10, 20))
    assert "episode_length=10, and another episode_length=20" in compare([short, long]).warnings[-1]
    assert "may not be the same" not in str(compare([short, again]))


@pytest.mark.parametrize("key", ["success_rate", "episode/landed"])
def test_a_methods_share_has_an_interval_between_0_and_1(key):
    runs = [scored(LUCK, {key: np.arange(40) < k}) for k in (0, 20, 40)]
    (row,) = compare([runs], by=key).rows
    assert (row["low"], row["high"]) == (0, 1)


def test_a_comparison_prints_to_a_cp1252_stream(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        print(compare({"λ = 0.9": scored(LUCK), "猫": scored(NOISE)}, by="value"))
        print(compare({"ppo": {"γ": scored(LUCK), "月": scored(NOISE)}}))
    printed = stream.buffer.getvalue().decode("cp1252")
    assert all(text in printed for text in ("gamma = 0.99", "lambda = 0.9", r"\u732b", r"\u6708"))


def test_the_report_opens_with_the_ranking_and_keeps_names_as_text():
    stuck = problem("constant-action", "It always goes left.", "Train it.")
    comparison = compare({"<b>last</b>": scored(LUCK, findings=[stuck]), "first": scored(LUCK + 5)})
    comparison.save_report("report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    for html in (page, comparison._repr_html_()):
        table = html[html.index("<table>") : html.index("</table>")]
        assert table.index("first") < table.index("&lt;b&gt;last") < table.index("worse")
        assert "<b>last" not in html
    assert page.index("</table>") < page.index("<img") < page.index("It always goes left.") < page.index("<details>")


@pytest.mark.parametrize("n_agents", [2, 30])
@pytest.mark.parametrize("biggest_win", [1, 100, 1e6])
def test_a_larger_win_never_erases_a_verdict(biggest_win, n_agents):
    wins = np.append(biggest_win, 1 + NOISE[1:] / 2)
    comparison = compare({"new": scored(50 * LUCK + wins)} | {k: scored(50 * LUCK) for k in range(n_agents - 1)})
    assert {row["verdict"] for row in comparison.rows[1:]} == {"worse"}
    assert "sign-flip" in in_full(comparison)


def test_pairs_too_few_for_so_many_agents_still_show_a_wide_gap():
    comparison = compare([scored(LUCK[:10] + 100 * k) for k in range(12)])
    assert {row["verdict"] for row in comparison.rows[1:]} == {"worse"}
    assert "not paired" in in_full(comparison)


def test_the_other_measures_and_the_paired_differences_are_shown():
    leads = np.repeat([-3.0, 0.0, 1.0], [30, 4, 6])
    comparison = compare(
        {
            "new": scored(LUCK, {"sum/cost": np.full(40, 3.46), "info/cost": np.full(40, 0.4)}),
            "old": scored(LUCK + leads, {"sum/cost": np.full(40, 7.25), "success_rate": np.arange(40) < 10}),
        }
    )
    lines = [line.split() for line in render_text(comparison.build_report(), verbose=True).splitlines()]
    assert ["new", "1", "3.46", "0.4", "-"] in lines and ["old", "1", "7.25", "-", "0.25"] in lines
    assert ["old", "6", "4", "30", "-2.1", "-3", "-3", "1"] in lines
    for words in ("summed over an episode", "at the last step", "Paired differences from new"):
        assert words in comparison._repr_html_() and words in in_full(comparison)
        assert words not in str(comparison)


@pytest.mark.parametrize(("n", "is_marked"), [(50, True), (60, False)])
def test_an_interval_from_few_episodes_is_marked_wherever_it_stands(n, is_marked):
    results = {"a": scored(np.linspace(90, 110, n)), "b": scored(np.linspace(0, 10, 100))}
    for comparison in (compare(results), compare({name: {"earth": one} for name, one in results.items()})):
        line = next(line for line in str(comparison).splitlines() if " a " in line)
        assert (" * " in line) == is_marked
        for text in (str(comparison), comparison._repr_html_(), " ".join(comparison.warnings)):
            assert ("can miss a rare failure" in text) == is_marked


class Market(Countdown):
    """An episode is one day of a table of prices, which it shows and pays."""

    def __init__(self, table):
        super().__init__()
        self.closes = np.asarray(table, dtype=np.float32).ravel()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = options["day"] if options else self.np_random.integers(len(self.closes))
        return self.closes[[self.day]], {}

    def step(self, action):
        return self.closes[[self.day]], float(self.closes[self.day]), True, False, {}


class NamedMarket(Market):
    def __init__(self, table):
        super().__init__(table)
        self.table, self.closes = table, self.closes[:10]


@pytest.mark.parametrize(
    ("kind", "form"), [(Market, np.array), (NamedMarket, list), (NamedMarket, lambda x: pd.DataFrame({"close": x}))]
)
def test_a_validation_set_and_a_test_set_are_not_compared_in_silence(kind, form):
    validation, again, test = (
        evaluate(Controller(lambda obs: 0), kind(form(prices)), n_eval_episodes=12, critic=None, seed=0)
        for prices in (LUCK, LUCK, NOISE)
    )
    assert "may not be the same" in str(compare([validation, test]))
    assert "may not be the same" not in str(compare([validation, again]))


def test_a_long_tail_is_named_beneath_the_ranking_however_many_the_episodes():
    tail = caution("narrow-interval", "It may be too narrow.", skewness=-9.0)
    comparison = compare({"a": scored(np.tile(LUCK, 3), findings=[tail]), "b": scored(np.tile(NOISE, 3))})
    assert "Reward of a: may be too narrow" in comparison._repr_html_()


def test_a_users_tex_setting_loses_no_figure():
    with matplotlib.rc_context({"text.usetex": True}):
        compare({"a_b": scored(LUCK), "50%": scored(NOISE)}).save_report("report.html")
    assert Path("report.html").read_text(encoding="utf-8").split("Each evaluation")[0].count("<img") == 2


def test_an_argument_may_be_written_as_the_command_reads_it():
    python, command = (
        EnvIdentity(env="Grid-v0", arguments={"g": g, "size": size}) for g, size in (("2.0", "(4, 4)"), ("2", "[4, 4]"))
    )
    assert verdicts(compare({"a": scored(2, identity=python), "b": scored(1, identity=command)})) == [
        ("a", "best"),
        ("b", "worse"),
    ]


def test_episodes_that_one_seed_began_differently_are_not_paired():
    def on(prices):
        env = NamedMarket(LUCK)
        env.closes = prices[:10].astype(np.float32)  # no argument shows this
        return evaluate(Controller(lambda obs: 0), env, n_eval_episodes=12, critic=None, seed=0, independent=True)

    assert "are paired" in in_full(compare([on(LUCK), on(LUCK)]))
    text = in_full(compare([on(LUCK), on(NOISE)]))
    assert "not paired" in text and "may not be the same" in text


@pytest.mark.parametrize(
    ("prices", "options", "n_starts"),
    [
        (LUCK, {"n_eval_episodes": 600}, 40),
        (LUCK, {"resets": [{"options": {"day": day}} for day in range(40)]}, None),
        (np.arange(10_000), {"n_eval_episodes": 200}, None),
        (LUCK[:4], {"n_eval_episodes": 200}, None),
    ],
    ids=["repeated", "each once", "many days", "a small grid"],
)
def test_starts_that_repeat_are_counted_and_resets_is_named(prices, options, n_starts):
    result = evaluate(Controller(lambda obs: 0), Market(prices), critic=None, seed=0, **options)
    finding = codes(result).get("repeated-starts")
    assert (finding and finding.evidence["n_starts"]) == n_starts
    assert ("only 40 different starts" in str(compare([result, result]))) == bool(n_starts)
    assert finding is None or "resets" in finding.cure


def test_a_caution_on_the_value_stands_beneath_the_ranking_in_a_few_words():
    guess = caution("cut-short", "Episodes are cut short for this gamma.", tail_weight=0.4)
    shown = str(compare({"a": scored(LUCK, findings=[guess]), "b": scored(NOISE)}, by="value"))
    assert "Value of a: 40% of" in shown
    assert "cut short" not in shown


@pytest.mark.parametrize("count", ["n_unfinished", "n_missing"])
def test_an_agent_with_a_missing_episode_is_never_the_best(count):
    hangs = scored(LUCK + 100, missing={count: 1})
    comparison = compare({"hangs": hangs, "safe": scored(LUCK)})
    assert verdicts(comparison) == [("safe", "best"), ("hangs", "cannot tell")]
    assert "1 of 41 episodes" in str(comparison)
    assert verdicts(compare({"hangs": hangs})) == [("hangs", "cannot tell")]
    methods = {"hangs": [hangs, scored(LUCK + 101), scored(LUCK + 102)], "safe": [scored(LUCK + k) for k in range(3)]}
    assert verdicts(compare(methods)) == [("safe", "best"), ("hangs", "cannot tell")]


def test_within_noise_needs_enough_data_to_find_a_large_difference():
    jackpot = scored(np.append(LUCK[:29] + 9, 5000), seed=1)
    comparison = compare({"poor": scored(LUCK[:30] + 9), "jackpot": jackpot})
    assert verdicts(comparison) == [("jackpot", "best"), ("poor", "cannot tell")]
    assert str(comparison).splitlines()[1] == "Best: jackpot. Not enough data: poor."


class Year(Market):
    """It walks through the days in turn. A day's reward is its price plus the action."""

    def __init__(self):
        super().__init__(50 + 20 * np.sin(np.arange(365) / 58) + np.resize(LUCK, 365))
        self.day = 0

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed, options={"day": (self.day + 1) % 365})

    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + int(action), *rest


def test_agents_are_compared_on_a_time_series_only_if_they_saw_the_same_days():
    def on(env, action):
        return evaluate(Controller(lambda obs: action), env, n_eval_episodes=50, critic=None, diagnose=False)

    shared = Year()
    comparison = compare({"good": on(shared, 1), "poor": on(shared, 0)})
    assert verdicts(comparison) == [("poor", "best"), ("good", "cannot tell")]
    assert "time series" in in_full(comparison)
    assert verdicts(compare({"good": on(Year(), 1), "poor": on(Year(), 0)})) == [("good", "best"), ("poor", "worse")]


def test_agents_that_repeated_the_same_days_are_paired_by_day():
    good, poor = (
        evaluate(Controller(lambda obs: 0), Market(100 * LUCK), n_eval_episodes=600, critic=None, seed=seed)
        for seed in (0, 1)
    )
    row = compare([good, poor]).rows[1]
    assert (row["gap_low"], row["gap_high"]) == pytest.approx((0, 0), abs=1e-6)


@pytest.mark.parametrize("key", ["rmsbe", "return_rmse", "agent_rmse"])
def test_critics_are_ranked_by_their_errors_on_the_same_episodes(key):
    errors = {"tile": 5 + LUCK, "rbf": 5.1 + LUCK + NOISE / 100}
    results = [scored(NOISE, {key: values}, critic=name, paired=False) for name, values in errors.items()]
    comparison = compare(results, by=f"min:{key}")
    assert verdicts(comparison) == [("tile", "best"), ("rbf", "worse")]
    assert comparison.rows[0]["low"] < errors["tile"].mean() < comparison.rows[0]["high"]
