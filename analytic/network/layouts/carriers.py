"""A layout's carriers as the keys of a scenario, from what is known of each cell's."""

from collections import Counter
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.network.radio.rate_tables import components
from analytic.network.scenario.geometry import ComplexArray
from analytic.network.scenario.schema import Radio
from analytic.network.scenario.spectrum import prb_mhz, standard_prbs

# What stands in for a missing value, and its report, which takes the number of cells.
_ASSUMED = {
    "downlink_share": (0.67, "downlink_share = 0.67 in {} with TDD (--downlink-share)"),
    "layers": (2, "layers = 2 in {} (--layers)"),
}
_MOST_LAYERS = 4
# Of a bandwidth. The rest is its guard.
_USED_SHARE = 0.9


def joined_carriers(sectors: ComplexArray, mhz: FloatArray, width_mhz: FloatArray) -> FloatArray:
    """Give frequencies that overlap on any sector the commonest of them.

    A regulator lists a carrier once for each licensed block that it covers.
    """
    distinct, index, rows = np.unique(mhz, return_inverse=True, return_counts=True)
    order = np.lexsort((mhz, sectors.imag, sectors.real))
    low, high = order[:-1], order[1:]
    joins = sectors[low] == sectors[high]
    joins &= mhz[high] - mhz[low] < _USED_SHARE * (width_mhz[low] + width_mhz[high]) / 2 - 1e-6
    labels = components(len(distinct), index[low[joins]], index[high[joins]])
    return distinct[[np.argmax(rows * (labels == label)) for label in labels]][index]


def with_carriers(
    layout: dict[str, Any],
    known: list[dict[str, float]],
    needs_prbs: bool,
    technology: str | None,
    layers: int | None,
    downlink_share: float | None,
) -> tuple[dict[str, Any], Counter[str]]:
    """`[radio]` gets the commonest carrier. Also counts the cells of each assumption.

    The last three arguments overrule what is known. A TDD cell may lack its `downlink_share`.
    """
    has_tdd = any(values.get("downlink_share") != 1 for values in known)
    for values in known:
        if technology:
            values["is_nr"] = technology == "nr"
        if layers or "layers" in values:
            values["layers"] = layers or min(int(values["layers"]), _MOST_LAYERS)
        if downlink_share and (values.get("downlink_share") != 1 or not has_tdd):
            values["downlink_share"] = downlink_share
    widths_mhz = {values["bandwidth_mhz"] for values in known}
    if len(widths_mhz) == 1 and not needs_prbs:
        bare = {"carrier_mhz": known[0]["carrier_mhz"], "power_bandwidth_mhz": widths_mhz.pop()}
        layout = layout | {"radio": layout["radio"] | bare}
        if all(c == known[0] and c.get("downlink_share") == 1 and len(c) == 3 for c in known):
            return layout, Counter({"Shannon's formula in {} (--technology)": len(known)})
    is_nr = Counter(c["is_nr"] for c in known if "is_nr" in c)
    name = "lte" if is_nr[False] > is_nr[True] else "nr"
    rules = _ASSUMED | {"is_nr": (name == "nr", f'link_curve = "{name}" in {{}} (--technology)')}
    assumed = Counter(text for key, (_, text) in rules.items() for c in known if key not in c)
    defaults = {key: value for key, (value, _) in rules.items()}
    carriers = [_carrier_keys(defaults | values) for values in known]
    usual = Counter(tuple(keys.items()) for keys in carriers).most_common(1)[0][0]
    cells = [
        cell | {key: value for key, value in keys.items() if (key, value) not in usual}
        for cell, keys in zip(layout["cells"], carriers, strict=True)
    ]
    return layout | {"radio": layout["radio"] | dict(usual), "cells": cells}, assumed


def _carrier_keys(values: dict[str, Any]) -> dict[str, Any]:
    """A bandwidth that is not in 3GPP's tables gets the PRBs that fit."""
    is_nr, bandwidth_mhz = values.pop("is_nr"), values.pop("bandwidth_mhz")
    values |= {"link_curve": "nr"} if is_nr else {"link_curve": "lte", "subcarrier_spacing_khz": 15}
    spacing_khz, listed = standard_prbs(Radio(**values, bandwidth_mhz=bandwidth_mhz))
    fitting = max(1, int(_USED_SHARE * bandwidth_mhz / prb_mhz(spacing_khz) + 1e-9))
    prbs = listed.get(round(bandwidth_mhz, 1), fitting)
    return dict(sorted((values | {"prbs": prbs, "subcarrier_spacing_khz": spacing_khz}).items()))
