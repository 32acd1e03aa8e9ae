"""Site lists as people publish and save them. Expected values are worked out from each list."""

import gzip
import json
from pathlib import Path

import numpy as np
import pyproj
import pytest
import shapely

from analytic import InputError, ResultWarning, import_sites
from analytic.site_lists import importing
from analytic.site_lists.table import MAX_ROWS

CLEAN = """\
site,operator,latitude,longitude,azimuth,height_m,power_dbm,downtilt,frequency
Église,Nord,50.0,8.0,20,19.5,46,2.5,2125.5
Église,Nord,50.0,8.0,140,19.5,43,4,2125.5
Mill,Nord,50.005,8.0,270,30,40.5,6,2125.5
"""
HEADER, *ROWS = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(autouse=True)
def no_coverage_map(monkeypatch):
    """Stop at the layout. test_towns.py and the command's tests go on to the scenario."""
    monkeypatch.setattr(importing, "evenly_loaded_scenario", lambda layout, *_: layout)
    monkeypatch.setattr(importing, "coverage_summary", lambda _: (0,))


def read(content, **options):
    Path("sites.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return import_sites("sites.csv", **options)


def values(result, key):
    return [cell.get(key) for cell in result.scenario["cells"]]


def listed(header, *cells):
    """A row per entry, each a site of its own, 556 m north of the last."""
    rows = [f"{50 + 0.005 * index:.3f},8,{cell}" for index, cell in enumerate(cells)]
    return "\n".join([f"lat,lon,{header}", *rows])


def test_a_clean_list_keeps_its_values_and_distances():
    result = read(CLEAN)
    assert (result.rows, result.sites, result.cells) == (3, 2, 3)
    assert values(result, "name") == ["Église-1", "Église-2", "Mill"]
    assert values(result, "azimuth_deg") == [20, 140, 270]
    assert values(result, "height_m") == [19.5, 19.5, 30]
    assert values(result, "power_dbm") == [46, 43, 40.5]
    assert values(result, "downtilt_deg") == [2.5, 4, 6]
    assert result.scenario["radio"]["carrier_mhz"] == 2125.5
    # A degree of latitude is 111,229 m at 50 degrees north.
    assert values(result, "y_m") == pytest.approx([-278.1, -278.1, 278.1], abs=0.1)
    assert result.scenario["area"]["origin"] == {"latitude": 50.0025, "longitude": 8.0}
    assert "antenna_gain_dbi = 17 in 3 cells" in result.defaults


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("cp1252"),
        gzip.compress(CLEAN.encode(), mtime=0),
        GERMAN,
        CLEAN.replace("50.005", "\uff15\uff10\uff0e005"),
        f"sep=;\nSites, by latitude; 2024\n\n{GERMAN};;;\nSource: the regulator\n",
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines()),
        "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
        "\n".join([HEADER.upper(), ROWS[0], "", HEADER.upper(), *ROWS[1:], ROWS[0]]),
        CLEAN.replace("2125.5", '"2,125.5"'),
        GERMAN.replace("2125,5", "2.125,5"),
        CLEAN.replace("2125.5", "2125500000"),
        CLEAN.replace("2125.5", "2.1255").replace(",30,", ",30 m,").replace(",270,", ",-90°,"),
        CLEAN.replace("50.005,8.0", "50°00'18\"N,8 0 0 E"),
        CLEAN.replace("50.005,8.0", "50N001800,08E000000"),
        CLEAN.replace(HEADER, "Nome,Entidade,LAT,Lng,Azimute,Altura (m),Tx Pwr [dBm],Tilt,FreqMHz"),
    ],
    ids=lambda _: "",
)
def test_a_list_gives_the_same_layout_however_it_was_saved(content):
    assert read(content).scenario == read(CLEAN).scenario


def test_a_code_page_is_noted_and_can_be_named():
    content = CLEAN.replace("Église", "Łódź").encode("cp1250")
    assert "--encoding" in read(content).notes[0]
    assert values(read(content, encoding="cp1250"), "name")[0] == "Łódź-1"
    with pytest.raises(InputError, match=r"selects no rows.*--encoding"):
        read(content, where={"site": "Łódź"})


def test_a_list_of_little_but_degree_signs_reads_the_same_in_windows_code_page():
    rows = [f"S{n},N50°0{n % 9}.345',E8°{n // 9:02}.5',{n}°" for n in range(300)]
    content = "\r\n".join(["site,lat,lon,azimuth", *rows, ""])
    assert read(content.encode("cp1252")).scenario == read(content).scenario


def geojson(*geometries, **members):
    features = [{"properties": {"Height": 12}, "geometry": geometry} for geometry in geometries]
    return json.dumps({"type": "FeatureCollection", "features": features} | members)


def test_every_form_of_position_gives_the_same_sites():
    points = [(8.0, 50.0), (8.01, 50.005)]
    to_utm = pyproj.Transformer.from_crs(4326, 32632, always_xy=True)
    utm = [to_utm.transform(*point) for point in points]

    def rows(header, form, pairs=points):
        return "\n".join([header, *(form.format(*pair) for pair in pairs)])

    expected = read(rows("lon,lat", "{},{}"))
    # A degree of longitude is 71,696 m at 50 degrees north.
    assert np.diff(values(expected, "x_m")) == pytest.approx(717, abs=0.2)
    with pytest.warns(ResultWarning, match="crowd-sourced"):
        crowd = read(rows("LTE,262,2,1,1,0,0,0,9,1,1,1,1,0", "LTE,262,2,1,,0,{},{},9,1,1,1,1,0"))
    for result in (
        read(rows("X,Y", "{},{}")),
        read(rows("WKT,id", "POINT ({} {}),")),
        read(rows("coordinates", '"{1}, {0}"')),
        read(rows("a,b", "{},{}"), columns={"lat": "b", "longitude": "A"}),
        read(rows("easting,northing", "{},{}", utm), crs="EPSG:32632"),
        crowd,
        read(geojson(*({"type": "MultiPoint", "coordinates": [[*p, 0]]} for p in points), None)),
        read(
            geojson(
                *({"type": "Point", "coordinates": point} for point in utm),
                crs={"properties": {"name": "urn:ogc:def:crs:EPSG::32632"}},
            )
        ),
    ):
        for key in ("x_m", "y_m"):
            assert values(result, key) == pytest.approx(values(expected, key), abs=0.11)
    assert values(result, "height_m") == [12, 12]
    assert values(read("x_m,y_m\n0,0\n300,40"), "x_m") == [0, 300]


def test_sites_on_both_sides_of_the_date_line_are_neighbours():
    result = read("lat,lon\n0,179.999\n0,-179.999")
    assert values(result, "x_m") == pytest.approx([-111.3, 111.3], abs=0.1)


def test_rows_merge_by_site_and_azimuth_and_the_strongest_counts():
    rows = ["50,8,0,40,31", "50,8,360,46,nan", "50.00008,8,120,43,20", "50.0002,8,120,43,20"]
    result = read("\n".join(["lat,lon,azimuth,power_dbm,height", *rows]))
    assert (result.positions, result.sites, result.cells, result.merged_rows) == (3, 2, 3, 1)
    assert values(result, "power_dbm")[0] == 46
    assert values(result, "height_m")[0] == 31


def test_where_ignores_case_and_spaces_and_compares_numbers():
    content = listed("Operator,freq", "Télé ,800.0", "TÉLÉ,8e2", "Sud,800", "Télé,900", "Tele,800")
    result = read(content, where={"operator": " télé", "freq": 800})
    assert result.cells == 3
    assert list(result.dropped_rows.values()) == [1, 1]
    with pytest.warns(ResultWarning, match=r'almost the same: "a11" \(1\)'):
        assert read(listed("site", "a1-1", "a11"), where={"site": "A1-1"}).cells == 1


@pytest.mark.parametrize(
    ("header", "rows"),
    [("technology", ["LTE", "4G"]), ("band", ["B3", "Band 3"]), ("Power supply", ["AC", "DC"])],
)
def test_what_only_looks_like_a_doubt_is_imported(header, rows):
    assert read(listed(header, *rows)).cells == 2


def carriers(result, *keys):
    radio = result.scenario["radio"]
    return [tuple((radio | cell).get(key) for key in keys) for cell in result.scenario["cells"]]


def test_each_band_of_a_sector_is_a_cell_unless_one_carrier_is_asked_for():
    content = "site,lat,lon,azimuth,band\nA,50,8,0,L800\nA,50,8,0,n78\nA,50,8,120,L800"
    assert values(read(content), "name") == ["A-800-1", "A-800-2", "A-3550"]
    assert carriers(read(content), "carrier_mhz") == [(800,), (800,), (3550,)]
    assert carriers(read(content, carrier_mhz=850), "carrier_mhz") == [(850,), (850,)]


def test_a_carrier_that_is_listed_once_for_each_licensed_block_is_one_cell():
    rows = [f"50,8,0,{mhz},15" for mhz in (2125, 2132.5, 2162.5)] + ["50,8,120,2125,15"]
    result = read("\n".join(["lat,lon,azimuth,freq_mhz,bandwidth", *rows]))
    assert carriers(result, "carrier_mhz") == [(2125,), (2125,), (2162.5,)]
    assert any("2132.5 is taken as 2125" in note for note in result.notes)


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("earfcn,bandwidth", "1300,1.4", ("lte", 6, 15, 1, 2)),
        ("earfcn,bandwidth", "41190,20", ("lte", 100, 15, 0.67, 2)),
        ("nrarfcn,bandwidth,mimo", "636666,100,64T64R", ("nr", 273, 30, 0.67, 4)),
        ("band,bandwidth,SCS (kHz)", "n78,40,15", ("nr", 216, 15, 0.67, 2)),
        ("band,bandwidth,mimo", "n1,20,4x4", ("nr", 106, 15, 1, 4)),
        ("band,bandwidth", "n258,200", ("nr", 132, 120, 0.67, 2)),
        ("band,bandwidth", "B40,10", ("lte", 50, 15, 0.67, 2)),
        ("band,bandwidth", "LTE2600,15", ("lte", 75, 15, 1, 2)),
        ("band,freq_mhz", "n41,2650", ("nr", 51, 30, 0.67, 2)),
        ("tech,freq_mhz", "TD-LTE,2650", ("lte", 100, 15, 0.67, 2)),
        ("tech,freq_mhz,duplex", "LTE,2550,FDD", ("lte", 100, 15, 1, 2)),
        ("tech,freq_mhz,bandwidth,dl_share", "5GNR,3455,9.99,75", ("nr", 24, 30, 0.75, 2)),
        ("tech,freq_mhz,bandwidth", "LTE,1850,12", ("lte", 60, 15, 1, 2)),
        ("tech,freq_mhz", "UMTS,2140", (None,) * 5),
    ],
)
def test_a_row_gets_the_carrier_of_3gpps_tables(header, row, expected):
    keys = "link_curve", "prbs", "subcarrier_spacing_khz", "downlink_share", "layers"
    assert carriers(read(listed(header, row)), *keys) == [expected]


def test_a_row_with_no_technology_gets_that_of_the_others():
    assert carriers(read(listed("tech", "LTE", "")), "link_curve") == [("lte",), ("lte",)]


def test_an_import_states_what_it_assumed_of_carriers_and_flags_overrule_that():
    content = listed("freq_mhz,bandwidth", "800,5", "3500,")
    said = " ".join(read(content).defaults)
    for line in ("bandwidth_mhz = 20 in 1 row", '"nr" in 2 cells', "0.67 in 1 cell with TDD"):
        assert line in said
    result = read(content, technology="LTE", layers=1, downlink_share=0.8)
    keys = "link_curve", "layers", "downlink_share"
    assert carriers(result, *keys) == [("lte", 1, 1), ("lte", 1, 0.8)]
    assert not {"TDD", "layers", "link_curve"} & set(" ".join(result.defaults).split())


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        ("tech,freq_mhz", ["LTE,800", "GSM,950"], "2 technologies"),
        ("Transtype,Freqband", ["GSM,900", "UMTS,2100"], "2 technologies"),
        ("band", ["L800", "U2100"], "2 bands"),
        ("tech", ["LTE", "NR"], "2 technologies"),
        ("freq_mhz", range(700, 1950, 50), "25 carriers, and the limit is 24"),
    ],
)
def test_carriers_that_cannot_be_modelled_together_are_refused(header, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(listed(header, *rows))


def test_several_operators_are_refused_with_their_counts_unless_they_are_asked_for():
    content = listed("licensee", "A", "B", "a ")
    assert read(content, where={"licensee": ["A", "B"]}).cells == 3
    assert read(content, columns={"operator": ""}).cells == 3
    with pytest.raises(InputError, match=r'"A" \(2\), "B" \(1\).*--where "licensee=VALUE"'):
        read(content, carrier_mhz=800)


def test_near_keeps_a_circle_around_the_origin():
    result = read(listed("id", *"abcd"), near=(50, 8), within_km=1.2)
    assert values(result, "y_m") == pytest.approx([0, 556.1, 1112.3], abs=0.1)


@pytest.mark.parametrize("stray", ["50.3,8,z", "5,0.8,z"])
def test_a_stray_row_does_not_stretch_the_area(stray):
    content = listed("id", *"abcd")
    with pytest.warns(ResultWarning, match="left out 1 row.*line 6"):
        result = read(f"{content}\n{stray}\n0,0,y\n,,x")
    assert result.scenario == read(content).scenario
    assert sum(result.dropped_rows.values()) == 3


def test_the_area_follows_the_sites_and_not_their_bounding_box():
    corner = [(x, 0) for x in range(0, 5000, 500)] + [(0, y) for y in range(500, 5000, 500)]
    area = read("x_m,y_m\n" + "\n".join(f"{x},{y}" for x, y in corner)).scenario["area"]
    polygon = shapely.Polygon(area["polygon_m"])
    assert polygon.contains(shapely.MultiPoint(corner).buffer(area["within_m"]))
    assert not polygon.contains(shapely.Point(1000, 1000))


@pytest.mark.parametrize(
    ("header", "cells", "options", "expected_dbm"),
    [
        ("power_w", ["1", "100"], {}, [30, 50]),
        ("Power (dBW)", ["10", "20"], {}, [40, 50]),
        ("power", ["10 W", "43 dBm"], {}, [40, 43]),
        ("power,power_unit", ["10,W", "1000,mW"], {}, [40, 30]),
        ("power", ["10", "100"], {}, [40, 50]),
        ("power", ["10", "40"], {"power_unit": "w"}, [40, 46.02]),
        ("eirp_dbm,gain", ["60,17", "50,10"], {}, [43, 40]),
        ("erp_w,gain_dbd", ["1000,15", "100,10"], {}, [45, 40]),
    ],
)
def test_power_is_converted_to_dbm(header, cells, options, expected_dbm):
    assert values(read(listed(header, *cells), **options), "power_dbm") == expected_dbm


def test_power_that_could_be_watts_or_dbm_names_the_flag():
    for powers in (40, 46), (20, 40), (58, 63):
        with pytest.raises(InputError, match=r"could be watts or dBm.*--power-unit"):
            read(listed("power", *powers))
    assert values(read(listed("power", 40, 46), power_unit="dBm"), "power_dbm") == [40, 46]
    assert values(read(listed("power", 43, 46, 40)), "power_dbm") == [43, 46, 40]
    assert values(read(listed("power", 10, 80)), "power_dbm") == pytest.approx([40, 49], abs=0.05)


@pytest.mark.parametrize(
    ("band", "carrier_mhz"),
    [
        ("B3", 1842.5),
        ("n78", 3550),
        ("20", 806),
        ("LTE Band 1", 2140),
        ("L1800", 1800),
        ("2.6 GHz", 2600),
    ],
)
def test_a_band_gives_the_carrier_where_there_is_no_frequency(band, carrier_mhz):
    radio = read(listed("Freq,Band,BW (MHz)", f",{band},10", f",{band},10")).scenario["radio"]
    assert (radio["carrier_mhz"], radio["power_bandwidth_mhz"]) == (carrier_mhz, 10)


def test_no_column_is_dropped_in_silence():
    with pytest.raises(InputError, match='no known band in 1 row, such as "AWS"'):
        read(listed("Band,Aim", "AWS,0", ",0"))
    result = read(listed("Band,Aim", "AWS,0", ",0"), carrier_mhz=2_130)
    assert "Columns not read: Band, Aim." in result.notes[-1]
    with pytest.warns(ResultWarning, match="--column band=Aim has no effect"):
        read(listed("frequency,Aim", "800,20", "800,20"), columns={"band": "Aim"})


def test_the_commoner_sign_of_tilt_is_down_unless_the_flag_says_otherwise():
    content = listed("azimuth,elevation_angle", "0,-4", "0,-2", "0,0")
    assert values(read(content), "downtilt_deg") == [4, 2, 0]
    assert values(read(content, tilt_sign="down-positive"), "downtilt_deg") == [-4, -2, 0]
    with pytest.raises(InputError, match="--tilt-sign"):
        read(listed("tilt", -4, 4))
    assert values(read(listed("mech_tilt,elec_tilt", "1,4", ",3")), "downtilt_deg") == [5, 3]
    assert values(read(listed("ELEVATION", 28, 10)), "downtilt_deg") == [None, None]


@pytest.mark.parametrize(
    ("header", "omni", "sector"),
    [
        ("tx_ant_omni_indicator,azimuth", "N,0", "D,0"),
        ("omni,azimuth", "Y,0", "N,0"),
        ("beamwidth,azimuth", "359.9,359.9", "65,0"),
        ("azimuth", "omni", "0"),
    ],
)
def test_an_omnidirectional_antenna_has_no_azimuth(header, omni, sector):
    assert values(read(listed(header, omni, sector)), "azimuth_deg") == [None, 0]


def test_sectors_split_sites_that_have_no_azimuth():
    assert values(read(listed("id", "a"), sectors=3), "azimuth_deg") == [0, 120, 240]
    with pytest.warns(ResultWarning, match="--sectors has no effect"):
        assert read(CLEAN, sectors=3).cells == 3


def test_placeholders_and_text_give_way_to_defaults_and_are_reported():
    content = listed("height_ft,structure_height", "100,50", "1,40", "tall,1")
    with pytest.warns(ResultWarning, match='line 4: "tall"'):
        result = read(content)
    assert values(result, "height_m") == [30.48, 40, 25]
    assert values(read(content, columns={"height": ""}), "height_m") == [50, 40, 25]


@pytest.mark.parametrize(("spacing_m", "model"), [(80, "umi"), (600, "uma"), (6000, "rma")])
def test_the_model_follows_the_site_spacing(spacing_m, model):
    assert read(f"x_m,y_m\n0,0\n0,{spacing_m}").scenario["radio"]["propagation"] == model


def test_names_stay_unique_whatever_their_case():
    names = values(read(listed("name", "a", "A", "a-1", "b\x1b")), "name")
    assert names == ["a-2", "A-3", "a-1", "b"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("lat,lon\n144.9,-37.8", {}, 'line 2.*swapped.*--column "latitude=lon"'),
        ("lat,lon\n-63.1,46.2", {}, "swapped"),
        ("lat,lon\n8,50", {"near": (50, 8), "within_km": 5}, "swapped"),
        ("lat,lon\n50,8\n50.1,8\n50,800", {}, 'line 4.*"800" is an impossible position'),
        ("lat,lon\n50,8\n50.1.2,8", {}, "line 3.*impossible position"),
        ("x,y\n430000,5540000", {}, "--crs"),
        ("x,y\n1,2", {"crs": "EPSG:0"}, "unknown coordinate system"),
        ("lat,lon\n50,1,8,2", {}, "line 2: 4 values"),
        ('lat,lon,name\n50,8,"a\n50.1,8,b\n', {}, "line 2: a quote"),
        ("lat,lon,lat\n50,8,51", {}, 'two columns are named "lat"'),
        ("a,b\n1,2", {}, "--column latitude=COLUMN.*a, b"),
        ("lat,lon\n", {}, "no rows"),
        ("lat,lon\n0,0", {}, "has a position"),
        ("", {}, "empty"),
        (b"PK\x03\x04", {}, "cannot be unpacked"),
        ('{"type": ', {}, "not valid GeoJSON"),
        (geojson({"type": "Polygon", "coordinates": [[]]}), {}, "feature 1.*Point"),
        (CLEAN, {"where": {"operator": "Sud"}}, r'selects no rows.*"Nord" \(3\)'),
        (CLEAN, {"where": {"owner": "Sud"}}, 'no column "owner"'),
        (CLEAN, {"columns": {"hieght": "x"}}, 'Did you mean "height"'),
        (CLEAN, {"columns": {"height": "mast"}}, 'no column "mast"'),
        (CLEAN, {"near": (51, 8), "within_km": 5}, "nearest is 110.7 km away"),
        (CLEAN, {"near": (50, 8)}, "go together"),
        (CLEAN, {"encoding": "klingon"}, "unknown encoding"),
        (CLEAN, {"out": "sites.csv", "force": True}, "the site list itself"),
        (listed("id", *range(400)), {"sectors": 3}, "1,200 cells, and the limit is 1,000"),
        ("lat,lon\n" + "\n" * (MAX_ROWS + 1), {}, "limit is 1,000,000"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_a_bad_list_is_refused_with_the_cause(content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)
