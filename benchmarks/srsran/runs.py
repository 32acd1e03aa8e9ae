"""Downloads that went through srsRAN's own scheduler, and their replay in the quota task.

Each case in runs.csv.xz is 120 s of arrivals at one FDD cell of 106 PRBs, served slot by slot by
the scheduler of srsRAN Project (commit 4bf1543) with its default settings. Only the scheduler ran.
Each slice had `max_flows` attached users, and a flow took a free one. Every user reported CQI 12 on
one layer, and no block was lost. A delay runs to the end of the slot with the flow's last byte.
"""

import csv
import lzma
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import policies
from analytic import load_scenario

# What a lone user gets, 50.9 Mbit/s. Nothing else is fitted.
BITS_PER_HZ, PRBS = 2.668, 106
SERVICES = {
    "alarms": {"flow_size_mbit": 0.1, "max_delay_s": 0.02},
    "video": {"flow_size_mbit": 8, "min_throughput_mbps": 8},
    "files": {"flow_size_mbit": 20, "min_throughput_mbps": 2},
}
MAX_FLOWS = (6, 10, 10)
KEYS = ("dedicated_ratio", "min_ratio", "max_ratio", "priority")
# Each service's `KEYS`.
CASES = {
    "priority": [(0, 0, 100, 2), (0, 0, 100, 1), (0, 0, 100, 0)],
    "hard": [(20, 20, 20, 0), (40, 40, 40, 0), (40, 40, 40, 0)],
    "equal": [(0, 0, 100, 0), (0, 0, 100, 0), (0, 0, 100, 0)],
    "one-gnb": [(5, 5, 100, 1), (0, 30, 100, 0), (0, 0, 100, 0)],
    "minimums": [(0, 10, 100, 0), (0, 50, 100, 0), (0, 20, 100, 0)],
    "mixed": [(10, 10, 60, 2), (0, 0, 100, 0), (0, 15, 80, 0)],
}
_DRAIN_S = 200


@cache
def flows_of(case: str) -> dict[str, np.ndarray]:
    """By column, in order of arrival."""
    with lzma.open(Path(__file__).with_name("runs.csv.xz"), "rt") as file:
        rows = [row for row in csv.DictReader(file) if row.pop("case") == case]
    kinds = dict.fromkeys(rows[0], float) | {"slice": str}
    return {key: np.array([row[key] for row in rows], kind) for key, kind in kinds.items()}


def scenario(ratios, gnb):
    slices = [
        {"name": name, "provider": name, "mvno": "mno", "max_flows": most}
        | dict(zip(KEYS, values, strict=True))
        for name, most, values in zip(SERVICES, MAX_FLOWS, ratios, strict=True)
    ]
    document = {
        "radio": {"prbs": PRBS, "link_curve": [[0, BITS_PER_HZ]]},
        "cells": [{"name": "gnb", "x_m": 0, "y_m": 0, "power_dbm": 40}],
        "providers": [{"name": name, "arrival_rate": 1} | sla for name, sla in SERVICES.items()],
        "slices": slices,
    }
    return load_scenario(document, gnb=gnb)


def delay_errors(ratios, flows, theirs_s, gnb="srsran") -> np.ndarray:
    """Each service's mean delay in a replay, over that in `theirs_s`, less 1."""
    arrivals = {key: flows[key] for key in ("time_s", "slice", "size_mbit")}
    options = {"task": "quota", "arrivals": arrivals, "horizon_s": _DRAIN_S, "period_s": 10}
    with tempfile.TemporaryDirectory() as out:
        policies.record_episode(scenario(ratios, gnb), "static", out, **options)
        with Path(out, "flows.csv").open(encoding="utf-8-sig") as file:
            rows = [row for row in csv.DictReader(file) if row["delay_s"]]
    ours = [[float(row["delay_s"]) for row in rows if row["slice"] == name] for name in SERVICES]
    theirs = [np.nanmean(theirs_s[flows["slice"] == name]) for name in SERVICES]
    return np.array(list(map(np.mean, ours))) / theirs - 1
