"""Usage: python -m benchmarks.sionna_check, after pip install sionna-no-rt

Our formulas of TR 38.901 beside Sionna's, on random links. It exits 1 if they differ.
"""

import sys

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import tr38901 as sionna

from analytic.network.radio import propagation as tr38901
from analytic.network.radio.propagation import ANTENNA, antenna_gain_dbi, antenna_record
from analytic.network.scenario.schema import Cell

USERS = 200
MODELS = {"UMa": tr38901.UMA, "UMi": tr38901.UMI, "RMa": tr38901.RMA}


def topology(name: str, carrier_ghz: float, users_m: np.ndarray, station_m: float, **state):
    hertz = carrier_ghz * 1e9
    array = sionna.PanelArray(1, 1, "single", "V", "omni", hertz)
    walls = {} if name == "RMa" else {"o2i_model": state.pop("walls", "low")}
    scenario = getattr(sionna, f"{name}Scenario")(
        hertz, ut_array=array, bs_array=array, direction="downlink", spec_version="16.1", **walls
    )
    still, station = torch.zeros(1, len(users_m), 3), torch.tensor([[[0.0, 0.0, station_m]]])
    indoors = torch.full((1, len(users_m)), state.pop("indoors", False))
    users = torch.tensor(users_m)[None]
    scenario.set_topology(users, station, still, 0 * station, still, indoors, **state)
    return scenario


def link_differences(name: str, generator: np.random.Generator) -> np.ndarray:
    """The largest differences in path loss, in shadowing, and in the chance of line of sight."""
    worst = np.zeros(3)
    for carrier_ghz, station_m in ((0.7, 35.0), (2.1, 25.0), (6.0, 12.0), (28.0, 25.0)):
        ground_m = 10 ** generator.uniform(1, 3.7, USERS)
        user_m = generator.uniform(1.5, 10 if name == "RMa" else 22.5, USERS)
        # Above 13 m, UMa's path loss has a random part.
        is_fixed = user_m < (13 if name == "UMa" else np.inf)
        for in_sight in (True, False):
            users_m = np.c_[ground_m, 0 * ground_m, user_m]
            theirs = topology(name, carrier_ghz, users_m, station_m, los=in_sight)
            ours = np.transpose(
                [
                    (
                        *tr38901.basic_loss(
                            MODELS[name], carrier_ghz, d, station_m, h, 1, in_sight
                        ),
                        tr38901.los_probability(MODELS[name], d, h),
                    )
                    for d, h in zip(ground_m, user_m, strict=True)
                ]
            )
            figures = theirs.basic_pathloss, 10 * theirs.lsp_log_std[..., 3], theirs.los_probability
            differences = np.abs(ours - [figure.numpy().ravel() for figure in figures])
            differences[0] *= is_fixed
            worst = np.maximum(worst, differences.max(axis=1))
    return worst


def wall_difference_db() -> float:
    """In the mean and the deviation of the wall loss, which Sionna gives only as samples."""
    worst_db, users_m = 0.0, np.tile([200.0, 0.0, 1.5], (USERS, 1))
    for kind, walls in enumerate(("low", "high")):
        theirs = topology("UMa", 6.0, users_m, 25.0, walls=walls, indoors=True)
        generator = sionna.LSPGenerator(theirs)
        generator.topology_updated_callback()
        known_db = theirs.basic_pathloss + tr38901.INDOOR_LOSS_DB_PER_M * theirs.distance_2d_in
        losses_db = []
        for _ in range(150):
            generator.topology_updated_callback()
            losses_db.append((generator.sample_pathloss() - known_db).numpy())
        worst_db = max(
            worst_db,
            abs(np.mean(losses_db) - tr38901.wall_losses_db(6.0)[kind]),
            abs(np.std(losses_db) - tr38901.WALL_DEVIATIONS_DB[kind]),
        )
    return worst_db


def antenna_difference_db(generator: np.random.Generator) -> float:
    keys = {"azimuth_deg": 0, "vertical_beamwidth_deg": 65, "antenna_gain_dbi": 8}
    cell = Cell(name="element", x_m=0, y_m=0, power_dbm=0, **keys)
    antenna = np.array([antenna_record(cell)], ANTENNA)[0]
    bearing, depression = generator.uniform(-180, 180, USERS), generator.uniform(-90, 90, USERS)
    angles = torch.tensor(np.radians([90 + depression, bearing]))
    theirs_dbi = 20 * np.log10(sionna.AntennaElement("38.901").field(*angles)[0].numpy())
    ours_dbi = [antenna_gain_dbi(antenna, *pair) for pair in zip(bearing, depression, strict=True)]
    return float(np.abs(theirs_dbi - ours_dbi).max())


if __name__ == "__main__":
    config.precision, config.seed, generator = "double", 0, np.random.default_rng(0)
    worst = {"antenna element, dB": antenna_difference_db(generator)}
    for name in MODELS:
        labels = ("path loss, dB", "shadowing deviation, dB", "line-of-sight probability")
        differences = link_differences(name, generator)
        worst |= {f"{name} {k}": value for k, value in zip(labels, differences, strict=True)}
    worst["wall loss (sampled), dB"] = wall_difference_db()
    print("The largest difference from Sionna:")
    for what, difference in worst.items():
        print(f"  {what}: {difference:.2g}")
    sys.exit(any(value > (0.1 if "dB" in what else 1e-6) for what, value in worst.items()))
