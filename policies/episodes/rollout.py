"""A policy at work in one episode of its task's environment, and the steps as arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from analytic import InputError
from analytic.core.arrays import FloatArray, IntArray
from policies.adapters.external import ExternalPolicy
from policies.loading import Call
from policies.policy import scores_label
from policies.toolkit.base import FORMAT_VERSION, MAX_RECORDED_BYTES, Candidate, Recorder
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


def transitions(
    playback: Playback, recorder: Recorder, report: Callable[[float], None] = lambda share: None
) -> dict[str, Any]:
    """Play the episode to its end. `report` gets the share of it that is done."""
    engine, clock, observations = playback.engine, playback.state.clocks[0], [playback.observation]
    steps: list[tuple[FloatArray, float, float, IntArray]] = []
    # A Python object for each array of a step costs about as much as 150 more numbers.
    most = MAX_RECORDED_BYTES // (8 * (len(observations[0]) + engine.state.occupied.size + 150))

    def note(scores: FloatArray, before: IntArray) -> None:
        if len(steps) == most:
            raise InputError(f"the episode has over {most:,} steps, the limit. Shorten it.")
        observations.append(playback.observation)
        steps.append((scores, engine.buffers.rewards[0], engine.buffers.dt_s[0], before))
        recorder.note_step(before)
        report(clock.now_s / clock.horizon_s)

    playback.on_step = note
    playback.run_until(clock.horizon_s)
    scores, rewards, dt_s, flows = map(np.array, zip(*steps, strict=True))
    return {
        "format_version": FORMAT_VERSION,
        "rewards": rewards,
        "dt": dt_s,
        "observations": observations[:-1],
        "next_observations": observations[1:],
        "flows": flows,
        "terminals": np.zeros(len(steps), bool),
        "timeouts": np.arange(len(steps)) == len(steps) - 1,
        **recorder.actions(scores, flows),
    }


def episode_return(playback: Playback) -> float:
    rewards: list[float] = []
    playback.on_step = lambda *_: rewards.append(playback.engine.buffers.rewards[0])
    playback.run_until(playback.state.clocks[0].horizon_s)
    return float(np.sum(rewards))
