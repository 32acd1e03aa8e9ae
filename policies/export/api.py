"""Write a policy for use elsewhere: a trained agent as an ONNX file, or an allocator as a table."""

import copy
import importlib.util
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from analytic import InputError, MethodError, Network, ResultWarning
from analytic.core.files import check_output, write_whole
from analytic.event.table import check_table_path, table_spaces, tabulate, write_table
from analytic.network.scenario.loading import ScenarioSource
from policies.adapters.claims import checked_rule, reads_only_counts
from policies.loading import POLICY_NAMES, PolicySource, load_trained, resolve
from ranslice_gym.quota.task import ACTION_SETTINGS
from ranslice_gym.settings import ExportAgent, ExportTable, File, Problem


@ExportAgent.taken_by
def export_agent(
    agent: PolicySource, out: File, scenario: ScenarioSource | None = None, **options: Any
) -> dict[str, Any]:
    """Write an agent as one ONNX file, as `ranslice export` does. It needs the extra `onnx`.

    The file takes raw measurements, and holds the agent's scaling, memory, coupling of cells,
    clipping and rounding. It runs in ONNX Runtime, with neither torch nor this package. When a
    slice's reports stop, it returns to the scenario's own ratios.

    A controller is first scored beside "static" if the scenario or a setting is not that of its
    training.

    Args:
        agent: A controller or a multilayer perceptron from `train`: its folder, the agent itself,
            "pretrained", or the quota task's "generalist".
        out: A file that ends in .onnx.
        scenario: The one to export it for, in any form that `evaluate` takes. By default the one
            that it was trained on, which "pretrained" does not tell.
        **options: Those of `ExportAgent`.

    Returns:
        As `inputs`, the shape of each of the file's inputs by name, and as `outputs` their names.
            If it was scored, `trial` has the `figure`, and its value for the `agent` and `static`.

    Raises:
        InputError: If the agent cannot be exported or does not fit, if it scores worse than
            "static", or if the file exists.

    Example:
        >>> import policies
        >>> policies.export_agent("pretrained", "agent.onnx", "congested")["outputs"]
        ['action']
    """
    request, path = ExportAgent(options), Path(out).expanduser()
    if path.suffix.lower() != ".onnx":
        raise InputError(f"{path}: its name must end in .onnx.")
    check_output(path, request.force)
    if not all(map(importlib.util.find_spec, ("onnx", "onnxscript"))):
        raise InputError('Exporting needs the extra: pip install ".[onnx]"')
    from policies.agents.agent import Agent
    from policies.export.onnx_file import Portable, onnx_bytes
    from policies.export.trial import trial

    stated = request.stated(Problem)
    if agent in ("pretrained", "generalist") and stated.get("task") == "quota":
        stated = {"observed_reports": "standard", **stated}
    if scenario is None:
        if isinstance(agent, str) and agent in POLICY_NAMES and not Path(agent).is_dir():
            raise InputError(f'"{agent}" needs a scenario. Name one (--scenario).')
        agent = load_trained(agent) if isinstance(agent, str | os.PathLike) else agent
        scenario = agent.scenario if isinstance(agent, Agent) else _refuse(agent)
    call = resolve(given := Network(scenario), [agent], stated, 0)
    (candidate,) = call.candidates
    policy, network, task = candidate.policy, candidate.network, candidate.task
    if not isinstance(policy, Agent) or (policy.shape.is_graph and not policy.controls):
        _refuse(policy)
    for name in filter(vars(task).get, ACTION_SETTINGS):
        raise InputError(f'policy "{policy.name}" acts with {name}, but a file gives only ratios.')
    if getattr(task, "ratio_step", 1) % 1:
        message = "The file gives whole percent, so it rounds more coarsely than this ratio_step."
        warnings.warn(message, ResultWarning, stacklevel=2)
    module = copy.deepcopy(Portable(policy, network, task)).eval()
    scored = trial(policy, given, call, request.progress)
    write_whole(path, onnx_bytes(module, network, replace(policy.options, task=task)))
    summary = {"inputs": dict(module.inputs), "outputs": module.outputs}
    return summary | {"trial": scored} if scored else summary


def _refuse(policy: object) -> NoReturn:
    name = getattr(policy, "name", type(policy).__name__)
    raise InputError(
        f'policy "{name}" cannot be exported. That takes a controller or a multilayer perceptron '
        "from `ranslice train`, in its own task (--task). For the event task, see `ranslice table`."
    )


@ExportTable.taken_by
def export_table(scenario: ScenarioSource, policy: PolicySource, out: File, **options: Any) -> int:
    """Write the channels that a policy uses in each state as a table, as `ranslice table` does.

    Args:
        scenario: A built-in name, a TOML file's path, a mapping with its keys, or a `Scenario`.
        policy: In any form that `load_policy` takes. It must depend on the flow counts alone.
        out: A file that ends in .csv, or in .npz for the compact form. Either serves as a policy.
        **options: Those of `ExportTable`.

    Returns:
        The number of rows.

    Raises:
        InputError: If the file exists, or the table would be too large.
        MethodError: If the policy depends on more than the flow counts.

    Example:
        >>> import policies
        >>> policies.export_table("paper-single", "lt", "lt.csv")
        216
    """
    request, network, path = ExportTable(options), Network(scenario), Path(out).expanduser()
    keywords = {"task": "event", "idle": request.idle}
    (candidate,) = resolve(network, [policy], keywords, request.seed).candidates
    chosen, task = candidate.policy, candidate.task
    if not reads_only_counts(chosen, network, task):
        raise MethodError(
            f'policy "{chosen.name}" depends on more than the flow counts, so it has no table. '
            'Choose one that does not, such as "lt".'
        )
    spaces = table_spaces(network, chosen.separable, chosen.ignores_waiting)
    check_table_path(path, network, spaces)
    check_output(path, request.force)
    rule = checked_rule(chosen, network, task, request.seed)
    write_table(path, network, [tabulate(space, rule) for space in spaces])
    return sum(space.size for space in spaces)
