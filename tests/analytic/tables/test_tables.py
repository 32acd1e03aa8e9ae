"""Every kind of table reads the same, however its file was saved."""

import csv
import gzip
import io
import zipfile
from contextlib import suppress
from datetime import datetime, time, timedelta
from itertools import product
from pathlib import Path

import openpyxl
import pytest

import analytic
from analytic import InputError, ResultWarning
from analytic.network.radio import gain_file
from analytic.network.scenario.link_curves import read_curve
from analytic.site_lists.report import Report
from analytic.site_lists.table import SiteTable
from analytic.tables.table import Table
from analytic.tables.times import TIME, read_times
from ranslice_gym import MeasuredLoad
from ranslice_gym.traffic.traces import read_arrivals

START = datetime(2024, 3, 14)


def sites(path):
    table = SiteTable(Path(path), Report(Path(path)), {}, [])
    return [table.quantities(name)[0].tolist() for name in ("latitude", "longitude", "frequency")]


def gains(path):
    return [part.tolist() for part in gain_file._read(Path(path), ["north", "Süd"]).values()]


# By kind: how it is read, its header, its units, its rows, and other names for its columns.
KINDS = {
    "sites": (
        sites,
        ["site", "latitude", "longitude", "frequency"],
        ["", "deg", "deg", "MHz"],
        [
            ["Mühle", 45.0012, -30.0031, 2125.5],
            ["Total", 45.0049, -29.997, 1895],
            ["c", 44.9981, -29.9952, 748.5],
        ],
        ["Site", "Mast latitude (WGS84)", "Mast longitude (WGS84)", "TX frequency [MHz]"],
    ),
    "load": (
        lambda path: MeasuredLoad(path).volumes()[0].values.tolist(),
        ["time", "volume", "région"],
        ["", "GB", ""],
        [[START + timedelta(hours=n), gb, "a"] for n, gb in enumerate([1234.5, 987, 20_000.25])],
        ["Period start time", "L.Thrp.bits.DL", "région"],
    ),
    "arrivals": (
        lambda path: [part.tolist() for part in read_arrivals(Path(path), ["a", "é"])[:3]],
        ["time", "slice", "size"],
        ["s", "-", "Mbit"],
        [[0.5, "a", 1234.5], [1500.25, "é", 2], [1600, "a", 0.125]],
        ["Arrival time [s]", "Slice name", "flow_size_mbit"],
    ),
    "gains": (
        gains,
        ["x_m", "y_m", "north", "Süd"],
        ["m", "m", "dB", "dB"],
        [[1200.5, -40, -96.5, -118], [130, 4_000, -100.25, -104.2], [7, 8, -90, -91]],
        ["pos_x (m)", "Y [m]", "Path gain north (dB)", "Süd_gain_db"],
    ),
    "curve": (
        lambda path: read_curve(Path(path)),
        ["sinr_db", "bits_per_hz", "é"],
        ["dB", "bit/s/Hz", ""],
        [[-5, 0.14, "a"], [10.5, 1.875, "b"], [20, 3.8, "c"]],
        ["DL SINR (dB)", "Spectral efficiency [bit/s/Hz]", "é"],
    ),
}


def text(rows, delimiter=",", marks=("", ".")):
    def spelt(value):
        if isinstance(value, int | float):
            return f"{value:,}".translate({ord(","): marks[0], ord("."): marks[1]})
        return value

    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows([map(spelt, row) for row in rows])
    return file.getvalue()


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Exported for planning"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def archive(**files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in files.items():
            packed.writestr(name, content)
    return file.getvalue()


FORMS = {
    "workbook": lambda header, units, rows, _: workbook(Data=[["Title"], [], header, units, *rows]),
    "zip": lambda header, _, rows, __: archive(
        **{"out/t.csv": text([header, *rows]), "README.txt": "-", "__MACOSX/._t.csv": "-"}
    ),
    "workbook in a zip": lambda header, _, rows, __: archive(
        **{"t.xlsx": workbook(a=[header, *rows])}
    ),
    "gzip": lambda header, _, rows, __: gzip.compress(text([header, *rows]).encode()),
    "code page": lambda header, _, rows, __: text([header, *rows]).encode("cp1252"),
    "thousands": lambda header, _, rows, __: text([header, *rows], marks=",.").encode(),
    "German thousands": lambda header, _, rows, __: text([header, *rows], ";", ".,").encode(),
    "French thousands": lambda header, _, rows, __: text([header, *rows], "\t", "\u202f,").encode(),
    "units": lambda header, units, rows, _: text([header, units, *rows]).encode(),
    "totals": lambda header, _, rows, __: text(
        [header, *rows, ["Total", "", 5], ["3 rows selected"]]
    ).encode(),
    "other names": lambda _, __, rows, names: text([names, *rows]).encode(),
}


def saved(content, name="table.dat"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_takes_every_form(kind, form):
    read, header, _, rows, _ = KINDS[kind]
    plain = read(saved(text([header, *rows]), "plain.csv"))
    assert read(saved(FORMS[form](*KINDS[kind][1:]))) == plain


@pytest.mark.parametrize("kind", KINDS)
def test_among_several_sheets_one_is_chosen_by_name_or_number(kind):
    read, header, _, rows, _ = KINDS[kind]
    saved(workbook(March=[header, *rows[:2]], April=[header, *rows]), "b.xlsx")
    with pytest.raises(InputError, match=r"March, April.*--sheet"):
        read("b.xlsx")
    whole = read(saved(text([header, *rows])))
    assert read("b.xlsx#sheet=april") == whole != read("b.xlsx#sheet=2")
    with pytest.raises(InputError, match='no sheet "May"'):
        read("b.xlsx#sheet=May")


def test_a_scenario_reads_its_gains_and_its_curve_from_sheets():
    (_, header, _, rows, _), curve = KINDS["gains"], KINDS["curve"]
    saved(workbook(a=[header, *rows], b=[header, *rows[:2]], link=[curve[1], *curve[3]]), "b.xlsx")
    cells = [
        {"name": name, "x_m": 900 * n, "y_m": 0, "power_dbm": 43}
        for n, name in enumerate(header[2:])
    ]
    document = analytic.load_scenario("one-gnb").to_mapping() | {"cells": cells}
    document["slices"] = [{"name": "s", "provider": "video", "mvno": "m", "max_flows": 2}]
    document["providers"], document["radio"] = (
        document["providers"][1:2],
        {"prbs": 50, "link_curve": "b.xlsx"},
    )
    document["radio"]["min_snr_db"] = -50
    with pytest.warns(ResultWarning, match="serves nobody"):
        first, second = (
            analytic.Network(document | {"area": {"gains": f"b.xlsx#sheet={tab}"}}) for tab in "ab"
        )
    assert first.scenario.radio.link_curve[1] == (10.5, 1.875)
    assert first.scenario.area.gains_sha256 != second.scenario.area.gains_sha256


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (archive(**{"a.csv": "x", "b.csv": "x"}), "2 tables: 'a.csv', 'b.csv'"),
        (archive(**{"a.csv": bytes(20_000)}), "unpacks to more than the limit"),
        (archive(**{"[Content_Types].xml": bytes(20_000)}), "unpacks to more than the limit"),
        (gzip.compress(bytes(20_000)), "more than the limit"),
        (archive(**{"[Content_Types].xml": "x"}), "not a whole .xlsx"),
        (archive(**{"a.csv": "x"})[:-9], "cannot be unpacked"),
        (bytes.fromhex("d0cf11e0a1b11ae1") + bytes(504), "old kind"),
        (b'x,y\n"1,234",1\n"5,678",2', "thousands or decimals; say --decimal-mark"),
        (b'x,y\n1.5,1\n"2,5",2', "both decimal points and commas"),
        (b"x,y\n1,1\n1_2,2", 'line 3, x: "1_2"'),
        (b"x,y\n1,1\n5 km,2", 'line 3, x: "5 km"'),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_what_cannot_be_read_is_named(content, complaint):
    with pytest.raises(InputError, match=complaint):
        Table.read(Path(saved(content)), {"x": "x"}, 10_000).numbers("x")


@pytest.mark.parametrize(
    ("content", "name", "expected"),
    [
        ('x,y\n"1,234",1\n987,2', "t", [1234, 987]),
        ('x,y\n"1,234",1.5\n"5,678",2', "t", [1234, 5678]),
        ('x,y\n"1,234",1\n"5,678",2', "t#decimal_mark=,", [1.234, 5.678]),
        ("x;y\n1,234;1\n987;2", "t", [1.234, 987]),
        ("x;y\n1.234;1\n987;2", "t", [1234, 987]),
        ('x,y\n"12,34,567",1\n1\'234.5,2', "t", [1_234_567, 1234.5]),
        ('x,y\n"+1,234.50",1\n"2,000.00",2\n1 234.567,3', "t", [1234.5, 2000, 1234.567]),
        ("x;y\n1 234,567;1\n1.000,10;2", "t", [1234.567, 1000.1]),
    ],
)
def test_a_mark_is_settled_by_the_rest_of_the_file(content, name, expected):
    saved(content, "t")
    assert Table.read(Path(name), {"x": "x"}, 100).numbers("x")[0].tolist() == expected


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", ["东湖公园-1", "南山车站-2", "北河学校-3", "人民医院-1"]),
        ("cp1251", ["Центральный вокзал", "Северная улица", "Школа", "Речной порт"]),
        ("cp932", ["東京タワー", "しぶや駅前", "みなと公園", "さくら通り"]),
        ("cp932", ["東京", "大阪"]),
        ("cp950", ["臺北車站", "高雄港"]),
        ("cp1253", ["Αθήνα", "Θεσσαλονίκη"]),
        ("cp1252", ["Mühle", "São João", "Große Straße", "Évry"]),
        ("cp1252", ["Süd", "50°00'18N"]),
    ],
)
def test_names_in_a_code_page_come_out_right(encoding, names):
    saved(text([["x", "name"], *enumerate(names)]).encode(encoding))
    table = Table.read(Path("table.dat"), {"x": "x", "name": "name"}, 1_000)
    assert table.texts("name").listed() == names


@pytest.mark.parametrize(
    ("column", "mbit"),
    [
        ("size_bytes", 1),
        ("Size (kB)", 1e3),
        ("bits", 0.125),
        ("size [MiB]", 2**20),
        ("SizeKbit", 125),
        ("Size (Mb)", 125_000),
    ],
)
def test_a_size_has_its_columns_unit(column, mbit):
    saved(f"time (ms),slice,{column},x (km),y (km)\n500,a,125000,1,2")
    time_s, _, size_mbit, place_m = read_arrivals(Path("table.dat"), ["a"])
    assert (time_s[0], size_mbit[0], place_m[0]) == pytest.approx((0.5, mbit, 1000 + 2000j))


def test_a_unit_in_every_cell_is_the_columns_and_day_numbers_are_no_seconds():
    rows = [f"{45_365.4166667 + n * 37 / 86_400:.6f},a,{250 * n} kB" for n in range(1, 6)]
    time_s, _, size_mbit, _ = read_arrivals(
        Path(saved("\n".join(["time,slice,size", *rows]))), ["a"]
    )
    assert (time_s.tolist(), size_mbit.tolist()) == ([0, 37, 74, 111, 148], [2, 4, 6, 8, 10])


HOURS = [datetime(2024, 3, 5) + timedelta(hours=n) for n in range(72)]


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        *(
            ("time", form)
            for form in (
                *("%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%d_%H%M", "%Y%m%d %H:%M"),
                *("%m.%d.%Y %H:%M:%S", "%d.%m.%y %H.%M", "%d-%m-%y %H:%M", "%y-%m-%d %H:%M"),
                *("%y/%m/%d %H:%M", "%m/%d/%y %I %p", "%H:%M %d/%m/%Y", "%a %d %b %y %H:%M"),
                *("%d-%b-%y %I.%M.%S %p", "%Y年%m月%d日 %H:%M", "%d%b%Y %H:%M", "%Y/%m/%d %Hh"),
                *("%H:%M %d. %m. %Y", "%H:%M %y%m%d", "%Y-%m-%d %H:%M %p", "%A %d/%m/%Y %H"),
            )
        ),
        ("Date,Hour", "%m/%d/%Y,%H"),
        ("Day,Hour", "%Y%m%d,%H:%M"),
        ("DATE,TIME", "%y%m%d,%H%M"),
        ("Date,Start time", "%d %B %Y,%I:%M %p"),
        ("Year,Month,Day,Hour", "%Y,%m,%d,%H"),
        ("Date,Hour", lambda t: f"{t.date()} 00:00:00,{t.hour + 1}"),
        ("Date,Hour", lambda t: f"{(t - datetime(1899, 12, 30)).days},{t.hour}"),
        ("Date,Time", lambda t: f"{t.date()},{t.hour:02}:00-{t.hour + 1:02}:00"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_any_spelling_of_three_days_gives_those_days(header, spelling):
    spell = spelling if callable(spelling) else lambda t: t.strftime(spelling)
    rows = [f"{spell(hour)},{n % 7}" for n, hour in enumerate(HOURS)]
    read = MeasuredLoad(saved("\n".join([f"{header},volume", *rows[::-1]]))).volumes()[0]
    assert (read.start, read.step_s) == (HOURS[0], 3_600)
    assert read.values.tolist() == [n % 7 for n in range(72)]


@pytest.mark.parametrize("zone", ["+01:00", " GMT+1", " +0100 CET", " UTC+01:00"])
def test_a_zone_east_of_greenwich_is_ahead(zone):
    saved(f"time,volume\n14 Mar 2024 23:00{zone},1\n14 Mar 2024 24:00{zone},2")
    read = MeasuredLoad("table.dat").volumes()[0]
    assert (read.start.isoformat(), read.step_s) == ("2024-03-14T23:00:00+01:00", 3_600)


@pytest.mark.parametrize("between", [" ", ","])
def test_an_hour_that_repeats_when_summer_time_ends_is_two_hours(between):
    clocks = ["01:00 DST", "02:00 DST", "02:00", "03:00"]
    rows = [f"2024-10-27{between}{clock},{n}" for n, clock in enumerate(clocks)]
    read = MeasuredLoad(saved("\n".join([f"date{between}time,volume", *rows]))).volumes()[0]
    assert (read.start, read.values.tolist()) == (datetime(2024, 10, 27, 1), [0, 1, 2, 3])


@pytest.mark.parametrize("form", ["%d/%m %H:%M", "%d/%m %H.%M", "%d %b %H:%M", "%b %d %H:%M"])
def test_an_hour_is_never_taken_for_the_year_that_a_date_lacks(form):
    saved("\n".join(["time,volume", *(f"{hour:{form}},1" for hour in HOURS[10:20])]))
    with pytest.raises(InputError, match="line 2, time"):
        MeasuredLoad("table.dat").volumes()


@pytest.mark.parametrize("text", ["45", "2024-03", "Mar 14", "12:00", "2024-13-03", "14 3 24"])
def test_a_date_is_never_completed_or_turned_round(text):
    saved(f"time,volume\n2024-03-14,1\n2024-03-15,2\n{text},3")
    with pytest.raises(InputError, match=r"line 4.*expected a date"):
        MeasuredLoad("table.dat").volumes()


@pytest.mark.parametrize(
    ("last_row", "is_kept"),
    [("17 March 2024,", True), ("Exported 17 March 2024", False), (",6", False), (",7", True)],
)
def test_only_remarks_and_sums_are_skipped_at_the_end(last_row, is_kept):
    saved(f"day,x\n14 March 2024,1\n15 March 2024,2\n16 March 2024,3\n{last_row}")
    table = Table.read(Path("table.dat"), {"day": "day", "x": "x"}, 1_000)
    assert len(table) == (4 if is_kept else 3)


def test_a_workbooks_own_dates_and_times_are_read():
    rows = [[hour.date(), time(hour.hour), n % 7] for n, hour in enumerate(HOURS)]
    read = MeasuredLoad(saved(workbook(a=[["Date", "Time", "Traffic"], *rows]))).volumes()[0]
    assert (read.start, read.step_s, len(read.values)) == (HOURS[0], 3_600, 72)


def test_dates_that_are_even_either_way_need_their_order():
    saved("date,volume\n01/02/2024,1\n01/03/2024,2")
    with pytest.raises(InputError, match="--date-order"):
        MeasuredLoad("table.dat").volumes()
    assert MeasuredLoad("table.dat", date_order="mdy").volumes()[0].step_s == 86_400
    saved("date,volume\n01/02/2024 0:00,1\n01/02/2024 1:00,2")
    with pytest.raises(InputError, match="--date-order"):
        MeasuredLoad("table.dat", days="2024-02-01").volumes()


def test_dotted_dates_that_are_even_either_way_are_refused():
    saved("date,volume\n01.02.2024,1\n01.03.2024,2")
    with pytest.raises(InputError, match=r"day or the month.*--date-order"):
        MeasuredLoad("table.dat").volumes()
    assert MeasuredLoad("table.dat", date_order="dmy").volumes()[0].step_s == 29 * 86_400
    assert MeasuredLoad("table.dat", date_order="mdy").volumes()[0].step_s == 86_400


DAYS = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d %b %Y", "%b %d, %Y")
CLOCKS = (
    *("{H:02}:{M:02}", "{H}:{M}:{S}", "{H:02}-{M:02}", "{H:02}-{M:02}-{S:02}", "{H:02}_{M:02}"),
    *("{H:02}.{M:02}", "{H:02}{M:02}", "{H:02}h{M:02}", "{H:02} {M:02}", "{H:02}:{M:02} {p}M"),
    *("{I}:{M:02}\u202f{p}M", "{I}:{M:02}{p}", "{I}:{M}:{S} {p}M", "{I}.{M:02} {p}.M."),
    *("{I}-{M:02} {p}M", "{p}M {I}:{M:02}", "{I:02}{M:02} {p}M", "{H:02}:{M:02} +0545 NPT"),
)


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_time_of_day_is_read_right_or_refused(clock):
    moments = [datetime(2024, 3, 14) + timedelta(minutes=65 * n) for n in range(24)]
    clocks = [
        clock.format(H=t.hour, I=t.hour % 12 or 12, M=t.minute, S=0, p="AP"[t.hour // 12])
        for t in moments
    ]
    read = 0
    for day, between in product(DAYS, " T_-"):
        rows = [[t.strftime(day) + between + c, 1] for t, c in zip(moments, clocks, strict=True)]
        table = Table.read(Path(saved(text([["time", "x"], *rows]))), {"time": TIME}, 10_000)
        with suppress(InputError):
            times = read_times(table, is_series=False)
            assert times.origin.replace(tzinfo=None) == moments[0], rows[0]
            assert times.seconds.tolist() == [3_900 * n for n in range(24)], rows[1]
            read += 1
    assert read or "}:{" not in clock or clock.startswith("{p}")


def test_linear_gains_are_converted_and_none_may_be_near_0_db():
    linear = saved("x_m,y_m,north (linear),Süd\n1,2,1e-9,0\n3,4,1e-11,1e-10")
    assert gains(linear)[2:] == [[-90, -110], [-float("inf"), -100]]
    with pytest.raises(InputError, match=r"line 2, north.*near to 0 dB"):
        gains(saved("x_m,y_m,north,Süd\n1,2,-1e-9,-90\n3,4,-1e-11,-91"))
