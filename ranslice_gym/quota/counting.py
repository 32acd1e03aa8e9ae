"""What the slices' counters would show under given volumes, by simulation."""

import numpy as np

from analytic import Network
from analytic.core.arrays import FloatArray
from analytic.network.network import carriers
from analytic.quota.carriers import own_quotas
from ranslice_gym.periodic.dynamics import ARRIVED, BLOCKED
from ranslice_gym.quota.dynamics import ACTIVE_USERS, UTILISATION, VOLUME
from ranslice_gym.quota.task import QuotaSimulator, UnroundedQuotaTask
from ranslice_gym.sim.setup import FlowModel, Setup
from ranslice_gym.traffic.options import Traffic
from ranslice_gym.traffic.schedule import Schedule, as_entries

_PARTS = 8


def simulated_sums(
    network: Network, offered_mbps: FloatArray, factors: FloatArray, flows: float, seed: int
) -> FloatArray:
    """Mbit/s, PRB utilisation and active users, by step and slice. `factors` are by cell."""
    cell, mean_mbps = carriers(network)[0], offered_mbps.mean(axis=0) + 1e-9
    # Shared PRBs count bits alike at any size. Tiny flows would take most of the work, and a
    # quiet cell would get too few.
    sizes_mbit = network.flow_size_mbit.clip(np.average(network.flow_size_mbit, 0, mean_mbps) / 8)
    cell_mbps = np.bincount(cell, mean_mbps)[cell]
    sizes_mbit *= (2 * cell_mbps / cell_mbps.mean()).clip(1e-3, 1)
    steps = len(offered_mbps)
    step_s = min(flows / (mean_mbps / sizes_mbit).sum() / steps, 1e6)
    loads = offered_mbps / sizes_mbit / network.arrival_rate.clip(1e-12)
    schedule = Schedule([as_entries(step_s * np.arange(steps), load) for load in loads.T], False)
    setup = Setup(UnroundedQuotaTask(step_s / _PARTS), FlowModel("auto"), Traffic(step_s * steps))
    simulator = QuotaSimulator(setup, [network], 1, schedule)
    # A new scenario for each trial would have its rates integrated again.
    slices = simulator.rate_model.slices.copy()
    slices["mbps_per_nat"] *= factors[cell]
    slices["clear_rate_mbps"] *= factors[cell]
    slices["flow_size_mbit"] = sizes_mbit
    simulator.rate_model = simulator.rate_model._replace(slices=slices)
    # The few places that one run would draw for devices are not where the true ones stand.
    simulator.state.queues["devices"] = 0
    simulator.restart(0, np.random.default_rng(seed))
    ratios, sums = own_quotas(network).actions(), np.zeros((3, *offered_mbps.shape))
    figures, recent = simulator.periods.figures[0], np.zeros((2, network.num_slices))
    for step in np.arange(steps).repeat(_PARTS):
        simulator.advance(ratios, 0, 1)
        sums[:, step] += figures[[VOLUME, UTILISATION, ACTIVE_USERS]] / _PARTS
        # A measured volume was carried, so what is blocked is offered again, up to half of all.
        recent = recent / 2 + figures[[BLOCKED, ARRIVED]]
        admitted = (1 - recent[0] / (recent[1] + 1)).clip(0.5)
        simulator.state.queues["arrival_rate"] = network.arrival_rate / admitted
    sums[0] *= _PARTS / step_s
    return sums
