"""Counter exports with their vendors' names and marks, in several languages."""

from datetime import datetime, timedelta
from pathlib import Path

import pytest

from analytic import InputError, ResultWarning, load_scenario
from ranslice_gym import MeasuredLoad, describe_load
from ranslice_gym.traffic.measured_load import mbps_per_value

HOURS = [datetime(2025, 3, 14) + timedelta(hours=hour) for hour in range(48)]
# The downlink's volume is the hour of the day.
TOTAL = 2 * sum(range(24))


def write(header, *forms):
    rows = [form.format(t=t, dl=t.hour, all=t.hour + 3) for t in HOURS for form in forms]
    Path("load.csv").write_text("\n".join([header, *rows]), "utf-8")
    return "load.csv"


@pytest.mark.parametrize(
    "names",
    [
        "TRAFFIC;UL_TRAFFIC_VOLUME;DL_TRAFFIC_VOLUME",
        "Total volume (GB);UL traffic (GB);DL traffic (GB)",
        "Traffic;UL (GB);DL (GB)",
        "Traffic;Uplink;Downlink",
        "DL throughput (Mb/s);UL volume;Traffic",
        "Total LTE data volume, DL + UL;PDCP SDU Volume, UL;PDCP SDU Volume, DL",
        "L.Thrp.bits.DL.LastTTI;L.Thrp.Time.DL;L.Thrp.bits.DL",
        "总流量(GB);空口上行业务流量(GB);空口下行业务流量(GB)",
        "Tráfico total;Tráfico de subida;Tráfico de bajada",
        "Трафик общий;Трафик UL;Трафик DL",
        "Total traffic (GB);DL traffic per user (MB);DL user plane volume (GB)",
        "DL retransmitted volume (MB);DL PRB load (%);Data (GB)",
    ],
)
def test_the_volume_is_the_downlinks(names):
    assert describe_load(write(f"time;{names}", "{t};{all};3;{dl}"))["total"] == TOTAL


@pytest.mark.parametrize(("unit", "mbit"), [("ГБ", 8e3), ("Мбайт", 8), ("кбит/с", 3.6)])  # noqa: RUF001
def test_a_unit_may_be_in_cyrillic(unit, mbit):
    load = MeasuredLoad(write(f"time;Трафик DL ({unit})", "{t};{dl}"))
    assert 3_600 * mbps_per_value(load, load.volumes()[0]) == pytest.approx(mbit)


def test_ids_that_repeat_at_some_sites_are_not_added_up():
    cells = [
        f"{{t}};{site};{cell};{{dl}}{n}" for n, (site, cell) in enumerate(["a1", "b1", "c1", "a2"])
    ]
    with pytest.raises(InputError, match="--cell-column"):
        describe_load(write("time;Asema;cell;volume", *cells))


@pytest.mark.parametrize("names", ["volume;traffic", "DL payload (MB);DL traffic (MB)"])
def test_two_volumes_are_refused(names):
    with pytest.raises(InputError, match=r"could be the volume.*--volume-column"):
        describe_load(write(f"time;{names}", "{t};{all};{dl}"))


@pytest.mark.parametrize(
    ("names", "hour", "time_column"),
    [
        ("Ngày;Giờ", "{t.hour}", None),
        ("Tarih;Saat", "{t:%H:%M}", None),
        ("Päivä;Kello", "{t:%H:%M}", "Päivä"),
        ("Päivä;Tunti", "{t.hour}", "Päivä+Tunti"),
    ],
)
def test_an_hour_is_found_beside_its_date(names, hour, time_column):
    write(f"{names};volume", f"{{t:%d/%m/%Y}};{hour};{{dl}}")
    read = MeasuredLoad("load.csv", time_column=time_column).volumes()[0]
    assert (read.step_s, read.values.tolist()) == (3_600, [hour.hour for hour in HOURS])


def test_a_days_busy_hour_is_not_its_rows_time():
    rows = [f"2025-03-{14 + n};{clock};5" for n, clock in enumerate(["08:00", "23:00", "09:00"])]
    Path("load.csv").write_text("\n".join(["date;Busy hour;volume", *rows]))
    assert describe_load("load.csv")["step_s"] == 86_400


def test_hours_in_an_unknown_column_are_never_added_up_to_days():
    path = Path(write("date;Tunti;cell;volume", "{t:%Y-%m-%d};{t.hour};a;{dl}"))
    path.write_text(path.read_text().rsplit("\n", 5)[0])
    with pytest.raises(InputError, match=r"--time-column DATE\+HOUR"):
        describe_load(path)


@pytest.mark.parametrize("mark", ["/0", "NIL", "#VALUE!"])
def test_a_vendors_mark_is_a_blank(mark):
    path = Path(write("time;volume", "{t};{dl}"))
    path.write_text(path.read_text().replace(":00;9\n", f":00;{mark}\n", 1))
    with pytest.warns(ResultWarning, match="filled in"):
        assert MeasuredLoad(path).volumes()[1][9] == 9


@pytest.mark.parametrize(
    "names", ["eNodeB ID;Cell ID", "LNBTS name;LCR ID", "Site;Sector", "基站标识;本地小区标识"]
)
def test_cells_with_one_id_at_two_sites_stay_apart(names):
    write(f"time;{names};volume", *(f"{{t}};{s};{c};{{dl}}" for s in (501, 502) for c in (1, 2)))
    totals = {series["cell"]: series["total"] for series in describe_load("load.csv")["series"]}
    assert totals == dict.fromkeys(["501-1", "501-2", "502-1", "502-2"], TOTAL)


@pytest.mark.parametrize(
    ("names", "form"),
    [
        ("eNodeB Name;Cell Name", "mill;{}"),
        ("Object Name", "mill/Cell:eNodeB Function Name=mill, Cell Name={}, eNodeB ID=5"),
        ("Object", "ManagedElement=1,ENodeBFunction=1,EUtranCellFDD={}"),
    ],
)
def test_a_cell_with_a_name_of_its_own_goes_by_it(names, form):
    write(f"time;{names};volume", *(f"{{t}};{form.format(c)};{{dl}}" for c in ("west", "east")))
    drives = [series["drives"] for series in describe_load("load.csv", "two-cells")["series"]]
    assert drives == [["west-web", "west-video"], ["east-web", "east-video"]]


def test_slices_with_one_sst_go_by_their_sd():
    document = load_scenario("two-cells").to_mapping()
    document["slices"][0] |= {"sst": 1, "sd": "00000a"}
    document["slices"][1] |= {"sst": 1, "sd": "00000b"}
    document["slices"][2] |= {"sst": 2}
    slices = "1;00000A", "1;0x00000b", "2;ffffff"
    write("time;SST;SD;volume", *(f"{{t}};{name};{{dl}}" for name in slices))
    drives = [series["drives"] for series in describe_load("load.csv", document)["series"]]
    assert drives == [[slice_["name"]] for slice_ in document["slices"][:3]]
