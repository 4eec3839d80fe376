import shutil
import weakref
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sb3_adatd import InputError, load_agent, select_best
from sb3_adatd.metrics.criteria import Criterion, Requirement
from sb3_adatd.metrics.samples import Sample
from sb3_adatd.reporting.terminal import render_text
from sb3_adatd.selection.halving import Batch, SuccessiveHalving
from tests.rollouts.homemade import Opaque
from tests.toys import Controller, Echo, adder, sb3_rewards


class Drive(gym.Env):
    """Each step pays the speed plus noise, and costs the speed. An episode takes 1 to ``most_steps`` steps."""

    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Box(-100, 100, (1,))

    def __init__(self, most_steps=1, noise=1.0):
        self.most_steps, self.noise = most_steps, noise
        self.log = []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = self.np_random.integers(1, self.most_steps + 1)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        speed, noise = float(action[0]), self.np_random.normal(0, self.noise)
        self.log.append((speed, noise))
        self.left -= speed >= 0  # in reverse it never arrives
        info = {"cost": speed, "is_success": speed < 5}
        return np.zeros(1, np.float32), speed + noise, self.left == 0, False, info


def drivers(*speeds):
    return {str(speed): Controller(lambda obs, speed=speed: np.float32([speed])) for speed in speeds}


def verdicts(chosen):
    return {row["name"]: row["verdict"] for row in chosen.rows}


def halved(draw, n_agents, n_steps, requirements=()):
    """Successive halving on one-step episodes, with no environment. ``draw(agent, n)`` gives their metrics."""

    def run_batch(request):
        n = request.n_episodes
        samples = {key: Sample(x, is_rate=key == "success_rate") for key, x in draw(int(request.name), n).items()}
        return Batch(n_steps=n, lengths=np.ones(n), samples=samples)

    limits = [Requirement.parse(text) for text in requirements]
    halving = SuccessiveHalving([str(k) for k in range(n_agents)], Criterion("mean_reward"), limits, n_steps, run_batch)
    halving.run_first_episodes()
    while not halving.is_over:
        halving.run_round(halving.next_candidates())
    return halving


def test_with_independent_noise_it_falls_far_less_short_than_equal_shares():
    rng = np.random.default_rng(0)
    ours, equal = [], []
    for means in rng.normal(size=(400, 32)):
        halving = halved(lambda k, n, means=means: {"mean_reward": rng.normal(means[k], 3, n)}, 32, 32 * 40)
        ours.append(means.max() - means[int(halving.winner().name)])
        equal.append(means.max() - means[np.argmax(rng.normal(means, 3 / np.sqrt(40)))])
    assert np.mean(ours) <= 0.6 * np.mean(equal)


def test_of_equal_agents_one_is_seldom_called_worse():
    rng = np.random.default_rng(0)
    runs = [halved(lambda k, n: {"mean_reward": rng.normal(0, 1, n)}, 6, 150) for _ in range(150)]
    assert np.mean([any(row["verdict"] == "worse" for row in run.rows(run.winner())) for run in runs]) <= 0.07


def test_of_many_agents_at_a_limit_one_is_seldom_chosen():
    rng = np.random.default_rng(0)

    def draw(k, n):
        return {"mean_reward": rng.normal(0, 1, n), "success_rate": 1.0 * (rng.random(n) < 0.8)}

    assert np.mean([halved(draw, 8, 1000, ["success_rate>=0.8"]).winner() is not None for _ in range(100)]) <= 0.05


def test_a_safe_agent_is_found_beneath_better_ones_that_cannot_prove_a_limit():
    rng = np.random.default_rng(0)
    costs = [*[40] * 12, 25, 10, 5, 1]

    def draw(k, n):
        return {"mean_reward": rng.normal(costs[k], 3, n), "sum/cost": rng.normal(costs[k], 5, n)}

    winners = [halved(draw, 16, 2000, ["sum/cost<=40"]).winner() for _ in range(30)]
    assert sum(winner is not None and winner.name == "12" for winner in winners) >= 27


@pytest.mark.parametrize("n_steps", [150, 401, 2000])
def test_it_keeps_to_its_budget_and_spends_little_on_the_worst(n_steps):
    env = Drive(most_steps=5)
    chosen = select_best(drivers(*range(8)), env, n_steps=n_steps, seed=0)
    speeds = [speed for speed, _ in env.log]
    assert chosen.name == "7"
    assert 0.8 * n_steps <= len(speeds) <= n_steps
    assert speeds.count(0) < n_steps / 8 < speeds.count(7)


def test_the_steps_of_environments_that_must_move_together_count_too():
    members = [Drive(most_steps=5) for _ in range(4)]
    env = Opaque(DummyVecEnv([lambda member=member: member for member in members]))
    assert select_best(drivers(1, 5, 9), env, n_steps=600, seed=0).name == "9"
    assert sum(len(member.log) for member in members) <= 600


def test_rivals_meet_the_same_noise_and_the_score_is_from_other_episodes():
    env = Drive()
    chosen = select_best(drivers(1, 2), env, n_steps=300, seed=0)
    n = len(chosen.evaluation.episodes)
    noise = {speed: [noise for one, noise in env.log[:-n] if one == speed] for speed in (1, 2)}
    fresh = [noise for _, noise in env.log[-n:]]
    assert noise[1] == noise[2]
    assert n >= 40 and not set(fresh) & set(noise[2])
    assert chosen.evaluation.metrics["mean_reward"] == pytest.approx(2 + np.mean(fresh))


def test_a_seed_repeats_the_selection():
    first, again, other = (select_best(drivers(1, 2), Drive, n_steps=100, seed=seed).rows for seed in (0, 0, 1))
    assert first == again != other


def test_it_names_the_agents_that_are_not_significantly_worse():
    agents = drivers(0, 9) | {"twin": drivers(9)["9"]}
    chosen = select_best(agents, Drive(), n_steps=400, seed=0)
    (other,) = {"9", "twin"} - {chosen.name}
    assert verdicts(chosen) == {chosen.name: "chosen", other: "within noise", "0": "worse"}
    assert f"Not significantly worse: {other}." in str(chosen)


@pytest.mark.parametrize(
    ("by", "winners"),
    [
        ("min:mean_reward", {"1"}),
        ("min:sum/cost", {"1"}),
        ("info/cost", {"9"}),
        ("success_rate", {"1", "4"}),
        ("episode/near 4", {"4"}),
        ("value", {"9"}),
    ],
)
def test_it_goes_by_any_measure(by, winners):
    metrics = {"near 4": lambda episode: -abs(episode.actions.mean() - 4)}
    chosen = select_best(drivers(1, 4, 9), Drive(most_steps=3), n_steps=300, by=by, episode_metrics=metrics, seed=0)
    assert chosen.name in winners
    assert by.removeprefix("min:") in chosen.evaluation.metrics


def test_the_best_within_all_limits_is_chosen():
    limits = ["sum/cost <= 8", "success_rate>=0.8"]
    chosen = select_best(drivers(1, 4, 6, 20), Drive(), n_steps=1000, require=limits, seed=0)
    assert (chosen.name, chosen.evaluation.metrics["sum/cost"]) == ("4", 4)
    assert verdicts(chosen)["20"] == verdicts(chosen)["6"] == "misses a requirement"


@pytest.mark.parametrize(("limit", "words"), [("mean_reward>=50", "clearly misses"), ("mean_reward>=3.99", "Too few")])
def test_where_none_is_shown_to_meet_a_limit_that_is_the_answer(limit, words):
    chosen = select_best(drivers(1, 4), Drive(noise=0), n_steps=300, require=limit, seed=0)
    assert (chosen.name, chosen.evaluation) == (None, None)
    assert str(chosen).startswith(f"No agent was shown to meet {limit}")
    assert words in str(chosen)
    chosen.save_report("none.html")
    assert words in Path("none.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "cause", "most_steps"),
    [
        ({"by": "reward"}, "Did you mean mean_reward", 0),
        ({"require": ["succes_rate>=0.9"]}, "Did you mean success_rate", 0),
        ({"require": ["success_rate=0.9"]}, ">= or <=", 0),
        ({"require": ["success_rate>=90"]}, "between 0 and 1", 0),
        ({"by": "min:rmsbe"}, "use compare", 0),
        ({"by": "episode/jerk"}, "episode_metrics", 0),
        ({"require": ["sum/cots<=3"]}, "Did you mean 'cost'", 1),
        ({"require": ["sum/fuel<=3"]}, "no step had a number under 'fuel'", 300),
        ({"by": "info/fuel"}, "missing from the last info", 60),
        ({"n_steps": 10}, "10 steps are too few", 10),
    ],
)
def test_a_mistake_is_refused_early(options, cause, most_steps):
    env = Drive(most_steps=20)
    with pytest.raises(InputError, match=cause):
        select_best(drivers(1, 2, 3), env, **{"n_steps": 600, "seed": 0} | options)
    assert len(env.log) <= most_steps


def test_an_agent_that_raises_or_never_arrives_costs_no_other():
    env = Drive(most_steps=3)
    agents = {"broken": Controller(lambda obs: 1 / 0)} | drivers(-1, 1, 5)
    with pytest.warns(UserWarning, match="(broken|-1) was left out"):
        chosen = select_best(agents, env, n_steps=800, seed=0)
    assert verdicts(chosen) == {"5": "chosen", "1": "worse", "broken": "left out", "-1": "left out"}
    assert "ZeroDivisionError" in str(chosen) and "had not ended" in str(chosen)
    assert len(env.log) <= 800


def test_a_simulator_that_replays_its_episodes_is_pointed_out():
    class Deaf(Drive):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=None if self.log else 0)

    assert "repeat those of the selection" in str(select_best(drivers(1, 2), Deaf, n_steps=200, seed=0))
    assert "repeat those of the selection" not in str(select_best(drivers(1, 2), Drive, n_steps=200, seed=0))


def test_few_episodes_are_marked_and_names_stay_text(capsys):
    chosen = select_best({"<b>[red]猫": drivers(5)["5"]} | drivers(1), Drive(), n_steps=80, seed=0)
    assert "Round 1 of 1" in capsys.readouterr().err
    chosen.save_report("selection.html")
    for text in (str(chosen), Path("selection.html").read_text(encoding="utf-8"), chosen._repr_html_()):
        assert "could go unnoticed" in " ".join(text.split()) and "* Fewer than 60 episodes" in text
    assert "<b>[red]猫" in str(chosen) and "<b>[red]" not in chosen._repr_html_()


def test_each_checkpoint_acts_with_its_own_statistics_and_a_bad_file_costs_no_other():
    Path("run").mkdir()
    env = VecNormalize(DummyVecEnv([Echo]), norm_reward=False)
    model = adder(env)
    expected = {}
    for steps, shift in ((10, -5.0), (20, 10.0)):
        env.obs_rms.mean += shift
        model.save(f"run/m_{steps}_steps")
        env.save(f"run/m_vecnormalize_{steps}_steps.pkl")
        expected[f"m_{steps}_steps.zip"] = sb3_rewards(model, env, 1)[0]
    Path("run/m_30_steps.zip").write_text("cut off", encoding="utf-8")

    for where in ("Echo-v0", env):
        with pytest.warns(UserWarning, match="m_30_steps.zip was left out"):
            chosen = select_best("run", where, n_steps=600, deterministic=True, seed=0)
        assert chosen.name == "m_10_steps.zip"
        assert {row["name"]: row["mean"] for row in chosen.rows[:2]} == pytest.approx(expected, rel=1e-4)
        assert "not a zip file" in chosen.rows[2]["reason"]


def test_the_best_model_of_an_rl_zoo_run_takes_part(ppo_file):
    Path("run/CartPole-v1").mkdir(parents=True)
    Path("run/CartPole-v1/config.yml").write_text("policy: MlpPolicy", encoding="utf-8")
    for name in ("CartPole-v1.zip", "best_model.zip"):
        shutil.copy(ppo_file, f"run/{name}")
    assert set(verdicts(select_best("run", n_steps=1500, seed=0))) == {"CartPole-v1.zip", "best_model.zip"}


def test_the_files_of_a_folder_are_not_all_held_in_memory(monkeypatch):
    Path("run").mkdir()
    PPO("MlpPolicy", Echo(), policy_kwargs={"net_arch": [1100, 1100]}).save("run/0")  # 10 MB of weights
    for k in range(1, 10):
        shutil.copy("run/0.zip", f"run/{k}.zip")
    alive, counts = weakref.WeakSet(), []

    def loading(*args, **kwargs):
        agent = load_agent(*args, **kwargs)
        alive.add(agent.policy)
        counts.append(len(alive))
        return agent

    monkeypatch.setattr("sb3_adatd.selection.select.load_agent", loading)
    select_best("run", Echo, n_steps=150, seed=0)
    assert len(counts) > 10 and max(counts) <= 5


def test_the_report_advises_no_argument_that_select_best_lacks():
    chosen = select_best(drivers(1, 2), Drive, n_steps=400, seed=0, progress_bar=False)
    assert "no-better-than-random" in chosen.evaluation.skipped_checks
    text = " ".join([render_text(chosen.build_report(), verbose=True), *chosen.evaluation.omitted.values()])
    assert "baselines=" not in text and "no critic was" not in text


def test_the_short_report_fits_one_screen_and_opens_with_the_choice():
    lines = str(select_best(drivers(*range(40)), Drive, n_steps=2000, seed=0, progress_bar=False)).splitlines()
    assert lines[0].startswith("Chosen: 39") and len(lines) <= 20


class Mud(Drive):
    """An agent faster than 5 sticks for ``delay`` steps in 5% of the episodes, and then gets its usual reward."""

    def __init__(self, delay, penalty=0.0):
        super().__init__()
        self.delay, self.penalty = delay, penalty

    def reset(self, **kwargs):
        start = super().reset(**kwargs)
        self.stuck = self.delay if self.np_random.random() < 0.05 else 0
        return start

    def step(self, action):
        if action[0] > 5 and self.stuck > 0:
            self.stuck -= 1
            return np.zeros(1, np.float32), self.penalty, False, False, {}
        return super().step(action)


@pytest.mark.parametrize("seed", range(3))
def test_an_agent_that_sometimes_hangs_cannot_win_on_its_other_episodes(seed):
    with pytest.warns(UserWarning, match="9 was left out.*had not ended"):
        assert select_best(drivers(1, 9), Mud(np.inf), n_steps=1500, seed=seed).name == "1"


@pytest.mark.parametrize("seed", range(3))
def test_the_long_episodes_of_a_rival_do_not_excuse_a_hang(seed):
    class SlowOrStuck(Mud):
        def step(self, action):
            self.left = 1 + (action[0] < 5 and len(self.log) % 400 < 399)
            observation, reward, *rest = super().step(action)
            return observation, reward / 400 if action[0] < 5 else reward, *rest

    with pytest.warns(UserWarning, match="9 was left out.*had not ended"):
        assert select_best(drivers(1, 9), SlowOrStuck(np.inf), n_steps=8000, seed=seed).name != "9"


def test_an_agent_that_always_hangs_leaves_steps_for_the_others_even_if_it_comes_last():
    with pytest.warns(UserWarning, match="-1 was left out"):
        chosen = select_best(drivers(1, 2, -1), Drive(), n_steps=2000, seed=0)
    assert chosen.name == "2" and chosen.rows[0]["n"] > 100


@pytest.mark.parametrize(("penalty", "winner"), [(0.0, "9"), (-10.0, "1")])
def test_a_long_episode_within_the_time_limit_is_waited_for_and_counts(penalty, winner):
    env = gym.wrappers.TimeLimit(Mud(150, penalty), 200)
    chosen = select_best(drivers(1, 9), env, n_steps=4000, seed=0)
    assert chosen.name == winner and not chosen.left_out


def test_a_winner_that_fails_in_its_final_evaluation_is_not_chosen():
    env = Drive()
    agents = drivers(1) | {"late": Controller(lambda obs: np.float32([9 / (len(env.log) < 900)]))}
    with pytest.warns(UserWarning, match="late was left out"):
        assert select_best(agents, env, n_steps=1000, seed=0).name == "1"


def test_an_agent_with_too_few_episodes_is_never_within_noise():
    chosen = select_best(drivers(*range(10)), Drive(noise=30), n_steps=200, seed=0)
    assert {row["verdict"] for row in chosen.rows if row["n"] < 10} == {"cannot tell"}


def test_agents_that_saw_different_seasons_get_no_verdict():
    class Seasons(Drive):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward + len(self.log) / 10, *rest

    chosen = select_best(drivers(1, 3), Seasons(noise=0.1), n_steps=300, seed=0)
    assert set(verdicts(chosen).values()) == {"chosen", "cannot tell"}
    assert "time series" in " ".join(str(chosen).split())


def test_the_evaluated_bytes_are_kept_and_a_file_that_changes_is_left_out():
    Path("run").mkdir()
    for name in ("run/a", "run/b", "later"):
        PPO("MlpPolicy", Drive()).save(name)

    class StillTraining(Drive):
        def step(self, action):
            if len(self.log) == 1:
                shutil.copy("later.zip", "run/a.zip")
            return super().step(action)

    with pytest.warns(UserWarning, match="a.zip was left out.*changed"):
        chosen = select_best("run", StillTraining(), n_steps=100, seed=0)
    assert chosen.files.model == Path("run/b.zip").read_bytes()


def test_the_chosen_model_gets_no_verdict_that_asks_for_baselines():
    chosen = select_best({"a": PPO("MlpPolicy", Echo())}, Echo, n_steps=400, seed=0, progress_bar=False)
    assert "baselines=" not in render_text(chosen.build_report(), verbose=True)
