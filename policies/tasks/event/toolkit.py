"""The event task, as scoring, training and recording see it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from analytic.core.errors import InputError
from policies.policy import Policy, idles
from policies.tasks.base import Candidate, Keywords, Toolkit
from policies.tasks.event import solver
from policies.tasks.event.baselines.heuristics import LeastInterfered, LookupTable, Random
from policies.tasks.event.baselines.local_search import LocalSearch
from policies.tasks.event.baselines.optimal import Optimal
from policies.tasks.event.baselines.search import Exhaustive, MaxWeight
from policies.tasks.event.config import EventConfig
from policies.tasks.event.recording import EventRecorder
from policies.tasks.gaps import Gap
from ranslice_gym.tasks.event.task import EventTask


class EventToolkit(Toolkit):
    task_type, config_type, recorder_type, gap_type = EventTask, EventConfig, EventRecorder, Gap
    keywords, default_policies = ("idle",), ("random", "lt")
    optimal_type = Optimal
    zero_policy, rules = "lt", ("max-weight", "local-search")
    training_scenario, pretrained_folder, compares_with_first = "congested", "", False
    baselines: ClassVar[dict[str, Callable[[int], Policy]]] = {
        "random": Random,
        "lt": LookupTable,
        "exhaustive": lambda seed: Exhaustive(),
        "max-weight": lambda seed: MaxWeight(),
        "local-search": lambda seed: LocalSearch(),
        "optimal": lambda seed: Optimal(),
        "least-interfered": lambda seed: LeastInterfered(),
    }
    is_quick = staticmethod(solver.is_quick)
    check_method = staticmethod(solver.check_method)
    solve = staticmethod(solver.solve)
    gap = staticmethod(solver.gap)

    def own_task(self, policy: Policy, trained: Keywords, task: Any, stated: Keywords) -> EventTask:
        return replace(task, idle=idles(policy, task.idle))

    def unused(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        if "reward" in stated:
            raise InputError(
                'reward says what "best-static" is tuned for, so it needs that policy. '
                "A function goes to the environment, to train, or to record_episode."
            )
        return []

    def trainer(self, config: EventConfig) -> Any:
        from policies.tasks.event.trainer import EventTrainer

        return EventTrainer(config)
