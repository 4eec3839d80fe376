"""What ``sb3-adatd evaluate`` prints and writes: the gates, the table of critics and the rankings, or lines of JSON."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sb3_adatd.comparison.compare import Comparison, compare
from sb3_adatd.comparison.report import page_blocks
from sb3_adatd.errors import InputError
from sb3_adatd.metrics.criteria import Criterion
from sb3_adatd.reporting.blocks import Block, Details, Notice, Paragraph, Picture, Report, Section, Table
from sb3_adatd.reporting.evaluation import format_metric, title_of
from sb3_adatd.reporting.text import counted
from sb3_adatd.result import Evaluation
from sb3_adatd.selection.gates import Gate
from sb3_adatd.storage.result_file import as_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Agents that lack the requested metric are ranked by the first of these that they have.
_FALLBACK_CRITERIA = (Criterion("mean_reward"), Criterion("value"))
_CRITIC_ERRORS = {"rmsbe": "RMSBE", "return_rmse": "Return RMSE"}


@dataclass(frozen=True)
class Entry:
    """
    The result of one agent in one scenario with one critic.

    :param agent: The model's path, without the folders that all the models share.
    :param pngs: The result's figures, if they were drawn.
    """

    agent: str
    scenario: str | None
    result: Evaluation
    pngs: dict[str, bytes]
    gates: list[Gate]

    @property
    def title(self) -> str:
        """The agent and the scenario."""
        return self.agent if self.scenario is None else f"{self.agent} at {self.scenario}"

    @property
    def critic(self) -> str:
        """The name of the critic."""
        return self.result.run.critic


class Summary:
    """
    All the results of one command.

    :param entries: The results.
    :param by: What ranks the agents.
    :param scenarios: The names of all the scenarios of a sweep, in order, including those without a result.
    """

    def __init__(self, entries: Sequence[Entry], by: Criterion, scenarios: Sequence[str]) -> None:
        self.entries = entries
        self._by = by
        self._scenarios = scenarios
        #: The entries that share their episodes and differ only in the critic, by title.
        self._studies: dict[str, list[Entry]] = {}
        for entry in entries:
            self._studies.setdefault(entry.title, []).append(entry)
        self.has_several_critics = len(self._studies) < len(entries)

    def build_report(self) -> Report:
        """Put the answer first: the gates if there are any, and otherwise the ranking or the single result."""
        report = self._results_report()
        if not (gates := self._titled_gates()):
            return report
        n_failed = sum(not gate.is_passed for _, gate in gates)
        total = counted(len(gates), "gate")
        title = f"FAILED: {n_failed} of {total} did not pass" if n_failed else f"PASSED: {len(gates)} of {total}"
        lines = [Paragraph(line, wrap=False) for line in self.gate_lines()]
        return Report(title, [*lines, Section(report.title, report.blocks)])

    def gate_lines(self) -> list[str]:
        """Return one line for each gate of each result."""
        return [f"Gate {gate.name}{about}: {gate.verdict}. {gate.reason}" for about, gate in self._titled_gates()]

    def json_lines(self) -> Iterator[dict[str, Any]]:
        """Yield the JSON object of each result."""
        for entry in self.entries:
            line = {"path": entry.result.settings["name"], **as_json(entry.result)}
            if entry.scenario is not None:
                line |= {"scenario": entry.scenario, "comparison": self._scenario_row(entry)}
            if entry.gates:
                line["gates"] = [
                    {"gate": gate.name, "passed": gate.is_passed, "status": gate.status.value, "reason": gate.reason}
                    for gate in entry.gates
                ]
            yield line

    def learning_curves(self) -> dict[str, dict[str, Any]]:
        """Return the critics' learning curves by name, for each agent and scenario that has any."""
        studies = {title: _learning_curves(study) for title, study in self._studies.items()}
        return {title: curves for title, curves in studies.items() if curves}

    def _results_report(self) -> Report:
        if len(self.entries) == 1 and not self._scenarios:
            return self.entries[0].result.build_report()
        results = {self._full_title(entry): entry.result for entry in self.entries}
        if not self.has_several_critics:
            return self._ranking_report(results)
        critics = _critics_report(self._studies, self._by)
        if len(self._studies) == 1 and not self._scenarios:  # there is nothing to rank
            rest = [block for block in page_blocks([], results) if not isinstance(block, Table)]
            return Report(critics.title, [*critics.blocks, *_without_divergence_notices(rest)])
        ranking = self._ranking_report(results)
        rest = [Section(ranking.title, _without_divergence_notices(ranking.blocks))]
        return Report(critics.title, [*critics.blocks, *rest])

    def _ranking_report(self, results: dict[str, Evaluation]) -> Report:
        rankings, remarks = self._rankings
        comparisons = [comparison for comparison, _ in rankings]
        title = comparisons[0].ranking_report().title if len(comparisons) == 1 else counted(len(results), "evaluation")
        return Report(title, [*map(Paragraph, remarks), *page_blocks(comparisons, results)])

    def _full_title(self, entry: Entry) -> str:
        if not self.has_several_critics:
            return entry.title
        return entry.critic if len(self._studies) == 1 else f"{entry.title} with {entry.critic}"

    def _titled_gates(self) -> list[tuple[str, Gate]]:
        """Pair each gate with the words that name its result. A gate that all critics agree on appears once."""
        gates = []
        for title, study in self._studies.items():
            about = f" for {title}" if len(self._studies) > 1 else ""
            shared = [gate for gate in study[0].gates if all(gate in entry.gates for entry in study)]
            gates += [(about, gate) for gate in shared]
            for entry in study:
                gates += [(f"{about} with {entry.critic}", gate) for gate in entry.gates if gate not in shared]
        return gates

    @functools.cached_property
    def _rankings(self) -> tuple[list[tuple[Comparison, Criterion]], list[str]]:
        """Rank each group of agents that share an environment, and explain whatever could not be ranked."""
        rankings, remarks = [], []
        groups = _group_by_environment([study[0] for study in self._studies.values()])
        for group in groups:
            env = group[0].result.identity.env
            present = [name for name in self._scenarios if any(entry.scenario == name for entry in group)]
            for criterion in dict.fromkeys([self._by, *_FALLBACK_CRITERIA]):
                try:
                    rankings.append((compare(_comparison_input(group, present), str(criterion)), criterion))
                    break
                except InputError as error:
                    remarks.append(f"{env} cannot be ranked by {criterion}. {error}")
            if missing := [name for name in self._scenarios if name not in present]:
                remarks.append(f"{env} has no result at {'; '.join(missing)}, which could be the worst scenario.")
        if len(groups) > 1:
            remarks.append("Agents in different environments are not ranked against each other.")
        if self.has_several_critics and any(by.key == "value" or by.is_critic_error for _, by in rankings):
            remarks.append(f"The ranking of the agents uses the first critic, {self.entries[0].critic}.")
        return rankings, remarks

    def _scenario_row(self, entry: Entry) -> dict[str, Any] | None:
        """Return an entry's cell in the table of agents by scenarios."""
        for comparison, by in self._rankings[0]:
            for row in comparison.rows:
                if (row["name"], row["scenario"]) == (entry.agent, entry.scenario):
                    cell = {key: value for key, value in row.items() if key != "scenario"}
                    is_worst = entry.scenario in comparison.worst_scenarios[entry.agent]
                    return {"by": str(by), **cell, "is_worst_scenario": is_worst}
        return None


def _group_by_environment(entries: Sequence[Entry]) -> list[list[Entry]]:
    """Group the entries whose environments match in every scenario. An agent's entries stay together."""
    by_agent: dict[str, list[Entry]] = {}
    for entry in entries:
        by_agent.setdefault(entry.agent, []).append(entry)
    groups: list[list[Entry]] = []
    for own in by_agent.values():
        for group in groups:
            pairs = [(a, b) for a in own for b in group if a.scenario == b.scenario]
            if all(a.result.identity.is_same(b.result.identity) for a, b in pairs):
                group += own
                break
        else:
            groups.append(own)
    return groups


def _comparison_input(group: Sequence[Entry], scenarios: Sequence[str]) -> dict[str, Any]:
    """Arrange results as ``compare`` takes them. A scenario in which an agent failed is ``None``."""
    if not scenarios:
        return {entry.agent: entry.result for entry in group}
    results = {(entry.agent, entry.scenario): entry.result for entry in group}
    return {entry.agent: {name: results.get((entry.agent, name)) for name in scenarios} for entry in group}


# Several critics on the same episodes


def _critics_report(studies: Mapping[str, Sequence[Entry]], by: Criterion) -> Report:
    """
    Build the table of critics, with their learning curves.

    :param studies: For each agent and scenario, the results of all the critics.
    :param by: Sorts the table if it is one of the errors. Otherwise the table is sorted by RMSBE.
    """
    sort_key = by.key if by.key in _CRITIC_ERRORS else "rmsbe"
    head = ["Critic", "RMSBE", "vs. lowest", "Return RMSE", "vs. lowest"]
    entries = [entry for study in studies.values() for entry in study]
    if len(studies) == 1:
        result = entries[0].result
        title = _lowest_errors(entries)
        table = Table(_critic_rows(entries, sort_key), head=head, numeric=[1, 3])
        episodes = f"{title_of(result)}. All critics used the same {counted(result.metrics['n_steps'], 'step')}"
    else:
        title = "Critic errors"
        rows = [[name, *row] for name, study in studies.items() for row in _critic_rows(study, sort_key)]
        table = Table(rows, head=["Agent", *head], numeric=[2, 4])
        episodes = "The critics of each agent used the same episodes"

    fitted = [entry.result for entry in entries if not _has_diverged(entry.result)]
    reasons = dict.fromkeys(result.omitted[key] for result in fitted for key in _CRITIC_ERRORS if key in result.omitted)
    blocks: list[Block] = [table, *(Paragraph(f"Not measured (-): {reason}.") for reason in reasons)]
    if len(fitted) < len(entries):
        blocks.append(Paragraph("A fit that diverged needs a smaller --eta."))
    caveat = "Errors are on held-out episodes. A flat critic can have a low RMSBE, so check the return RMSE too."
    blocks += [Paragraph(f"{episodes} (seed {entries[0].result.seed}).", quiet=True), Paragraph(caveat, quiet=True)]
    pictures = [
        Picture(functools.partial(_draw_curves, curves), "Each critic's held-out errors against its updates", name)
        for name, study in studies.items()
        if (curves := _learning_curves(study))
    ]
    if pictures:
        hint = Paragraph("--report, --output and --tensorboard-log draw the learning curves.", quiet=True)
        blocks.append(Details(pictures, brief=[hint]))
    return Report(title, blocks)


def _critic_rows(study: Sequence[Entry], sort_key: str) -> list[list[str]]:
    """Return a row for each fitted critic, best first, and a last row for the agent's own critic."""
    verdicts = {key: _verdicts(study, key) for key in _CRITIC_ERRORS}
    ordered = sorted(study, key=lambda entry: entry.result.metrics.get(sort_key, math.inf))
    rows = []
    for entry in ordered:
        row = [entry.critic]
        for key in _CRITIC_ERRORS:
            error = "diverged" if _has_diverged(entry.result) else format_metric(entry.result, key)
            row += [error, verdicts[key].get(entry.critic, "")]
        rows.append(row)
    result = ordered[0].result
    if "agent_rmsbe" in result.metrics:
        errors = [format_metric(result, "agent_rmsbe"), "", format_metric(result, "agent_rmse"), ""]
        rows.append(["the agent's own critic", *errors])
    return rows


def _lowest_errors(study: Sequence[Entry]) -> str:
    sentences = []
    for key, label in _CRITIC_ERRORS.items():
        errors = {entry.critic: entry.result.metrics[key] for entry in study if key in entry.result.metrics}
        if errors:
            sentences.append(f"Lowest {label.replace('Return', 'return')}: {min(errors, key=errors.__getitem__)}.")
    return " ".join(sentences) or "No critic could be scored."


def _verdicts(study: Sequence[Entry], key: str) -> dict[str, str]:
    """Return the verdict of ``compare`` on each critic that has the metric."""
    try:
        scored = {entry.critic: entry.result for entry in study if key in entry.result.metrics}
        return {row["name"]: row["verdict"] for row in compare(scored, f"min:{key}").rows}
    except InputError:
        return {}


def _has_diverged(result: Evaluation) -> bool:
    return any(finding.evidence.get("diverged") for finding in result.findings)


def _without_divergence_notices(blocks: Sequence[Block]) -> list[Block]:
    """The table of critics already shows which fits diverged."""
    return [block for block in blocks if not (isinstance(block, Notice) and block.finding.evidence.get("diverged"))]


def _learning_curves(study: Sequence[Entry]) -> dict[str, Any]:
    return {entry.critic: entry.result.learning_curve for entry in study if entry.result.learning_curve is not None}


def _draw_curves(curves: dict[str, Any]) -> "Figure":
    from sb3_adatd.reporting.figures import draw_learning_curves

    return draw_learning_curves(curves)
