"""Site lists as operators keep them: tilts in parts, radiated power, indoor rows and EARFCNs."""

from pathlib import Path

import pytest

import analytic
from analytic import InputError, ResultWarning
from analytic.site_lists import importing
from analytic.site_lists.carriers import channel_mhz
from ranslice_cli.main import main
from ranslice_gym import describe_load, plot_scenario

PLACES = "45.0012,-30.0031", "45.0049,-29.9970", "44.9981,-29.9952"


class LaidOut(Exception):
    pass


@pytest.fixture
def layout_of(monkeypatch):
    """Stops before the coverage map, which takes a second."""

    def stop(layout, *_):
        raise LaidOut(layout)

    def imported(header, *rows, **options):
        write(header, *rows)
        with pytest.raises(LaidOut) as stopped:
            analytic.import_sites("sites.csv", **options)
        return stopped.value.args[0]

    monkeypatch.setattr(importing, "evenly_loaded_scenario", stop)
    return imported


def write(header, *rows):
    lines = [f"{place},{row}" for place, row in zip(PLACES, rows, strict=False)]
    Path("sites.csv").write_text("\n".join([f"lat,lon,{header}", *lines]), "utf-8")


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("ELECTTILT,MECHTILT,TOTLETILT", ["6,1,7", "6,3,"]),
        ("E-Tilt (deg),M-Tilt (deg)", ["6,1", "9,"]),
        ("电子下倾角,机械下倾角", ["6,1", "6,3"]),
        ("Sector 1 mechanical tilt,RET", ["1,6", "3,6"]),
    ],
)
def test_tilts_add_up(layout_of, header, rows):
    cells = layout_of(f"azimuth,{header}", *(f"20,{row}" for row in rows))["cells"]
    assert [cell["downtilt_deg"] for cell in cells] == [7, 9]


def test_radiated_power_does_not_get_the_antennas_gain_again(layout_of):
    (cell,) = layout_of("Sitengr,azimuth,Powerdbw", "AA01,0,28.3")["cells"]
    assert cell["power_dbm"] + cell["antenna_gain_dbi"] == pytest.approx(58.3)
    with pytest.warns(ResultWarning, match="EIRP"):
        (cell,) = layout_of("azimuth,power_dbm", "0,62")["cells"]
    assert cell["power_dbm"] + cell["antenna_gain_dbi"] == 62
    with pytest.raises(InputError, match="implausible power"):
        layout_of("azimuth,power_dbm", "0,62", columns={"power": "power_dbm"})
    with pytest.warns(ResultWarning, match="implausible power"):
        layout_of("azimuth,power_dbm", "0,62", columns={"power": "power_dbm"}, power_unit="dBm")


@pytest.mark.parametrize(
    ("column", "outdoor", "indoor"),
    [("STYLE", "宏站", "室分"), ("Site type", "Macro", "In-Building"), ("indoor", "no", "yes")],
)
def test_indoor_rows_are_dropped(layout_of, column, outdoor, indoor):
    rows = f"a,{outdoor}", f"b,{indoor}", f"c,{outdoor}"
    assert [cell["name"] for cell in layout_of(f"site,{column}", *rows)["cells"]] == ["a", "c"]
    assert len(layout_of(f"site,{column}", *rows, columns={"site_type": ""})["cells"]) == 3


@pytest.mark.parametrize(
    ("column", "number", "mhz"),
    [
        *(("EARFCN", n, mhz) for n, mhz in ((38_400, 1_895), (37_900, 2_585), (38_950, 2_330))),
        ("DL EARFCN", 6_300, 806),
        ("earfcn", 300, 2_140),
        ("NR-ARFCN", 632_628, 3_489.42),
        ("arfcn", 504_990, 2_524.95),
        ("UARFCN", 10_700, 2_140),
    ],
)
def test_a_channel_number_gives_the_carrier(layout_of, column, number, mhz):
    assert layout_of(column, number)["radio"]["carrier_mhz"] == mhz


def test_an_uplink_or_a_gsm_channel_gives_none():
    assert not channel_mhz(19_575, "earfcn") > 0
    assert not channel_mhz(62, "arfcn") > 0


@pytest.mark.parametrize(
    ("header", "row", "doubt", "remedy"),
    [
        (
            "azimuth,tilt,remote tilt setting",
            "0,2,4",
            "not read: remote tilt",
            {"columns": {"electrical_tilt": ""}},
        ),
        ("frequency", "38400", "or a channel number", {"carrier_mhz": 1895}),
        ("earfcn", "19575", "no known downlink channel", {"carrier_mhz": 1842}),
        ("frequency_mhz", "160", "starts at 500", {"carrier_mhz": 500}),
        ("height", "2500", "outside 2 to 700", {"columns": {"height": ""}}),
        ("azimuth", "north-east", "holds no number", {"columns": {"azimuth": ""}}),
    ],
)
def test_what_would_make_a_wrong_network_is_refused_until_a_flag_settles_it(
    layout_of, header, row, doubt, remedy
):
    with pytest.raises(InputError, match=doubt):
        layout_of(header, row)
    assert layout_of(header, row, **remedy)["fidelity"] == "flow"


def test_crowd_sourced_positions_get_a_warning(layout_of):
    header, row = "range,samples,changeable", "1000,7,1"
    with pytest.warns(ResultWarning, match="crowd-sourced"):
        layout_of(header, row)


@pytest.mark.usefixtures("coarse_maps")
def test_an_import_with_services_meets_a_counter_export_by_name():
    write("cell name,azimuth", "东湖-1,0", "南山-2,120")
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["scenario", "import", "sites.csv", "--services", "--out", "s.toml"])
    ours, city = analytic.load_scenario("s.toml"), analytic.load_scenario("city-services")
    assert [slice_.name for slice_ in ours.slices[:3]] == [
        "东湖-1-urllc",
        "东湖-1-video",
        "东湖-1-files",
    ]
    unloaded = {"arrival_rate": 0, "cell_shares": None}
    for provider, other in zip(ours.providers, city.providers, strict=True):
        assert provider.model_copy(update=unloaded) == other.model_copy(update=unloaded)
    assert (ours.radio.prbs, ours.fidelity, ours.providers[0].arrival_rate) == (106, "flow", 60)
    rows = [f"2024-03-14 0{hour}:00,{cell},5" for hour in (0, 1) for cell in ("南山-2", "东湖-1")]
    Path("load.csv").write_text("\n".join(["时间,小区名称,下行流量(GB)", *rows]), "utf-8")
    drives = describe_load("load.csv", ours)["series"][0]["drives"]
    assert drives == [slice_.name for slice_ in ours.slices[3:]]


def test_letters_that_no_font_has_get_one_warning():
    document = analytic.load_scenario("one-gnb").to_mapping() | {
        "name": "\U00013000\U00013001\u0b95"
    }
    with pytest.warns(ResultWarning, match="no installed font") as caught:
        plot_scenario(document, "s.png")
    assert len(caught) == 1
