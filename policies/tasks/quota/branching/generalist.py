"""Train the quota agent on a stream of random networks and services, beside its own environment."""

from dataclasses import replace
from typing import Any

from analytic.layouts.random_services import random_quota_scenarios
from analytic.network import Network
from analytic.quotas.ratios import own_quotas
from policies.tasks.quota.branching.algorithm import BranchPI
from policies.tasks.quota.branching.trials import engine_of
from policies.tasks.quota.config import branch_environments
from policies.tasks.stepwise import OnRandomLayouts
from ranslice_gym.sb3 import TaskVecEnv
from ranslice_gym.sim.flow_model import FlowModel
from ranslice_gym.traffic.options import Traffic

_WARM_UP_PERIODS = 60


class GeneralistPI(OnRandomLayouts, BranchPI):
    # One critic serves all layouts, so none needs to stay long.
    layouts_at_a_time, steps_per_layout = 24, 80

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
        env.seed(int(generator.integers(2**30)))
        observations, actions = env.reset(), own_quotas(network).actions().repeat(env.num_envs, 0)
        for _ in range(_WARM_UP_PERIODS):
            observations = env.engine.step(actions, (env.num_envs,))
        return env, observations
