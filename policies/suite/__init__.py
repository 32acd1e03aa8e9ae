"""The benchmark suite: fixed tasks, one score, and a report that compares studies."""

from policies.suite.definitions import BudgetError, EnvironmentMaker, Reference, SuiteTask, tasks
from policies.suite.entries import Entry, Run, Summary, TaskResult
from policies.suite.reporting import Report, report
from policies.suite.running import run

__all__ = [
    "BudgetError",
    "Entry",
    "EnvironmentMaker",
    "Reference",
    "Report",
    "Run",
    "SuiteTask",
    "Summary",
    "TaskResult",
    "report",
    "run",
    "tasks",
]
