"""What tables and plots call a policy, and the conditions of its score."""

from collections.abc import Mapping, Sequence
from typing import Any

from analytic.network import Network
from analytic.scenario.validation import Scenario
from policies.evaluation.scores import Capacity, IsolationScore, Score
from policies.tasks.registry import toolkit_of
from ranslice_gym.traffic.cycles import has_daily_load
from ranslice_gym.traffic.load_words import load_words
from ranslice_gym.traffic.measured_load import measured_loads

MODEL_NAMES = {"averaged": "averaged model", "flow": "flow-level model"}


def label(score: Score | IsolationScore | Capacity) -> str:
    return score.policy + " (idling)" * score.idle


def heading(
    scenario: Scenario, scores: Sequence[Score | Capacity], keywords: Mapping[str, Any]
) -> str:
    traffic = traffic_words(scenario, keywords)
    is_from_a_file = keywords.get("measured_load") or keywords.get("arrivals")
    return f"{scenario.name}, {'on' if is_from_a_file else 'at'} {traffic}{task_words(scores)}"


def traffic_words(scenario: Scenario, keywords: Mapping[str, Any]) -> str:
    """`keywords` are those of the call or the run."""
    if measured := measured_loads(keywords.get("measured_load")):
        return load_words(Network(scenario), measured)
    if keywords.get("arrivals"):
        return "recorded arrivals"
    loads = ", ".join(f"{p.name} = {p.arrival_rate:g}" for p in scenario.providers) + " flows/s"
    if keywords.get("load_profile") is not None:
        return f"{loads} times a load profile"
    return loads + " times its daily load" * has_daily_load(scenario)


def task_words(scores: Sequence[Score | Capacity]) -> str:
    """The task's settings and the model."""
    tasks = [score.task for score in scores if score.task]
    words = toolkit_of(tasks[0]).words(tasks) if tasks else ""
    return words + "".join(f"; {MODEL_NAMES[own.fidelity]}" for own in scores[:1])
