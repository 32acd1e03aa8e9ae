import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from analytic import InputError, load_scenario
from policies import evaluate, export_table
from policies.event import baselines
from tests.builders import python, scenario

TWO_GROUPS = scenario(((0, 20), (0, 20), (50, 70)), load=4)


@pytest.mark.parametrize("name", ["table.csv", "table.npz"])
@pytest.mark.parametrize(
    ("source", "policy", "idle", "rows"),
    [("congested", "lt", False, 6**3), (TWO_GROUPS, "optimal", True, 4**2 + 4)],
)
def test_a_table_scores_the_same_as_its_policy(name, source, policy, idle, rows):
    assert export_table(source, policy, name, idle=idle) == rows
    (original,), (table,) = evaluate(source, policy, idle=idle), evaluate(source, name)
    assert (table.slices, table.idle) == (original.slices, idle)


def test_a_table_survives_a_spreadsheet():
    export_table(TWO_GROUPS, "lt", "table.csv")
    header, *rows = Path("table.csv").read_text("utf-8-sig").replace(",", ";").splitlines()
    Path("saved.csv").write_text("\r\n".join(["For MVNO 1", header, *rows[::-1]]), "utf-16")
    assert len({s.isolation_cost for s in evaluate(TWO_GROUPS, ["lt", "saved.csv"])}) == 1


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda rows: rows[:-1], "some are missing"),
        (lambda rows: rows[:-3], 'slice "s1" end at 1 flows'),
        (lambda rows: [rows[0], "1,0,0,1,0,0,0", *rows[2:]], "more channels than it has flows"),
        (lambda rows: [rows[0], "1,0,0,2,0,0,0", *rows[2:]], "line 2.*expected 0 or 1"),
        (lambda rows: [rows[0], "2,0,0,0,0,0,0", *rows[2:]], "format_version 2"),
        (lambda rows: rows[:1], "must be filled in"),
    ],
)
def test_a_wrong_table_is_refused(edit, message):
    export_table(scenario(), "lt", "table.csv")
    Path("table.csv").write_text(
        "\n".join(edit(Path("table.csv").read_text("utf-8-sig").splitlines()))
    )
    with pytest.raises(InputError, match=message):
        evaluate(scenario(), "table.csv")


@pytest.mark.parametrize("name", ["table.csv", "table.npz"])
def test_a_table_for_other_channels_is_refused(name):
    export_table(scenario(), "lt", name)
    with pytest.raises(InputError, match="s2 at 30 to 50 MHz"):
        evaluate(scenario(((0, 20), (0, 30))), name)


def test_a_damaged_binary_table_is_refused_or_unharmed():
    export_table(scenario(), "lt", "table.npz")
    content, expected, refused = Path("table.npz").read_bytes(), evaluate(scenario(), "lt")[0], 0
    for place in range(0, len(content), 3):
        Path("table.npz").write_bytes(
            content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :]
        )
        try:
            assert evaluate(scenario(), "table.npz")[0].slices == expected.slices
        except InputError:
            refused += 1
    assert refused > len(content) / 6


def test_the_cache_is_keyed_by_content_and_recomputed_if_damaged(monkeypatch):
    solves = []
    solver = baselines.find_optimum
    monkeypatch.setattr(baselines, "find_optimum", lambda *a: solves.append(a) or solver(*a))
    monkeypatch.setattr(baselines, "_WORTH_CACHING_ALLOCATIONS", 0)
    (first,) = evaluate(scenario(), "optimal")
    assert evaluate(scenario(name="renamed"), "optimal") == [first]
    assert len(solves) == 1
    (entry,) = Path(os.environ["RANSLICE_CACHE"]).iterdir()
    entry.write_bytes(entry.read_bytes()[:200])
    assert evaluate(scenario(), "optimal") == [first]
    evaluate(load_scenario(scenario(), power_dbm=40), "optimal")
    assert len(solves) == 3
    monkeypatch.setenv("RANSLICE_CACHE", str(entry / "unwritable"))
    assert evaluate(scenario(), "optimal") == [first]


@pytest.mark.slow
def test_two_processes_share_the_cache():
    command = ["-m", "ranslice_cli", "evaluate", "congested", "--policy=optimal", "--idle"]
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: python(*command).stdout, range(2))
    assert first == second == python(*command).stdout
    assert len(list(Path(os.environ["RANSLICE_CACHE"]).iterdir())) == 1
