"""The render modes. Pictures need matplotlib, which is loaded only when one is asked for."""

from typing import TYPE_CHECKING, Any

import numpy as np

from analytic.arrays import BoolArray
from analytic.errors import check_choice
from analytic.network import Network
from ranslice_gym.simulator import Simulator

if TYPE_CHECKING:
    from ranslice_gym.picture import Picture

RENDER_METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 10}

VACANT, CLEAR, INTERFERED = range(3)
_SYMBOLS = ".ox"


def channel_states(network: Network, occupied: BoolArray) -> np.ndarray:
    """VACANT, CLEAR or INTERFERED for each channel."""
    hit = [occupied[network.interferers(channel)].any() for channel in range(len(occupied))]
    return np.where(occupied, np.where(hit, INTERFERED, CLEAR), VACANT)


def as_text(simulator: Simulator, copy: int) -> str:
    """A line per slice, with its channels and its flows."""
    network, state = simulator.network, simulator.state
    states = channel_states(network, state.occupied[copy])
    labels = [f"{slice_.cell} {slice_.name}" for slice_ in network.scenario.slices]
    label_width, channel_width = max(map(len, labels)), network.channel_count.max()
    lines = [f"t = {state.clocks[copy].now_s:.2f} s   (. vacant, o clear, x interfered)"]
    for index, label in enumerate(labels):
        channels = "".join(_SYMBOLS[value] for value in states[network.slice_of_channel == index])
        flows = f"{state.flows[copy, index]}/{network.max_flows[index]} flows"
        waiting = f"{state.queues[copy, index].waiting} waiting"
        lines.append(f"{label:<{label_width}}  {channels:<{channel_width}}  {flows}, {waiting}")
    return "\n".join(lines) + "\n"


class Renderer:
    """Draws a copy of the simulator in one mode. "human" prints text where there is no display."""

    def __init__(self, mode: str | None) -> None:
        if mode is not None:
            check_choice("render_mode", mode, RENDER_METADATA["render_modes"])
        self._mode = mode
        self._picture: Picture | None = None

    def render(self, simulator: Simulator, copy: int) -> Any:
        if self._mode is None:
            return None
        if self._mode == "ansi":
            return as_text(simulator, copy)
        from ranslice_gym.picture import Picture, has_display

        on_screen = self._mode == "human"
        if on_screen and not has_display():
            print(as_text(simulator, copy))
            return None
        if self._picture is None:
            self._picture = Picture(simulator.network, on_screen)
        self._picture.show_state(simulator, copy)
        if on_screen:
            return self._picture.pause(1 / RENDER_METADATA["render_fps"])
        return self._picture.pixels()

    def close(self) -> None:
        if self._picture is not None:
            self._picture.close()
        self._picture = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_picture": None}
