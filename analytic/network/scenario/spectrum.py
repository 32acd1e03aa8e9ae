"""Each cell's carrier: its PRBs by 3GPP's tables, and where it lies among the others."""

import math
import tomllib
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.network.scenario.schema import OVERLAP_TOLERANCE_MHZ, Cell, Radio, ScenarioTables

LOWEST_FR2_MHZ = 24_250
_PRBS = tomllib.loads(files(__package__).joinpath("prbs.toml").read_text())
_RADIO_KEYS = Cell.model_fields.keys() & Radio.model_fields.keys()
_SUBCARRIERS_PER_PRB, _USUAL_SPACING_KHZ = 12, 15
NR_ARFCNS, TDD_EARFCNS = (90_000, 3_279_165), (36_000, 60_254)
# The first NR-ARFCN, its MHz and the step of each range, from TS 38.104, table 5.4.2.1-1.
_NR_RANGES = (2_016_667, 24_250.08, 0.06), (600_000, 3_000, 0.015), (0, 0, 0.005)


class Band(NamedTuple):
    low_mhz: float
    high_mhz: float
    earfcn: int | None = None
    tdd: bool = False


_BANDS_TEXT = files(__package__).joinpath("bands.toml").read_text()
BANDS = {int(number): Band(**band) for number, band in tomllib.loads(_BANDS_TEXT).items()}


def downlink_mhz(channel: float) -> float:
    """The frequency of an NR-ARFCN or an EARFCN, or NaN."""
    if NR_ARFCNS[0] <= channel <= NR_ARFCNS[1]:
        first, first_mhz, step_mhz = next(span for span in _NR_RANGES if channel >= span[0])
        return round(first_mhz + step_mhz * (channel - first), 3)
    for low_mhz, high_mhz, earfcn, _ in BANDS.values():
        if earfcn is not None and 0 <= channel - earfcn < round(10 * (high_mhz - low_mhz)):
            return round(low_mhz + (channel - earfcn) / 10, 1)
    return math.nan


def bands_at(mhz: float) -> list[Band]:
    return [band for band in BANDS.values() if band.low_mhz <= mhz < band.high_mhz]


def cell_radio(radio: Radio, cell: Cell | Radio) -> Radio:
    """`[radio]`, with the keys that the cell states for itself."""
    stated = {key: value for key in _RADIO_KEYS if (value := getattr(cell, key)) is not None}
    return radio.model_copy(update=stated) if stated else radio


def standard_prbs(radio: Radio) -> tuple[int, dict[float, int]]:
    """The subcarrier spacing in kHz, stated or usual, and the PRBs of each bandwidth at it."""
    bandwidth_mhz, table, usual_khz = radio.bandwidth_mhz or 0, "nr", 15
    if (radio.technology or radio.link_curve) == "lte":
        table = "lte"
    elif (radio.carrier_mhz or 0) >= LOWEST_FR2_MHZ or bandwidth_mhz > 100:
        table, usual_khz = "nr-fr2", 120
    elif (radio.downlink_share or 1) < 1 or bandwidth_mhz > 50:
        usual_khz = 30
    spacing_khz = radio.subcarrier_spacing_khz or usual_khz
    listed = _PRBS[table].get(str(spacing_khz), {})
    return spacing_khz, {float(mhz): prbs for mhz, prbs in listed.items()}


def prb_mhz(spacing_khz: int | None, prbs: int = 1) -> float:
    return prbs * _SUBCARRIERS_PER_PRB * (spacing_khz or _USUAL_SPACING_KHZ) / 1000


def stated_carrier_mhz(scenario: ScenarioTables, cell: Cell) -> float | None:
    """The width of the cell's carrier, if it is given in PRBs."""
    prbs = cell.prbs or scenario.radio.prbs
    spacing_khz = cell.subcarrier_spacing_khz or scenario.radio.subcarrier_spacing_khz
    return prbs and prb_mhz(spacing_khz, prbs)


def carrier_edges_mhz(scenario: ScenarioTables) -> tuple[FloatArray, FloatArray]:
    """Where each cell's carrier starts and ends. With one band, all start at 0."""
    radio, cells = scenario.radio, scenario.cells
    widths = np.array([stated_carrier_mhz(scenario, c) or radio.power_bandwidth_mhz for c in cells])
    if len(bands(scenario)) == 1:
        return 0 * widths, widths
    centres = np.array([cell.carrier_mhz or radio.carrier_mhz for cell in cells])
    return centres - widths / 2, centres + widths / 2


def overlapping_cells(scenario: ScenarioTables) -> BoolArray:
    """Whether each two cells have a frequency in common."""
    low, high = carrier_edges_mhz(scenario)
    return np.minimum.outer(high, high) - np.maximum.outer(low, low) > OVERLAP_TOLERANCE_MHZ


def bands(scenario: ScenarioTables) -> dict[float, IntArray]:
    """The cells of each `carrier_mhz`, from the lowest up. 0 stands for none."""
    mhz = np.array([cell.carrier_mhz or scenario.radio.carrier_mhz or 0 for cell in scenario.cells])
    return {float(centre): np.flatnonzero(mhz == centre) for centre in np.unique(mhz)}
