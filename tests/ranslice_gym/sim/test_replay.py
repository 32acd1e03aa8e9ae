import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from analytic import InputError, ResultWarning
from ranslice_gym import RanSliceEnv
from ranslice_gym.traffic.traces import read_arrivals
from tests.builders import scenario

CLEAN = "time,slice,size\n0.5,s1,80.25\n1,Süd,12\n"


def read(content):
    Path("a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return [column.tolist() for column in read_arrivals(Path("a.csv"), ["s1", "Süd"])[:3]]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.upper(),
        "Arrivals, week 3\n\n" + CLEAN.replace("\n", "\n,,\n\n"),
        CLEAN.replace(",", " , ").replace("\n", ",\n"),
        'Size (Mbit),note,Time (s),Slice\n"80,25",a,"0,5",s1\n1.2e1,b,1,"Süd"\n'.replace(
            "1.2e1", "12"
        ),
    ],
    ids=range(11),
)
def test_a_csv_gives_the_same_arrivals_however_it_was_saved(content):
    assert read(content) == [[0.5, 1], [0, 1], [80.25, 12]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("utf-16")[:-1], "this is not UTF-16"),
        (CLEAN.replace("80.25", "80,25"), "line 2: 4 values, but the header has 3"),
        ("time;slice;size\n1;s1;1.250\n", "line 2, size.*thousands or decimals"),
        ("time;slice;size\n1;s1;2.5\n2;s1;2,5\n", "both decimal points and commas"),
        (CLEAN.replace("80.25", "nan"), "line 2, size.*expected a plain number"),
        (CLEAN.replace("80.25", "1e999"), "too large"),
        (CLEAN.replace("80.25", "0"), "a size must be above 0"),
        (CLEAN.replace("0.5", "-1"), "a time may not be negative"),
        (CLEAN.replace("s1", "s11"), 'line 2, slice: unknown slice "s11". Did you mean "s1"'),
        (CLEAN.replace("time", "when"), 'no header with the column "time"'),
        (CLEAN.replace("size", "size,size"), "size twice"),
        (CLEAN.replace(",12", ""), "line 3, size"),
        ("time,slice,size\n", "no arrivals"),
    ],
    ids=range(13),
)
def test_an_ambiguous_or_wrong_csv_is_refused_with_the_cause(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@given(
    st.lists(st.tuples(st.integers(0, 10**7), st.integers(1, 10**6)), min_size=1, max_size=9),
    st.sampled_from([",.", ";,", "\t.", "\t,", "|."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_dialect_gives_back_the_numbers_written(rows, dialect, encoding):
    lines = ["time slice size"] + [f"{time / 100:.2f} s1 {size / 100:.2f}" for time, size in rows]
    time_s, _, size_mbit = read(
        "\n".join(lines).translate(str.maketrans(" .", dialect)).encode(encoding)
    )
    assert list(zip(time_s, size_mbit, strict=True)) == [(t / 100, s / 100) for t, s in rows]


@settings(max_examples=200)
@given(st.integers(0, len(CLEAN)), st.integers(0, 4), st.text(',;"\n\0.e-9\t', max_size=4))
def test_a_damaged_csv_is_refused_or_gives_valid_arrivals(start, length, inserted):
    with contextlib.suppress(InputError):
        time_s, _, size_mbit = read(CLEAN[:start] + inserted + CLEAN[start + length :])
        assert np.isfinite([time_s, size_mbit]).all()
        assert min(size_mbit) > 0 <= min(time_s)


def test_replayed_flows_end_when_their_bits_have_been_sent():
    Path("a.csv").write_text("time,slice,size\n2,s2,10\n1,s1,500\n")
    env = RanSliceEnv(scenario(((0,), (0,))), arrivals="a.csv", horizon_s=20)
    clear = env.network.clear_rate_mbps[0]
    shared = env.network.service_rates([[True, True]])[0, 0] * 80
    assert not env.reset(seed=0)[1]["flows"].any()
    infos = [env.step(np.zeros(2))[4] for _ in range(5)]
    assert [info["flows"].tolist() for info in infos] == [[1, 0], [1, 1], [1, 0], [0, 0], [0, 0]]
    assert [info["dt"] for info in infos[:4]] == pytest.approx([1, 1, 10 / shared, 490 / clear - 1])


def test_arrivals_after_the_horizon_are_reported():
    Path("a.csv").write_text("time,slice,size\n2,s2,10\n300,s1,500\n")
    with pytest.warns(ResultWarning, match="ends at 200 s, before 1 of its arrivals"):
        RanSliceEnv(arrivals="a.csv")


def times(*cells, header="time"):
    return read(f"{header}\tslice\tsize\n" + "".join(f"{cell}\ts1\t8\n" for cell in cells))[0]


@pytest.mark.parametrize(
    "cells",
    [
        ("1700000002.1", "1700000000"),
        ("1700000002,1", "1,700000000000000000e+09"),
        ("1700000002100", "1700000000000"),
        ("1700000002100000", "1700000000000000"),
        ("1700000002100000001", "1700000000000000001"),
        ("2024-03-01 00:00:01.1", "2024-02-29 23:59:59"),
        ("2024-03-01T13:00:02.100+01:00", "2024-03-01T12:00:00Z"),
        ("2024/3/1 7:00:02.1 UTC", "2024/3/1 7:00 UTC"),
        ("01.03.2024 00:00:01,1", "29.02.2024 23:59:59"),
        ("3/1/2024 12:00:01.1 AM", "2/29/2024 11:59:59 PM"),
        ("3/1/2024 12:00:02.1", "3/1/2024 12:00:00"),
        ("2024-03-01 00:00:02.1", "2024-03-01"),
        ("12:00:02.1", "12:00:00"),
        ("3/2/2024 00:00:01.1", "3/1/2024 23:59:59"),
        ("20240301T120002.1", "20240301120000"),
    ],
)
def test_clock_times_count_from_the_first_arrival(cells):
    assert times(*cells) == times(*cells, header="Timestamp") == [2.1, 0]


def test_a_date_column_goes_with_times_of_day():
    assert times("2024-03-01\t12:00", "2024-03-02\t12:01", header="date\ttime") == [0, 86460]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("3/1/2024 12:00", "3/2/2024 12:00"), "line 3.*day or the month"),
        (("2024-03-01 12:00", "2024-03-01 12:01Z"), "line 3.*time zone"),
        (("2024-03-01 12:00", "2024-02-30 12:00"), "line 3.*expected a date"),
        (("2024-03-01 12:00", "17"), "line 3.*expected a date"),
        (("23:59:59", "00:00:01"), "line 3.*next day"),
        (("1700000000", "1700000001", "0"), "line 4.*Unix time"),
        (("1", "2", "1700000001"), "line 4.*both seconds and Unix"),
        (("20241301120000", "20241301120001"), "line 2.*Unix time"),
        (("1.7E+09", "1.7E+09"), "line 2.*rounded"),
    ],
)
def test_an_ambiguous_clock_time_is_refused_with_its_line(cells, message):
    with pytest.raises(InputError, match=message):
        times(*cells)


def test_a_trace_that_begins_after_the_episode_is_refused():
    Path("a.csv").write_text("time,slice,size\n36000,s2,10\n")
    with pytest.raises(InputError, match=r"no arrival falls.*from 36000.*trace_start_s"):
        RanSliceEnv(arrivals="a.csv")
