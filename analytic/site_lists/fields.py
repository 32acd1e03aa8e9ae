"""The fields of a site list: the names that their columns go by, and their units."""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

from analytic.core.errors import InputError, unknown_name
from analytic.tables.names import Column, columns_named, plain


class Field(NamedTuple):
    """Names and units are spelt as `plain` gives them. An earlier name is preferred.

    Attributes:
        within: Words that make any longer name this field's, if no column has one of its `names`.
    """

    names: str
    units: Mapping[str, str] = {}
    within: str = ""


def _units(**spellings: str) -> dict[str, str]:
    return {spelt: unit for unit, words in spellings.items() for spelt in words.split()}


_DEGREES = _units(degrees="deg degree degrees dd decimal dec grad graus grados degres")
_POSITION = _DEGREES | _units(degrees="wgs84 nad83 etrs89 gps dms n e")
_LENGTH = _units(m="m meter meters metre metres metros", ft="ft feet", km="km")
_FREQUENCY = _units(Hz="hz", kHz="khz", MHz="mhz", GHz="ghz")
_POWER = _units(dBm="dbm", dBW="dbw", W="w watt watts", kW="kw", mW="mw")

FIELDS = {
    "latitude": Field(
        "latitude lat latitud latitudine breitengrad breite szerokosc szergeogr "
        "szerokoscgeograficzna breedtegraad enlem широта 纬度 緯度 위도 ylat latn",
        _POSITION,
        "latitude lat 纬度",
    ),
    "longitude": Field(
        "longitude lon lng long longitud longitudine langengrad laengengrad lange dlugosc dlgeogr "
        "dlugoscgeograficzna lengtegraad boylam долгота 经度 經度 経度 경도 xlong xlon",
        _POSITION,
        "longitude lon lng 经度",
    ),
    "position": Field(
        "wkt geometry geom thegeom latlon latlong latlng coordinates coordonnees "
        "geopoint2d geopoint"
    ),
    "x": Field("x easting east xcoord coordx xcoordinate pointx", _LENGTH),
    "y": Field("y northing north ycoord coordy ycoordinate pointy", _LENGTH),
    "name": Field(
        "cellname sectorname 小区名称 sitename siteid site stationname name "
        "stationid station numestacao "
        "nom nome nombre standort sectorid cellid id"
    ),
    "azimuth": Field(
        "azimuth azim azimut azimute azymut acimut azi az bearing direction orientation "
        "hauptstrahlrichtung aernbazimut азимут 方位角",
        _DEGREES,
        "azimuth azimut azimute 方位角",
    ),
    "omni": Field("omniindicator omni omnidirectional isomni"),
    "height": Field(
        "height heightagl heightaboveground "
        "agl hgt ht altura alturaantena hauteur hauteurantenne hohe hoehe "
        "antennenhohe montagehohe altezza hoogte wysokosc aernbaltbas высота 挂高",
        _LENGTH,
        "antennaheight antheight 挂高",
    ),
    "structure_height": Field("structureheight towerheight mastheight structheight", _LENGTH),
    "power": Field(
        "power pwr outputpower maxpower potencia potenciatransmissao potenciatransmissor "
        "puissance leistung sendeleistung potenza vermogen мощность",
        _POWER,
        "txpower transmitpower",
    ),
    "power_unit": Field("powerunit powerunits pwrunit"),
    "eirp": Field("eirp pire radiatedpower", _POWER, "eirp"),
    "erp": Field("erp", _POWER),
    "total_tilt": Field(
        "totaltilt totaldowntilt totletilt tottilt tilttotal sumtilt 总下倾角",
        _DEGREES,
        "totaltilt totaldowntilt tilttotal 总下倾",
    ),
    "electrical_tilt": Field(
        "electricaldowntilt electricaltilt electrictilt electtilt electilt eletilt etilt edt ret "
        "rettilt tilte tiltelectrical tiltelec tilteletrico tiltelectrico 电下倾角 电子下倾角",
        _DEGREES,
        "electricaltilt electricaldowntilt electilt etilt 电下倾 电子下倾",
    ),
    "tilt": Field(
        "downtilt tilt tiltangle mechanicaldowntilt mechanicaltilt mechtilt mtilt "
        "mechanictilt mdt tiltm tiltmechanical tiltmech tiltmecanico 机械下倾角 "
        "elevationangle elevangle anguloelevacao elevacao inclinacao "
        "inclinacion inclinaison neigung 下倾角",
        _DEGREES,
        "mechanicaltilt mechtilt mtilt downtilt tilt 下倾",
    ),
    "beamwidth": Field(
        "horizontalbeamwidth horizbeamwidth horbeamwidth hbeamwidth beamwidthh hbw beamwidth hpbw "
        "angulomeiapotencia angulomeiapotenciaantena ouverture",
        _DEGREES,
    ),
    "vertical_beamwidth": Field(
        "verticalbeamwidth vertbeamwidth vbeamwidth beamwidthv vbw", _DEGREES
    ),
    "gain": Field(
        "gain ganho ganhoantena ganancia gewinn antennengewinn guadagno",
        _units(dBi="dbi db", dBd="dbd"),
        "antennagain antgain",
    ),
    "frequency": Field(
        "frequency freq carrierfrequency centrefrequency centerfrequency dlfrequency "
        "downlinkfrequency frequencia frequenciainicial freqtx frecuencia frequence frequenz "
        "carriermhz carrierghz frequenza frequentie частота",
        _FREQUENCY,
    ),
    "arfcn": Field(
        "earfcn dlearfcn earfcndl nrarfcn arfcndl ssbarfcn arfcn uarfcn 频点",
        within="earfcn nrarfcn arfcn uarfcn 频点",
    ),
    "band": Field("band frequencyband freqband banda bande pasmo", _FREQUENCY),
    "bandwidth": Field(
        "bandwidth channelbandwidth channelbw bwmhz largurabanda bandbreite", _FREQUENCY
    ),
    "operator": Field(
        "operator operatorname licensee licenseename licencee company entidade nomeentidade "
        "operadora operador operateur exploitant admlbnom betreiber netzbetreiber operatore "
        "nazwaoperatora networkoperator operatorid licenceholder licenseholder serviceprovider "
        "providername carriername provider mno owner carrier network plmn plmnid mccmnc mnc net "
        "оператор 运营商"
    ),
    "technology": Field("technology tech radio rat tecnologia technologie generation"),
    "site_type": Field(
        "indoor isindoor indooroutdoor coveragetype covertype style type class environment "
        "placement deployment 覆盖类型 站型 类型"
    ),
}
_PREFIXES = "tx|transmitter|transmit|antenna|ant|site|cell|sector|station|tower|bs|gps|geo"
# A longer name with one of these is about something else.
_OTHER_THINGS = "min max maximum rx ul uplink error accuracy limit range old planned ground rs ref"
_POSITION_FIELDS = (("latitude", "longitude"), ("position",), ("x", "y"))
# Metres or MHz in each of the other units.
SCALES = {"m": 1, "ft": 0.3048, "km": 1e3, "MHz": 1, "GHz": 1e3, "kHz": 1e-3, "Hz": 1e-6}


def chosen_fields(columns: Mapping[str, str]) -> dict[str, str]:
    """The user's FIELD=COLUMN pairs. A field may go by any of its names, and with its unit."""
    chosen = {}
    for given, column in columns.items():
        exact = [name for name in FIELDS if plain(name) == plain(given)]
        names = exact or [name for name in FIELDS if _pattern(name).fullmatch(plain(given))]
        if not names:
            raise InputError(f"--column {given}={column}: {unknown_name('field', given, FIELDS)}")
        if names[0] in chosen:
            raise InputError(f"--column {given}={column}: the field {names[0]} is given twice.")
        chosen[names[0]] = column.strip()
    return chosen


def find_column(header: Sequence[str], column: str) -> int | None:
    """The column of that name, or else the one that differs from it in case and punctuation."""
    return next(iter(columns_named(header, column)), None)


def find_fields(header: Sequence[str], chosen: Mapping[str, str]) -> dict[str, list[int]]:
    """The columns that each field could be in, the likeliest first. A chosen "" means none."""
    fields = {}
    for name, column in chosen.items():
        if column and (index := find_column(header, column)) is not None:
            fields[name] = [index]
    taken = {indices[0] for indices in fields.values()}
    for name in (name for name in FIELDS if name not in chosen):
        names = _names(name)
        ranked = sorted(
            # A site's height may be that of the ground, so an antenna's is preferred.
            (match[1] in ("site", "station"), names.index(match[2]), index)
            for index, column in enumerate(header)
            if index not in taken and (match := _pattern(name).fullmatch(plain(column)))
        )
        if ranked:
            fields[name] = [index for *_, index in ranked]
    for name, field in FIELDS.items():
        if field.within and name not in chosen and name not in fields:
            taken.update(*fields.values())
            columns = Column("", field.within, _OTHER_THINGS, "dl").find(header, taken)
            if len(columns) == 1:
                fields[name] = columns
    if "structure_height" in fields and "height" in fields:
        fields["height"] = [i for i in fields["height"] if i not in fields["structure_height"]]
    return {name: indices for name, indices in fields.items() if indices}


def position_fields(fields: Mapping[str, object], chosen: Mapping[str, str]) -> tuple[str, ...]:
    """The fields that give the position, or none. Those that the user chose come first."""
    present = [names for names in _POSITION_FIELDS if all(name in fields for name in names)]
    return max(present, key=lambda names: any(name in chosen for name in names), default=())


def header_unit(name: str, column: str) -> str | None:
    """The unit that a column's name ends in, as in "power_dbm" or "Höhe (m)"."""
    if match := _pattern(name).fullmatch(plain(column)):
        return FIELDS[name].units.get(match[3])
    units = (FIELDS[name].units.get(plain(word)) for word in re.findall(r"[^\W_]+", column)[::-1])
    return next(filter(None, units), None)


@cache
def _names(name: str) -> list[str]:
    return [plain(word) for word in FIELDS[name].names.split()]


@cache
def _pattern(name: str) -> re.Pattern[str]:
    # A "tx_name" or an "antenna_id" names no site.
    prefixes = "" if name == "name" else f"(?:{_PREFIXES}){{0,3}}?"
    units = "|".join(FIELDS[name].units)
    return re.compile(f"({prefixes})({'|'.join(_names(name))})(?:in)?({units}|)(?:{units}|)")
