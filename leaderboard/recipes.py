"""`ranslice train` with its defaults, cut to the task's budget."""

from tempfile import TemporaryDirectory

import policies

# A step of branch-pi also steps its four branches. It fills networks with flows before it learns
# from them, and those steps count too.
_STEPS_PER_LEARNING_STEP = {"quota/city-services": 8}
# Here graph-pg's own number of steps is within the budget.
_UNCUT = ("event/hex-7", "event/hex-19", "event/unseen-networks")


def train(make_env, steps, seed):
    task = make_env.task
    options = task.options | {"task": task.name.partition("/")[0], "seed": seed, "report": False}
    if task.max_violations:
        options["max_violations"] = task.max_violations
    if task.random_layouts:
        options["random_layouts"] = True
    scenario = "congested" if task.random_layouts else task.scenarios[0]
    if task.name not in _UNCUT:
        options["steps"] = steps // _STEPS_PER_LEARNING_STEP.get(task.name, 1)
    with TemporaryDirectory() as folder:
        return policies.train(scenario, out=folder, **options).agent
