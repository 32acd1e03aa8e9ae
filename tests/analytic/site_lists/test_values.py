"""Lists whose names mislead or are unknown, and whose values say what they hold."""

import io
import math
import zipfile
from pathlib import Path

import openpyxl
import pytest

from analytic import InputError, import_sites
from analytic.site_lists import importing


@pytest.fixture(autouse=True)
def no_coverage_map(monkeypatch):
    monkeypatch.setattr(importing, "evenly_loaded_scenario", lambda layout, *_: layout)
    monkeypatch.setattr(importing, "coverage_summary", lambda _: (0,))


def read(content, **options):
    Path("sites").write_bytes(content.encode() if isinstance(content, str) else content)
    return import_sites("sites", **options).scenario


def values(layout, key):
    return [cell.get(key) for cell in layout["cells"]]


def two_sites(header, *rows):
    """Each site has all the rows."""
    lines = [f"{place}\t{row}" for place in ("50\t8", "50.005\t8") for row in rows]
    return "\n".join([f"lat\tlon\t{header}", *lines])


def sectors(header, row):
    return two_sites(f"azimuth\t{header}", *(f"{angle}\t{row}" for angle in (20, 140, 260)))


THREE = two_sites("azimuth\theight\ttilt", "20\t30\t2", "140\t30\t4", "260\t30\t6")


@pytest.mark.parametrize("mark", ["|", "/", ";", ",", ", ", " ", "-", " / "])
def test_a_field_may_list_a_sites_sectors(mark):
    row = f"{mark.join(['20', '140', '260'])}\t30\t{mark.join('246')}"
    assert read(two_sites("list_azimut\theight\ttilt", row)) == read(THREE)


def test_numbered_columns_are_a_sites_sectors():
    header = "Azimuth 1\tAzimuth 2\tAzimuth 3\tAzimuth 4\theight\tTilt_A\tTilt_B\tTilt_C\tTilt_D"
    assert read(two_sites(header, "20\t140\t260\t\t30\t2\t4\t6\t")) == read(THREE)


def test_a_decimal_comma_parts_no_sectors():
    assert values(read(two_sites("azimuth", "20,5", "140,25|260")), "azimuth_deg")[:3] == [
        *(20.5, 140.25, 260)
    ]


@pytest.mark.parametrize(
    "header",
    [
        "HOOFDSTRAALRICHTING\tHOOGTE\tMech. Tilt",
        "Azymut anteny [°]\tWysokość anteny [m]\tPochylenie mechaniczne",
        "Азимут, град\tВысота подвеса, м\tУгол наклона",  # noqa: RUF001
        "天线方向角\t天线挂高(米)\t下倾角（机械）",  # noqa: RUF001
        "Azimut (grados)\tAltura de antena (m)\tInclinación mecánica",
        "방위각\t안테나 높이\t기계적 틸트",
        "Atsimuutti\tAntennin korkeus\tM.Tilt",
    ],
)
def test_a_name_is_made_of_words_in_any_language(header):
    assert read(THREE.replace("azimuth\theight\ttilt", header)) == read(THREE)


@pytest.mark.parametrize(
    ("rows", "field"),
    [
        (["Suunta", "20", "140", "260"], "azimuth"),
        (["Suunta", "0/120/240"], "azimuth"),
        (["Teho (dBm)", "43"], "power"),
        (["Teho", "40 W"], "power"),
        (["Vahvistus [dBi]", "17"], "gain"),
        (["Masto (m)", "30"], "height"),
        (["Kanava", "1815 MHz"], "frequency"),
        (["Channel", "1300"], "arfcn"),
        (["BW", "10"], "bandwidth"),
    ],
)
def test_an_unknown_column_is_judged_by_its_unit_and_values(rows, field):
    content, name = two_sites(*rows), rows[0]
    with pytest.raises(InputError) as refusal:
        read(content)
    assert f'--column "{field}={name}"' in str(refusal.value)
    assert read(content, columns={field: name}) != read(content, columns={field: ""})


@pytest.mark.parametrize(
    "rows",
    [
        ["PCI", "300", "301", "302"],
        ["Code", "12", "480", "150"],
        ["Channels", "10", "100"],
        ["Elevation (m)", "310"],
        ["RSRP (dBm)", "-90"],
        ["Power type", "mains"],
    ],
)
def test_other_columns_stop_nothing(rows):
    assert len(read(two_sites(*rows))["cells"]) == 2


@pytest.mark.parametrize(
    ("header", "row", "subcarriers"),
    [
        ("height\tPower (dBm)", "30\t15.2", 1_200),
        ("RS Power\tDL bandwidth", "15.2\t10", 600),
        ("RS Power\tDL bandwidth", "152\tCELL_BW_N25", 300),
        ("Reference signal power(0.1dBm)", "152", 1_200),
        ("参考信号功率\tEARFCN\t带宽", "15.2\t1300\t75", 900),
        ("ssPbchBlockPower\tBandwidth", "15.2\t100M", 3_276),
    ],
)
def test_a_reference_signals_power_is_that_of_each_subcarrier(header, row, subcarriers):
    total_dbm = 15.2 + 10 * math.log10(subcarriers)
    assert values(read(sectors(header, row)), "power_dbm") == pytest.approx(
        [total_dbm] * 6, abs=0.4
    )


def test_only_a_small_cell_may_send_milliwatts():
    assert values(read(sectors("height\tpower_dbm", "6\t20")), "power_dbm") == [20] * 6
    for header, row in (("power_dbm", "15.2"), ("height\tpower_mw", "30\t40")):
        with pytest.raises(InputError, match=r"implausible power.*reference_power"):
            read(sectors(header, row))


def test_sectors_with_no_gain_are_refused_unless_the_column_is_named():
    with pytest.raises(InputError, match="--column gain="):
        read(sectors("gain", "0"))
    assert values(read(sectors("gain", "0"), columns={"gain": "gain"}), "antenna_gain_dbi")[0] == 0


@pytest.mark.parametrize(
    ("header", "name", "mhz"),
    [
        *(("band", f"L{n}", 100 * int(n)) for n in ("7", "08", "9", "18", "21", "26")),
        ("band", "U21", 2_100),
        ("band", "N35", 3_500),
        ("band", "B18", 867.5),
        ("band", "n26", 876.5),
        ("band", "E-UTRA Band 1 - 10MHz", 2_140),
        ("band", "L3", 1_842.5),
        ("band", "B3 (1800 MHz)", 1_800),
        ("emr_lb_systeme", "5G NR 3500", 3_500),
        ("technology", "LTE 800", 800),
    ],
)
def test_a_layer_is_named_by_its_frequency_and_a_band_by_its_number(header, name, mhz):
    assert read(two_sites(header, name))["radio"]["carrier_mhz"] == mhz


@pytest.mark.parametrize(
    ("header", "text"),
    [
        *(("band", name) for name in ("LTE7", "N21", "800/1800")),
        *(("frequency", channel) for channel in ("1300", "632628", "428000", "1850 1850 6300")),
        ("frequency\tband", "3500\tB8"),
    ],
)
def test_a_carrier_in_doubt_is_refused(header, text):
    with pytest.raises(InputError, match="--carrier-mhz"):
        read(two_sites(header, *text.split(" ")))


def carriers(layout):
    keys = "carrier_mhz", "link_curve", "prbs", "downlink_share"
    return sorted(
        {tuple((layout["radio"] | cell)[key] for key in keys) for cell in layout["cells"]}
    )


LTE, NR = (1_815, "lte", 100, 1), (3_450, "nr", 273, 0.67)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (["EARFCN\tNR-ARFCN\tDL BW", "1300\t\t20", "\t630000\t100"], [LTE, NR]),
        (["EARFCN\tBand\tdlChBw", "1300\tB3\t", "\tNR3450\t100 MHz"], [LTE, NR]),
        (["ARFCN\tBandwidth", "1300\t100", "630000\t100"], [LTE, NR]),
        (["Kerros", "L08", "L18"], [(800, "lte", 100, 1), (1_800, "lte", 100, 1)]),
        (["Technology", "L18", "L21"], [(1_800, "lte", 100, 1), (2_100, "lte", 100, 1)]),
        (["Frequency", "B3"], [(1_842.5, "lte", 100, 1)]),
        (["Band\tVerkko\tTila", "2600\t4G\tTDD"], [(2_600, "lte", 100, 0.67)]),
        (["Frequency", "28 GHz"], [(28_000, "nr", 66, 0.67)]),
    ],
)
def test_each_row_has_its_own_carrier_wherever_the_list_gives_it(rows, expected):
    assert carriers(read(two_sites(*rows))) == expected


@pytest.mark.parametrize(
    ("rows", "advice"),
    [
        (["Band\tBandwidth", "n78\t273"], "too wide"),
        (["Band\tBandwidth", "1800\t100"], "too wide"),
        (["Frequency\tBand", "940\tL900", "950\tG900"], "Band=VALUE"),
        (["mcc\tnet", "262\t1", "232\t1"], "2 countries"),
        (["electricalAntennaTilt", "40"], "Give the column its unit"),
        (["Tx power", "460"], "0.1 dBm"),
    ],
)
def test_values_that_no_one_network_has_are_refused(rows, advice):
    with pytest.raises(InputError, match=advice):
        read(two_sites(*rows))


def test_a_unit_may_be_in_tenths():
    tenths = sectors("Max Tx Power (0.1dBm)\tRET (0.1 deg)\tGain (0.1 dB)", "460\t40\t175")
    assert read(tenths) == read(sectors("power_dbm\ttilt\tgain", "46\t4\t17.5"))


def test_a_stated_bandwidth_takes_the_columns_place():
    assert carriers(read(two_sites("EARFCN\tBandwidth", "1300\t5"), bandwidth_mhz=20)) == [LTE]


def test_a_sites_name_is_no_band():
    assert values(read("name,lat,lon\nL18,50,8\nB3,50.005,8"), "name") == ["L18", "B3"]


def test_cells_keep_the_lists_numbers_within_their_site():
    rows = [f"50.0{n}\t8\t50{n}\t{cell}" for n in (1, 2) for cell in ("2\t0", "1\t180")]
    layout = read("\n".join(["lat\tlon\teNodeB ID\tCell ID\tazimuth", *rows]))
    assert values(layout, "name") == ["501-2", "501-1", "502-2", "502-1"]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Dł geogr stacji\tSzer geogr stacji", "{}\t{}"),
        ("Kinh độ\tVĩ độ", "{}\t{}"),
        ("X_WGS\tY_WGS", "{}\t{}"),
        ("geo_point_2d\tn", "{{'lon': {}, 'lat': {}}}\t"),
        ("geolocation\tn", '{{"latitude": "{1}", "longitude": "{0}"}}\t'),
        ("geo_shape\tn", '{{"coordinates": [{}, {}], "type": "Point"}}\t'),
        ("geom\tn", "SRID=4326;POINT({} {})\t"),
        ("coordonnees\tn", "{1} {0}\t"),
    ],
)
def test_positions_as_public_lists_write_them(header, form):
    rows = [form.format(8.5, latitude) for latitude in (50.0, 50.005)]
    assert read("\n".join([header, *rows])) == read("lat,lon\n50,8.5\n50.005,8.5")


def test_a_longitude_with_its_letter_inside_has_no_exponent():
    assert read("lat,lon\n50N0000,08E0036") == read("lat,lon\n50,8.01")


def test_degrees_are_not_read_without_their_minutes():
    with pytest.raises(InputError, match="lat_min"):
        read("lat_deg,lat_min,lon_deg,lon_min\n50,1,8,2\n50,2,8,3")


def kml(*marks):
    start = '<?xml version="1.0" encoding="UTF-8"?>\n<kml xmlns="http://www.opengis.net/kml/2.2">'
    body = "".join(f"<Placemark>{mark}</Placemark>" for mark in marks)
    return f"{start}<Document><Folder>{body}</Folder></Document></kml>"


LINE = "<LineString><coordinates>8,50 8.1,50</coordinates></LineString>"
DATA = '<Data name="{}"><value>{}</value></Data>'


@pytest.mark.parametrize(
    ("around", "attribute"),
    [
        ("<ExtendedData>{}</ExtendedData>", DATA),
        (
            "<description><![CDATA[<table>{}</table>]]></description>",
            "<tr><td>{}</td>\n<td>{}</td></tr>",
        ),
        ("<description>{}</description>", "&lt;b&gt;{}:&lt;/b&gt; {}&lt;br/&gt;"),
    ],
)
def test_kml_and_kmz_give_the_layout_of_a_table(around, attribute):
    names, *rows = (line.split("\t") for line in THREE.splitlines())
    marks = [
        around.format("".join(map(attribute.format, names[2:], rest)))
        + f"<MultiGeometry><Point><coordinates>{lon},{lat},120</coordinates></Point>{LINE}"
        + "</MultiGeometry>"
        for lat, lon, *rest in rows
    ]
    with zipfile.ZipFile(kmz := io.BytesIO(), "w") as packed:
        packed.writestr("doc.kml", kml(*marks, LINE))
        packed.writestr("files/icon.png", "-")
    assert read(kml(*marks)) == read(kmz.getvalue()) == read(THREE)


def test_kml_that_is_broken_or_draws_its_sectors_is_refused():
    with pytest.raises(InputError, match="not valid KML"):
        read(kml("<Point>"))
    with pytest.raises(InputError, match="A site is a Point"):
        read(kml(f"<ExtendedData>{DATA.format('Azimuth', 20)}</ExtendedData>{LINE}"))


def with_formulas(stored, kind=""):
    """The second sector's azimuth is a formula, and so is a column that is not read."""
    book = openpyxl.Workbook()
    for row in (["lat", "lon", "azimuth", "n"], [50, 8, 20, "=1+1"], [50, 8, "=C2+120", 1]):
        book.active.append(row)
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(saved := io.BytesIO(), "w") as new:
        for name in old.namelist():
            part = old.read(name).decode().replace("<v></v>", "<v/>").replace("<v />", "<v/>")
            part = part.replace(
                '"C3"><f>C2+120</f><v/>', f'"C3"{kind}><f>C2+120</f><v>{stored}</v>'
            )
            new.writestr(name, part)
    return saved.getvalue()


def test_a_formula_counts_only_by_a_value_that_was_worked_out():
    assert values(read(with_formulas(140)), "azimuth_deg") == [20, 140]
    assert values(read(with_formulas("", ' t="str"')), "azimuth_deg") == [None, 20]
    for stored in ("", 0):
        with pytest.raises(InputError, match="row 3, azimuth: this formula has no stored value"):
            read(with_formulas(stored))
