"""A controller that is to run under other settings than it learned must first match `static`."""

from typing import Any

from analytic import InputError, Network
from analytic.core.number_text import number, percent
from analytic.network.scenario.loading import by_content
from policies.agents.agent import Agent
from policies.export.onnx_file import exported_pause
from policies.jobs import Progress
from policies.loading import Call, resolve
from policies.scoring.methods import Settings
from policies.scoring.scoring import score_all
from ranslice_gym.quota.task import QuotaTask

_MOST_FLOWS = 50_000
# More violations count as worse unless they are within the interval, and within this share.
_MOST_NOISE = 0.05


def trial(
    agent: Agent, network: Network, call: Call, progress: Progress
) -> dict[str, object] | None:
    """Both figures, or None if it was trained for this. Raises `InputError` if it is worse."""
    task = call.candidates[0].task
    trained = vars(agent.options.task)
    changes = [f"{name} = {value}" for name, value in vars(task).items() if value != trained[name]]
    if by_content(network.scenario) != by_content(agent.scenario):
        changes.append(f"this scenario, {network.scenario.name}")
    if not (changes and task.is_periodic):
        return None
    pause = {"paused_prbs": exported_pause(network, task)} if isinstance(task, QuotaTask) else {}
    both = resolve(network, ["static", agent], {**call.stated, **pause, "task": task.name}, seed=0)
    static, ours = scores = score_all(both, Settings(budget=_MOST_FLOWS), None, progress)
    figure = "sla_violations" if ours.sla_violations else "isolation_cost"
    usual, reached = (
        s.sla_violations.value if s.sla_violations else s.isolation_cost for s in scores
    )
    outcome = {"figure": figure, "fidelity": ours.fidelity, "agent": reached, "static": usual}
    # An agent that saves spectrum may spend violations up to its limit.
    limit = agent.training.get("max_violations", 0) if static.sla_violations else 0
    change = ours.sla_violations_over_first
    noise = min((change and change.half_width) or 0, _MOST_NOISE * usual)
    if not reached <= max(usual + noise, limit) * (1 + 1e-6):
        raise InputError(
            f'agent "{agent.name}" was not trained for {" and ".join(changes)}, and is worse there '
            f"than no controller: {trial_words(outcome)}. Train one for it with `ranslice train`."
        )
    return outcome


def trial_words(outcome: dict[str, Any]) -> str:
    agent, static = outcome["agent"], outcome["static"]
    if outcome["figure"] == "sla_violations":
        agent, static = percent(agent, decimals=3), percent(static, decimals=3)
        return f"it has {agent} SLA violations, and static {static}"
    return f"its isolation cost is {number(agent)}, and static's {number(static)}"
