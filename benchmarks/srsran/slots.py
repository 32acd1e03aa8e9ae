"""That scheduler's order of turns, followed slot by slot, for ratios that it was not run with."""

import math
from collections import deque

import numpy as np

from benchmarks.srsran.runs import BITS_PER_HZ, MAX_FLOWS, PRBS, SERVICES

_SLOT_S = 1e-3
_MBIT_PER_PRB = BITS_PER_HZ * 0.18 * _SLOT_S


def delays_s(ratios, flows) -> np.ndarray:
    """By flow. A blocked one has NaN."""
    dedicated, least, most = (np.transpose(ratios)[:3] * PRBS // 100).tolist()
    homes = [list(SERVICES).index(name) for name in flows["slice"]]
    times_s, left = flows["time_s"].tolist(), (flows["size_mbit"] / _MBIT_PER_PRB).tolist()
    lines, last_slot, mean_prbs = [deque() for _ in ratios], [-math.inf] * 3, [0.0] * 3
    found, coming, slot = np.full(len(left), np.nan), 0, 0
    while coming < len(left) or any(lines):
        slot += 1
        while coming < len(left) and times_s[coming] <= slot * _SLOT_S + 1e-9:
            if len(lines[homes[coming]]) < MAX_FLOWS[homes[coming]]:
                lines[homes[coming]].appendleft(coming)
            coming += 1
        turns = []
        for index, (*_, priority) in enumerate(ratios):
            rank = -priority, max(last_slot[index], slot - 255), round(mean_prbs[index])
            turns += [(0, rank, index, least[index])] * (least[index] > 0)
            turns += [(1, rank, index, most[index])] * (most[index] > least[index])
        turns.sort()
        given, reserved, granted = [0] * 3, {}, set()
        for place, (*_, index, limit) in enumerate(turns):
            if place + 1 < len(turns) and turns[place + 1][2] == index:
                continue
            limit = min(limit, PRBS - sum(reserved.values()))
            reserved[index] = dedicated[index]
            for flow in [flow for flow in lines[index] if flow not in granted]:
                prbs = min(limit - given[index], PRBS - sum(given), math.ceil(left[flow]))
                if prbs <= 0:
                    break
                given[index], left[flow] = given[index] + prbs, left[flow] - prbs
                last_slot[index] = slot
                granted.add(flow)
                lines[index].remove(flow)
                if left[flow] > 0:
                    lines[index].append(flow)
                else:
                    found[flow] = (slot + 1) * _SLOT_S - times_s[flow]
        mean_prbs = [0.9 * mean + 0.1 * now for mean, now in zip(mean_prbs, given, strict=True)]
    return found
