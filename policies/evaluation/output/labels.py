"""What tables and plots call a policy, and the conditions of its score."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from analytic.scenario.validation import Scenario
from policies.evaluation.scores import Capacity, IsolationScore, Score
from policies.tasks.registry import toolkit_of
from ranslice_gym.traffic.cycles import has_daily_load
from ranslice_gym.traffic.measured_load import measured_loads


def label(score: Score | IsolationScore | Capacity) -> str:
    return score.policy + " (idling)" * score.idle


def heading(
    scenario: Scenario, scores: Sequence[Score | Capacity], keywords: Mapping[str, Any]
) -> str:
    """`keywords` are those of the call or the run, which name its traffic."""
    loads = ", ".join(f"{p.name} = {p.arrival_rate:g}" for p in scenario.providers)
    traffic = f"at {loads} flows/s"
    if measured := measured_loads(keywords.get("measured_load")):
        traffic = f"on the load of {Path(measured[0].path).name}"
    elif keywords.get("arrivals"):
        traffic = "on recorded arrivals"
    elif keywords.get("load_profile") is not None:
        traffic += " times a load profile"
    elif has_daily_load(scenario):
        traffic += " times its daily load"
    return f"{scenario.name}, {traffic}{task_words(scores)}"


def task_words(scores: Sequence[Score | Capacity]) -> str:
    tasks = [score.task for score in scores if score.task]
    return toolkit_of(tasks[0]).words(tasks) if tasks else ""
