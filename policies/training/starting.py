"""A learner that starts afresh, from another agent, or from a checkpoint.

Torch takes seconds to load, so it is imported after the checks.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from analytic.core.errors import InputError
from analytic.core.files import check_output
from analytic.network.network import Network
from analytic.network.scenario.loading import by_content, load_scenario
from analytic.network.scenario.validation import Scenario
from analytic.queueing.measurements import has_sla
from policies import registry
from policies.loading import named_policies
from policies.toolkit.config import TrainingConfig
from policies.training import settings as folders
from policies.training import settings as inputs
from policies.training.settings import config_for, with_old_defaults
from ranslice_gym.sim.setup import FlowModel
from ranslice_gym.traffic.options import at_measured_load

if TYPE_CHECKING:
    from policies.agents.agent import Agent
    from policies.training.learner import Learner

# What a run takes from the agent that it fine-tunes, beside the task's own keywords.
_INHERITED = ("task", "algo", "reward", "action_mode", "network", "vary_loads", "reassignment_cost")


def started(
    network: Network, given: Mapping[str, Any], out: Path | None, force: bool
) -> tuple["Learner", Path]:
    config, agent = _config_and_agent(network, given)
    check_output(out or folders.RUNS_FOLDER, force or out is None, folder=True)
    from policies.training.learner import Learner

    learner = Learner(config)
    if agent:
        learner.start_from(agent)
    if out is None:
        return learner, folders.claim_folder(config)
    # Another run may have taken the folder meanwhile.
    check_output(out, force, folder=True)
    # The old agent must not pass for the new one if this run is stopped.
    folders.clear_folder(out)
    return learner, out


def latest_folder(network: Network, given: Mapping[str, Any]) -> Path:
    is_stated = any(given.get(name) for name in ("algo", "reassignment_cost", "random_layouts"))
    return folders.latest_folder(_config_and_agent(network, given)[0], is_stated)


def resumed(folder: Path, scenario: Scenario | None, given: Mapping[str, Any]) -> "Learner":
    """Whatever is given again must be what the run had. Files may have moved, but not changed."""
    from policies.training.checkpoints import load_checkpoint
    from policies.training.learner import Learner

    checkpoint = load_checkpoint(folder)
    kept, files = checkpoint.settings, checkpoint.files
    trained = Scenario.model_validate(checkpoint.scenario)
    gains_digest = trained.area.gains_sha256 if trained.area else None

    def found(name: str) -> str:
        return inputs.found_again(folder, name, files.get(name))

    if scenario is None:
        document = {"scenario": checkpoint.scenario}
        moved = inputs.with_paths(
            document, lambda name: inputs.found_again(folder, name, gains_digest)
        )
        scenario = load_scenario(moved["scenario"])
    if checkpoint.has_old_defaults:
        kept, meant = with_old_defaults(kept, trained), with_old_defaults(given, trained)
        given = {name: meant[name] for name in given}
    toolkit = registry.selected_toolkit(kept) or registry.DEFAULT_TOOLKIT
    given = registry.keywords_for(toolkit, given) | {"task": given.get("task", "auto")}
    given = {name: value for name, value in given.items() if value != "auto"}
    kept = kept | {"steps": max(kept["steps"], given.get("steps", 0))}
    usual = toolkit.config_type.defaults | {"task": toolkit.task_type.name}
    usual |= {"fidelity": FlowModel().within(trained).fidelity}
    for name, value in inputs.stored(given, inputs.digest_of).items():
        saved = (toolkit.task_type.defaults() | usual | kept).get(name)
        known = inputs.stored({name: saved}, lambda path: files.get(path) or inputs.digest_of(path))
        if value != known[name]:
            said = (
                "another" if known[name] != saved or name == "reward" else f"{saved}, not {value}"
            )
            raise InputError(
                f"{folder}: the run has {name} = {said}. Resume it as it is or with more steps, "
                "or start another. Files and functions are compared by their content."
            )
    if isinstance(kept["reward"], dict) and "reward" not in given:
        name = kept["reward"]["function"]
        raise InputError(f"{folder}: the run has the reward function {name}. Pass it again.")
    again = {name: value for name, value in given.items() if name in kept}
    rest = inputs.with_paths({name: kept[name] for name in kept if name not in again}, found)
    settings = kept | rest | again
    network = at_measured_load(Network(scenario), settings.get("measured_load"))
    if by_content(load_scenario(network.scenario.to_mapping())) != by_content(trained):
        raise InputError(
            f"{folder}: the run was on another scenario, or at other loads, powers or gains."
        )
    learner = Learner(config_for(network, settings))
    learner.resume_from(checkpoint)
    return learner


def _config_and_agent(
    network: Network, given: Mapping[str, Any]
) -> tuple[TrainingConfig, "Agent | None"]:
    network = at_measured_load(network, given.get("measured_load"))
    if (source := given.get("start_from")) is None:
        return config_for(network, given), None
    from policies.agents.agent import Agent

    toolkit = registry.selected_toolkit(given)
    (agent,) = named_policies([source], network, 0, toolkit)
    if not isinstance(agent, Agent):
        raise InputError(
            f'{source}: only a trained agent can be fine-tuned: a folder, "generalist" or '
            '"pretrained".'
        )
    if (home := registry.toolkit_of(agent.options.task)) is not (toolkit or home):
        raise InputError(
            f"{source}: it is an agent of the {home.task_type.name} task, so it cannot start a "
            f"{'controller' if agent.trained_task is None else 'run'} of another."
        )
    kept = {k: v for k, v in agent.training.items() if k in (*_INHERITED, *home.keywords)}
    if agent.shape.kind == "slices" and not has_sla(network):
        # It may have been trained on another scenario, which had one.
        del kept["reward"]
    if agent.shape.kind == "mean-field" and given.get("network") in (None, "graph"):
        # It is graph-pg's default, and a program may ask for any graph agent as "graph".
        given = {**given, "network": "auto"}
    if agent.shape.kind == "coordinator" and given.get("network") == "auto":
        given = {**given, "network": "graph"}
    if "max_violations" in agent.training and given.get("reward") in (None, "spectrum"):
        kept["max_violations"] = agent.training["max_violations"]
    if "reward" not in given and kept.get("reward", "cost") not in agent.options.rewards:
        raise InputError(f"{source}: it was trained on a reward function. Give this run's reward.")
    sizes = agent.training.get("hyperparameters", {})
    sizes = {name: sizes[name] for name in sizes.keys() & {"width", "depth"}}
    if agent.shape.kind == "slices":
        sizes = {"width": agent.shape.width, "depth": agent.shape.depth}
    if sizes:
        given = {**given, "hyperparameters": sizes | given.get("hyperparameters", {})}
    return config_for(network, kept | dict(given)), agent
