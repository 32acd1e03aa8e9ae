"""Usage: python -m benchmarks.calibration [PLOT]

The large-scale calibration of 3GPP TR 38.901, section 7.8.1, at 6 GHz. It exits 1 on a miss.
"""

import sys
from pathlib import Path

import numpy as np

from analytic.network.layouts.sites import standard_layout
from analytic.network.layouts.slicing import cell_slices, new_providers
from analytic.network.radio.builder import coverage_map
from analytic.network.scenario.loading import load_scenario
from ranslice_gym.rendering.plots import colour, drawing, legend_below

PERCENTS = np.arange(5, 100, 5)
ALLOWANCE_DB = 0.5
# The lowest and the highest of 21 companies' results at each of `PERCENTS`, to 0.1 dB. Source:
# 3GPP R1-165974, as summarised in the package handoverlab 2.8.0 (MIT licence).
# fmt: off
RANGES_DB = {
    ("uma", "coupling_gain_db"): (
        (-153.9, -146.7, -142.9, -139.5, -136.5, -133.7, -130.9, -128.4, -125.7, -123.1,
         -120.1, -117.3, -113.9, -110.6, -107.7, -104.5, -100.6, -94.7, -87.3),
        (-147.5, -142.5, -138.3, -134.5, -131.3, -128.7, -126.1, -123.4, -120.8, -118.1,
         -115.5, -113.1, -110.4, -107.8, -104.8, -100.9, -96.9, -91.9, -83.4),
    ),
    ("uma", "sinr_db"): (
        (-13.0, -6.1, -3.3, -1.6, -0.2, 0.7, 1.7, 2.9, 4.1, 5.4,
         6.6, 8.1, 9.5, 11.4, 13.0, 15.1, 17.7, 20.7, 24.1),
        (-6.8, -3.3, -1.5, -0.2, 1.4, 2.4, 3.3, 4.1, 5.1, 6.3,
         7.7, 9.4, 11.4, 13.2, 15.8, 17.9, 20.1, 23.0, 25.1),
    ),
    ("umi", "coupling_gain_db"): (
        (-146.0, -140.0, -135.5, -132.1, -129.0, -126.2, -123.4, -120.5, -117.7, -114.9,
         -112.3, -109.1, -105.6, -102.2, -98.6, -95.0, -90.0, -83.6, -77.2),
        (-140.1, -134.8, -130.9, -127.5, -124.1, -121.0, -118.4, -115.5, -112.8, -110.5,
         -107.8, -104.4, -101.1, -98.0, -94.5, -90.1, -86.2, -80.4, -73.5),
    ),
    ("umi", "sinr_db"): (
        (-10.4, -5.3, -2.6, -1.5, -0.4, 0.6, 1.6, 2.6, 3.4, 4.5,
         5.8, 7.2, 8.7, 10.3, 12.0, 14.1, 16.3, 19.3, 22.8),
        (-5.6, -2.5, -1.1, -0.0, 1.0, 2.0, 2.8, 4.0, 4.9, 6.1,
         7.5, 8.8, 10.3, 12.0, 13.8, 16.0, 18.6, 22.1, 24.7),
    ),
}
# fmt: on
_LABELS = {"uma": "UMa", "umi": "UMi", "coupling_gain_db": "coupling gain", "sinr_db": "SINR"}


def quantiles_db(model: str, figure: str, percents: np.ndarray = PERCENTS) -> np.ndarray:
    """Over all users of the standard layout, covered or not."""
    layout = standard_layout(model)
    # The map needs no more than a valid scenario.
    slices = cell_slices(layout["cells"][0]["name"], 0, np.zeros((1, 1), int), 20)
    scenario = load_scenario(layout | {"providers": new_providers(1, 1), "slices": slices})
    survey = coverage_map(scenario).survey()
    values_db = getattr(survey, figure)
    return np.percentile(values_db, percents, weights=survey.weights, method="inverted_cdf")


def outside_db(model: str, figure: str) -> float:
    """How far the worst percentile lies outside the companies' range. Inside, it is negative."""
    (lowest, highest), ours = RANGES_DB[model, figure], quantiles_db(model, figure)
    return float(np.maximum(lowest - ours, ours - highest).max())


def draw(path: Path) -> None:
    percents = np.linspace(1, 99, 99)
    with drawing(path, size=(9, 3.6)) as figure:
        for axes, name in zip(figure.subplots(1, 2), ("coupling_gain_db", "sinr_db"), strict=True):
            handles = {}
            for index, model in enumerate(("uma", "umi")):
                label, style = _LABELS[model], {"color": colour(index)}
                (handles[label],) = axes.plot(
                    quantiles_db(model, name, percents), percents, **style
                )
                handles[f"{label}, range of 21 companies"] = axes.fill_betweenx(
                    PERCENTS, *RANGES_DB[model, name], alpha=0.25, linewidth=0, **style
                )
            axes.set(xlabel=f"{_LABELS[name]} (dB)", ylabel="users below (%)", ylim=(0, 100))
        legend_below(figure, list(handles.values()), list(handles))


if __name__ == "__main__":
    for model, name in RANGES_DB:
        low, middle, high = quantiles_db(model, name, np.array([5, 50, 95]))
        miss_db = outside_db(model, name)
        print(
            f"{_LABELS[model]} {_LABELS[name]}: {low:.1f}, {middle:.1f} and {high:.1f} dB at 5, 50 "
            f"and 95%; at worst {abs(miss_db):.2f} dB {'outside' if miss_db > 0 else 'inside'}"
        )
    for path in sys.argv[1:2]:
        draw(Path(path))
    sys.exit(any(outside_db(*key) > ALLOWANCE_DB for key in RANGES_DB))
