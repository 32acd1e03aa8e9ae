"""How well `calibrate` finds hidden efficiencies. Usage: python -m benchmarks.counters"""

import csv
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

import policies
from analytic import Network, import_sites, load_scenario
from analytic.network.network import carriers
from analytic.quota.carriers import own_quotas
from ranslice_gym.quota_env import RanSliceQuotaEnv

HEADER = ["Time", "Cell", "DL traffic (GB)", "DL PRB utilisation (%)", "DL user throughput (Mbps)"]


def hidden_week(scenario, seed, level=1.0, hour_s=300):
    """Each cell's hidden factor, from 0.6 to 1.6, and the environment's counters for a week.

    The traffic is not the scenario's: other cells are busy, each provider has a day of its own,
    and the sizes are log-normal. `hour_s` simulated seconds stand for an hour.
    """
    draw, document = np.random.default_rng(seed), load_scenario(scenario).to_mapping()
    names, hours, profile = [cell["name"] for cell in document["cells"]], np.arange(168), {}
    hidden = np.exp(draw.uniform(np.log(0.6), np.log(1.6), len(names)))
    for cell, factor in zip(document["cells"], hidden.tolist(), strict=True):
        cell["efficiency_factor"] = factor
    for provider in document["providers"]:
        shares = draw.uniform(0.4, 1.5, len(names))
        shares *= [provider.get("cell_shares", {}).get(name, 1) for name in names]
        provider["cell_shares"] = dict(zip(names, (shares / shares.sum()).tolist(), strict=True))
        provider |= {"daily_load": None, "flow_sizes": "lognormal", "flow_size_cv": 1.5}
        day = 0.7 + 0.5 * np.sin((hours - draw.uniform(10, 14)) * np.pi / 12)
        factors = level * day * draw.uniform(0.8, 1.2, len(hours))
        profile[provider["name"]] = np.c_[hours * hour_s, factors].tolist()
    network, rows = Network(document), []
    timing = {"period_s": hour_s, "horizon_s": len(hours) * hour_s, "load_profile": profile}
    env = RanSliceQuotaEnv(document, fidelity=document.get("fidelity", "flow"), **timing)
    env.reset(seed=seed)
    for hour in hours.tolist():
        info = env.step(own_quotas(network).actions()[0])[4]
        sums = (info["served_mbit"] / hour_s, info["prb_utilisation"], info["active_users"])
        by_cell = (np.bincount(carriers(network)[0], values) for values in sums)
        for name, mbps, used, users in zip(names, *by_cell, strict=True):
            when = datetime(2024, 3, 4) + timedelta(hours=hour)
            rows.append([when, name, 0.45 * mbps, 100 * used, mbps / users if users else ""])
    return hidden, rows


def written(rows, path="counters.csv", header=HEADER):
    with Path(path).open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def misses(result, hidden):
    """Of each cell's factor, as a share of the hidden one."""
    return abs([cell["efficiency_factor"] for cell in result["cells"].values()] / hidden - 1)


def main():
    town = import_sites(Path(__file__).parents[1] / "examples/town-sites.csv", services=True)
    for scenario in load_scenario("city-services"), town.scenario:
        hidden, rows = hidden_week(scenario, seed=11)
        with tempfile.TemporaryDirectory() as folder:
            path = written(rows, Path(folder) / "counters.csv")
            for keywords in {}, {"utilisation_column": ""}:
                began_s = time.process_time()
                result = policies.calibrate(scenario, path, **keywords)
                off, spent_s = misses(result, hidden), time.process_time() - began_s
                fitting = sum(cell["verdict"] == "fits" for cell in result["cells"].values())
                print(f"{scenario.name} {keywords}: {fitting} of {len(off)} fit, {spent_s:.0f} s")
                print(f"  factors off by {np.median(off):.1%}, at most {off.max():.1%}")
                print(f"  errors {result['errors']}")


if __name__ == "__main__":
    main()
