"""Every task, by name."""

from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.tasks.base import Task
from ranslice_gym.tasks.control.task import ControlTask
from ranslice_gym.tasks.event.task import EventTask
from ranslice_gym.tasks.quota.task import QuotaTask

TASKS: dict[str, type[Task]] = {task.name: task for task in (EventTask, ControlTask, QuotaTask)}


def task_in(snapshot: Snapshot) -> Task:
    return snapshot.task or EventTask(snapshot.idle)
