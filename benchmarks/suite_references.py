"""Usage: python -m benchmarks.suite_references [TASK...]

Finds the references of the suite's tasks again, and the figures of the rules that they beat.
"""

import sys

from leaderboard.baselines import PROPORTIONAL, policy_named
from policies import suite
from policies.registry import TOOLKITS
from policies.suite.definitions import kind_of
from policies.suite.running import measured


def rules(task: suite.SuiteTask) -> list[str]:
    if task.best.policy == "optimal":
        return ["optimal"]
    tuned = ["proportional, tuned"] if task.name in PROPORTIONAL else []
    return [*TOOLKITS[kind_of(task)].rules, *tuned]


def figure(task: suite.SuiteTask, name: str) -> suite.Run:
    return measured(task, policy_named(task, name))


if __name__ == "__main__":
    for task in suite.tasks(sys.argv[1:] or None):
        for name in task.baseline.policy, *rules(task):
            print(task.name, name, figure(task, name), flush=True)
