"""Where a run is kept."""

from collections.abc import Iterator
from itertools import count, takewhile
from pathlib import Path

from analytic.core.errors import InputError
from analytic.core.files import file_name
from policies.tasks.config import TrainingConfig

RUNS_FOLDER = Path("runs")
RESULTS, CURVE, PLOT = "results.json", "learning_curve.csv", "learning_curve.png"
_RUN_FILES = ("agent.json", "weights.safetensors", RESULTS, CURVE, PLOT, "tensorboard/events.out.*")


def claim_folder(config: TrainingConfig) -> Path:
    """Making the folder claims it, so runs that start together get one each."""
    names = _folder_names(config, config.label)
    while True:
        try:
            (folder := next(names)).mkdir(parents=True)
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"{folder}: cannot be written: {error.strerror}.") from None
        return folder


def latest_folder(config: TrainingConfig, is_algo_stated: bool) -> Path:
    # A run of the first release is under "ppo", which was then always the default.
    earlier = [] if is_algo_stated else [config.label.replace(config.algo, "ppo")]
    for label in config.label, *earlier:
        if found := list(takewhile(Path.exists, _folder_names(config, label))):
            return found[-1]
    return next(_folder_names(config, config.label))


def clear_folder(folder: Path, patterns: tuple[str, ...] = _RUN_FILES) -> None:
    for pattern in patterns:
        for stale in folder.glob(pattern):
            stale.unlink()


def _folder_names(config: TrainingConfig, label: str) -> Iterator[Path]:
    stem = f"{file_name(config.network.scenario.name)}-{label}-seed{config.seed}"
    return (RUNS_FOLDER / (f"{stem}-{number}" if number > 1 else stem) for number in count(1))
