"""Areas, and their rates and shares from a plain grid over all pairs of cells."""

import numpy as np
from matplotlib.path import Path as Outline

L_SHAPE = [[-300, -250], [900, -250], [900, 150], [350, 150], [350, 700], [-300, 700]]
RADIO = {"power_bandwidth_mhz": 20, "noise_rise_db": 9}


def on_area(cells, polygon_m=L_SHAPE, starts=(0,), **radio):
    """One slice per cell, on 5 MHz channels."""
    cells = [{"name": f"c{index}"} | cell for index, cell in enumerate(cells)]
    band = {"channel_width_mhz": 5, "channel_starts_mhz": list(starts), "max_flows": 3}
    return {
        "name": "area",
        "radio": RADIO | radio,
        "area": {"polygon_m": polygon_m},
        "cells": cells,
        "providers": [{"name": "sp1", "arrival_rate": 1, "flow_size_mbit": 8}],
        "slices": [
            {"name": c["name"], "cell": c["name"], "mvno": "m", "provider": "sp1"} | band
            for c in cells
        ],
    }


def irregular_cells(generator, positions_m):
    """Omnidirectional sites, and sites of two or three sectors, with unequal powers."""
    cells = []
    for x_m, y_m in positions_m:
        sectors, turn = int(generator.integers(1, 4)), generator.uniform(0, 120)
        for sector in range(sectors):
            cell = {"x_m": x_m, "y_m": y_m, "power_dbm": generator.uniform(33, 46)}
            cell |= {"height_m": generator.uniform(15, 40), "antenna_gain_dbi": 8}
            if sectors > 1:
                cell |= {
                    "azimuth_deg": turn + sector * 360 / sectors,
                    "beamwidth_deg": generator.uniform(50, 90),
                    "vertical_beamwidth_deg": generator.uniform(8, 20),
                    "downtilt_deg": generator.uniform(2, 10),
                    "antenna_gain_dbi": 16,
                }
            cells.append(cell)
    return cells


def grid(document, step_m, crowd_m):
    """Points and their areas: turned to follow no edge, and finer near sites and the crowd."""
    corners = np.array(document["area"]["polygon_m"], float) @ [1, 1j]
    sites = np.unique([complex(cell["x_m"], cell["y_m"]) for cell in document["cells"]])
    reach_m, turn = np.abs(corners - corners.mean()).max(), np.exp(0.4j)
    steps, parts = np.arange(-reach_m, reach_m, step_m), step_m * (np.arange(5) - 2) / 5
    coarse = corners.mean() + (steps + 1j * steps[:, None]).ravel() * turn
    is_near = np.abs(coarse - np.append(sites, crowd_m)[:, None]).min(axis=0) < 90
    fine = (coarse[is_near, None] + (parts + 1j * parts[:, None]).ravel() * turn).ravel()
    fine = fine[np.abs(fine - sites[:, None]).min(axis=0) >= 10]
    points = np.append(coarse[~is_near], fine)
    areas = np.append(np.ones((~is_near).sum()), np.full(len(fine), 1 / 25))
    outline = Outline(np.c_[corners.real, corners.imag])
    inside = outline.contains_points(np.c_[points.real, points.imag])
    return points[inside], areas[inside] / areas[inside].sum()


def gains_db(document, points):
    """Under the log-distance law, shape (cells, points)."""
    rows = []
    for cell in document["cells"]:
        offset, rise_m = points - complex(cell["x_m"], cell["y_m"]), cell["height_m"] - 1.5
        lost_db = np.zeros(len(points))
        if "azimuth_deg" in cell:
            off_deg = (90 - np.angle(offset, deg=True) - cell["azimuth_deg"] + 180) % 360 - 180
            below_deg = np.degrees(np.arctan(rise_m / np.abs(offset))) - cell["downtilt_deg"]
            lost_db += 12 * (off_deg / cell["beamwidth_deg"]) ** 2
            lost_db += 12 * (below_deg / cell["vertical_beamwidth_deg"]) ** 2
        path_db = 128.1 + 37.6 * np.log10(np.hypot(np.abs(offset), rise_m) / 1000)
        rows.append(cell["antenna_gain_dbi"] - np.minimum(lost_db, 30) - path_db)
    return np.array(rows)


def integrate(document, gains_db, weights, active):
    """The uncovered share, each cell's share, and its rate by row of `active` (states, cells)."""
    radio = document["radio"]
    noise_dbm = -174 + radio["noise_rise_db"] + 10 * np.log10(20e6)
    power_dbm = np.array([cell["power_dbm"] for cell in document["cells"]])
    snr = 10 ** ((power_dbm[:, None] + gains_db - noise_dbm) / 10)
    covered = snr.max(axis=0) >= 10 ** (radio.get("min_snr_db", -6) / 10)
    serving = np.where(covered, snr.argmax(axis=0), -1)
    shares, rates_mbps = np.zeros(len(snr)), np.full(active.shape, np.nan)
    for cell in np.unique(serving[covered]):
        served, others = serving == cell, active * (np.arange(len(snr)) != cell)
        capacity_mbps = (
            0.63 * 5 * np.log2(1 + 0.4 * snr[cell, served] / (1 + others @ snr[:, served]))
        )
        shares[cell] = weights[served].sum()
        rates_mbps[:, cell] = shares[cell] / (weights[served] / capacity_mbps).sum(axis=1)
    return weights[~covered].sum() / weights.sum(), shares / shares.sum(), rates_mbps
