"""What tables and plots call a policy, and the conditions of its score."""

from collections.abc import Sequence
from pathlib import Path

from analytic.scenario.validation import Scenario
from policies.evaluation.scores import IsolationScore, Score
from policies.tasks.registry import toolkit_of
from ranslice_gym.traffic.cycles import has_daily_load


def label(score: Score | IsolationScore) -> str:
    return score.policy + " (idling)" * score.idle


def heading(
    scenario: Scenario, scores: Sequence[Score] = (), measured: Path | str | None = None
) -> str:
    loads = ", ".join(f"{p.name} = {p.arrival_rate:g}" for p in scenario.providers)
    traffic = f"at {loads} flows/s" + " times its daily load" * has_daily_load(scenario)
    if measured or (scores and scores[0].method == "replay"):
        traffic = f"on the load of {Path(measured).name}" if measured else "on recorded arrivals"
    return f"{scenario.name}, {traffic}{task_words(scores)}"


def task_words(scores: Sequence[Score]) -> str:
    tasks = [score.task for score in scores if score.task]
    return toolkit_of(tasks[0]).words(tasks) if tasks else ""
