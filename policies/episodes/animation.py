"""Policies side by side with common random numbers, as a GIF."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from analytic import InputError, Network
from analytic.core.errors import check_count
from analytic.core.files import check_output, whole_file
from analytic.network.scenario.loading import ScenarioSource
from policies.episodes.recording import Playback
from policies.loading import PolicySource, resolve
from ranslice_gym.settings import Animate, File, Problem, Window

_FRAME_MS = 200


@Animate.taken_by
def animate(
    scenario: ScenarioSource, policies: Sequence[PolicySource], out: File, **options: Any
) -> None:
    """Draw policies side by side as a GIF, as `ranslice animate` does.

    All of them face the same arrivals (common random numbers).

    Args:
        scenario: A built-in name, the path of a TOML file, a mapping with its keys, or a
            `Scenario`.
        policies: One to four, each in any form that `load_policy` takes.
        out: The file to write. Its name must end in .gif.
        **options: Those of `Animate`.

    Raises:
        InputError: For a wrong argument, a policy that does not fit, or a file that exists.

    Example:
        >>> import policies
        >>> policies.animate("congested", ["random", "lt"], "both.gif", seconds=2, frames=2)
    """
    request = Animate(options)
    seconds, frames, seed = request.seconds, request.frames, request.seed
    keywords = request.stated(Problem) | request.stated(Window) | {"horizon_s": seconds}
    from PIL import Image

    from ranslice_gym.rendering.picture import Picture

    check_count("the number of policies", len(policies), 1, 4)
    path = Path(out).expanduser()
    if path.suffix.lower() != ".gif":
        raise InputError(f"{path}: an animation's name must end in .gif.")
    call = resolve(Network(scenario), policies, keywords, seed)
    call.check_all_used()
    playbacks = [Playback(call, candidate, seed) for candidate in call.candidates]
    check_output(path, request.force)
    pictures = [Picture(p.engine.simulator, p.policy.name, upright=True) for p in playbacks]
    images = []
    for frame in range(1, frames + 1):
        panels = []
        for playback, picture in zip(playbacks, pictures, strict=True):
            playback.run_until(seconds * frame / frames)
            panels.append(picture.frame(playback.engine.simulator, 0))
        image = Image.fromarray(np.hstack(panels))
        images.append(image.quantize(128, Image.Quantize.FASTOCTREE))
        request.progress("Drawing", frame, frames)
    with whole_file(path) as file:
        images[0].save(
            file, "GIF", save_all=True, append_images=images[1:], duration=_FRAME_MS, loop=0
        )
