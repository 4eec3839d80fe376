"""
Successive halving: spend one budget of steps on several agents, and drop the worse half after each round.

Each round costs about the same, and its agents all get the same number of episodes from one seed. This module only
decides who runs and who wins. ``select.py`` runs the episodes.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sb3_adatd.comparison.differences import CANNOT_TELL, WORSE, between_samples
from sb3_adatd.errors import InputError
from sb3_adatd.metrics.criteria import Criterion, Requirement
from sb3_adatd.metrics.episode_scores import mean_interval, why_no_interval
from sb3_adatd.metrics.intervals import MIN_EPISODES, lower_bound, upper_bound
from sb3_adatd.metrics.samples import Sample
from sb3_adatd.selection.gates import ALPHA, Status, check_requirement

#: The verdicts of ``Selection.rows``, besides those of a comparison.
CHOSEN = "chosen"
MISSES = "misses a requirement"
UNPROVED = "not shown to meet a requirement"
LEFT_OUT = "left out"

#: The fraction of the budget that is reserved for the final evaluation, and its limit if an interval needs more.
_RESERVED, _MAX_RESERVED = 0.15, 1 / 3
#: Episodes are kept in memory, so a longer batch is run in parts, and the final evaluation is limited.
_MAX_BATCH_STEPS, _MAX_FINAL_STEPS = 50_000, 200_000
#: Without a known time limit, an episode is waited for up to this multiple of the longest finished episode.
_PATIENCE = 10
#: An episode that the budget stops beyond this multiple of the agent's longest finished episode did not finish. A
#: shorter one was only started too late, which says nothing about the agent.
_UNUSUAL_LENGTH = 3
#: With requirements, this many more rounds follow the last halving, to gather the evidence that they need.
_EXTRA_ROUNDS = 2
#: In standard errors: the improvement that an agent may count on to stay in, and the setback that a safe one survives.
_HOPEFUL, _SAFE = 1.0, -2.0
#: An agent that was dropped early can be called worse with this many episodes, since the winner's show the variance.
_MIN_EPISODES_TO_BE_WORSE = 3


@dataclass(frozen=True, kw_only=True)
class BatchRequest:
    """
    One agent's episodes from one seed.

    :param seed_index: all the agents of a round get the same
    :param n_steps: start no more episodes beyond about this many steps
    :param patience: the further steps to wait for an episode, if the environment has no known time limit
    :param max_steps: a hard limit, even for episodes within a time limit
    """

    name: str
    seed_index: int
    n_episodes: int
    n_steps: int
    patience: int
    max_steps: int


@dataclass(frozen=True, kw_only=True)
class Batch:
    """
    The outcome of a ``BatchRequest``.

    :param samples: by key, each metric that is needed. Empty if no episode finished
    :param lengths: the lengths of the finished episodes
    :param longest_unfinished: the steps of the longest episode that was still running, or 0
    :param time_limit: the environment's time limit, if it is known
    :param paired: whether the seed determined each episode
    :param error: why the agent cannot be run or measured
    """

    n_steps: int
    samples: dict[str, Sample] = field(default_factory=dict)
    lengths: np.ndarray = field(default_factory=lambda: np.array([]))
    longest_unfinished: int = 0
    time_limit: int | None = None
    paired: bool = False
    error: Exception | None = None


@dataclass(eq=False)
class Candidate:
    """
    One agent and its results so far.

    :param batches: by seed index
    :param score: its mean, without the noise that it shared with the other agents in each round after the first
    :param error: why it was left out. It can then no longer win
    """

    name: str
    batches: dict[int, Batch] = field(default_factory=dict)
    score: float = 0.0
    error: Exception | None = None

    def sample(self, key: str) -> Sample:
        """Return all its episodes as one sample."""
        return Sample.concatenate([batch.samples[key] for batch in self.batches.values()])

    @property
    def lengths(self) -> np.ndarray:
        """The lengths of all its finished episodes."""
        return np.concatenate([[], *(batch.lengths for batch in self.batches.values())])

    @property
    def cost(self) -> float:
        """The steps per episode, including those of any environments that must be stepped alongside."""
        batches = self.batches.values()
        return sum(batch.n_steps for batch in batches) / sum(len(batch.lengths) for batch in batches)

    @property
    def reason(self) -> str:
        """Why it was left out, as a sentence."""
        error = self.error
        return str(error) if isinstance(error, InputError) else f"It failed with {type(error).__name__}: {error}"


class SuccessiveHalving:
    """
    Call ``run_first_episodes``, then ``run_round`` with ``next_candidates`` until ``is_over``, and then ``winner``.

    :param run_batch: runs one agent's episodes
    :ivar n_steps_used: the steps taken so far
    :ivar n_seeds: the number of seeds used so far
    """

    def __init__(
        self,
        names: Sequence[str],
        by: Criterion,
        requirements: Sequence[Requirement],
        n_steps: int,
        run_batch: Callable[[BatchRequest], Batch],
    ) -> None:
        self.candidates = [Candidate(name) for name in names]
        self.by = by
        self.requirements = requirements
        self.n_steps = n_steps
        self.n_steps_used = 0
        self.n_seeds = 0
        self._run_batch = run_batch
        self._round_sizes: list[int] = []  # the number of agents in each remaining round
        self._is_first_round = True
        self._longest_finished = 0
        if len(names) > (1 - _RESERVED) * n_steps:
            raise self._too_few_steps()

    @property
    def ranked(self) -> list[Candidate]:
        """The candidates that were not left out, best first. In a tie, the later checkpoint comes first."""
        remaining = [candidate for candidate in reversed(self.candidates) if candidate.error is None]
        return sorted(remaining, key=lambda candidate: -self.by.sign * candidate.score)

    @property
    def rounds_left(self) -> int:
        """The number of rounds that are still planned."""
        return len(self._round_sizes)

    @property
    def is_over(self) -> bool:
        """Whether no round is left, or every candidate clearly misses a requirement."""
        return not self._round_sizes or all(Status.FAILED in self.statuses(candidate) for candidate in self.ranked)

    def run_first_episodes(self) -> None:
        """Run one episode of each agent. That shows whether the agent works, and what an episode costs."""
        unfinished = {}
        for index, candidate in enumerate(self.candidates):
            steps_left = int((1 - _RESERVED) * self.n_steps) - self.n_steps_used
            n_steps = steps_left // min(len(self.candidates) - index, 4)
            if n_steps < 1:
                raise self._too_few_steps()
            if self._longest_finished:  # an agent that hangs must not use up the steps of the rounds
                n_steps = min(n_steps, max(_PATIENCE * self._longest_finished, steps_left // len(self.candidates) // 2))
            batch = self._run(candidate, 1, n_steps, patience=0, max_steps=steps_left)
            if batch.samples:
                candidate.score = float(batch.samples[self.by.key].values.mean())
            elif batch.error is None:
                unfinished[candidate] = batch
        self.n_seeds += 1

        for candidate, batch in unfinished.items():
            if batch.time_limit or not 0 < _PATIENCE * self._longest_finished <= batch.longest_unfinished:
                raise self._too_few_steps()
            self._check_finished(candidate, batch)

        size = len(self.ranked)
        while size > 1:
            self._round_sizes.append(size)
            size = math.ceil(size / 2)
        if self.requirements:
            self._round_sizes += [2] * _EXTRA_ROUNDS

    def next_candidates(self) -> list[Candidate]:
        """Choose the agents of the next round. A dropped agent returns if the better ones miss a requirement."""
        ranked, size = self.ranked, self._round_sizes[0]
        if not self.requirements or self._is_first_round:
            return ranked[:size]
        keys = {requirement.key for requirement in self.requirements}
        stds = {key: np.concatenate([candidate.sample(key).values for candidate in ranked]).std() for key in keys}
        shortfalls = {candidate: self._shortfall(candidate, stds, _HOPEFUL) for candidate in ranked}
        hopeful = [candidate for candidate in ranked if shortfalls[candidate] <= 0]
        if not hopeful:
            return sorted(ranked, key=shortfalls.__getitem__)[:size]
        # The best agents may all be too close to a limit ever to pass it, so the best safe agent stays in too.
        safe = next((candidate for candidate in hopeful if self._shortfall(candidate, stds, _SAFE) <= 0), hopeful[0])
        return list(dict.fromkeys([*hopeful[:size], safe]))

    def run_round(self, candidates: Sequence[Candidate]) -> None:
        """Spend one round's share of the steps on these candidates, and update their scores."""
        round_steps = self._steps_left() / len(self._round_sizes)
        if self._is_first_round:  # the first episodes were part of it
            round_steps -= self.n_steps_used * (1 - 1 / len(self._round_sizes))
        self._is_first_round = False
        self._round_sizes.pop(0)
        n_episodes = int(round_steps / sum(candidate.cost for candidate in candidates))
        batch_size = max(int(_MAX_BATCH_STEPS / max(candidate.cost for candidate in candidates)), 1)
        for n_done in range(0, n_episodes, batch_size):
            if remaining := [candidate for candidate in candidates if candidate.error is None]:
                self._run_one_seed(remaining, min(batch_size, n_episodes - n_done), round_steps)

    def statuses(self, candidate: Candidate) -> list[Status]:
        """Check each requirement on a candidate's episodes."""
        return [check_requirement(limit, candidate.sample(limit.key), self._alpha) for limit in self.requirements]

    def winner(self) -> Candidate | None:
        """Return the best candidate whose episodes show that it meets every requirement."""
        return next((one for one in self.ranked if all(status is Status.PASSED for status in self.statuses(one))), None)

    def final_request(self, winner: Candidate) -> BatchRequest | None:
        """
        Plan the winner's evaluation on a new seed, or return ``None`` if no steps are left.

        It gets as many episodes as almost surely fit. A number that is fixed in advance favours no episode length.
        """
        if (steps_left := self.n_steps - self.n_steps_used) < 1:
            return None
        n_steps = min(steps_left, max(_MAX_FINAL_STEPS, MIN_EPISODES * winner.cost))
        error = winner.lengths.std() * math.sqrt(winner.cost / n_steps + 1 / len(winner.lengths))
        n_episodes = max(int(n_steps / (winner.cost + 2 * error)), 1)
        return BatchRequest(
            name=winner.name,
            seed_index=self.n_seeds,
            n_episodes=n_episodes,
            n_steps=steps_left,
            patience=0,
            max_steps=steps_left,
        )

    def confirm(self, winner: Candidate, batch: Batch) -> bool:
        """Record the final evaluation. The winner is left out if it failed, hung or clearly missed a requirement."""
        self._record(winner, batch)
        self._check_finished(winner, batch)
        self.n_seeds += 1
        for requirement in self.requirements if batch.samples else ():
            if check_requirement(requirement, batch.samples[requirement.key]) is Status.FAILED:
                winner.error = InputError(f"It met {requirement} at first, but clearly missed it on new episodes.")
        return winner.error is None

    def rows(self, winner: Candidate | None) -> list[dict[str, Any]]:
        """Return the rows of ``Selection.rows``."""
        rows = []
        for candidate in sorted(self.ranked, key=lambda candidate: candidate is not winner):
            sample = candidate.sample(self.by.key)
            low, high = mean_interval(sample) if sample.is_rate or not why_no_interval(sample) else (None, None)
            numbers = {"n": len(sample.values), "mean": float(sample.values.mean()), "low": low, "high": high}
            rows.append({"name": candidate.name, **numbers, "verdict": self._verdict(candidate, winner)})
        for candidate in self.candidates:
            if candidate.error is not None:
                numbers = {"n": 0, "mean": None, "low": None, "high": None}
                rows.append({"name": candidate.name, **numbers, "verdict": LEFT_OUT, "reason": candidate.reason})
        return rows

    @property
    def _alpha(self) -> float:
        """The significance level of a requirement. It is divided among the agents, since any could pass by chance."""
        return ALPHA / len(self.candidates)

    def _reserved_steps(self) -> float:
        usual = min(_RESERVED * self.n_steps, _MAX_FINAL_STEPS)
        return max(usual, min(1.2 * MIN_EPISODES * self.ranked[0].cost, _MAX_RESERVED * self.n_steps))

    def _steps_left(self) -> float:
        """The steps that remain for the rounds."""
        return self.n_steps - self.n_steps_used - self._reserved_steps()

    def _run(self, candidate: Candidate, n_episodes: int, n_steps: int, patience: int, max_steps: int) -> Batch:
        request = BatchRequest(
            name=candidate.name,
            seed_index=self.n_seeds,
            n_episodes=n_episodes,
            n_steps=n_steps,
            patience=patience,
            max_steps=max_steps,
        )
        batch = self._run_batch(request)
        self._record(candidate, batch)
        if batch.samples:
            # ``_check_finished`` decides about unfinished episodes: the agent is left out, or they are not its fault.
            samples = {key: dataclasses.replace(sample, n_unfinished=0) for key, sample in batch.samples.items()}
            candidate.batches[self.n_seeds] = dataclasses.replace(batch, samples=samples)
        return batch

    def _record(self, candidate: Candidate, batch: Batch) -> None:
        self.n_steps_used += batch.n_steps
        self._longest_finished = max(self._longest_finished, int(batch.lengths.max(initial=0)))
        candidate.error = batch.error

    def _check_finished(self, candidate: Candidate, batch: Batch) -> None:
        """Leave out an agent with an episode that did not finish. It must not win on the episodes that did."""
        longest = max(candidate.lengths.max(initial=0), batch.lengths.max(initial=0)) or self._longest_finished
        if batch.longest_unfinished > _UNUSUAL_LENGTH * longest:
            advice = "Increase `n_steps`." if batch.time_limit else "Give the environment a TimeLimit."
            candidate.error = InputError(f"An episode had not ended after {batch.longest_unfinished:,} steps. {advice}")

    def _run_one_seed(self, candidates: Sequence[Candidate], n_episodes: int, round_steps: float) -> None:
        planned = [n_episodes * candidate.cost for candidate in candidates]
        limit = self.n_steps_used + self._steps_left()
        hard_limit = int(self.n_steps - self._reserved_steps() / 2)  # waiting for an episode may use half the reserve
        means = {}
        for index, candidate in enumerate(candidates):
            available = limit - self.n_steps_used - sum(planned[index + 1 :])
            n_steps = int(min(available, max(round_steps, 3 * planned[index])))
            if n_steps < candidate.cost:
                continue
            patience = _PATIENCE * self._longest_finished
            batch = self._run(candidate, n_episodes, n_steps, patience, hard_limit - self.n_steps_used)
            self._check_finished(candidate, batch)
            if batch.samples and candidate.error is None:
                means[candidate] = float(batch.samples[self.by.key].values.mean())
        # Easy starts raise the means of all who ran them, and must not lift them above the agents dropped earlier.
        shared_noise = float(np.mean([mean - candidate.score for candidate, mean in means.items()])) if means else 0.0
        for candidate, mean in means.items():
            weight = len(candidate.batches[self.n_seeds].lengths) / len(candidate.lengths)
            candidate.score += weight * (mean - shared_noise - candidate.score)
        self.n_seeds += 1

    def _shortfall(self, candidate: Candidate, stds: dict[str, float], improvement: float) -> float:
        """
        Predict by how much a candidate would miss its hardest requirement if it stayed in. At 0 or less it would pass.

        :param stds: of each metric over all the agents, for a candidate with too few episodes of its own
        :param improvement: how much better its further episodes are assumed to be, in standard errors
        """
        round_steps = max(self._steps_left(), 0) / len(self._round_sizes)
        n_more = sum(round_steps / size for size in self._round_sizes) / candidate.cost
        shortfalls = []
        for requirement in self.requirements:
            sample = candidate.sample(requirement.key)
            values, n = sample.values, len(sample.values)
            std = values.std() if n >= MIN_EPISODES else max(values.std(), stds[requirement.key])
            drift = improvement * std * math.sqrt(1 / n - 1 / (n + n_more))
            extended = Sample(np.tile(values, round(1 + n_more / n)), is_rate=sample.is_rate)
            if requirement.is_minimum:
                miss = requirement.threshold - lower_bound(extended, self._alpha) - drift
            else:
                miss = upper_bound(extended, self._alpha) - drift - requirement.threshold
            shortfalls.append(miss / (stds[requirement.key] or 1.0))
        return max(shortfalls)

    def _verdict(self, candidate: Candidate, winner: Candidate | None) -> str:
        if candidate is winner:
            return CHOSEN
        statuses = self.statuses(candidate)
        if Status.FAILED in statuses:
            return MISSES
        is_unproved = Status.TOO_FEW_EPISODES in statuses
        if winner is None:
            return UNPROVED if is_unproved else CANNOT_TELL
        # As in ``compare``, the winner was picked after looking at the data, so any pair could have been tested.
        alpha = ALPHA / math.comb(len(self.ranked), 2)
        ours, theirs = candidate.sample(self.by.key), winner.sample(self.by.key)
        gap = between_samples(ours, theirs, alpha, self._pairs(candidate, winner), _MIN_EPISODES_TO_BE_WORSE)
        verdict = CANNOT_TELL if gap is None else gap.verdict(self.by)
        if verdict == WORSE:
            return WORSE
        if is_unproved and self.by.is_better(candidate.score, winner.score):
            return UNPROVED
        return verdict if len(ours.independent()) >= MIN_EPISODES else CANNOT_TELL

    def _pairs(self, ours: Candidate, theirs: Candidate) -> tuple[Sample, Sample] | None:
        """Pair the episodes of the seeds that both ran, unless they are different parts of a series or a data set."""
        our_parts, their_parts = [], []
        for seed in sorted(ours.batches.keys() & theirs.batches.keys()):
            batches = ours.batches[seed], theirs.batches[seed]
            samples = [batch.samples[self.by.key] for batch in batches]
            follow_data = any(sample.repeats is not None or sample.stretches is not None for sample in samples)
            if follow_data and not all(batch.paired for batch in batches):
                return None
            n = min(len(sample.values) for sample in samples)
            our_parts.append(samples[0].head(n))
            their_parts.append(samples[1].head(n))
        return Sample.concatenate(our_parts), Sample.concatenate(their_parts)

    def _too_few_steps(self) -> InputError:
        return InputError(
            f"{self.n_steps:,} steps are too few to finish one episode for each of {len(self.candidates)} agents, "
            "and to evaluate the winner. Increase `n_steps` to allow about 20 episodes per agent. If the "
            "episodes never end, give the environment a TimeLimit."
        )
