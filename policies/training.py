"""Train an agent, and keep the run in a folder."""

import importlib.util
import os
from dataclasses import asdict, dataclass
from itertools import count
from pathlib import Path
from typing import Any

from analytic.errors import InputError
from analytic.network import Network
from analytic.safe_files import check_output, file_name
from analytic.scenario_files import ScenarioSource, load_scenario
from policies.policy import Policy
from policies.progress import Progress, silent
from policies.recipe import Recipe
from policies.results import CurvePoint

DEFAULT_TRAINING_SCENARIO = "congested"
RUNS_FOLDER = Path("runs")


@dataclass(frozen=True)
class TrainingRun:
    """A finished run.

    Attributes:
        agent: The final agent, as a policy.
        folder: Where it is saved.
        network: The network that it was trained on.
        settings: The arguments of `train`, with the defaults filled in.
        curve: The learning curve.
    """

    agent: Policy
    folder: Path
    network: Network
    settings: dict[str, Any]
    curve: list[CurvePoint]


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
    reward: str | None = None,
    action_mode: str | None = None,
    network: str | None = None,
    vary_loads: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    force: bool = False,
    tensorboard: bool = False,
    progress: Progress = silent,
) -> TrainingRun:
    """Train an agent from reward alone, and save it. None takes the default, or the resumed run's.

    Args:
        scenario: By default "congested".
        algo: "ppo" (the default), "a2c", "sac", "maskable-ppo" or "dqn".
        steps: Environment steps. The default depends on the algorithm and the scenario's size.
        seed: By default 0.
        idle: Let the agent leave flows waiting.
        reward: "isolation" (the default), "lt" or "cost".
        action_mode: "placement" makes MaskablePPO place flows rather than choose sets.
        network: "mlp", "graph" or "auto" (the default).
        vary_loads: Train over the providers' sweeps, with the loads in the observation.
        out: The run's folder. By default a new one under runs/.
        resume: Continue from the checkpoint in `out`, or else in the latest such folder.
        force: Replace a run that is in `out`.
        tensorboard: Write TensorBoard logs into the folder.
    """
    chosen = {"algo": algo, "steps": steps, "seed": seed, "idle": idle, "reward": reward}
    chosen |= {"action_mode": action_mode, "network": network, "vary_loads": vary_loads}
    given: dict[str, Any] = {name: value for name, value in chosen.items() if value is not None}
    loaded = load_scenario(DEFAULT_TRAINING_SCENARIO if scenario is None else scenario)
    if resume and force:
        raise InputError("--resume continues a run and --force replaces it. Choose one.")
    if tensorboard and not importlib.util.find_spec("tensorboard"):
        raise InputError('--tensorboard needs the extra: pip install ".[tensorboard]"')
    if out is None:
        folder = _default_folder(loaded.name, Recipe(**given), resume)
    else:
        folder = Path(out).expanduser()
    recipe = None if resume else Recipe(**given).completed(Network(loaded))
    check_output(folder, force or resume, folder=True)

    # Imported after the checks, because torch takes seconds to load.
    from policies.agent_files import save_agent
    from policies.checkpoints import load_checkpoint
    from policies.learning import Learner

    if recipe is not None:
        learner = Learner(Network(loaded), recipe)
    else:
        checkpoint = load_checkpoint(folder)
        if scenario is not None and loaded != checkpoint.scenario:
            raise InputError(
                f"{folder}: the run was on another scenario, or at other loads or powers."
            )
        _check_same_settings(folder, given, checkpoint.recipe)
        learner = Learner(Network(checkpoint.scenario), checkpoint.recipe)
        learner.resume_from(checkpoint)
    try:
        learner.learn(folder, tensorboard, progress)
    except KeyboardInterrupt:
        if not learner.is_saved:
            raise
        raise TrainingInterrupted(folder) from None
    settings = asdict(learner.recipe)
    save_agent(
        folder, learner.agent, settings | {"command": learner.recipe.command(learner.network)}
    )
    return TrainingRun(learner.agent, folder, learner.network, settings, learner.curve)


def _default_folder(scenario_name: str, recipe: Recipe, latest: bool) -> Path:
    """The first name of its series that is free, or else the last that is taken."""
    stem = f"{file_name(scenario_name)}-{recipe.algo}{'-idle' * recipe.idle}-seed{recipe.seed}"
    folder = previous = RUNS_FOLDER / stem
    numbers = count(2)
    while folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        previous, folder = folder, RUNS_FOLDER / f"{stem}-{next(numbers)}"
    return previous if latest else folder


def _check_same_settings(folder: Path, given: dict[str, Any], saved: Recipe) -> None:
    for name, value in given.items():
        if value not in (getattr(saved, name), "auto"):
            raise InputError(
                f"{folder}: the run has {name} = {getattr(saved, name)}, not {value}. "
                "Resume it as it is, or start another."
            )
