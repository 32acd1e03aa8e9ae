"""Frames of a network: the cell map, each cell's spectrum, and the queues.

Matplotlib takes a tenth of a second for a figure, so it draws only the backdrop, once. Each frame
is painted on a copy of that.
"""

import numpy as np
from matplotlib import colormaps, pyplot
from matplotlib.backends import backend_registry
from PIL import Image, ImageDraw

from analytic.core.arrays import FloatArray, IntArray
from ranslice_gym.rendering.backdrop import (
    DARK,
    WHITE,
    channel_tile,
    draw_backdrop,
    font,
    pale,
    tenant_rgb,
)
from ranslice_gym.rendering.text import channel_states
from ranslice_gym.sim.simulator import Simulator

_HOLE_COLOUR = (187, 187, 187)
_CLOCK_HEIGHT, _CLOCK_WIDTH = 24, 110


class Picture:
    """Paints frames of a simulator's sub-environments. A tenant has one colour throughout."""

    def __init__(
        self, simulator: Simulator, title: str | None = None, upright: bool = False
    ) -> None:
        scenario = simulator.network.scenario
        shared = simulator.carrier_use(0) is not None
        self._backdrop = draw_backdrop(
            scenario, title or scenario.name, upright, simulator.leaves_channels_off, shared
        )
        colours = tenant_rgb(scenario)
        self._colours = [colours[slice_.tenant] for slice_ in scenario.slices]
        cells = {cell.name: index for index, cell in enumerate(scenario.cells)}
        self._cell_of_slice = [cells[slice_.cell] for slice_ in scenario.slices]
        self._room = np.bincount(self._cell_of_slice, simulator.network.max_flows, len(cells))

    def frame(self, simulator: Simulator, index: int) -> np.ndarray:
        """Sub-environment `index` as uint8, shape (height, width, 3)."""
        frame, state = self._backdrop.pixels.copy(), simulator.state
        flows = state.flows[index]
        self._shade_cells(frame, flows)
        if (use := simulator.carrier_use(index)) is None:
            states = channel_states(simulator.variant_of(index).network, state.occupied[index])
            self._paint_channels(frame, simulator.holders(index), states)
            served = flows - state.queues["waiting"][index]
        else:
            self._paint_shares(frame, use)
            served = np.where(use[2] > 0, flows, 0)
        self._paint_queues(frame, np.c_[served, flows] / simulator.network.max_flows[:, None])
        _write_clock(frame, float(state.clocks["now_s"][index]))
        return frame

    def _shade_cells(self, frame: np.ndarray, flows: IntArray) -> None:
        fullness = np.bincount(self._cell_of_slice, flows, len(self._room)) / self._room.clip(1)
        shades = colormaps["Purples"](0.06 + 0.59 * fullness, bytes=True)[:, :3]
        # OUTSIDE and HOLE index the two colours at the end.
        palette = np.vstack([shades, WHITE, _HOLE_COLOUR]).astype(np.uint16) + 1
        top, bottom, left, right = self._backdrop.map_box
        region = frame[top:bottom, left:right]
        # Multiplying keeps the names and borders, which are dark on white.
        region[:] = palette.take(self._backdrop.cell_at, axis=0) * region >> 8

    def _paint_channels(self, frame: np.ndarray, holders: IntArray, states: IntArray) -> None:
        # A channel that is off has the holder -1.
        colours, tags = [*self._colours, None], [*self._backdrop.tags, ""]
        for (top, bottom, left, right), holder, state in zip(
            self._backdrop.channel_boxes.tolist(), holders.tolist(), states.tolist(), strict=True
        ):
            frame[top:bottom, left:right] = channel_tile(
                bottom - top, right - left, colours[holder], state, tags[holder]
            )

    def _paint_shares(self, frame: np.ndarray, use: FloatArray) -> None:
        """A bar per slice: its share in full colour, pale up to its maximum, and its minimum."""
        boxes = self._backdrop.channel_boxes
        ends = np.rint(use.T * (boxes[:, 3:] - boxes[:, 2:3])).astype(int).tolist()
        for (top, bottom, left, right), (least, most, share), colour in zip(
            boxes.tolist(), ends, self._colours, strict=True
        ):
            bar = frame[top:bottom, left:right]
            bar[:, :share], bar[:, share:most] = colour, pale(colour)
            bar[:, max(least - 3, 0) : least] = DARK

    def _paint_queues(self, frame: np.ndarray, shares: FloatArray) -> None:
        """`shares` are those of each bar that the served flows and all flows take."""
        boxes = self._backdrop.queue_boxes
        ends = np.rint(shares * (boxes[:, 3:] - boxes[:, 2:3])).astype(int).tolist()
        for (top, bottom, left, right), (served, held), colour in zip(
            boxes.tolist(), ends, self._colours, strict=True
        ):
            line = np.empty((right - left, 3), np.uint8)
            line[:served], line[served:held], line[held:] = colour, DARK, pale(colour)
            frame[top:bottom, left:right] = line


def _write_clock(frame: np.ndarray, now_s: float) -> None:
    corner = frame[:_CLOCK_HEIGHT, -_CLOCK_WIDTH:]
    image = Image.fromarray(corner.copy())
    place = _CLOCK_WIDTH - 10, _CLOCK_HEIGHT - 7
    ImageDraw.Draw(image).text(place, f"{now_s:.1f} s", "black", font(16), "rs")
    corner[:] = image


def has_display() -> bool:
    return backend_registry.resolve_backend(pyplot.get_backend())[1] is not None


class Window:
    """A pyplot window that shows frames of the size of its first."""

    def __init__(self, first: np.ndarray) -> None:
        height, width, _ = first.shape
        self._figure = pyplot.figure(figsize=(width / 100, height / 100), dpi=100)
        axes = self._figure.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        self._image = axes.imshow(first)

    def show(self, frame: np.ndarray, seconds: float) -> None:
        self._image.set_data(frame)
        pyplot.pause(seconds)

    def close(self) -> None:
        pyplot.close(self._figure)
