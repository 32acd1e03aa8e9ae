"""A policy at work in one episode of its task's environment."""

from collections.abc import Callable
from typing import Any

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError
from policies.adapters.external import ExternalPolicy
from policies.policy import scores_label
from policies.resolving import Call
from policies.tasks.base import Candidate
from ranslice_gym.sim.runs import Driver, SnapshotDriver


class Playback:
    """The episode that the environment gives with this seed. To a driver, it is a single run.

    Attributes:
        on_step: Called after each step with its scores, and the flow counts that it began with.
    """

    size, stage = 1, 0

    def __init__(self, call: Call, candidate: Candidate, seed: int) -> None:
        policy, network, options = candidate
        if options.action_mode != (mode := type(options).action_mode):
            raise InputError(f'A policy gives {mode}, so action_mode must be "{mode}".')
        implied = options.implied(options.keywords())
        options = options.changed(**{k: v for k, v in implied.items() if k not in call.stated})
        self.engine = engine = options.task.engine_type(network.scenario, 1, options)
        self.observation = engine.reset([seed])[0]
        self.policy, self.source = policy, scores_label(policy)
        self.simulator, self.state = engine.simulator, engine.state
        self.on_step: Callable[[FloatArray, IntArray], None] = lambda scores, before: None
        self._driver: Driver = SnapshotDriver(policy.act, lambda: None)
        if isinstance(policy, ExternalPolicy):
            self._driver = policy.driver(self.simulator.network_of(0), candidate.task, seed)
        self._driver.begin(self._as_runs)

    @property
    def _as_runs(self) -> Any:
        return self

    def step(self, scores: FloatArray, first: int = 0) -> bool:
        if self._is_running():
            before = self.state.flows[0].copy()
            self.observation = self.engine.step(scores, (1,))[0]
            self.on_step(scores[0].copy(), before)
        return self._is_running()

    def run_until(self, time_s: float) -> None:
        """A controller runs on to the end of that period, or of the episode."""
        end_s = self.engine.options.traffic.horizon_s
        self.state.clocks["horizon_s"] = min(self.simulator.whole(time_s), end_s)
        self.stage += 1
        while self._is_running():
            self._driver.advance(self._as_runs)

    def _is_running(self) -> bool:
        clock = self.state.clocks[0]
        return bool(clock["now_s"] < clock["horizon_s"])
