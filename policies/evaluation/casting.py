"""Settle which task a call means, and make each policy ready for it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from analytic.core.errors import InputError, check_choice
from analytic.metrics.sla import has_sla
from analytic.network import Network
from policies.baselines.best_static import BestStatic
from policies.evaluation.methods import Settings
from policies.loading import PolicySource, named_policies, prepare_all
from policies.policy import Policy
from ranslice_gym.control.rewards import REWARDS
from ranslice_gym.sim.control_task import ControlTask
from ranslice_gym.sim.flow_model import FlowModel

DEFAULT_POLICIES = ("random", "lt")
DEFAULT_CONTROLLERS = ("static", "proportional", "max-weight")


def cast_policies(
    network: Network,
    sources: PolicySource | Iterable[PolicySource],
    settings: Settings,
    period_s: float | None,
    reslice: bool | None,
    report_delay: int | None,
    reward: str | None,
) -> tuple[list[Policy], Settings]:
    """Every refusal comes before any policy is scored. See `evaluate` for the arguments."""
    if period_s is not None:
        ControlTask(period_s)
        sources = DEFAULT_CONTROLLERS if sources is DEFAULT_POLICIES else sources
    policies = named_policies(sources, network, settings.seed, period_s is not None)
    settings = replace(settings, task=requested_task(policies, period_s, reslice, report_delay))
    if reward is not None:
        refuse_reward_function(reward)
        check_choice("reward", reward, REWARDS)
        if not any(isinstance(policy, BestStatic) for policy in policies):
            raise InputError(
                'reward says what "best-static" is tuned for, so it needs that policy.'
            )
    if settings.task:
        settings.task.resources(network)
        model = FlowModel(settings.fidelity, settings.flow_sizes, settings.flow_size_cv)
        objective = reward or ("sla" if has_sla(network) else "cost")
        for number, policy in enumerate(policies):
            if isinstance(policy, BestStatic) and policy.is_untuned:
                policy = BestStatic(model, settings.measured_load, objective)
            policies[number] = policy.for_task(network, settings.task_for(policy) or settings.task)
    return prepare_all(policies, network, settings.idle, settings.seed), settings


def refuse_reward_function(reward: object) -> None:
    if callable(reward):
        raise InputError(
            "reward must be a name here. A function goes to the environment, as in "
            'gym.make("RanSlice-v0", reward=function), which any trainer can use. '
            "policies.record_episode takes it too, and gives a policy's return."
        )


def requested_task(
    policies: Sequence[Policy],
    period_s: float | None,
    reslice: bool | None,
    report_delay: int | None,
) -> ControlTask | None:
    """What is left unsaid is taken from the controllers' training. None is the event task."""
    trained = [policy.trained_task for policy in policies if policy.trained_task]

    def agreed(name: str, flag: str) -> object:
        if len(found := {getattr(task, name) for task in trained}) > 1:
            raise InputError(f"The controllers were trained with different {name}. Set {flag}.")
        return found.pop() if found else None

    period = agreed("period_s", "--period") if period_s is None else period_s
    if period is None:
        needs = [f'policy "{policy.name}"' for policy in policies if policy.controls]
        needs += ["reslice"] * bool(reslice) + ["report_delay"] * (report_delay is not None)
        if needs:
            raise InputError(f"{needs[0]} belongs to the control task. Set period_s (--period).")
        return None
    if reslice is None:
        reslice = any(task.reslice for task in trained)
    delay = agreed("report_delay", "--report-delay") or 0 if report_delay is None else report_delay
    return ControlTask(period, reslice, delay)  # type: ignore[arg-type]
