"""Every task by name, and the environment ids."""

import gymnasium as gym

from analytic import built_in_scenarios, load_scenario
from analytic.queueing.summary import sizes
from ranslice_gym.control.task import ControlTask
from ranslice_gym.event.task import EventTask
from ranslice_gym.quota.task import QuotaTask
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.sim.task import Task

TASKS: dict[str, type[Task]] = {task.name: task for task in (EventTask, ControlTask, QuotaTask)}
# The forms in which stock algorithms learn. A reward of None is the one that suits the scenario.
STOCK_FORMS: dict[str, dict[str, object]] = {
    "event": {"bandit": True},
    "control": {"action_mode": "channels", "reward": None},
    "quota": {
        "action_mode": "levels",
        "reward": None,
        "observations": "counts",
        "fidelity": "auto",
        "every_message": False,
        "paused_prbs": "auto",
    },
}
_LATER_IDS: dict[str, dict[str, dict[str, object]]] = {
    "event": {
        "RanSlice-v1": {"scenario": "congested"},
        "RanSliceBandit-v0": {"scenario": "congested", **STOCK_FORMS["event"]},
    },
    "control": {"RanSliceControl-v1": STOCK_FORMS["control"]},
    "quota": {"RanSliceQuota-v1": STOCK_FORMS["quota"]},
}
_ANY_TASK = "ranslice_gym.env:TaskEnv", "ranslice_gym.vector_env:TaskVectorEnv"


def task_in(snapshot: Snapshot) -> Task:
    return snapshot.task or EventTask(snapshot.idle)


def environment_id(scenario_name: str, task: type[Task] = EventTask) -> str:
    return f"{task.id_prefix}-{scenario_name.title().replace('-', '')}-v0"


def register_environments() -> None:
    """Each task's ids, and one per built-in scenario: paper-multi is `RanSlice-PaperMulti-v0`."""
    for task in TASKS.values():
        single, vector = task.entry_points or _ANY_TASK
        ids = {f"{task.id_prefix}-v0": dict[str, object]()} | _LATER_IDS.get(task.name, {})
        ids |= {environment_id(name, task): {"scenario": name} for name in built_in_scenarios()}
        for env_id, arguments in ids.items():
            arguments |= {} if task.entry_points else {"task": task.name}
            if env_id not in gym.registry:
                gym.register(env_id, single, vector_entry_point=vector, kwargs=arguments)


def list_scenarios() -> list[dict[str, int | str]]:
    """List the built-in scenarios with their ids and sizes, as `ranslice scenario list` does.

    Returns:
        A dictionary per scenario, with its `name`, its Gymnasium `id`, and its numbers of `cells`,
            `slices` and `channels`. `states` counts the states of its largest group of slices that
            overlap in frequency, as text from 10^15 up.

    Example:
        >>> import ranslice_gym
        >>> ranslice_gym.list_scenarios()[0]["id"]
        'RanSlice-Congested-v0'
    """
    # Those for the quota task come last, so that the others keep their places.
    scenarios = sorted(map(load_scenario, built_in_scenarios()), key=lambda s: bool(s.radio.prbs))
    return [{"name": s.name, "id": environment_id(s.name), **sizes(s)} for s in scenarios]
