"""What the cells' counters would show under given volumes, by simulation."""

import numpy as np

from analytic import Network
from analytic.core.arrays import FloatArray
from analytic.network.network import carriers
from analytic.quota.carriers import own_quotas
from ranslice_gym.quota import dynamics
from ranslice_gym.quota.task import QuotaSimulator, UnroundedQuotaTask
from ranslice_gym.sim.setup import FlowModel, Setup
from ranslice_gym.traffic.options import Traffic
from ranslice_gym.traffic.schedule import Schedule, as_entries

# Tiny flows would take most of the work, and shared PRBs count their bits alike at any size.
_SMALLEST_SIZE = 1 / 8


def simulated_sums(
    network: Network, offered_mbps: FloatArray, factors: FloatArray, flows: float, seed: int
) -> FloatArray:
    """Each slice's Mbit/s, PRB utilisation and active users, shape (3, steps, slices).

    Args:
        offered_mbps: Shape (steps, slices). The steps last alike, and hold about `flows` in all.
        factors: On each cell's rates.
    """
    usual_mbit = np.average(network.flow_size_mbit, weights=offered_mbps.sum(axis=0))
    sizes_mbit = network.flow_size_mbit.clip(_SMALLEST_SIZE * usual_mbit)
    flows_per_s = offered_mbps / sizes_mbit
    step_s, steps = min(flows / flows_per_s.sum(), 1e6), len(offered_mbps)
    loads = flows_per_s / network.arrival_rate.clip(1e-12)
    entries = [as_entries(step_s * np.arange(steps), load) for load in loads.T]
    setup = Setup(UnroundedQuotaTask(step_s), FlowModel("auto"), Traffic(step_s * steps))
    simulator = QuotaSimulator(setup, [network], 1, Schedule(entries, replays=False))
    # A new scenario for each trial would have its rates integrated again.
    slices = simulator.rate_model.slices.copy()
    for rate in ("mbps_per_nat", "clear_rate_mbps"):
        slices[rate] *= factors[carriers(network)[0]]
    slices["flow_size_mbit"] = sizes_mbit
    simulator.use_rates(simulator.rate_model._replace(slices=slices))
    # The few places that one run would draw for devices are not where the true ones stand.
    simulator.state.queues["devices"] = 0
    simulator.restart(0, np.random.default_rng(seed))
    ratios, sums = own_quotas(network).actions(), np.empty((3, *offered_mbps.shape))
    rows = [dynamics.VOLUME, dynamics.UTILISATION, dynamics.ACTIVE_USERS]
    for step in range(steps):
        simulator.advance(ratios, 0, 1)
        sums[:, step] = simulator.periods.figures[0, rows]
    sums[0] /= step_s
    return sums
