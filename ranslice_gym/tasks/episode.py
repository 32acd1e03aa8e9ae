"""The settings that may differ from one episode to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from analytic.core.errors import InputError, InputTypeError, check_choice
from analytic.network import Network
from analytic.scenario.loading import load_scenario
from ranslice_gym.tasks.options import Options
from ranslice_gym.traffic.schedule import Schedule

EPISODE_SETTINGS = (
    "loads",
    "horizon_s",
    "load_profile",
    "arrivals",
    "trace_start_s",
    "measured_load",
)


@dataclass(frozen=True, eq=False)
class Episode:
    """Checked settings, in the form that the simulator takes.

    Attributes:
        loads: Flows per second by provider, in place of the scenario's.
        level: The network at those loads, and its reward's tables.
    """

    options: Options
    schedule: Schedule | None
    loads: Mapping[str, float] | None = None
    level: tuple[Network, Any] | None = None

    def setting(self, name: str) -> Any:
        if name == "loads":
            return self.loads and dict(self.loads)
        options = self.options.keywords()
        if name not in options:
            raise AttributeError(name)
        return options[name]

    def changed(self, network: Network, changes: Mapping[str, Any] | None) -> "Episode":
        """With some of `EPISODE_SETTINGS` replaced. Raises `InputError` for any other key."""
        if changes is not None and not isinstance(changes, Mapping):
            raise InputTypeError(f"The options of reset must be a dict, not {changes!r}.")
        if not changes:
            return self
        for name in changes:
            check_choice("reset option", name, EPISODE_SETTINGS)
        given = {name: value for name, value in changes.items() if name != "loads"}
        if any(given.get(name, "") is None for name in ("arrivals", "measured_load")):
            given.setdefault("trace_start_s", None)
        options, schedule = self.options.changed(**given), self.schedule
        options.check_environment()
        loads = changes.get("loads", self.loads)
        if loads is not None and not isinstance(loads, Mapping):
            example = f'{{"{network.scenario.providers[0].name}": 1.5}}'
            raise InputTypeError(f"loads must be flows per second by provider, as in {example}.")
        if loads and options.traffic.arrivals is not None:
            raise InputError("arrivals fixes every flow's time, so it cannot go with loads.")
        if given.keys() & {"arrivals", "load_profile", "measured_load"}:
            schedule = options.episode_schedule(network)
        else:
            schedule = options.traffic.windowed(schedule)
        if "loads" not in changes:
            return replace(self, options=options, schedule=schedule)
        if not loads:
            return Episode(options, schedule)
        scenario = load_scenario(network.scenario, loads=loads)
        level = Network(scenario), options.tables_for(scenario)
        return Episode(options, schedule, dict(loads), level)
