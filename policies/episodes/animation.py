"""Policies side by side with common random numbers, as a GIF."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from analytic.core.errors import InputError, check_count
from analytic.core.files import check_output, whole_file
from analytic.network.network import Network
from analytic.network.scenario.loading import ScenarioSource
from policies.episodes.rollout import Playback
from policies.jobs import Progress, silent
from policies.loading import PolicySource
from policies.registry import SCORING_KEYWORDS, stated_keywords
from policies.resolving import resolve

_FRAME_MS = 200
_KEYWORDS = [name for name in SCORING_KEYWORDS if name != "horizon_s"]


def animate(
    scenario: ScenarioSource,
    policies: Sequence[PolicySource],
    out: str | os.PathLike[str],
    *,
    seconds: float = 30.0,
    frames: int = 60,
    idle: bool = False,
    seed: int = 0,
    force: bool = False,
    progress: Progress = silent,
    period_s: float | None = None,
    reslice: bool | None = None,
    **options: Any,
) -> None:
    """Draw policies side by side as a GIF, as `ranslice animate` does.

    All of them face the same arrivals (common random numbers).

    Args:
        scenario: A built-in name, the path of a TOML file, a mapping with its keys, or a
            `Scenario`.
        policies: One to four, each in any form that `load_policy` takes.
        out: The file to write. Its name must end in .gif.
        seconds: Simulated seconds.
        frames: The moments to draw, evenly spread over those seconds, from 1 to 1,000.
        idle: Let policies leave flows waiting. By default they are work-conserving.
        seed: Fixes the traffic.
        force: Replace the file if it exists.
        progress: Called with the name of a task, the work done and the whole work. By default
            nothing is reported.
        period_s: The seconds between a periodic task's decisions. See also `task`. By default, the
            period of a trained controller, or else the event task.
        reslice: In the control task, let a cell's slices have each other's channels. By default,
            only if a controller was so trained.
        **options: `trace_start_s` as in `RanSliceEnv`, and as in `evaluate`: `task`, `fidelity`,
            `flow_sizes`, `flow_size_cv`, `load_profile`, `measured_load`, `arrivals`, `reward`,
            `observations`, `report_delay` and the tasks' other settings.

    Raises:
        InputError: For a wrong argument, a policy that does not fit, or a file that exists.

    Example:
        >>> import policies
        >>> policies.animate("congested", ["random", "lt"], "both.gif", seconds=2, frames=2)
    """
    keywords = stated_keywords(locals(), (*_KEYWORDS, "trace_start_s")) | {"horizon_s": seconds}
    from PIL import Image

    from ranslice_gym.rendering.picture import Picture

    check_count("frames", frames, 1, 1_000)
    check_count("the number of policies", len(policies), 1, 4)
    path = Path(out).expanduser()
    if path.suffix.lower() != ".gif":
        raise InputError(f"{path}: an animation's name must end in .gif.")
    call = resolve(Network(scenario), policies, keywords, seed)
    call.check_all_used()
    playbacks = [Playback(call, candidate, seed) for candidate in call.candidates]
    check_output(path, force)
    pictures = [Picture(own.engine.simulator, own.policy.name, upright=True) for own in playbacks]
    images = []
    for frame in range(1, frames + 1):
        panels = []
        for playback, picture in zip(playbacks, pictures, strict=True):
            playback.run_until(seconds * frame / frames)
            panels.append(picture.frame(playback.engine.simulator, 0))
        image = Image.fromarray(np.hstack(panels))
        images.append(image.quantize(128, Image.Quantize.FASTOCTREE))
        progress("Drawing", frame, frames)
    with whole_file(path) as file:
        images[0].save(
            file, "GIF", save_all=True, append_images=images[1:], duration=_FRAME_MS, loop=0
        )
