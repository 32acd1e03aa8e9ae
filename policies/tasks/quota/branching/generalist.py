"""Train the quota agent on a stream of random networks and services, beside its own environment."""

from dataclasses import replace
from typing import Any

from analytic.layouts.random_services import random_quota_scenarios
from analytic.network import Network
from policies.tasks.quota.branching.algorithm import BranchPI
from policies.tasks.quota.branching.congestion import warmed_up
from policies.tasks.quota.branching.trials import engine_of
from policies.tasks.quota.config import branch_environments
from ranslice_gym.sb3 import TaskVecEnv
from ranslice_gym.sim.flow_model import FlowModel
from ranslice_gym.traffic.options import Traffic

_CONGESTED_SHARE = 0.3


class GeneralistPI(BranchPI):
    # One critic serves all layouts, so none needs to stay long.
    _own_turns, _layouts_at_a_time, _steps_per_layout = 1, 24, 80

    def _new_layout(self) -> tuple[TaskVecEnv, Any]:
        assert self.env is not None
        generator, engine = self.policy.generator, engine_of(self.env)
        options, model = engine.options, engine.options.flow_model
        if model.fidelity == FlowModel().within(engine.network.scenario).fidelity:
            # None was stated, so each layout has its own.
            options = replace(options, flow_model=replace(model, fidelity=None))
        self._scenarios = self._scenarios or random_quota_scenarios(
            generator, options.task.period_s
        )
        network = Network(scenario := next(self._scenarios))
        options = replace(options, traffic=Traffic(horizon_s=1e9))
        env = TaskVecEnv(branch_environments(network), scenario, options)
        return env, warmed_up(env, generator, generator.random() < _CONGESTED_SHARE)
