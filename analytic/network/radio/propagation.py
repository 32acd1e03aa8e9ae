"""The gain from each cell to a location, after 3GPP TR 38.901 (table 7.3-1 and section 7.4).

Distances and heights are in metres: `ground_m` is d_2D, `direct_m` is d_3D, `base_station_m` is
h_BS and `user_m` is h_UT.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from analytic.core.arrays import FloatArray, IntArray, Records, record_type
from analytic.core.intrinsics import derive, uniform
from analytic.core.jit import inlined, inner, kernel
from analytic.network.radio.rate_kernels import loss_ratio
from analytic.network.scenario.geometry import ComplexArray
from analytic.network.scenario.schema import PROPAGATION_MODELS, Area, Cell, Radio

# Indices into `PROPAGATION_MODELS`.
LOG_DISTANCE, UMA, UMI, RMA = range(4)
DEFAULT_HEIGHTS_M = {"log-distance": 25.0, "uma": 25.0, "umi": 10.0, "rma": 35.0}
# The deviation of the wall loss of section 7.4.3.1, for low-loss and high-loss buildings.
WALL_DEVIATIONS_DB = (4.4, 6.5)
INDOOR_LOSS_DB_PER_M = 0.5
_FLOOR_HEIGHT_M = 3.0
MAX_SHADOWING_DB = 8.0
_LIGHT_M_PER_NS = 0.3
_RURAL_BUILDING_M, _RURAL_STREET_M = 5.0, 20.0
_MAX_ATTENUATION_DB = 30.0
_NORMAL_BITS = 13
# Squared distances fall into bands by the leading bits of their float: four to an octave.
_BAND_SHIFT, _FIRST_BAND, _BANDS = 21, 127 << 2, 240
# Keeps rounding from ruling out a tie.
_MARGIN_DB = 0.1

ANTENNA = record_type(
    gain_dbi=np.float64,
    azimuth_deg=np.float64,
    downtilt_deg=np.float64,
    # 12 over the beamwidth squared, or 0 if the pattern is flat in that plane.
    horizontal_db_per_deg2=np.float64,
    vertical_db_per_deg2=np.float64,
    elements=np.int64,
)
# The antennas at one height of one site. They are `Layout.cells[first:end]`.
_MAST = record_type(
    position_m=np.complex128,
    height_m=np.float64,
    peak_dbm=np.float64,
    site=np.int64,
    first=np.int64,
    end=np.int64,
)


class Propagation(NamedTuple):
    """`[radio]` as kernels read it."""

    model: int
    loss_db_at_1km: float
    exponent: float
    carrier_ghz: float
    user_m: float
    indoor_share: float
    high_loss_share: float
    fewest_floors: int
    most_floors: int
    max_depth_m: float
    wall_losses_db: tuple[float, float]
    seed: int
    normal_quantiles: FloatArray


class User(NamedTuple):
    """What is drawn once for a location. Outdoors, the last two are 0.

    Section 7.4.3 of TR 38.901 makes the wall and the depth behind it the user's own, so every site
    is heard through the same wall. With a wall per site, users would pick the thinnest, and the
    weakest gains would rise by 3 dB, out of the calibration's range.
    """

    key: np.uint64
    height_m: float
    depth_m: float
    penetration_db: float


class Draws(NamedTuple):
    """What is drawn once for a location and a site."""

    sight: float
    shadowing: float
    key: np.uint64


class Layout(NamedTuple):
    """The cells as kernels read them.

    Attributes:
        cells: Their indices, mast by mast.
        shifts_m: The copies of the layout around it, under wrap-around.
        least_loss_db: Bounds the loss by mast, band of distance, and whether it is in sight.
        most_in_sight: Bounds the probability of line of sight by band of distance.
    """

    masts: Records
    cells: IntArray
    mast_of_cell: IntArray
    antennas: Records
    power_dbm: FloatArray
    shifts_m: ComplexArray
    least_loss_db: FloatArray
    most_in_sight: FloatArray


class Links:
    """Gains by location. A location's `number` fixes its draws, so they can be found again."""

    def __init__(
        self, radio: Radio, area: Area, cells: tuple[Cell, ...], sites_m: ComplexArray | None = None
    ) -> None:
        """The cells are of one band. With the sorted `sites_m` of all bands, those share draws."""
        self._propagation = _propagation(radio, cells[0].carrier_mhz or radio.carrier_mhz or 1000)
        self._layout = _layout(radio, area, cells)
        if sites_m is not None:
            self._layout.masts["site"] = np.searchsorted(sites_m, self._layout.masts["position_m"])
        floors_m = 1.5 + _FLOOR_HEIGHT_M * np.arange(self._propagation.most_floors)
        heights_m = np.union1d([radio.user_height_m], floors_m)
        _fill_bounds(self._propagation, self._layout, heights_m)

    def gains_db(self, points_m: ComplexArray, numbers: IntArray, cells: IntArray) -> FloatArray:
        """The coupling gain of some cells, antenna included, shape (cells, points)."""
        gains_db = np.empty((len(cells), len(points_m)), np.float32)
        rows = np.argsort(self._layout.mast_of_cell[cells], kind="stable")
        _fill_gains(self._propagation, self._layout, points_m, numbers, cells, rows, gains_db)
        return gains_db

    def serve(
        self, points_m: ComplexArray, numbers: IntArray
    ) -> tuple[IntArray, FloatArray, FloatArray]:
        """The strongest cell, its received power in dBm, and the distance to the nearest site."""
        serving = np.empty(len(points_m), np.int16)
        power_dbm, nearest_m = np.empty((2, len(points_m)))
        _serve(self._propagation, self._layout, points_m, numbers, serving, power_dbm, nearest_m)
        return serving, power_dbm, nearest_m


def _layout(radio: Radio, area: Area, cells: tuple[Cell, ...]) -> Layout:
    default_m = DEFAULT_HEIGHTS_M[radio.propagation]
    spots = [(c.x_m, c.y_m, default_m if c.height_m is None else c.height_m) for c in cells]
    distinct, mast_of_cell = np.unique(spots, axis=0, return_inverse=True)
    mast_of_cell = mast_of_cell.ravel()
    masts = np.zeros(len(distinct), _MAST)
    masts["position_m"], masts["height_m"] = distinct[:, 0] + 1j * distinct[:, 1], distinct[:, 2]
    masts["site"] = np.unique(masts["position_m"], return_inverse=True)[1]
    masts["end"] = np.bincount(mast_of_cell).cumsum()
    masts["first"][1:] = masts["end"][:-1]
    by_mast = np.argsort(mast_of_cell, kind="stable")
    power_dbm = np.array([cell.power_dbm for cell in cells])
    antennas = np.array([antenna_record(cell) for cell in cells], ANTENNA)
    peaks_dbm = power_dbm + antennas["gain_dbi"] + 10 * np.log10(antennas["elements"])
    masts["peak_dbm"] = np.maximum.reduceat(peaks_dbm[by_mast], masts["first"])
    shifts_m = np.zeros(0, complex)
    if area.wrap_around_m:
        one, other = (complex(*vector) for vector in area.wrap_around_m)
        shifts_m = np.array([i * one + j * other for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j])
    unfilled_bounds = np.empty((len(masts), _BANDS, 2)), np.empty(_BANDS)
    return Layout(masts, by_mast, mast_of_cell, antennas, power_dbm, shifts_m, *unfilled_bounds)


def _propagation(radio: Radio, carrier_mhz: float) -> Propagation:
    is_rural, carrier_ghz = radio.propagation == "rma", carrier_mhz / 1000
    indoor_share = (0.5 if is_rural else 0.8) if radio.indoor_share is None else radio.indoor_share
    return Propagation(
        PROPAGATION_MODELS.index(radio.propagation),
        radio.path_loss_db_at_1km + 20 * math.log10(carrier_mhz / (radio.carrier_mhz or 1000)),
        radio.path_loss_db_per_decade / 10,
        carrier_ghz,
        radio.user_height_m,
        0.0 if radio.propagation == "log-distance" else indoor_share,
        0.0 if is_rural else radio.high_loss_share,
        *((0, 0) if is_rural or not radio.building_floors else radio.building_floors),
        10.0 if is_rural else 25.0,
        wall_losses_db(carrier_ghz),
        radio.seed,
        ndtri((np.arange(2**_NORMAL_BITS) + 0.5) / 2**_NORMAL_BITS),
    )


def antenna_record(cell: Cell) -> tuple[float, ...]:
    return (
        cell.antenna_gain_dbi,
        cell.azimuth_deg or 0.0,
        cell.downtilt_deg,
        0.0 if cell.azimuth_deg is None else 12 / cell.beamwidth_deg**2,
        12 / cell.vertical_beamwidth_deg**2 if cell.vertical_beamwidth_deg else 0.0,
        cell.vertical_elements,
    )


def wall_losses_db(carrier_ghz: float) -> tuple[float, float]:
    """The mean loss through the wall of a low-loss and of a high-loss building (table 7.4.3-2)."""
    concrete = 10 ** (-(5 + 4 * carrier_ghz) / 10)
    glass = 10 ** (-(2 + 0.2 * carrier_ghz) / 10)
    coated_glass = 10 ** (-(23 + 0.3 * carrier_ghz) / 10)
    return (
        5 - 10 * math.log10(0.3 * glass + 0.7 * concrete),
        5 - 10 * math.log10(0.7 * coated_glass + 0.3 * concrete),
    )


@kernel
def los_probability(model: int, outdoor_m: float, user_m: float) -> float:
    """Table 7.4.2-1, for the part of the ground distance that lies outdoors."""
    if model == RMA:
        return min(1.0, math.exp(-(outdoor_m - 10) / 1000))
    if outdoor_m <= 18:
        return 1.0
    near = 18 / outdoor_m
    probability = near + (1 - near) * math.exp(-outdoor_m / (63 if model == UMA else 36))
    return probability * (1 + _rooftop_factor(outdoor_m, user_m)) if model == UMA else probability


@inlined
def _environment_height_m(model: int, ground_m: float, user_m: float, draw: float) -> float:
    """h_E of table 7.4.1-1, note 1, from a uniform `draw`. A draw of 0 gives the least loss."""
    if model != UMA or user_m < 13.5:
        return 1.0
    low = 1 / (1 + _rooftop_factor(ground_m, user_m))
    if draw <= low:
        return 1.0
    return 12.0 + 3 * math.floor((draw - low) / (1 - low) * math.floor((user_m - 10.5) / 3))


@kernel
def basic_loss(
    model: int,
    carrier_ghz: float,
    ground_m: float,
    base_station_m: float,
    user_m: float,
    environment_m: float,
    in_sight: bool,
) -> tuple[float, float]:
    """The path loss of table 7.4.1-1 and the deviation of its shadowing, both in dB."""
    rise_m = base_station_m - user_m
    direct_m = max(math.sqrt(ground_m**2 + rise_m**2), 1.0)
    if model == RMA:
        return _rural_loss(carrier_ghz, ground_m, direct_m, base_station_m, user_m, in_sight)
    decades, carrier_decades = _decades(direct_m), _decades(carrier_ghz)
    # An antenna below the rooftops has only the ground beneath its ray.
    environment_m = environment_m if environment_m < base_station_m else 1.0
    breakpoint_m = 4 * (base_station_m - environment_m) * (user_m - environment_m)
    breakpoint_m *= carrier_ghz / _LIGHT_M_PER_NS
    intercept_db, slope_db, far_db = (28.0, 22.0, 9.0) if model == UMA else (32.4, 21.0, 9.5)
    los_db = intercept_db + 20 * carrier_decades
    if ground_m <= breakpoint_m:
        los_db += slope_db * decades
    else:
        los_db += 40 * decades - far_db * _decades(breakpoint_m**2 + rise_m**2)
    if in_sight:
        return los_db, 4.0
    if model == UMA:
        nlos_db = 13.54 + 39.08 * decades + 20 * carrier_decades - 0.6 * (user_m - 1.5)
        return max(los_db, nlos_db), 6.0
    nlos_db = 22.4 + 35.3 * decades + 21.3 * carrier_decades - 0.3 * (user_m - 1.5)
    return max(los_db, nlos_db), 7.82


@inlined
def _decades(value: float) -> float:
    """Several times as fast as `math.log10`."""
    return math.log(value) * (1 / math.log(10))


@inlined
def _angle_deg(opposite: float, adjacent: float) -> float:
    """From -90 to 270, and several times as fast as by `math.atan2`."""
    return math.degrees(math.atan(opposite / (adjacent or 1e-300))) + 180 * (adjacent < 0)


@inlined
def _rooftop_factor(ground_m: float, user_m: float) -> float:
    """C(d_2D, h_UT): how much a user on a high floor sees over the rooftops."""
    if user_m <= 13 or ground_m <= 18:
        return 0.0
    return ((user_m - 13) / 10) ** 1.5 * 1.25 * (ground_m / 100) ** 3 * math.exp(-ground_m / 150)


@inlined
def _rural_loss(
    carrier_ghz: float,
    ground_m: float,
    direct_m: float,
    base_station_m: float,
    user_m: float,
    in_sight: bool,
) -> tuple[float, float]:
    breakpoint_m = 2 * math.pi * base_station_m * user_m * carrier_ghz / _LIGHT_M_PER_NS
    is_near = ground_m <= breakpoint_m
    near_m, clutter = direct_m if is_near else breakpoint_m, _RURAL_BUILDING_M**1.72
    los_db = (
        20 * math.log10(40 * math.pi * near_m * carrier_ghz / 3)
        + 0.03 * clutter * math.log10(near_m)
        - 0.044 * clutter
        + 0.002 * math.log10(_RURAL_BUILDING_M) * near_m
        + 40 * math.log10(direct_m / near_m)
    )
    if in_sight:
        return los_db, 4.0 if is_near else 6.0
    nlos_db = (
        161.04
        - 7.1 * math.log10(_RURAL_STREET_M)
        + 7.5 * math.log10(_RURAL_BUILDING_M)
        - (24.37 - 3.7 * (_RURAL_BUILDING_M / base_station_m) ** 2) * math.log10(base_station_m)
        + (43.42 - 3.1 * math.log10(base_station_m)) * (math.log10(direct_m) - 3)
        + 20 * math.log10(carrier_ghz)
        - (3.2 * math.log10(11.75 * user_m) ** 2 - 4.97)
    )
    return max(los_db, nlos_db), 8.0


@inlined
def _draw_user(propagation: Propagation, number: int) -> User:
    key = derive(derive(np.uint64(propagation.seed), 0), number)
    if uniform(key, 0) >= propagation.indoor_share:
        return User(derive(key, 4), propagation.user_m, 0.0, 0.0)
    height_m = propagation.user_m
    if propagation.most_floors:
        choices = propagation.most_floors - propagation.fewest_floors + 1
        floors = propagation.fewest_floors + int(uniform(key, 1) * choices)
        height_m = 1.5 + _FLOOR_HEIGHT_M * int(uniform(key, 2) * floors)
    kind = int(uniform(key, 3) < propagation.high_loss_share)
    normal = propagation.normal_quantiles[_bits(derive(key, 5), 0, _NORMAL_BITS)]
    wall_db = propagation.wall_losses_db[kind] + WALL_DEVIATIONS_DB[kind] * normal
    depth_m = propagation.max_depth_m * min(uniform(key, 6), uniform(key, 7))
    return User(derive(key, 4), height_m, depth_m, wall_db + INDOOR_LOSS_DB_PER_M * depth_m)


@inlined
def _draw_link(propagation: Propagation, user: User, site: int) -> Draws:
    """Every site is drawn for at every location, so one random word is cut into both draws."""
    key = derive(user.key, site)
    normal = propagation.normal_quantiles[_bits(key, 0, _NORMAL_BITS)]
    shadowing = 0.0 if propagation.model == LOG_DISTANCE else normal
    return Draws((_bits(key, 32, 32) + 0.5) / 2**32, shadowing, key)


@inlined
def median_loss(
    propagation: Propagation,
    ground_m: float,
    base_station_m: float,
    user_m: float,
    in_sight: bool,
    rooftop_draw: float,
) -> tuple[float, float]:
    """The outdoor loss in dB, which may not fall with distance, and its shadowing's deviation."""
    model = propagation.model
    if model == LOG_DISTANCE:
        direct_m = max(math.sqrt(ground_m**2 + (base_station_m - user_m) ** 2), 1e-3)
        ratio = loss_ratio(direct_m, 1000.0, propagation.exponent)
        return propagation.loss_db_at_1km + 10 * math.log10(ratio), 0.0
    environment_m = _environment_height_m(model, ground_m, user_m, rooftop_draw)
    return basic_loss(
        model, propagation.carrier_ghz, ground_m, base_station_m, user_m, environment_m, in_sight
    )


@inlined
def _bits(word: np.uint64, first: int, count: int) -> np.uint32:
    return np.uint32((word >> np.uint64(first)) & np.uint64((1 << count) - 1))


@kernel
def antenna_gain_dbi(antenna: np.record, bearing_deg: float, depression_deg: float) -> float:
    """The gain towards a bearing, clockwise from north, and an angle below the horizon."""
    off_deg = bearing_deg - antenna.azimuth_deg
    off_deg -= 360 * math.floor(off_deg / 360 + 0.5)
    # A single element is tilted itself. A column stands upright, and is steered by its phases.
    below_deg = depression_deg - (antenna.downtilt_deg if antenna.elements == 1 else 0.0)
    attenuation_db = (
        antenna.horizontal_db_per_deg2 * off_deg**2 + antenna.vertical_db_per_deg2 * below_deg**2
    )
    gain_dbi = antenna.gain_dbi - min(attenuation_db, _MAX_ATTENUATION_DB)
    if antenna.elements == 1:
        return gain_dbi
    return gain_dbi + _column_gain_db(antenna.elements, antenna.downtilt_deg, depression_deg)


@inlined
def _column_gain_db(elements: int, downtilt_deg: float, depression_deg: float) -> float:
    """The array factor of elements half a wavelength apart, which share the power equally."""
    steering = math.sin(math.radians(depression_deg)) - math.sin(math.radians(downtilt_deg))
    half_phase = math.pi / 2 * steering + 1e-12
    amplitude = math.sin(elements * half_phase) / math.sin(half_phase)
    return 10 * math.log10(amplitude**2 / elements + 1e-12)


@kernel
def _fill_bounds(propagation: Propagation, layout: Layout, user_heights_m: FloatArray) -> None:
    for band in range(_BANDS):
        near_m = math.sqrt((1 + band % 4 / 4) * 2.0 ** (band // 4)) if band else 0.0
        layout.most_in_sight[band] = 1.0
        if propagation.model != LOG_DISTANCE:
            # The probability can rise a little with distance, for a user on a high floor.
            layout.most_in_sight[band] = 1.1 * los_probability(
                propagation.model, near_m - propagation.max_depth_m, user_heights_m[-1]
            )
        for index, mast in enumerate(layout.masts):
            for in_sight in range(2):
                least_db = np.inf
                for user_m in user_heights_m:
                    loss = median_loss(propagation, near_m, mast.height_m, user_m, in_sight > 0, 0)
                    least_db = min(least_db, loss[0])
                layout.least_loss_db[index, band, in_sight] = least_db - _MARGIN_DB


@inlined
def _offset_m(layout: Layout, mast: np.record, point_m: complex) -> tuple[complex, float]:
    """From the mast, or its nearest copy, to the point; and that distance squared."""
    direct_m = point_m - mast.position_m
    best_m, least_m2 = direct_m, direct_m.real**2 + direct_m.imag**2
    for shift_m in layout.shifts_m:
        offset_m = direct_m - shift_m
        squared_m2 = offset_m.real**2 + offset_m.imag**2
        if squared_m2 < least_m2:
            best_m, least_m2 = offset_m, squared_m2
    return best_m, least_m2


@inner
def _path(
    propagation: Propagation, mast: np.record, user: User, draws: Draws, offset_m: complex
) -> tuple[float, float, float]:
    """The loss in dB, the bearing and the angle below the horizon, in degrees."""
    ground_m = math.sqrt(offset_m.real**2 + offset_m.imag**2)
    in_sight = propagation.model == LOG_DISTANCE or draws.sight < los_probability(
        propagation.model, ground_m - user.depth_m, user.height_m
    )
    median_db, deviation_db = median_loss(
        propagation, ground_m, mast.height_m, user.height_m, in_sight, uniform(draws.key, 0)
    )
    return (
        median_db - deviation_db * draws.shadowing + user.penetration_db,
        _angle_deg(offset_m.real, offset_m.imag),
        _angle_deg(mast.height_m - user.height_m, ground_m),
    )


@kernel
def _fill_gains(
    propagation: Propagation,
    layout: Layout,
    points_m: ComplexArray,
    numbers: IntArray,
    cells: IntArray,
    rows: IntArray,
    gains_db: FloatArray,
) -> None:
    for point in range(len(points_m)):
        user, last = _draw_user(propagation, numbers[point]), -1
        loss_db = bearing_deg = depression_deg = 0.0
        for row in rows:
            if layout.mast_of_cell[cells[row]] != last:
                last = layout.mast_of_cell[cells[row]]
                mast = layout.masts[last]
                draws = _draw_link(propagation, user, mast.site)
                offset_m = _offset_m(layout, mast, points_m[point])[0]
                loss_db, bearing_deg, depression_deg = _path(
                    propagation, mast, user, draws, offset_m
                )
            gain_dbi = antenna_gain_dbi(layout.antennas[cells[row]], bearing_deg, depression_deg)
            gains_db[row, point] = gain_dbi - loss_db


@kernel
def _serve(
    propagation: Propagation,
    layout: Layout,
    points_m: ComplexArray,
    numbers: IntArray,
    serving: IntArray,
    power_dbm: FloatArray,
    nearest_m: FloatArray,
) -> None:
    """A mast is passed over, at little cost, where a bound shows that it cannot be strongest."""
    masts, best = len(layout.masts), 0
    for point in range(len(points_m)):
        user = _draw_user(propagation, numbers[point])
        # The last point's server is likely to be strong here too, which rules out the most.
        start, best_dbm, nearest_m2 = layout.mast_of_cell[best], -np.inf, np.inf
        for turn in range(start, start + masts):
            index = turn - masts if turn >= masts else turn
            mast = layout.masts[index]
            offset_m, squared_m2 = _offset_m(layout, mast, points_m[point])
            nearest_m2 = min(nearest_m2, squared_m2)
            band = (np.float32(max(squared_m2, 1.0)).view(np.int32) >> _BAND_SHIFT) - _FIRST_BAND
            draws = _draw_link(propagation, user, mast.site)
            may_be_in_sight = draws.sight < layout.most_in_sight[band]
            least_db = layout.least_loss_db[index, band, int(may_be_in_sight)]
            least_db += user.penetration_db - MAX_SHADOWING_DB * max(draws.shadowing, 0.0)
            if mast.peak_dbm - least_db < best_dbm:
                continue
            loss_db, bearing_deg, depression_deg = _path(propagation, mast, user, draws, offset_m)
            for cell in layout.cells[mast.first : mast.end]:
                gain_dbi = antenna_gain_dbi(layout.antennas[cell], bearing_deg, depression_deg)
                received_dbm = layout.power_dbm[cell] + (gain_dbi - loss_db)
                if received_dbm > best_dbm or (received_dbm == best_dbm and cell < best):
                    best, best_dbm = cell, received_dbm
        serving[point], power_dbm[point], nearest_m[point] = best, best_dbm, math.sqrt(nearest_m2)
