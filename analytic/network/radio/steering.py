"""How the users at a location are divided among the bands that reach it."""

from itertools import permutations

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.network.radio.rate_kernels import noise_dbm
from analytic.network.scenario.schema import OVERLAP_TOLERANCE_MHZ, ScenarioTables
from analytic.network.scenario.spectrum import bands, carrier_edges_mhz

# A band takes users where its SNR is good, or where it is nearly that of the best band.
_GOOD_SNR_DB, _NEAR_BEST_DB = 10, 3


def overlapping_cells(scenario: ScenarioTables) -> BoolArray:
    """Whether each two cells have a frequency in common."""
    low, high = carrier_edges_mhz(scenario)
    return np.minimum.outer(high, high) - np.maximum.outer(low, low) > OVERLAP_TOLERANCE_MHZ


def band_shares(
    scenario: ScenarioTables, strongest: IntArray, received_dbm: FloatArray
) -> FloatArray:
    """From each band's strongest cell and its power. All have shape (bands, locations)."""
    radio, overlaps = scenario.radio, overlapping_cells(scenario)
    snr_db = received_dbm - noise_dbm(radio)
    best_db = snr_db.max(axis=0)
    least_db = np.minimum(best_db - _NEAR_BEST_DB, _GOOD_SNR_DB).clip(min=radio.min_snr_db)
    takes_users = snr_db >= np.minimum(least_db, best_db)
    for (band, cells), (other, others) in permutations(enumerate(bands(scenario).values()), 2):
        if overlaps[np.ix_(cells, others)].any():
            is_heard = overlaps[strongest[band], strongest[other]]
            takes_users[band] &= ~(is_heard & (snr_db[other] > snr_db[band]))
    low_mhz, high_mhz = carrier_edges_mhz(scenario)
    time = [cell.downlink_share or radio.downlink_share or 1 for cell in scenario.cells]
    downlink_mhz = takes_users * ((high_mhz - low_mhz) * time)[strongest]
    return downlink_mhz / downlink_mhz.sum(axis=0)
