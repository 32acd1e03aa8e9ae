"""The render modes. Pictures need matplotlib, which is loaded only when one is asked for."""

from typing import TYPE_CHECKING, Any

import numpy as np

from analytic.core.errors import check_choice
from ranslice_gym.rendering.text import as_text
from ranslice_gym.sim.simulator import Simulator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ranslice_gym.rendering.picture import Picture

RENDER_METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 10}


class Renderer:
    """Draws a sub-environment in one mode. "human" prints text where there is no display."""

    def __init__(self, mode: str | None) -> None:
        if mode is not None:
            check_choice("render_mode", mode, RENDER_METADATA["render_modes"])
        self.mode = mode
        self._picture: Picture | None = None
        self._drawn: object = None
        self._window: Figure | None = None

    def render(self, simulator: Simulator, index: int) -> np.ndarray | str | None:
        if self.mode == "ansi":
            return as_text(simulator, index)
        if self.mode == "rgb_array":
            return self._frame(simulator, index)
        if self.mode == "human":
            self._show(simulator, index)
        return None

    def close(self) -> None:
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
        self._picture = self._window = None

    def _frame(self, simulator: Simulator, index: int) -> np.ndarray:
        from ranslice_gym.rendering.picture import Picture

        variant = simulator.variant_of(index)
        if self._picture is None or self._drawn is not variant.network:
            self._picture, self._drawn = Picture(variant), variant.network
        return self._picture.frame(simulator, index)

    def _show(self, simulator: Simulator, index: int) -> None:
        from matplotlib import backends, pyplot

        if backends.backend_registry.resolve_backend(pyplot.get_backend())[1] is None:
            print(as_text(simulator, index))
            return
        frame = self._frame(simulator, index)
        if self._window is None:
            height, width, _ = frame.shape
            self._window = pyplot.figure(figsize=(width / 100, height / 100), dpi=100)
            self._window.add_axes((0, 0, 1, 1), frame_on=False, xticks=[], yticks=[]).imshow(frame)
        self._window.axes[0].images[0].set_data(frame)
        pyplot.pause(1 / RENDER_METADATA["render_fps"])

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_picture": None, "_drawn": None, "_window": None}
