"""Running environments that an earlier release pickled go on in today's engines."""

from abc import ABC
from typing import Any

import numpy as np

from ranslice_gym.tasks.episode import EPISODE_SETTINGS
from ranslice_gym.tasks.registry import TASKS


class _Parts:
    """Keeps what any of that release's inner objects held: its attributes, or its tuple."""

    def __new__(cls, *fields: Any) -> Any:
        parts = super().__new__(cls)
        vars(parts)["fields"] = fields
        return parts


Options = ControlOptions = Episode = Task = Periods = Script = RewardTables = _Parts
Observer = ReportObserver = Scores = Sets = Placement = Shares = _Pay = _Parts


class EventEngine(ABC):  # noqa: B024 (it takes the class of an engine, so it needs its layout)
    _task = "event"

    def __setstate__(self, old: dict[str, Any]) -> None:
        """Begin the same episodes anew, then take over where they had got to."""
        task = TASKS[self._task]
        count, threads = len(old["seeds"]), len(old["_spans"] or [1])
        options = task.parse({k: v for k, v in vars(old["options"]).items() if k != "fields"})
        engine: Any = self
        engine.__class__ = task.engine_type
        engine.__init__(old["network"].scenario, count, options, threads, old["_max_steps"])
        _go_on(engine, old, vars(old["simulator"]))


class ControlEngine(EventEngine):
    _task = "control"


def _go_on(engine: Any, old: dict[str, Any], simulator: dict[str, Any]) -> None:
    rows, observations = range(len(old["seeds"])), engine.new_observations()
    running = [own or usual for own, usual in zip(old["_running"], old["episodes"], strict=True)]
    changes = {id(own): _settings(own) for own in (*running, *old["episodes"])}
    for row, episode in enumerate(engine.plan(rows, [changes[id(own)] for own in running])):
        engine.restart(row, np.random.default_rng(0), observations, episode)
    engine.episodes = engine.plan(rows, [changes[id(own)] for own in old["episodes"]])
    state, begun = engine.state, engine.state.queues.copy()
    levels = np.array([simulator["_given_levels"].get(row) is not None for row in rows])
    given_levels = state.clocks["level"][levels]
    pairs = list(zip(state[:9], old["state"], strict=False))
    pairs += zip(engine.buffers[2:], old["task"].fields[2:], strict=True)
    if "periods" in simulator:
        pairs += zip(engine.simulator.periods[2:10], simulator["periods"].fields[2:], strict=False)
    for own, kept in pairs:
        if own.dtype.names:
            # Records have since gained fields at their ends, and the sizes have left the clock.
            names = [name for name in kept.dtype.names if name not in ("flow_sizes", "size_shape")]
            own, kept = own[list(own.dtype.names[: len(names)])], kept[names]
        own[...] = kept
    state.slots["size_mbit"] = state.slots["remaining_mbit"]
    # Schedules and given loads have other places in the new engine.
    state.queues["entry"] += begun["first_entry"] - state.queues["first_entry"]
    state.queues[["first_entry", "end_entry"]] = begun[["first_entry", "end_entry"]]
    state.clocks["level"][levels] = given_levels
    engine._running = [None] * len(rows)
    vars(engine).update(
        {name: old[name] for name in ("generators", "seeds", "_steps", "_unstarted")}
    )


def _settings(episode: Any) -> dict[str, Any]:
    kept = vars(episode.options) | {"loads": episode.loads}
    return {name: kept[name] for name in EPISODE_SETTINGS}
