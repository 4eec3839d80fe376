"""Measure the critics' errors against true values, and whether intervals, verdicts and gates hold."""

import argparse
import dataclasses
import json
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from accuracy import decisions, honesty, peers
from accuracy.monte_carlo import MonteCarlo
from gymnasium.wrappers import TransformObservation, TransformReward
from joblib import Parallel, delayed
from scipy import stats
from stable_baselines3 import PPO

from sb3_adatd import InputError, evaluate, load_agent
from sb3_adatd.agents.acting import Actor
from sb3_adatd.agents.agent import Agent, as_agent, choose_deterministic, choose_gamma, why_critic_is_not_comparable
from sb3_adatd.agents.encoding import Encoder
from sb3_adatd.agents.preprocessing import PLAIN, Normalize
from sb3_adatd.config import EvalConfig
from sb3_adatd.critics.named import KINDS, make_critic
from sb3_adatd.envs import RandomMDP
from sb3_adatd.metrics.fit import fit_critic
from sb3_adatd.rollouts.budget import StepBudget
from sb3_adatd.rollouts.collect import collect_episodes
from sb3_adatd.rollouts.opening import open_envs

BUDGETS = (10_000, 50_000)


@dataclasses.dataclass
class Case:
    """
    An agent and its true values. ``agent_rmse`` and ``agent_bias`` are ``None`` if they are unknown.

    :param peer_rmse: by the number of steps, the error of the better regression as stored with the true values
    """

    path: Path
    env: str
    gamma: float
    deterministic: bool
    obs: np.ndarray
    value: np.ndarray
    agent_rmse: float | None
    agent_bias: float | None
    peer_rmse: dict[int, float] = dataclasses.field(default_factory=dict)

    @property
    def varies(self) -> bool:
        """Whether the true values differ enough between states for ratios of errors to be meaningful."""
        return bool(self.value.std() > 1e-3 * abs(self.value.mean()))

    @property
    def name(self) -> str:
        return f"{self.path.parent.name} {self.env}"

    def load(self) -> Agent:
        torch.set_num_threads(1)
        return as_agent(load_agent(self.path, self.env))

    def evaluate(self, agent: Agent, seed: int, **options: Any) -> Any:
        return evaluate(agent, gamma=self.gamma, deterministic=self.deterministic, seed=seed, diagnose=False, **options)

    def rmse(self, values: np.ndarray) -> float:
        return float(np.sqrt(np.mean((values - self.value) ** 2)))


def given_case(agents: Path, table: Path) -> Case:
    """Read a table of true values."""
    facts, arrays = json.loads(table.read_text()), np.load(table.with_suffix(".npz"))
    known = {key: facts[key] for key in ("env", "gamma", "deterministic", "agent_rmse", "agent_bias")}
    stored = {int(n): min(errors[name] for name in peers.REGRESSIONS) for n, errors in facts.get("peers", {}).items()}
    return Case(agents / facts["agent"], obs=arrays["obs"], value=arrays["value"], peer_rmse=stored, **known)


def built_case(path: Path, n_states: int) -> Case | None:
    """Estimate an agent's true values by Monte Carlo. Return ``None`` if the agent cannot be loaded."""
    name, _, version = path.name.rpartition("_")[0].rpartition("-v")
    torch.set_num_threads(1)
    for env in (f"{name}-v{int(version) + later}" for later in range(3)):  # the nearest that is not retired
        try:
            agent = as_agent(load_agent(path, env))
            copyable = not isinstance(agent.env().unwrapped, gym.utils.EzPickle)
            break
        except InputError as error:
            reason = error
    else:
        print(f"Skipped {path}: {reason}", file=sys.stderr)
        return None
    # Sampling needs many rollouts from copies of one state, and gSDE's noise is not part of that state.
    can_sample = copyable and isinstance(agent.policy.action_space, gym.spaces.Discrete)
    deterministic = choose_deterministic(agent, None)[0] or not can_sample
    gamma = choose_gamma(agent, None)[0]
    truth = MonteCarlo(agent, gamma, deterministic)
    obs, value = truth.table(5 * n_states if deterministic else n_states, 32)
    case = Case(path, env, gamma, deterministic, obs, value, None, None)
    if why_critic_is_not_comparable(agent, gamma, deterministic, agent.preprocessing) is None:
        indices, normalize = np.arange(len(obs)), agent.preprocessing.first(Normalize)
        actor = Actor(agent, deterministic, len(obs), np.random.default_rng(0))
        own = np.asarray(actor.values_of([actor.act({PLAIN: truth.preprocess(obs)}, indices, 0 * indices, None)]))
        own = own * (normalize.reward_scale if normalize else 1.0)
        case.agent_rmse, case.agent_bias = case.rmse(own), float(np.mean(own - value))
    return case


@dataclasses.dataclass
class Accuracy:
    """
    The measurements on one agent, each a list over the seeds.

    :param rmse: by the name of a critic or a peer, its error against the true values
    :param seconds: by the name of a critic, the CPU time of ``fit_critic``
    :param widths: the width of the interval on ``value``, relative to Student's interval on the same returns
    :param biases: the values of ``agent_bias``
    """

    case: Case
    rmse: dict[str, list[float]] = dataclasses.field(default_factory=lambda: defaultdict(list))
    seconds: dict[str, list[float]] = dataclasses.field(default_factory=lambda: defaultdict(list))
    widths: list[float] = dataclasses.field(default_factory=list)
    biases: list[float] = dataclasses.field(default_factory=list)

    def median(self, *names: str) -> float:
        """Return the lowest median error among those of ``names`` that were fitted."""
        return min(float(np.median(self.rmse[name])) for name in names if name in self.rmse)


def measure_accuracy(case: Case, n_steps: int, n_seeds: int, critics: list[str]) -> Accuracy:
    """Fit every critic and every peer to the same transitions, for each seed."""
    agent, found = case.load(), Accuracy(case)
    for seed in range(n_seeds):
        config = EvalConfig(gamma=case.gamma, deterministic=case.deterministic, seed=seed, diagnose=False)
        with open_envs(agent, None, config) as envs:
            buffer = collect_episodes(envs, StepBudget(n_steps))
        data, own_critic = buffer.transitions, None
        for name in critics:
            if not seed:  # loads the compiled loops, which is not part of a fit's time
                make_critic(name, case.gamma, 0).fit(data[:50])
            start = time.process_time()
            fit = fit_critic(agent, buffer, dataclasses.replace(config, critic=name))
            found.seconds[name].append(time.process_time() - start)
            found.rmse[name].append(case.rmse(fit.predictor.fitted_values(case.obs, None)))
            if name == "auto":
                own_critic, m = own_critic_of(fit.predictor.encoder), fit.scores.metrics
                found.biases += [m["agent_bias"]] if "agent_bias" in m else []
                if "value_low" in m and case.varies:
                    returns = fit.scores.measures["value"].values
                    plain = 2 * stats.t.ppf(0.975, len(returns) - 1) * stats.sem(returns)
                    found.widths.append((m["value_high"] - m["value_low"]) / plain)
        others = {name: peers.fitted(peer, data, case.gamma) for name, peer in peers.peers(own_critic).items()}
        others["AdaTD"], others["LSTD"] = peers.adatd_and_lstd(data, case.gamma)
        for name, predict in others.items():
            found.rmse[name].append(case.rmse(predict(case.obs)))
    return found


def critic_row(name: str, n_steps: int, measured: list[Accuracy]) -> dict[str, Any]:
    """Summarise one critic: its error over that of the better regression, as a geometric mean over the agents."""
    ratios = [found.median(name) / found.median(*peers.REGRESSIONS) for found in measured]
    stored = [found.case.peer_rmse.get(n_steps) for found in measured]
    to_stored = [found.median(name) / peer for found, peer in zip(measured, stored, strict=True) if peer]
    return {
        f"Critic, {n_steps:,} steps": f"`{name}`",
        "Error / regression's": stats.gmean(ratios),
        "Worst agent": max(ratios),
        "Error / stored regression's": stats.gmean(to_stored) if to_stored else None,
        "CPU seconds": np.median([found.seconds[name] for found in measured]),
    }


def agent_row(found: Accuracy, n_steps: int) -> dict[str, Any]:
    """Summarise one agent. Ratios are left out if its true values do not vary."""
    case, spread = found.case, float(found.case.value.std())
    best = min(found.rmse.keys() & {*peers.REGRESSIONS, "own critic"}, key=found.median)
    has_bias = found.biases and case.agent_bias is not None and case.varies
    return {
        f"{n_steps:,} steps": case.name,
        "Spread of V": spread,
        **{f"`{name}`": found.median(name) for name in found.seconds},
        "Best peer": f"{found.median(best):.3g} ({best})",
        "AdaTD / LSTD": found.median("AdaTD") / found.median("LSTD") if case.varies else None,
        "Interval / plain": np.median(found.widths) if found.widths else None,
        "Bias error": abs(np.median(found.biases) - (case.agent_bias or 0)) / spread if has_bias else None,
    }


def own_critic_of(encoder: Encoder) -> Callable[[np.ndarray], np.ndarray] | None:
    return (lambda states: encoder.extend(states)[:, -1:]) if encoder.own_critic else None


def episode_pool(path: Path, n_episodes: int) -> np.ndarray:
    torch.set_num_threads(1)
    agent = load_agent(path)
    results = (
        evaluate(agent, critic=None, deterministic=True, n_eval_episodes=100, seed=k) for k in range(n_episodes // 100)
    )
    return np.concatenate([np.asarray(result.episode_rewards) for result in results])


def rescaled_row(case: Case, n_seeds: int) -> dict[str, Any]:
    """The change in relative error when the units change, with the policy's own inputs kept as they were."""

    def error(reward_scale: float, first_scale: float) -> float:
        agent = case.load()
        make, scale = agent.env, np.ones(case.obs.shape[1])
        scale[0] = first_scale
        agent.preprocessing.steps.insert(0, Normalize({PLAIN: 0 * scale}, {PLAIN: scale}, np.inf))
        space = gym.spaces.Box(-np.inf, np.inf, scale.shape, np.float64)

        def env() -> gym.Env:
            inner: Any = TransformReward(make(), lambda reward: reward_scale * float(reward))
            return TransformObservation(inner, lambda obs: obs * scale, space)

        results = (case.evaluate(agent, seed, env=env, independent=True) for seed in range(n_seeds))
        return float(np.median([case.rmse(result.predict(case.obs * scale) / reward_scale) for result in results]))

    usual = error(1, 1)
    changes = {"Rewards × 1e-3": (1e-3, 1), "Rewards × 1e3": (1e3, 1), "An observation × 1e3": (1, 1e3)}
    return {"Agent": case.name} | {name: f"{error(*scales) / usual - 1:+.1%}" for name, scales in changes.items()}


def coverage_row(name: str, run: Callable[[int], Any], truths: dict[str, float], n_seeds: int) -> dict[str, Any]:
    metrics = [run(seed).metrics for seed in range(n_seeds)]
    row: dict[str, Any] = {"Intervals on": name, "Episodes": np.median([m["n_episodes"] for m in metrics])}
    for key, truth in truths.items():
        hits = [m.get(f"{key}_low", np.inf) <= truth <= m.get(f"{key}_high", -np.inf) for m in metrics]
        row[f"`{key}` covered"] = f"{np.mean(hits):.1%}"
    return row


def agent_coverage(case: Case, n_seeds: int) -> dict[str, Any]:
    """At the callback's 10,000 steps, where episodes are few, against 6,000 episodes with no time limit."""
    agent = case.load()
    values, rewards = MonteCarlo(agent, case.gamma, case.deterministic).starts(6000)
    truths = {"value": values.mean(), "mean_reward": rewards.mean()}
    return coverage_row(case.name, lambda seed: case.evaluate(agent, seed, n_steps=10_000), truths, n_seeds)


def mdp_coverage(n_seeds: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    mdp, model = RandomMDP(episode_length=30), PPO("MlpPolicy", RandomMDP(), gamma=0.95, seed=0)
    distribution: Any = model.policy.get_distribution(torch.arange(50)).distribution
    exact = mdp.solve(distribution.probs.detach().numpy(), 0.95)
    reward = sum(np.linalg.matrix_power(exact.transitions, t) @ exact.rewards for t in range(30)).mean()  # type: ignore[union-attr]
    truths = {"value": exact.values.mean(), "mean_reward": reward}
    return coverage_row(
        "random MDP, exact",
        lambda seed: evaluate(model, lambda: RandomMDP(episode_length=30), n_steps=3000, seed=seed, diagnose=False),
        truths,
        n_seeds,
    )


def print_table(rows: Iterable[dict[str, Any]]) -> None:
    for number, row in enumerate(rows):
        if not number:
            print(f"\n| {' | '.join(row)} |\n|{'---|' * len(row)}")
        cells = ("–" if x is None else x if isinstance(x, str) else f"{x:.3g}" for x in row.values())
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    with_agents = ("accuracy", "units", "coverage", "failures")
    without_agents = ("winners", "paired", "precision", "gates", "selection", "checkpoints")
    parts = (*with_agents, *without_agents)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "agents",
        type=Path,
        nargs="?",
        help="a folder in RL Zoo's layout: ALGO/ENV_1/; only the first four parts need it",
    )
    parser.add_argument(
        "--truth",
        type=Path,
        metavar="DIR",
        help="tables of true values, else built here: NAME.npz with obs and value, and NAME.json with agent (its path "
        "in the folder), env, gamma, deterministic, agent_rmse and agent_bias",
    )
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--critics", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--states", type=int, default=300, help="in a table that is built for a sampled policy")
    parser.add_argument("--coverage-seeds", type=int, default=200)
    parser.add_argument(
        "--in-depth",
        nargs="+",
        default=["dqn/MountainCar-v0_1", "sac/Pendulum-v1_1"],
        metavar="ALGO/RUN",
        help="the agents for units and coverage",
    )
    parser.add_argument(
        "--failing",
        nargs="+",
        default=["ppo/HalfCheetah-v3_1", "trpo/Hopper-v3_1"],
        metavar="ALGO/RUN",
        help="agents that sometimes fall",
    )
    parser.add_argument("--pool", type=int, default=1000, help="episodes of each of those")
    parser.add_argument("--selections", type=int, default=3, help="runs of select_best on each PPO run's checkpoints")
    parser.add_argument("--budgets", type=int, nargs="+", default=BUDGETS)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    needs_agents = bool(set(args.only) & set(with_agents))
    if needs_agents and args.agents is None:
        parser.error(f"Give a folder of agents, or pass --only with some of: {' '.join(without_agents)}.")
    if "winners" in args.only:
        print_table(honesty.false_alarm_rows())
        print_table(honesty.power_rows())
        print_table(honesty.false_winner_rows())
    if "precision" in args.only:
        print_table(honesty.precision_rows())
    if "paired" in args.only:
        print_table(honesty.paired_rows())
    if "gates" in args.only:
        print_table(decisions.gate_rows())
    if "selection" in args.only:
        print_table(decisions.scripted_rows())
        print_table(decisions.tie_rows())
    for env_id in decisions.TRAINING if "checkpoints" in args.only else ():
        print_table(decisions.checkpoint_rows(env_id, args.selections))
    if not needs_agents:
        return

    parallel, deep = Parallel(args.jobs), [args.agents / name for name in args.in_depth]
    if args.truth:
        cases = [given_case(args.agents, table) for table in sorted(args.truth.glob("*.json"))]
    else:
        paths = [path for path in sorted(args.agents.glob("*/*-v*_*")) if "accuracy" in args.only or path in deep]
        cases = [case for case in parallel(delayed(built_case)(path, args.states) for path in paths) if case]
    if not cases:
        parser.error(f"Found no agent with true values in {args.truth or args.agents}.")
    chosen = [case for case in cases if case.path in deep] or cases[:2]

    for n_steps in args.budgets if "accuracy" in args.only else ():
        measured = parallel(delayed(measure_accuracy)(case, n_steps, args.seeds, args.critics) for case in cases)
        print_table(agent_row(found, n_steps) for found in measured)
        if varying := [found for found in measured if found.case.varies]:
            print_table(critic_row(name, n_steps, varying) for name in args.critics)
    if "units" in args.only:
        print_table(parallel(delayed(rescaled_row)(case, args.seeds) for case in chosen))
    if "coverage" in args.only:
        jobs = [delayed(agent_coverage)(case, args.coverage_seeds) for case in chosen]
        print_table(parallel([*jobs, delayed(mdp_coverage)(args.coverage_seeds)]))
    if "failures" in args.only:
        names = [name for name in args.failing if (args.agents / name).exists()]
        pools = dict(
            zip(names, parallel(delayed(episode_pool)(args.agents / name, args.pool) for name in names), strict=True)
        )
        pools |= {f"a walker that falls in {share:.0%}": honesty.mixture(share) for share in (0.02, 0.1)}
        print_table(row for name, pool in pools.items() for row in honesty.rare_failure_rows(name, pool))


if __name__ == "__main__":
    main()
