"""Calibrations and the headroom of cells as tables."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from analytic.core.number_text import number, percent
from policies import Capacity
from policies.scoring.files import label
from ranslice_cli.terminal import print_table

_MOST_CELLS = 12


def print_calibration(result: Mapping[str, Any]) -> None:
    print("Read " + ", ".join(f'the {key} from "{n}"' for key, n in result["columns"].items()))
    units, stages = {"utilisation": "%", "throughput": "Mbit/s"}, ("measured", "before", "after")
    header, rows, by_verdict = ["cell", "verdict", "efficiency\nfactor"], [], defaultdict(list)
    for figure, unit in units.items():
        header += [f"{figure}\n({unit})", "simulated\nbefore", "after\nthe fit", "error"]
    for name, cell in result["cells"].items():
        by_verdict[cell["verdict"]].append(name)
        rows.append([name, cell["verdict"], f"{cell['efficiency_factor']:g}"])
        for values, scale in (cell["utilisation"], 100), (cell["throughput"], 1):
            rows[-1] += [number(values[key] and scale * values[key], digits=3) for key in stages]
            rows[-1].append("" if values["error"] is None else percent(values["error"], decimals=0))
    fitted, checked = (", ".join(map(str, result[key])) for key in ("fit_days", "check_days"))
    print_table(f"{result['scenario']} on days {checked}, fitted on {fitted}", header, rows, 2)
    for figure, error in result["errors"].items():
        if None not in error.values():
            before, after = map(percent, error.values())
            print(f"The error of the {figure} is {before} before the fit, and {after} after it.")
    print(f"The model fits {len(by_verdict.pop('fits', ()))} of {len(rows)} cells, within 20%.")
    for verdict, names in by_verdict.items():
        print(f"{verdict.capitalize()}: {', '.join(names)}.")


def print_headroom(capacities: Sequence[Capacity]) -> None:
    rows = []
    for result in capacities:
        worst = sorted((result.cells or {}).items(), key=lambda item: -item[1]["violations"])
        for name, cell in worst[:_MOST_CELLS]:
            hour = "" if cell["busy_hour"] is None else f"{cell['busy_hour']:02d}:00"
            keys = "busy_mbps", "multiple", "low", "high"
            mbps, multiple, low, high = (number(cell[key], digits=3) for key in keys)
            reached = multiple, f"over {low}" if high == "inf" else f"{low} to {high}"
            rows.append([name, label(result), hour, mbps, percent(cell["violations"]), *reached])
    header = ["cell", "policy", "busy\nhour", "its Mbit/s at\na multiple of 1"]
    header += ["late or blocked\nat the capacity", "at the limit at\na multiple of"]
    header.append("multiples at which it\nmay reach the limit")
    print_table("Headroom of the worst cells; --json has all", header, rows, text_columns=2)
    if late := {name: s for name, s in (capacities[0].late_alone or {}).items() if s >= 5e-5}:
        shares = ", ".join(f"{percent(late[name], decimals=2)} of {name}" for name in late)
        print(f"Even in an empty network, some users' flows miss their SLA: {shares}.")
