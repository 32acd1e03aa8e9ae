"""What an episode may change of an environment's options and of its scenario."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

from analytic import InputError, Network, Scenario, load_scenario
from analytic.core.errors import InputTypeError, check_choice
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.simulator import Simulator
from ranslice_gym.traffic.schedule import Schedule

_BY_PROVIDER = ("loads", "max_delay_s", "min_throughput_mbps")
OF_THE_SCENARIO = (*_BY_PROVIDER, "noise_rise_db", "scenario")
EPISODE_SETTINGS = (
    *("horizon_s", "load_profile", "arrivals", "trace_start_s", "measured_load", "report_delay"),
    *OF_THE_SCENARIO,
)


@dataclass(frozen=True, eq=False)
class Episode:
    """Checked settings, in the form that the simulator takes.

    Attributes:
        overrides: What it changes of the scenario.
        level: The network with those changes, and its reward's tables.
        variant: A simulator for that network, if more than the traffic differs.
    """

    options: Options
    schedule: Schedule | None
    overrides: Mapping[str, Any] = field(default_factory=dict)
    level: tuple[Network, object] | None = None
    variant: Simulator | None = None

    @property
    def horizon_s(self) -> float:
        return float(self.options.traffic.horizon_s)

    def setting(self, name: str) -> object:
        if name in OF_THE_SCENARIO:
            return copy(self.overrides.get(name))
        options = self.options.keywords()
        if name not in options:
            raise AttributeError(name)
        return options[name]

    def changed(self, simulator: Simulator, changes: Mapping[str, object] | None) -> "Episode":
        """With some of `EPISODE_SETTINGS` replaced. Raises `InputError` for any other key."""
        if changes is not None and not isinstance(changes, Mapping):
            raise InputTypeError(f"The options of reset must be a dict, not {changes!r}.")
        if not changes:
            return self
        for name in changes:
            check_choice("reset option", name, EPISODE_SETTINGS)
        given = {name: value for name, value in changes.items() if name not in OF_THE_SCENARIO}
        if any(given.get(name, "") is None for name in ("arrivals", "measured_load")):
            given.setdefault("trace_start_s", None)
        episode = replace(self, options=self.options.changed(**given))
        options = episode.options
        options.check_environment()
        if changes.keys() & {"report_delay", *OF_THE_SCENARIO}:
            episode = episode._overridden(simulator, {**self.overrides, **changes})
        if "loads" in episode.overrides and options.traffic.arrivals is not None:
            raise InputError("arrivals fixes every flow's time, so it cannot go with loads.")
        if changes.keys() & {"arrivals", "load_profile", "measured_load", "scenario"}:
            scenario = episode.overrides.get("scenario")
            network = Network(scenario) if scenario else simulator.network
            return replace(episode, schedule=options.episode_schedule(network))
        return replace(episode, schedule=options.traffic.windowed(self.schedule))

    def _overridden(self, simulator: Simulator, settings: Mapping[str, Any]) -> "Episode":
        options, network = self.options, simulator.network
        stated = (name for name in OF_THE_SCENARIO if settings.get(name) not in (None, {}))
        overrides = {name: copy(settings[name]) for name in stated}
        if "scenario" in overrides:
            overrides["scenario"] = load_scenario(overrides["scenario"])
        level = variant = None
        if overrides:
            network = options.task.applied_to(Network(_with(network.scenario, overrides)))
            level = network, options.tables_for(network.scenario)
        if beyond_loads := overrides.keys() - {"loads"}:
            if options.traffic.vary_loads and "loads" not in overrides:
                raise InputError(f"{min(beyond_loads)} cannot go with vary_loads. Give loads too.")
            options.warn_of_unused_schedulers(network)
        if beyond_loads or options.task != simulator.task:
            variant = type(simulator)(options, [network], 1, None)
            _check_shape(simulator, variant, options.flow_model.fidelity)
        return Episode(options, self.schedule, overrides, level, variant)


def _with(stated: Scenario, overrides: Mapping[str, Any]) -> Scenario:
    scenario = overrides.get("scenario", stated)
    for key in overrides.keys() & _BY_PROVIDER:
        if not isinstance(overrides[key], Mapping):
            example = f'{{"{scenario.providers[0].name}": 1.5}}'
            raise InputTypeError(f"{key} must be a number for each provider, as in {example}.")
    return load_scenario(scenario, **{k: v for k, v in overrides.items() if k != "scenario"})


def _check_shape(simulator: Simulator, variant: Simulator, fidelity: str | None) -> None:
    ours, theirs = simulator.shape(), variant.shape()
    differing = [name for name in ours if ours[name] != theirs[name]]
    # The environment has settled its model, so one that the new scenario states would be ignored.
    allowed = None, fidelity, simulator.network.scenario.fidelity
    if variant.network.scenario.fidelity not in allowed:
        differing.append("fidelity")
    if differing:
        raise InputError(
            f"{variant.network.scenario.name} differs from the environment's scenario in its "
            f"{differing[0]}. An episode can only have a scenario of the same shape."
        )
