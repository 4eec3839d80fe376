import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from stable_baselines3 import PPO

from sb3_adatd import Evaluation, InputError, compare, evaluate
from sb3_adatd.cli import main
from sb3_adatd.envs import RandomMDP
from sb3_adatd.scoring.intervals import interval

RNG = np.random.default_rng(0)
LUCK, NOISE = RNG.normal(size=(2, 40))


@pytest.fixture
def scored(result):
    def scored(rewards, values=None, **settings):
        rewards = np.resize(rewards, 40).astype(float)
        samples = {"episode_rewards": rewards, "episode_values": rewards if values is None else values}
        metrics = {
            key + end: number
            for key, x in zip(("mean_reward", "value"), samples.values(), strict=True)
            for end, number in zip(("", "_low", "_high"), (float(x.mean()), *interval(x)), strict=True)
        }
        samples |= {"episode_lengths": np.ones(40), "episode_numbers": np.arange(40.0)}
        changed = {"metrics": metrics, "settings": settings, "_samples": samples}
        return dataclasses.replace(result, **{name: getattr(result, name) | new for name, new in changed.items()})

    return scored


def verdicts(comparison):
    return [(row["name"], row["verdict"]) for row in comparison.rows]


@pytest.mark.parametrize(
    ("settings", "verdict"), [({}, "worse"), ({"seed": 1}, "within noise"), ({"paired": False}, "within noise")]
)
def test_a_small_gap_shows_only_where_episodes_were_paired(scored, settings, verdict):
    agents = {"slightly": scored(LUCK + NOISE / 100 - 0.1, **settings), "top": scored(LUCK)}
    assert verdicts(compare(agents)) == [("top", "best"), ("slightly", verdict)]


def test_reward_ranks_and_a_clearly_different_order_by_value_is_mentioned(scored):
    agents = [scored(LUCK, LUCK + 5, name="runs/sprinter"), scored(LUCK + 5, LUCK, name="runs/walker")]
    assert verdicts(compare(agents)) == [("walker", "best"), ("sprinter", "worse")]
    assert compare(agents, by="value").rows[0]["name"] == "sprinter"
    assert "disagree" in str(compare(agents))
    assert "disagree" not in str(compare([scored(LUCK), scored(LUCK + 5)]))


@pytest.mark.parametrize(
    ("settings", "by", "cause"),
    [
        ({"env": "Other-v0"}, "mean_reward", "different environments.*Other-v0"),
        ({"env_details": "g=2"}, "mean_reward", "different environments.*g=2"),
        ({"gamma": 0.9}, "value", "different discounts"),
        ({}, "success_rate", "no success_rate"),
        ({}, "rmsbe", "by must be"),
    ],
)
def test_what_cannot_be_compared_is_refused(scored, settings, by, cause):
    with pytest.raises(InputError, match=cause):
        compare([scored(LUCK), scored(LUCK, **settings)], by)


@pytest.mark.parametrize("n_methods", [2, 6])
def test_of_equal_methods_one_is_seldom_called_worse(scored, n_methods):
    rng, template = np.random.default_rng(0), scored(LUCK)

    def run():  # each is sure of its own mean, and a third of them fail
        mean = rng.normal(100, 10) - 80 * (rng.random() < 1 / 3)
        return dataclasses.replace(template, metrics=template.metrics | {"mean_reward": mean})

    trials = [compare({k: [run() for _ in range(5)] for k in range(n_methods)}).rows for _ in range(400)]
    assert np.mean([any(row["verdict"] == "worse" for row in rows) for rows in trials]) <= 0.07


def test_methods_are_judged_by_their_runs(scored):
    means = {"good": [9, 10, 11, 12, 30, 10.5, 9.5, 11], "bad": [1, 2, 3, 9.25], "few": [0, 0.1]}
    rows = compare({name: [scored(x) for x in xs] for name, xs in means.items()}).rows
    assert [(row["name"], row["n"]) for row in rows] == [("good", 8), ("bad", 4), ("few", 2)]
    assert rows[2]["verdict"] == "cannot tell"
    assert rows[0]["iqm"] == pytest.approx(stats.trim_mean(means["good"], 0.25))
    assert rows[1]["probability_of_improvement"] == stats.mannwhitneyu(means["bad"], means["good"]).statistic / 32


def test_checkpoints_of_one_run_count_once(scored):
    checkpoints = [scored(k, name=f"a/model_{k}_steps.zip", num_timesteps=k) for k in range(5)]
    (row,) = compare({"a": checkpoints}).rows
    assert (row["n"], row["mean"]) == (1, 4)


def test_the_command_takes_folders_as_methods_and_draws_them(scored, capsys):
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
    assert "not paired" in str(comparison)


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
def test_the_files_of_one_training_run_count_once(scored, files, n_runs):
    results = [scored(LUCK + k, name=name, weights=weights) for k, (name, weights) in enumerate(files.items())]
    assert compare({"method": results}).rows[0]["n"] == n_runs


def test_evaluating_a_file_again_adds_no_run(ppo_file):
    for seed in "012":
        flags = ["--env", "CartPole-v1", "--n-steps", "300", "--seed", seed, "--output", "out"]
        assert main(["evaluate", str(ppo_file), *flags]) == 0
    assert len(list(Path("out").glob("*.zip"))) == 3
    assert compare(["out"]).rows[0]["n"] == 1


def test_a_list_of_one_agents_results_or_of_several_algorithms_is_pointed_out(scored):
    assert "same weights" in str(compare([[scored(LUCK), scored(NOISE)]]))
    assert "same weights" not in str(compare([[scored(LUCK), scored(NOISE, weights="other")]]))
    assert "mixes A2C and PPO" in str(compare([[scored(LUCK), scored(NOISE, algo="A2C")]]))


def test_environments_with_no_id_are_told_apart_by_their_attributes():
    model = PPO("MlpPolicy", RandomMDP(), seed=0)
    short, again, long = (evaluate(model, RandomMDP(episode_length=n), n_steps=200) for n in (10, 10, 20))
    assert "episode_length=10, and another episode_length=20" in compare([short, long]).warnings[-1]
    assert "may not be the same" not in str(compare([short, again]))


def test_a_methods_success_rate_has_an_interval_between_0_and_1(result):
    runs = [dataclasses.replace(result, metrics=result.metrics | {"success_rate": x}) for x in (0, 0.5, 1)]
    (row,) = compare([runs], by="success_rate").rows
    assert (row["low"], row["high"]) == (0, 1)
