"""Run one episode, and keep each flow's record and each step's transition."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from analytic.allocation.scores import active_channels, scores_for
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import InputError, check_seed
from analytic.core.files import check_output, check_plot_name, whole_file
from analytic.divisions.scores import divide_by_scores, scores_of
from analytic.scenario.loading import ScenarioSource
from policies.episodes.flow_records import FORMAT_VERSION, MAX_RECORDED_BYTES, FlowRecords
from policies.episodes.rollout import Playback
from policies.jobs import Progress, silent
from policies.loading import PolicySource
from ranslice_gym.sim.period_state import LOG_ENTRY
from ranslice_gym.sim.state import ARRIVAL, COMPLETION

# A flow's record takes about this much, and a period's log two entries for each.
_BYTES_PER_FLOW = 400
# d3rlpy takes actions that are all whole numbers for discrete ones, and a policy that is squashed
# by tanh gives 1 no finite likelihood.
_EDGE = np.float32(1 - 2**-16)


def record_episode(
    scenario: ScenarioSource,
    policy: PolicySource,
    out: str | os.PathLike[str],
    *,
    seed: int = 0,
    force: bool = False,
    progress: Progress = silent,
    plot: str | os.PathLike[str] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Run one episode and write it into a folder, as `ranslice record` does.

    flows.csv has each flow's record, and serves as the environment's `arrivals`, to replay the
    traffic under another policy. transitions.npz has each step, for offline reinforcement learning.
    A controller's episode also gets periods.csv, with each slice's figures in each period.

    Args:
        scenario: A built-in name, the path of a TOML file, a mapping with its keys, or a
            `Scenario`.
        policy: In any form that `load_policy` takes.
        out: The folder to write into.
        seed: Fixes the traffic.
        force: Replace what is in the folder.
        progress: Called with the name of a task, the work done and the whole work. By default
            nothing is reported.
        plot: For a controller: a .png, .svg or .pdf file for its shares, the load and the
            violations. By default none is drawn.
        **options: Those of `RanSliceEnv`, such as `horizon_s` (200 simulated seconds by default),
            `arrivals` or `trace_start_s`. With `period_s`, or with a trained controller, they are
            those of `RanSliceControlEnv`.

    Returns:
        A dictionary of the `policy`, its `steps` and `return`, the flows that were `served`,
            `blocked` and `unfinished`, and the served flows' mean `delay_s`. Where they apply, it
            also has the `late` flows and `trace_start_s`.

    Raises:
        InputError: For a wrong option, a folder that is in use, or an episode that would take over
            2 GB.

    Example:
        >>> import policies
        >>> summary = policies.record_episode("congested", "lt", "episode", horizon_s=10)
        >>> summary["served"] > 0
        True
    """
    check_seed(seed)
    playback, folder = Playback(scenario, policy, seed, options), Path(out).expanduser()
    check_output(folder, force, folder=True)
    engine, picture = playback.engine, None if plot is None else Path(plot).expanduser()
    if picture:
        if not engine.options.task:
            raise InputError("The plot shows a controller's shares, so it needs a period.")
        check_plot_name(picture)
        check_output(picture, force)
    state, task, clock = engine.state, engine.task, engine.state.clocks[0]
    flows = FlowRecords(engine.network, state)
    observations, figures = [playback.observation], []
    steps: list[tuple[Any, ...]] = []
    if engine.options.task:
        # The system gives such an array memory only as it fills.
        log = np.zeros(2 * MAX_RECORDED_BYTES // _BYTES_PER_FLOW, LOG_ENTRY)
        engine.simulator.periods = engine.simulator.periods._replace(log=log)
    # A Python object for each array of a step costs about as much as 150 more numbers.
    most_steps = MAX_RECORDED_BYTES // (8 * (len(observations[0]) + state.occupied.size + 150))
    while not task.truncated[0]:
        if len(steps) == most_steps:
            raise InputError(f"the episode has over {most_steps:,} steps, the limit. Shorten it.")
        before = state.flows[0].copy()
        action = playback.step()
        observations.append(playback.observation)
        steps.append((action, task.rewards[0], task.dt_s[0], before, state.chosen[0].copy()))
        if not engine.options.task:
            _note_event(flows, playback, before)
        elif log[0].number < len(log):
            figures.append(engine.extras_of(0))
        else:
            raise InputError(f"the episode has over {len(log):,} events, the limit. Shorten it.")
        progress("Recording", math.ceil(100 * clock.now_s / clock.horizon_s), 100)
    if engine.options.task:
        for time_s, size_mbit, index, number in log[1 : log[0].number + 1].tolist():
            if size_mbit:
                flows.arrived(time_s, index, number, abs(size_mbit), size_mbit < 0)
            else:
                flows.ended(time_s, index, number)
        _write_periods(folder, picture, playback, np.cumsum([step[2] for step in steps]), figures)
    flows.write(folder / "flows.csv")
    _write_transitions(folder / "transitions.npz", playback, np.array(observations), steps)
    is_window = engine.options.trace_start_s is not None or clock.cycle_s
    return {
        "policy": playback.policy.name,
        "steps": len(steps),
        "return": float(sum(step[1] for step in steps)),
        **flows.summary(float(clock.now_s)),
        **({"trace_start_s": float(clock.script_start_s)} if is_window else {}),
    }


def _note_event(flows: FlowRecords, playback: Playback, before: IntArray) -> None:
    state = playback.engine.state
    clock = state.clocks[0]
    index, now_s = int(clock.event_slice), float(clock.now_s)
    if clock.event == ARRIVAL:
        queue, is_blocked = state.queues[0, index], state.flows[0, index] == before[index]
        flows.arrived(now_s, index, queue.drawn - 1, float(queue.last_size_mbit), is_blocked)
    elif clock.event == COMPLETION:
        flows.ended(now_s, index, state.slots[0, clock.event_channel].number)


def _write_periods(
    folder: Path,
    picture: Path | None,
    playback: Playback,
    ends_s: FloatArray,
    by_period: list[dict[str, FloatArray]],
) -> None:
    # Imported here, because matplotlib takes a second to load.
    from policies.episodes.period_records import plot_periods, write_periods

    network = playback.engine.network
    figures = {key: np.array([period[key] for period in by_period]) for key in by_period[0]}
    write_periods(folder / "periods.csv", network, ends_s, figures)
    if picture:
        title = f"{playback.policy.name} on {network.scenario.name}"
        plot_periods(picture, title, network, ends_s, figures)


def _as_actions(
    playback: Playback, scores: FloatArray, flows: IntArray, active: BoolArray
) -> FloatArray:
    """Actions strictly inside the action space that switch on the same channels as the scores."""
    engine = playback.engine
    actions = scores.clip(-_EDGE, _EDGE)
    chosen = active_channels(engine.network.rate_model, flows, actions, engine.simulator.idle)
    # Clipping can make ties, and of all whole numbers it leaves only zero.
    replaced = (chosen != active).any(axis=1) | (not actions.any())
    actions[replaced] = scores_for(active[replaced]) * _EDGE
    return actions


def _write_transitions(
    path: Path, playback: Playback, observations: np.ndarray, steps: list[tuple[Any, ...]]
) -> None:
    scores, rewards, dt_s, flows, active = map(np.array, zip(*steps, strict=True))
    simulator, extra = playback.engine.simulator, {}
    if simulator.task:
        division = divide_by_scores(simulator.resources, scores)
        actions, active = scores_of(simulator.resources, division), division.active(flows)
        extra = division._asdict()
    else:
        actions = _as_actions(playback, scores, flows, active)
    with whole_file(path) as file:
        np.savez_compressed(
            file,
            format_version=FORMAT_VERSION,
            observations=observations[:-1],
            actions=actions,
            rewards=rewards,
            next_observations=observations[1:],
            terminals=np.zeros(len(steps), bool),
            timeouts=np.arange(len(steps)) == len(steps) - 1,
            dt=dt_s,
            flows=flows,
            active=active,
            **extra,
        )
