"""Train an agent, afresh, from another agent or from a checkpoint, and keep the run in a folder.

Torch takes seconds to load, so it is imported after the checks.
"""

import importlib.util
import warnings
from collections.abc import Iterator
from dataclasses import astuple, fields, replace
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from analytic import InputError, Network, ResultWarning, Scenario, load_scenario
from analytic.core.files import check_output, file_name, write_csv
from analytic.network.scenario.loading import ScenarioSource, by_content
from analytic.queueing.measurements import has_sla
from policies.jobs import Progress
from policies.loading import PolicySource, keywords_for, named_policies, resolve, selected_toolkit
from policies.registry import DEFAULT_TOOLKIT, TOOLKITS
from policies.result_files import write_results
from policies.scoring.methods import Settings, check_flows, check_period
from policies.scoring.scoring import score_all, sweep_all
from policies.toolkit.config import Keywords, TrainingConfig
from policies.training.settings import (
    config_for,
    default_scenario,
    digest_of,
    found_again,
    normalised,
    scoring_keywords,
    stored,
    with_old_defaults,
    with_paths,
)
from policies.training.training_run import CurvePoint, TrainingRun, plot_learning_curve
from ranslice_gym.settings import Isolation, Run, Train, silent
from ranslice_gym.sim.monte_carlo import DEFAULT_FLOWS
from ranslice_gym.sim.setup import FlowModel
from ranslice_gym.traffic.options import at_constant_load, at_measured_load

if TYPE_CHECKING:
    from policies.agents.agent import Agent
    from policies.training.learner import Learner

# What a run takes from the agent that it fine-tunes, beside the task's own keywords.
_INHERITED = ("task", "algo", "reward", "action_mode", "network", "vary_loads", "reassignment_cost")
_RUNS_FOLDER = Path("runs")
_RESULTS, _CURVE, _PLOT = "results.json", "learning_curve.csv", "learning_curve.png"
_RUN_FILES = _RESULTS, _CURVE, _PLOT, "agent.json", "weights.safetensors"
_LOGS = "tensorboard/events.out.*"
# The sweeps share at most this much simulated work, in flows times channels, for each policy.
_SWEEP_WORK = 4_500_000
_FEWEST_SWEEP_FLOWS = 10_000
# The same for the scores at the scenario's own loads.
_SCORING_WORK, _FEWEST_FLOWS = 12_000_000, 30_000
_MOST_CHANNELS_FOR_FULL_SWEEPS, _FEWEST_POINTS = 100, 3


class TrainingInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run, which `folder` holds up to that moment."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.folder = folder


@Train.taken_by
def train(scenario: ScenarioSource | None = None, **options: Any) -> TrainingRun:
    """Train an agent from reward alone, save it and score it, as `ranslice train` does.

    The folder gets the agent (agent.json and weights.safetensors), a checkpoint and
    learning_curve.csv, and with `report` also results.json and learning_curve.png. An argument
    that is None takes its default, or the resumed run's value. The final score has the
    task and the traffic of the training.

    Args:
        scenario: A built-in name, the path of a TOML file, a mapping with its keys, or a
            `Scenario`. By default "congested", or with `period_s` "two-cells".
        **options: Those of `Train`.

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
    request = Train(options)
    given = normalised(request.stated(Run))
    loaded = load_scenario(default_scenario(given) if scenario is None else scenario)
    folder = None if request.out is None else Path(request.out).expanduser()
    if request.resume and request.force:
        raise InputError("--resume continues a run and --force replaces it. Choose one.")
    if request.tensorboard and not importlib.util.find_spec("tensorboard"):
        raise InputError('--tensorboard needs the extra: pip install ".[tensorboard]"')
    if request.flows and not request.report:
        raise InputError("flows is for the final score, which report=False (--no-report) skips.")
    check_flows(request.flows, request.arrivals)
    if request.resume:
        folder = folder or _latest_folder(Network(loaded), given)
        learner = _resumed(folder, None if scenario is None else loaded, given)
        check_flows(request.flows, learner.config.settings.get("arrivals"))
    else:
        learner, folder = _started(Network(loaded), given, folder, request.force)
    steps_before = learner.steps_done
    try:
        learner.learn(folder, request.tensorboard, request.progress)
    except KeyboardInterrupt:
        if not learner.is_saved:
            raise
        raise TrainingInterrupted(folder) from None
    if learner.steps_done > steps_before:
        # A shorter run's results must not pass for this one's.
        _clear(folder, (_RESULTS, _PLOT))
    learner.save_agent(folder)
    curve = learner.curve
    write_csv(folder / _CURVE, [field.name for field in fields(CurvePoint)], map(astuple, curve))
    run = TrainingRun(learner.agent, folder, learner.network, learner.config.settings, curve)
    if request.report:
        run = score_run(run, request.progress, request.flows)
        write_results(folder / _RESULTS, run.to_json())
        plot_learning_curve(folder / _PLOT, run)
    return run


def score_run(
    run: TrainingRun, progress: Progress = silent, flows: int | None = None
) -> TrainingRun:
    """The run with the scores of the baselines and the agent, found with seed 0."""
    network, config = run.network, config_for(run.network, run.settings)
    keywords, channels = scoring_keywords(config), network.num_channels
    policies: list[PolicySource] = [*config.baselines(), run.agent]
    usual = min(DEFAULT_FLOWS, max(_SCORING_WORK // channels, _FEWEST_FLOWS))
    settings = Settings(flows=flows, budget=usual)
    call = resolve(network, policies, keywords, 0)
    run = replace(run, scores=score_all(call, settings, None, progress))
    share = run.scores[-1].sla_violations
    if config.constraint and share and share.value > (limit := config.constraint.max_violations):
        message = (
            f"The agent has {100 * share.value:.3g}% SLA violations, over the limit of "
            f"{100 * limit:g}%. Give it more steps, or see whether any baseline keeps that limit."
        )
        warnings.warn(message, ResultWarning, stacklevel=3)
    if not config.has_sweeps:
        return run
    constant = {name: value for name, value in keywords.items() if name in Isolation.declared}
    call = resolve(Network(at_constant_load(network.scenario)), policies, constant, 0)
    each = _SWEEP_WORK // (channels * len(network.scenario.providers))
    settings = replace(settings, budget=min(DEFAULT_FLOWS, max(each, _FEWEST_SWEEP_FLOWS)))
    points = _FEWEST_POINTS if channels > _MOST_CHANNELS_FOR_FULL_SWEEPS else Isolation.points
    return replace(run, isolation=sweep_all(call, settings, points, None, progress))


def _started(
    network: Network, given: Keywords, out: Path | None, force: bool
) -> tuple["Learner", Path]:
    config, agent = _config_and_agent(network, given)
    check_period(config.network, config.options.task)
    check_output(out or _RUNS_FOLDER, force or out is None, folder=True)
    from policies.training.learner import Learner

    learner = Learner(config)
    if agent:
        learner.start_from(agent)
    if out is None:
        return learner, _claim_folder(config)
    # Another run may have taken the folder meanwhile.
    check_output(out, force, folder=True)
    # The old agent must not pass for the new one if this run is stopped.
    _clear(out, (*_RUN_FILES, _LOGS))
    return learner, out


def _resumed(folder: Path, scenario: Scenario | None, given: Keywords) -> "Learner":
    """Whatever is given again must be what the run had. Files may have moved, but not changed."""
    from policies.training.learner import Learner, load_checkpoint

    checkpoint = load_checkpoint(folder)
    kept, files = checkpoint.settings, checkpoint.files
    trained = Scenario.model_validate(checkpoint.scenario)
    gains_digest = trained.area.gains_sha256 if trained.area else None
    if scenario is None:
        gains_again = partial(found_again, folder, digest=gains_digest)
        moved = with_paths({"scenario": checkpoint.scenario}, gains_again)
        scenario = load_scenario(moved["scenario"])
    if checkpoint.has_old_defaults:
        learned = {name: kept.get(name) for name in ("algo", "reward", "random_layouts")}
        meant = with_old_defaults({**learned, **given}, trained)
        kept = with_old_defaults(kept, trained)
        given = {name: meant[name] for name in given}
    toolkit = selected_toolkit(kept) or DEFAULT_TOOLKIT
    given = keywords_for(toolkit, given) | {"task": given.get("task", "auto")}
    given = {name: value for name, value in given.items() if value != "auto"}
    kept = kept | {"steps": max(kept["steps"], given.get("steps", 0))}
    usual = toolkit.config_type.defaults | {"task": toolkit.task_type.name}
    usual |= {"fidelity": FlowModel().within(trained).fidelity}
    for name, value in stored(given, digest_of).items():
        saved = (toolkit.task_type.defaults() | usual | kept).get(name)
        known = stored({name: saved}, lambda path: files.get(path) or digest_of(path))
        if value != known[name]:
            is_content = known[name] != saved or name == "reward"
            said = "another" if is_content else f"{saved}, not {value}"
            raise InputError(
                f"{folder}: the run has {name} = {said}. Resume it as it is or with more steps, "
                "or start another. Files and functions are compared by their content."
            )
    if isinstance(kept["reward"], dict) and "reward" not in given:
        name = kept["reward"]["function"]
        raise InputError(f"{folder}: the run has the reward function {name}. Pass it again.")
    again = {name: value for name, value in given.items() if name in kept}
    rest = {name: kept[name] for name in kept if name not in again}
    rest = with_paths(rest, lambda name: found_again(folder, name, files.get(name)))
    settings = kept | rest | again
    network = at_measured_load(Network(scenario), settings.get("measured_load"))
    if by_content(load_scenario(network.scenario.to_mapping())) != by_content(trained):
        raise InputError(
            f"{folder}: the run was on another scenario, or at other loads, powers or gains."
        )
    learner = Learner(config_for(network, settings))
    learner.resume_from(checkpoint)
    return learner


def _config_and_agent(network: Network, given: Keywords) -> tuple[TrainingConfig, "Agent | None"]:
    network = at_measured_load(network, given.get("measured_load"))
    if (source := given.get("start_from")) is None:
        return config_for(network, given), None
    from policies.agents.agent import Agent

    toolkit = selected_toolkit(given)
    (agent,) = named_policies([source], network, 0, toolkit)
    if not isinstance(agent, Agent):
        raise InputError(
            f'{source}: only a trained agent can be fine-tuned: a folder, "generalist" or '
            '"pretrained".'
        )
    if (home := TOOLKITS[agent.options.task.name]) is not (toolkit or home):
        raise InputError(
            f"{source}: it is an agent of the {home.task_type.name} task, so it cannot start a "
            f"{'controller' if agent.trained_task is None else 'run'} of another."
        )
    kept = {k: v for k, v in agent.training.items() if k in (*_INHERITED, *home.keywords)}
    if agent.shape.kind == "slices" and not has_sla(network):
        # It may have been trained on another scenario, which had one.
        del kept["reward"]
    if agent.shape.kind == "mean-field" and given.get("network") in (None, "graph"):
        # It is the default of graph-pg, and "graph" may stand for any of the graph networks.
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


def _claim_folder(config: TrainingConfig) -> Path:
    """Making the folder claims it, so runs that start together get one each."""
    for folder in _folder_names(config, config.label):
        try:
            folder.mkdir(parents=True)
            break
        except FileExistsError:
            pass
        except OSError as error:
            raise InputError(f"{folder}: cannot be written: {error.strerror}.") from None
    return folder


def _latest_folder(network: Network, given: Keywords) -> Path:
    config = _config_and_agent(network, given)[0]
    labels = [config.label]
    if not any(given.get(name) for name in ("algo", "reassignment_cost", "random_layouts")):
        # A run of the first release is under "ppo", which was then always the default.
        labels.append(config.label.replace(config.algo, "ppo"))
    for label in labels:
        if folders := list(takewhile(Path.exists, _folder_names(config, label))):
            return folders[-1]
    return next(_folder_names(config, config.label))


def _folder_names(config: TrainingConfig, label: str) -> Iterator[Path]:
    stem = f"{file_name(config.network.scenario.name)}-{label}-seed{config.seed}"
    return (_RUNS_FOLDER / (f"{stem}-{number}" if number > 1 else stem) for number in count(1))


def _clear(folder: Path, patterns: tuple[str, ...]) -> None:
    for pattern in patterns:
        for stale in folder.glob(pattern):
            stale.unlink()
