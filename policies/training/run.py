"""Train an agent, and keep the run in a folder."""

import importlib.util
import os
from collections.abc import Mapping
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

from analytic.core.errors import InputError
from analytic.core.files import write_csv
from analytic.network.network import Network
from analytic.network.scenario.loading import ScenarioSource, load_scenario
from policies.jobs import Progress, silent
from policies.registry import stated_keywords
from policies.result_files import write_results
from policies.training import settings as folders
from policies.training import starting
from policies.training.final_evaluation import check_flows, score_run
from policies.training.settings import TRAINING_KEYWORDS, default_scenario, normalised
from policies.training.training_run import CurvePoint, TrainingRun
from ranslice_gym.traffic.measured_load import MeasuredLoadSource


class TrainingInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run, which `folder` holds up to that moment."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.folder = folder


def train(
    scenario: ScenarioSource | None = None,
    *,
    algo: str | None = None,
    steps: int | None = None,
    seed: int | None = None,
    idle: bool | None = None,
    reward: Any = None,
    action_mode: str | None = None,
    network: str | None = None,
    vary_loads: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    force: bool = False,
    tensorboard: bool = False,
    progress: Progress = silent,
    reassignment_cost: float | None = None,
    random_layouts: bool | None = None,
    start_from: str | os.PathLike[str] | None = None,
    period_s: float | None = None,
    reslice: bool | None = None,
    observations: str | None = None,
    report_delay: int | None = None,
    measured_load: MeasuredLoadSource | None = None,
    report: bool = True,
    flows: int | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    **options: Any,
) -> TrainingRun:
    """Train an agent from reward alone, save it and score it, as `ranslice train` does.

    The folder gets the agent (agent.json and weights.safetensors), a checkpoint and
    learning_curve.csv, and with `report` also results.json and learning_curve.png. An argument
    that is None takes its default, or the resumed run's value.

    Args:
        scenario: A built-in name, the path of a TOML file, a mapping with its keys, or a
            `Scenario`. By default "congested", or with `period_s` "two-cells".
        algo: "ppo", "a2c", "sac", "maskable-ppo", "dqn", "graph-pg" (see `GraphPG`) or
            "branch-pi" (see `BranchPI`). The default, "auto", takes "graph-pg" for five or more
            coupled cells that are slow to solve, "branch-pi" for quotas from reports, and else
            "ppo".
        steps: Environment steps. The default depends on the algorithm and the scenario's size. With
            `resume`, a larger number trains the run further.
        seed: Fixes the first weights, the exploration and the traffic. By default 0.
        idle: Let the agent leave flows waiting. By default it is work-conserving.
        reward: "isolation" (the default), "lt", "cost", a function, or "file.py:name" for one. See
            `RanSliceEnv`.
        action_mode: "placement" makes "maskable-ppo" choose a channel for each flow, not a set for
            each slice. By default the algorithm decides.
        network: The neural network: "mlp" (multilayer perceptron), "graph", "mean-field" (the
            default of "graph-pg", which alone has it) or "auto" (the default).
        vary_loads: Train over the providers' load sweeps, with the loads in the observation. By
            default the loads are the scenario's.
        out: The run's folder. By default a new one under runs/.
        resume: Continue from the checkpoint in `out`, or else in the latest such folder.
        force: Replace a run that is in `out`.
        tensorboard: Write TensorBoard logs into the folder.
        progress: Called with the name of a task, the work done and the whole work. By default
            nothing is reported.
        reassignment_cost: The reward lost for each channel that is taken from a flow. By default 0.
            It needs "graph-pg".
        random_layouts: Train on a stream of random layouts as well, as the generalist was. By
            default False.
        start_from: An agent to fine-tune: a folder, "generalist" or "pretrained". Its algorithm and
            options become the defaults. By default the weights start at random.
        period_s: Train a controller, which decides every so many seconds. `reward` is then "cost",
            "spectrum" or "sla" (the default if a provider has one), `action_mode` is "scores" or
            "shares" (with `task="quota"`, "ratios" or "discrete"), and `network` is "mlp", or
            "cells" for one that all cells share, or "slices" for that of "branch-pi". By default
            the agent acts at every event.
        reslice: Let the controller reassign channels between a cell's slices. By default False.
        observations: What the controller sees: "counts" or "reports". By default the first in the
            control task, and the second in the quota task.
        report_delay: Periods by which those reports are late. By default 0.
        measured_load: One `MeasuredLoad` or a list, whose days the episodes are drawn from. By
            default the load is the scenario's.
        report: Finally score the agent beside the baselines, and plot its learning curve. That
            takes from seconds to minutes, by the network's size.
        flows: Flows to simulate for each of those scores that is not exact. By default each
            stops as in `evaluate`, with a smaller budget on a larger network.
        hyperparameters: The algorithm's arguments by name, and `n_envs`, `width` and `depth`. By
            default they follow from the algorithm and the scenario.
        **options: `task` as in `evaluate`, and the environment's `fidelity`, `flow_sizes`,
            `flow_size_cv`, `load_profile`, `arrivals`, `trace_start_s`, `horizon_s`,
            `min_channels`, `max_channels`, `ratio_step`, `action_delay` and `observed_reports`.
            The final score has them too. With `max_violations`, a share such as 0.02, a controller
            learns to hold the least spectrum that keeps the SLA violations under it.

    Returns:
        The agent, its folder, its learning curve and the scores.

    Raises:
        InputError: For arguments that are wrong or do not go together, or a folder that is in use.
        KeyboardInterrupt: After Ctrl-C. The run is saved first, so that `resume` can continue it.

    Example:
        >>> import policies
        >>> run = policies.train("congested", steps=2000, out="run", report=False)
        >>> policies.evaluate("congested", run.agent)[0].method
        'exact'
    """
    given = normalised(stated_keywords(locals(), TRAINING_KEYWORDS))
    loaded = load_scenario(default_scenario(given) if scenario is None else scenario)
    folder = None if out is None else Path(out).expanduser()
    if resume and force:
        raise InputError("--resume continues a run and --force replaces it. Choose one.")
    if tensorboard and not importlib.util.find_spec("tensorboard"):
        raise InputError('--tensorboard needs the extra: pip install ".[tensorboard]"')
    if flows is not None and not report:
        raise InputError(
            "flows is for the final score, which report=False (--no-report) leaves out."
        )
    check_flows(flows, given)
    if resume:
        folder = folder or starting.latest_folder(Network(loaded), given)
        learner = starting.resumed(folder, None if scenario is None else loaded, given)
        check_flows(flows, learner.config.settings)
    else:
        learner, folder = starting.started(Network(loaded), given, folder, force)
    steps_before = learner.steps_done
    try:
        learner.learn(folder, tensorboard, progress)
    except KeyboardInterrupt:
        if not learner.is_saved:
            raise
        raise TrainingInterrupted(folder) from None
    if learner.steps_done > steps_before:
        # A shorter run's results must not pass for this one's.
        folders.clear_folder(folder, (folders.RESULTS, folders.PLOT))
    learner.save_agent(folder)
    columns = [field.name for field in fields(CurvePoint)]
    write_csv(folder / folders.CURVE, columns, map(astuple, learner.curve))
    run = TrainingRun(
        learner.agent, folder, learner.network, learner.config.settings, learner.curve
    )
    if not report:
        return run
    from policies.training.learning_curve import plot_learning_curve

    run = score_run(run, progress, flows)
    write_results(folder / folders.RESULTS, run.to_json())
    plot_learning_curve(folder / folders.PLOT, run)
    return run
