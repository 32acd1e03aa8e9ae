"""The policies that need no learning, as entries. Each runs on the tasks that have it."""

from typing import Any

from policies import suite
from policies.control.baselines import Proportional
from policies.quota.back_off import BackOff
from policies.quota.baselines import BestStatic
from ranslice_gym import QuotaTask

# From `benchmarks.control.tuned_proportional`: the memory, two weights, and the part left off.
PROPORTIONAL = {
    "control/late-reports": (13.622, 4.387, 1.636, 0.0643),
    "control/least-spectrum": (6.973, 3.236, 2.246, 0.714),
}
_CITY_EFFORT = 2


def policy_named(task: suite.SuiteTask, name: str) -> Any:
    """Rules get more tuning here than they have by default, since they set the scale."""
    if name == "proportional, tuned":
        memory, urgent, messages, off = PROPORTIONAL[task.name]
        return Proportional(memory, {"low-latency": urgent, "messages": messages}, off)
    if task.name == "quota/city-services" and name in ("back-off", "best-static"):
        options = QuotaTask.parse({})
        return (
            BackOff(options, _CITY_EFFORT)
            if name == "back-off"
            else BestStatic(options, "sla", _CITY_EFFORT)
        )
    return name


def _entry(name: str):
    return lambda make_env, steps, seed: policy_named(make_env.task, name)


random, static, hard = _entry("random"), _entry("static"), _entry("hard")
lt, least_interfered, exhaustive = _entry("lt"), _entry("least-interfered"), _entry("exhaustive")
max_weight, local_search = _entry("max-weight"), _entry("local-search")
best_static, lookahead, back_off = _entry("best-static"), _entry("lookahead"), _entry("back-off")
proportional, proportional_tuned = _entry("proportional"), _entry("proportional, tuned")
optimal = _entry("optimal")
