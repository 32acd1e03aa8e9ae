"""What a scenario holds: the file's keys, each with its type, its range and its manual's text."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationInfo,
    field_validator,
    model_validator,
)

from analytic.core.errors import InputError, unknown_name
from analytic.network.scenario.link_curves import BUILT_IN_CURVES, CurvePoints, checked_curve

FORMAT_VERSION = 4
MAX_CELLS = 1_000
MAX_BANDS = 24
MAX_SLICES = 4_000
MAX_CHANNELS_PER_SLICE = 512
MAX_NAME_LENGTH = 200
DEFAULT_DAY_S = 720.0
NARROWEST_BAND_MHZ = 1e-3
# Channels such as 0.1 + 0.2 and 0.3 MHz touch; rounding must not make them overlap.
OVERLAP_TOLERANCE_MHZ = 1e-9
QUOTA_KEYS = ("dedicated_ratio", "min_ratio", "max_ratio", "priority", "scheduler")
# The keys that raise a file to a later version.
_KEYS_SINCE = {
    2: {"max_delay_s", "daily_load", "day_s", "min_channels", "max_channels"},
    3: {"link_curve", "min_throughput_mbps", "prbs", "subcarrier_spacing_khz", "sst", "sd"}
    | {"fidelity", "flow_sizes", "flow_size_cv", "devices", *QUOTA_KEYS},
    4: {"scheduler", "gnb", "technology", "bandwidth_mhz", "layers", "downlink_share"}
    | {"efficiency_factor", "locations_per_cell"},
}
_PAPER, _TR38901, _TS28541 = "paper", "TR 38.901", "TS 28.541"
_SPACINGS_KHZ = (15, 30, 60, 120, 240, 480, 960)
FIDELITIES = ("averaged", "flow")
FLOW_SIZES = ("exponential", "fixed", "lognormal", "pareto")
SIZES_WITH_CV = ("lognormal", "pareto")
PROPAGATION_MODELS = ("log-distance", "uma", "umi", "rma")
# The schedulers that serve one flow at a time, and those that give time by a power of the rate.
SERVICE_ORDERS = ("fifo", "earliest-deadline", "soonest-end")
RATE_POWERS = {"round-robin": 0.0, "srsran": -0.5, "best-rate": math.inf}
_MOST_RATE_POWER = 8


class _FrozenMapping(Mapping[str, float]):
    def __init__(self, entries: Mapping[str, float]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> float:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __hash__(self) -> int:
        return hash(frozenset(self._entries.items()))

    def __repr__(self) -> str:
        return repr(self._entries)


def _lower_keys(table: object) -> dict[str, object]:
    items = table.items() if isinstance(table, Mapping) else ()
    return {str(key).lower(): value for key, value in items if value is not None}


def _no_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}")
    return value


def _plain_text(name: str) -> str:
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        raise ValueError("a name may not hold control characters")
    return unicodedata.normalize("NFC", name)


def _one_of(kind: str, names: tuple[str, ...]) -> AfterValidator:
    def known(name: str) -> str:
        if name.lower() not in names:
            raise ValueError(unknown_name(kind, name, names))
        return name.lower()

    return AfterValidator(known)


def _known_spacing(spacing_khz: int) -> int:
    if spacing_khz not in _SPACINGS_KHZ:
        raise ValueError(f"expected one of {', '.join(map(str, _SPACINGS_KHZ))}, not {spacing_khz}")
    return spacing_khz


def _differentiator(value: object) -> object:
    is_number = type(value) is int and 0 <= value < 2**24
    if not (is_number or (isinstance(value, str) and re.fullmatch("[0-9a-fA-F]{6}", value))):
        raise ValueError("expected six hexadecimal digits as text, or a whole number below 2^24")
    return value


def checked_scheduler(value: object) -> str | float:
    """Its name, or a power of the rate that has no name."""
    text, names = str(value).strip().lower(), (*RATE_POWERS, *SERVICE_ORDERS)
    with suppress(ValueError):
        if abs(power := float(text)) <= _MOST_RATE_POWER:
            return next((name for name in RATE_POWERS if RATE_POWERS[name] == power), power)
    if text not in names:
        raise InputError(
            f"{unknown_name('scheduler', value, names)} Or give a power of the rate, from "
            f"-{_MOST_RATE_POWER} to {_MOST_RATE_POWER}."
        )
    return text


def speller(names: Iterable[str]) -> Callable[[str], str]:
    """Gives a reference the letter case of the one name that it can mean, if there is just one."""
    distinct = set(names)
    uses = Counter(name.casefold() for name in distinct)
    spellings = {name.casefold(): name for name in distinct if uses[name.casefold()] == 1}
    return lambda text: spellings.get(text.casefold(), text)


def _key(default: object, unit: str = "", source: str = "", unset: str = "") -> Any:
    """A key as the manual lists it. `unset` words a default that its value does not explain."""
    return Field(default, json_schema_extra={"unit": unit, "source": source, "unset": unset})


Number = Annotated[float, BeforeValidator(_no_boolean)]
Count = Annotated[int, BeforeValidator(_no_boolean)]
Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH), AfterValidator(_plain_text)]
Percent = Annotated[Number, Field(ge=0, le=100)]
Share = Annotated[Number, Field(ge=0, le=1)]
Shares = Annotated[Mapping[Name, Share], AfterValidator(_FrozenMapping), PlainSerializer(dict)]
Load = Annotated[Number, Field(ge=0, le=1e9)]
Coordinate = Annotated[Number, Field(ge=-1e8, le=1e8)]
Frequency = Annotated[Number, Field(ge=0, le=1e6)]
Starts = Annotated[tuple[Frequency, ...], Field(min_length=1, max_length=MAX_CHANNELS_PER_SLICE)]
Bandwidth = Annotated[Number, Field(ge=NARROWEST_BAND_MHZ, le=1e6)]
Seconds = Annotated[Number, Field(ge=1e-6, le=1e9)]
LoadFactor = Annotated[Number, Field(ge=0, le=1e6)]
DailyLoad = Annotated[tuple[LoadFactor, ...], Field(min_length=1, max_length=1_440)]
Point = tuple[Coordinate, Coordinate]
Prbs = Annotated[Count, Field(ge=1, le=10_000)]
Spacing = Annotated[Count, AfterValidator(_known_spacing)]
Factor = Annotated[Number, Field(ge=1e-3, le=100)]
Technology = Annotated[str, _one_of("technology", BUILT_IN_CURVES)]
Curve = Annotated[str | CurvePoints, BeforeValidator(checked_curve)]
Layers = Annotated[Count, Field(ge=1, le=8)]
DownlinkShare = Annotated[Number, Field(ge=0.01, le=1)]
Carrier = Annotated[Number, Field(gt=0, le=1e6)]
Floors = Annotated[Count, Field(ge=1, le=8)]


class _Table(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        str_strip_whitespace=True,
        coerce_numbers_to_str=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _ignore_letter_case(cls, table: object) -> object:
        if not isinstance(table, Mapping):
            return table
        lowered: dict[str, object] = {}
        for key, value in table.items():
            if str(key).lower() in lowered:
                raise ValueError(f'the key "{key}" is given twice, in different letter case')
            lowered[str(key).lower()] = value
        return lowered


class Radio(_Table):
    """Propagation and link constants, for cells that state none. The defaults are the paper's."""

    path_loss_db_at_1km: Annotated[Number, Field(ge=0, le=250)] = _key(128.1, "dB", _PAPER)
    """The log-distance law's path loss at 1 km."""
    path_loss_db_per_decade: Annotated[Number, Field(ge=10, le=80)] = _key(37.6, "dB", _PAPER)
    """Its growth with tenfold distance."""
    noise_dbm_per_hz: Annotated[Number, Field(ge=-250, le=-50)] = _key(-174.0, "dBm/Hz", _PAPER)
    """The density of thermal noise."""
    noise_rise_db: Annotated[Number, Field(ge=-50, le=100)] = _key(0.0, "dB")
    """Added to the noise, as a noise figure is. The paper's results need 30."""
    bandwidth_efficiency: Annotated[Number, Field(ge=1e-3, le=100)] = _key(0.63, source=_PAPER)
    """The factor η1 on the Shannon capacity."""
    sinr_efficiency: Annotated[Number, Field(ge=1e-3, le=100)] = _key(0.4, source=_PAPER)
    """The factor η2 on the SINR in the Shannon capacity."""
    technology: Technology | None = None
    """`"lte"` or `"nr"`. It sets the `link_curve`, and the table for `bandwidth_mhz`."""
    bandwidth_mhz: Bandwidth | None = _key(None, "MHz", "TS 36.101, 38.101")
    """It sets `prbs`, and the usual subcarrier spacing."""
    link_curve: Curve | None = None
    """What replaces the Shannon capacity: `"lte"`, `"nr"`, the path of a CSV relative to the
    scenario file, or a list of `[sinr_db, bits_per_hz]` pairs."""
    layers: Layers | None = _key(None, unset="1")
    """The most MIMO layers. They need a link curve."""
    downlink_share: DownlinkShare | None = _key(None, unset="1")
    """Of the time, under TDD."""
    efficiency_factor: Factor | None = _key(None, unset="1")
    """Multiplies every rate."""
    power_bandwidth_mhz: Bandwidth = _key(
        72.0, "MHz", _PAPER, unset="72, or with `prbs` its own carrier"
    )
    """A base station spreads its power evenly over this bandwidth."""
    prbs: Prbs | None = _key(None, unset="all the channels that its slices list")
    """Each cell's carrier, in physical resource blocks (PRBs) of 12 subcarriers. It starts at
    0 MHz."""
    subcarrier_spacing_khz: Spacing | None = _key(None, "kHz", unset="15")
    """The width of a subcarrier: 15, 30, 60 and so on up to 960."""
    gnb: Annotated[str, _one_of("gnb", ("standard", "srsran"))] | None = _key(
        None, unset='`"standard"`'
    )
    """Whose rule shares a cell in the quota task: that of the `"standard"` ratios, or that of the
    scheduler of `"srsran"`."""
    cell_radius_m: Annotated[Number, Field(ge=1, le=1e5)] = _key(200.0, "m", _PAPER)
    """From a hexagon's centre to a vertex. Unused with an `[area]`."""
    propagation: Annotated[str, _one_of("model", PROPAGATION_MODELS)] = _key(
        "log-distance", source=_TR38901
    )
    """`"log-distance"`, or the urban macro, urban micro or rural macro model: `"uma"`, `"umi"` or
    `"rma"`. This key and those below need an `[area]`."""
    carrier_mhz: Carrier | None = _key(None, "MHz", _TR38901)
    """The carrier frequency. UMa and UMi need one from 500 to 100,000, and RMa one from 500 to
    30,000."""
    user_height_m: Annotated[Number, Field(ge=0, le=1e3)] = _key(1.5, "m", _TR38901)
    """From 1.5 to 22.5 in UMa and UMi, and from 1 to 10 in RMa."""
    min_distance_m: Annotated[Number, Field(ge=0, le=1e4)] | None = _key(
        None, "m", _TR38901, unset="10; none with a gain file"
    )
    """No user is nearer to a site, along the ground."""
    min_snr_db: Annotated[Number, Field(ge=-100, le=100)] = _key(-6.0, "dB")
    """A location with a lower signal-to-noise ratio has no coverage."""
    indoor_share: Share | None = _key(None, source=_TR38901, unset="0.8 (RMa 0.5)")
    """The share of users behind a wall."""
    high_loss_share: Share = _key(0.5, source=_TR38901)
    """The share of indoor users with a high-loss wall. RMa has none."""
    building_floors: tuple[Floors, Floors] | None = _key(None, source=_TR38901)
    """The fewest and most floors, such as `[4, 8]`. Indoor users are on any floor. Not for RMa."""
    seed: Annotated[Count, Field(ge=0, le=2**31 - 1)] = 0
    """Fixes the locations, line of sight, shadowing and who is indoors."""


class Origin(_Table):
    """Where on the earth (0, 0) is, in degrees."""

    latitude: Annotated[Number, Field(ge=-90, le=90)] = _key(..., "degrees")
    """North is positive."""
    longitude: Annotated[Number, Field(ge=-180, le=180)] = _key(..., "degrees")
    """East is positive."""


class Area(_Table):
    """Where the users are: in a polygon, or at the locations of a gain file."""

    polygon_m: Annotated[tuple[Point, ...], Field(max_length=10_000)] | None = _key(None, "m")
    """The `[x, y]` vertices of where users are. It may be concave. With a gain file it is optional,
    and selects rows."""
    within_m: Annotated[Number, Field(ge=1, le=1e8)] | None = _key(None, "m")
    """Only the part within this distance of a site counts."""
    wrap_around_m: tuple[Point, Point] | None = _key(None, "m", _TR38901)
    """Two vectors by which the layout repeats. Users receive each site's nearest copy."""
    locations_per_cell: Annotated[Count, Field(ge=2_000, le=20_000)] | None = None
    """Sampled in the polygon: 8,000 by default, and 500,000 or more in all."""
    origin: Origin | None = None
    """The `latitude` and `longitude` of (0, 0)."""
    gains: Annotated[str, Field(min_length=1, max_length=4096)] | None = None
    """The path of a gain file, relative to the scenario file. It replaces antennas and
    propagation."""
    gains_sha256: str | None = None
    """Set on loading, so that results and caches follow the gain file's content."""


class Cell(_Table):
    """A base station's antenna. With no area, its cell is the hexagon around it."""

    name: Name
    """What slices and `cell_shares` call it."""
    x_m: Coordinate = _key(..., "m", _PAPER)
    """The base station's position, east. Hexagons must be more than a radius apart. In an area,
    cells may share a site."""
    y_m: Coordinate = _key(..., "m", _PAPER)
    """Its position, north."""
    power_dbm: Annotated[Number, Field(ge=-50, le=100)] = _key(..., "dBm", _PAPER)
    """Its transmit power."""
    # These are as in `[radio]`, for this cell.
    carrier_mhz: Carrier | None = None
    technology: Technology | None = None
    bandwidth_mhz: Bandwidth | None = None
    prbs: Prbs | None = None
    subcarrier_spacing_khz: Spacing | None = None
    link_curve: Curve | None = None
    layers: Layers | None = None
    downlink_share: DownlinkShare | None = None
    efficiency_factor: Factor | None = None
    height_m: Annotated[Number, Field(ge=0, le=1e4)] | None = _key(
        None, "m", _TR38901, unset="25 (UMi 10, RMa 35)"
    )
    """The antenna's height. This key and those below need an `[area]`."""
    azimuth_deg: Annotated[Number, Field(ge=-360, le=360)] | None = _key(
        None, "degrees", _TR38901, unset="omnidirectional"
    )
    """The boresight, clockwise from north."""
    downtilt_deg: Annotated[Number, Field(ge=-90, le=90)] = _key(0.0, "degrees", _TR38901)
    """The boresight's angle below the horizon."""
    beamwidth_deg: Annotated[Number, Field(ge=1, le=360)] = _key(65.0, "degrees", _TR38901)
    """Between the horizontal half-power points."""
    vertical_beamwidth_deg: Annotated[Number, Field(ge=1, le=360)] | None = _key(
        None, "degrees", _TR38901, unset="no vertical pattern"
    )
    """Between the vertical half-power points."""
    antenna_gain_dbi: Annotated[Number, Field(ge=-50, le=60)] = _key(0.0, "dBi", _TR38901)
    """The gain on the boresight."""
    vertical_elements: Annotated[Count, Field(ge=1, le=64)] = _key(1, source=_TR38901)
    """A column of such antennas, half a wavelength apart, steered to the tilt."""


class HotSpot(_Table):
    """A share of a provider's users, in a Gaussian whose standard deviation is the radius."""

    x_m: Coordinate = _key(..., "m")
    """The centre, east. The Gaussian is cut to the hexagons or the area."""
    y_m: Coordinate = _key(..., "m")
    """The centre, north."""
    radius_m: Annotated[Number, Field(ge=1, le=1e6)] = _key(..., "m")
    """The standard deviation."""
    share: Share
    """Its share of the provider's users. Those in no hot spot are spread evenly."""


class Provider(_Table):
    """A service provider: a stream of flows over the whole network."""

    name: Name
    """What slices and `--load` call it."""
    arrival_rate: Load = _key(..., "flows/s", _PAPER)
    """Its load, over the whole network."""
    flow_size_mbit: Annotated[Number, Field(ge=1e-6, le=1e9)] = _key(..., "Mbit", _PAPER)
    """The mean size of a flow."""
    flow_sizes: Annotated[str, _one_of("distribution", FLOW_SIZES)] | None = _key(
        None, unset="the option `flow_sizes`"
    )
    """The distribution of its sizes: `"exponential"`, `"fixed"`, `"lognormal"` or `"pareto"`."""
    flow_size_cv: Annotated[Number, Field(ge=0.01, le=100)] | None = _key(
        None, unset="the option `flow_size_cv`"
    )
    """Standard deviation over mean of its log-normal or Pareto sizes."""
    devices: Annotated[Count, Field(ge=1, le=1_000_000)] | None = _key(
        None, unset="Poisson arrivals"
    )
    """Each of its slices has this many devices at fixed places. They send in turn at even
    intervals, which add up to the slice's load."""
    sweep: tuple[Load, Load] | None = _key(
        None, "flows/s", _PAPER, unset="0.5 to 1.5 times the rate"
    )
    """The `[lowest, highest]` load for the isolation KPIs."""
    mvno_shares: Shares | None = _key(
        None, source=_PAPER, unset="equal, among MVNOs with a slice of it"
    )
    """Each MVNO's share of its traffic, such as `{ mvno1 = 0.7, mvno2 = 0.3 }`."""
    cell_shares: Shares | None = _key(None, source=_PAPER, unset="each cell's share of the users")
    """Each cell's share of its traffic. A cell that is left out gets none."""
    hot_spots: Annotated[tuple[HotSpot, ...], Field(max_length=64)] = ()
    """Where its users crowd. They set the channels' mean rates and the cells' shares of traffic.
    With an `[area]`, `cell_shares` may override those shares."""
    max_delay_s: Seconds | None = _key(None, "s")
    """Its SLA: a flow is late once it has been in the network for longer."""
    min_throughput_mbps: Annotated[Number, Field(ge=1e-6, le=1e9)] | None = _key(None, "Mbit/s")
    """Its SLA: a flow is late after its size over this rate, plus any `max_delay_s`."""
    daily_load: DailyLoad | None = _key(None, unset="a constant load")
    """Factors on `arrival_rate` over equal parts of a day, which repeats. Episodes start at a
    random time, and scoring simulates over the day."""

    @property
    def load_range(self) -> tuple[float, float]:
        """The ends of its sweep in flows per second: `sweep`, or 0.5 and 1.5 times its load."""
        return self.sweep or (0.5 * self.arrival_rate, 1.5 * self.arrival_rate)


class Slice(_Table):
    """A queue of flows (downloads) whose servers are channels of one cell.

    It carries one provider's traffic for one mobile virtual network operator (MVNO).
    """

    name: Name
    """Its label in results."""
    cell: Name = _key("", source=_PAPER, unset="every cell")
    """The name of its cell."""
    mvno: Name = _key(..., source=_PAPER)
    """The name of its mobile virtual network operator, which needs no table of its own."""
    provider: Name = _key(..., source=_PAPER)
    """The name of the provider whose flows it carries."""
    channel_width_mhz: Bandwidth = _key(0.0, "MHz", _PAPER, unset="an equal part of the `prbs`")
    """The width of each channel."""
    channel_starts_mhz: Starts = _key((), "MHz", _PAPER, unset="one channel")
    """Each channel's lower edge. Channels may overlap only across cells."""
    max_flows: Annotated[Count, Field(ge=1, le=1_000)] = _key(..., "flows", _PAPER)
    """The most flows that are served or wait. Further arrivals are blocked."""
    share: Share | None = _key(None, source=_PAPER, unset="equal parts of what is left")
    """Its share of the traffic of its tenant in its cell."""
    min_channels: Annotated[Count, Field(ge=0, le=10_000)] | None = _key(
        None, "channels", unset="1"
    )
    """The fewest channels that a controller may give it. Control task only."""
    max_channels: Annotated[Count, Field(ge=1, le=10_000)] | None = _key(
        None, "channels", unset="no limit"
    )
    """The most channels that a controller may give it. Control task only."""
    dedicated_ratio: Percent = _key(0.0, "%", _TS28541)
    """The part of the carrier that no other slice may use, even while this one is empty. This key
    and the next four are for the quota task only."""
    min_ratio: Percent | None = _key(None, "%", _TS28541, unset="its dedicated ratio")
    """The part that it is guaranteed while it has a flow. At other times it is lent."""
    max_ratio: Percent = _key(100.0, "%", _TS28541)
    """The part that it never exceeds."""
    priority: Annotated[Count, Field(ge=-1_000_000, le=1_000_000)] = 0
    """Beyond the minimums, a higher priority is served first."""
    scheduler: Annotated[str | float, BeforeValidator(checked_scheduler)] | None = _key(
        None, unset='`"round-robin"`, or `"srsran"` under that `gnb`'
    )
    """How its flows share its time: `"round-robin"`, `"srsran"`, `"best-rate"`, a power of the rate
    from -8 to 8, `"fifo"`, `"earliest-deadline"` or `"soonest-end"`."""
    sst: Annotated[Count, Field(ge=0, le=255)] | None = None
    """Its slice/service type (SST) in 5G. It is only a label."""
    sd: Annotated[int | str, BeforeValidator(_differentiator)] | None = None
    """Its slice differentiator (SD), such as `"00a1ff"` or `7`. It is only a label."""

    @property
    def tenant(self) -> str:
        """Its tenant, as results name it: "provider/mvno"."""
        return f"{self.provider}/{self.mvno}"

    @property
    def guaranteed_ratio(self) -> float:
        """Its minimum ratio in percent: `min_ratio`, or else `dedicated_ratio`."""
        return self.dedicated_ratio if self.min_ratio is None else self.min_ratio


class ScenarioTables(_Table):
    """A scenario whose keys are each valid. `Scenario` adds the rules that span several."""

    format_version: Annotated[Count, Field(ge=1, le=FORMAT_VERSION)] = _key(
        1, unset="the lowest that holds the file's keys"
    )
    """The version of this format."""
    name: Name = _key("scenario", unset="the file's name")
    """The label in results."""
    radio: Radio = _key(Radio(), unset="the paper's")
    """Propagation and link constants."""
    cells: Annotated[tuple[Cell, ...], Field(min_length=1, max_length=MAX_CELLS)]
    """The base stations' antennas."""
    providers: Annotated[tuple[Provider, ...], Field(min_length=1, max_length=MAX_SLICES)]
    """The sources of traffic."""
    slices: Annotated[tuple[Slice, ...], Field(min_length=1, max_length=MAX_SLICES)]
    """The queues, with their channels."""
    area: Area | None = _key(None, unset="a hexagon around each base station")
    """Where the users are."""
    day_s: Seconds | None = _key(None, "s", unset=f"{DEFAULT_DAY_S:g}")
    """Simulated seconds per day, for `daily_load` and a measured load."""
    fidelity: Annotated[str, _one_of("fidelity", FIDELITIES)] | None = _key(
        None, unset='`"flow"` in the quota task\'s commands and functions, else `"averaged"`'
    )
    """The default of the option `fidelity`: `"averaged"` or `"flow"`."""

    @model_validator(mode="before")
    @classmethod
    def _default_version(cls, table: object) -> object:
        """A file has the lowest version that holds it. Adding an SLA to an old one is no fault."""
        keys = _lower_keys(table)
        cells, providers, slices = (
            [_lower_keys(entry) for entry in entries] if isinstance(entries, list | tuple) else []
            for entries in map(keys.get, ("cells", "providers", "slices"))
        )
        used = set(keys).union(_lower_keys(keys.get("radio")), *cells, *providers, *slices)
        needed = max((version for version, new in _KEYS_SINCE.items() if new & used), default=1)
        if any(slice_ and "cell" not in slice_ for slice_ in slices):
            needed = max(needed, 3)
        if any(cell.keys() & {"carrier_mhz", "link_curve"} for cell in cells):
            needed = max(needed, 4)
        if "area" in keys and "format_version" not in keys:
            needed = max(needed, 2)
        if isinstance(table, Mapping) and keys.get("format_version", 1) in range(1, needed):
            rest = {k: v for k, v in table.items() if str(k).lower() != "format_version"}
            return rest | {"format_version": needed}
        return table

    @field_validator("providers")
    @classmethod
    def _respell_shares(cls, providers: Sequence[Provider], info: ValidationInfo) -> object:
        spelt = speller(cell.name for cell in info.data.get("cells", ()))
        respelt = []
        for provider in providers:
            given = provider.cell_shares or {}
            shares = {spelt(name): share for name, share in given.items()}
            if shares and len(shares) == len(given):
                provider = provider.model_copy(update={"cell_shares": _FrozenMapping(shares)})
            respelt.append(provider)
        return tuple(respelt)

    @field_validator("slices")
    @classmethod
    def _respell_references(cls, slices: Sequence[Slice], info: ValidationInfo) -> object:
        providers = info.data.get("providers", ())
        in_shares = [name for provider in providers for name in provider.mvno_shares or ()]
        # An MVNO has no table of its own, so its first spelling holds.
        mvnos = {name.casefold(): name for name in reversed(in_shares + [s.mvno for s in slices])}
        spellers = {
            "cell": speller(cell.name for cell in info.data.get("cells", ())),
            "provider": speller(provider.name for provider in providers),
            "mvno": speller([*in_shares, *mvnos.values()]),
        }
        return tuple(
            s.model_copy(update={key: spelt(getattr(s, key)) for key, spelt in spellers.items()})
            for s in slices
        )
