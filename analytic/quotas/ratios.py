"""The ratios that a controller asks for, and those that then hold."""

from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined, inner, kernel
from analytic.network import Network
from analytic.quotas.cells import Cells

# The rows of an array of ratios.
MINIMUM, MAXIMUM = range(2)
# A step that leaves a ratio as it is, but for the noise of single precision.
FINEST_STEP = 1e-4


class Quotas(NamedTuple):
    """What a controller asks for, in percent, shape (states, slices)."""

    minimum: FloatArray
    maximum: FloatArray

    def rows(self, rows: IntArray | slice | list[int]) -> "Quotas":
        return Quotas(self.minimum[rows], self.maximum[rows])

    def actions(self) -> FloatArray:
        """Slice by slice, its minimum and its maximum, from -1 to 1."""
        percent = np.stack(self, axis=-1).reshape(len(self.minimum), -1)
        return (percent / 50 - 1).astype(np.float32)


class Rounding(NamedTuple):
    """How ratios are made valid.

    Attributes:
        step: In percent.
        floors: The fraction that each slice's minimum is raised to.
    """

    step: float
    floors: FloatArray


def own_quotas(network: Network) -> Quotas:
    slices = network.scenario.slices
    minimum, maximum = [s.guaranteed_ratio for s in slices], [s.max_ratio for s in slices]
    return Quotas(np.array([minimum], float), np.array([maximum], float))


def grid(step: float) -> FloatArray:
    """Every ratio that rounding gives. 100 is one, whatever the step is."""
    return np.append(np.arange(0, 100 - 1e-9, step), 100.0)


def requested(actions: FloatArray, step: float) -> Quotas:
    """What some actions ask for, after rounding."""
    percent = np.empty(actions.shape)
    _round_all(np.ascontiguousarray(actions, np.float32), step, percent)
    return Quotas(percent[:, MINIMUM::2].copy(), percent[:, MAXIMUM::2].copy())


def settled(cells: Cells, rounding: Rounding, actions: FloatArray) -> FloatArray:
    """The fractions that hold after some actions, shape (states, 2, slices)."""
    ratios = np.empty((len(actions), 2, len(cells.claims)))
    _settle_all(cells, rounding, np.ascontiguousarray(actions, np.float32), ratios)
    return ratios


@inner
def settle(cells: Cells, rounding: Rounding, action: FloatArray, ratios: FloatArray) -> None:
    """Minimums that exceed the carrier give up the same share of what is not dedicated."""
    floors = rounding.floors
    for cell in cells.cells:
        members, spare, wanted = cells.members[cell.first_member : cell.end_member], 1.0, 0.0
        for index in members:
            least = max(_percent(action[2 * index], rounding.step) / 100, floors[index])
            ratios[MINIMUM, index] = least
            spare, wanted = spare - floors[index], wanted + least - floors[index]
        for index in members:
            if wanted > max(spare, 0) + 1e-12:
                excess = ratios[MINIMUM, index] - floors[index]
                ratios[MINIMUM, index] = floors[index] + excess * max(spare, 0) / wanted
            most = _percent(action[2 * index + 1], rounding.step) / 100
            ratios[MAXIMUM, index] = max(most, ratios[MINIMUM, index])


@inlined
def _percent(action: Any, step: float) -> float:
    percent = min(max(50 * (np.float64(action) + 1), 0.0), 100.0)
    nearest = np.rint(percent / step) * step
    return 100.0 if 100 - percent <= abs(percent - nearest) else min(nearest, 100.0)


@kernel
def _round_all(actions: FloatArray, step: float, percent: FloatArray) -> None:
    for row, column in np.ndindex(actions.shape):
        percent[row, column] = _percent(actions[row, column], step)


@kernel
def _settle_all(cells: Cells, rounding: Rounding, actions: FloatArray, ratios: FloatArray) -> None:
    for row in range(len(actions)):
        settle(cells, rounding, actions[row], ratios[row])
