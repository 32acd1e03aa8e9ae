"""Usage: python -m benchmarks.srsran.loop [AGENT] [SCENARIO] [SECONDS]

The example controller in a closed loop with the stand-in, beside the package's own score. The two
take turns, so that the loop runs as fast as it can and does not depend on the machine's speed.
"""

import asyncio
import json
import runpy
import sys
import tempfile
from contextlib import asynccontextmanager
from itertools import compress
from operator import itemgetter
from pathlib import Path

import numpy as np
import onnxruntime
import scipy.stats

import policies
from analytic import load_scenario

EXAMPLES = Path(__file__).parents[2] / "examples"
Controller, Gnb = itemgetter("Controller", "Gnb")(
    runpy.run_path(str(EXAMPLES / "srsran_controller.py"))
)
StandIn = runpy.run_path(str(EXAMPLES / "srsran_stand_in.py"))["StandIn"]
_BATCHES = 20


async def until(holds, most_s=30):
    async with asyncio.timeout(most_s):
        while not holds():
            await asyncio.sleep(0)


@asynccontextmanager
async def connected(file, scenario, seed=0):
    about = onnxruntime.InferenceSession(file).get_modelmeta().custom_metadata_map
    timing = {name: json.loads(about[name]) for name in ("period_s", "report_delay")}
    async with StandIn(scenario, seed, **timing) as gnbs:
        (users := Path(file).with_name("users.json")).write_text(json.dumps(gnbs.users))
        links = {cell: Gnb(address, "00101") for cell, address in gnbs.addresses.items()}
        controller = Controller(file, users, links)
        tasks = [asyncio.create_task(gnb.listen()) for gnb in controller.gnbs]
        try:
            await until(lambda: all(gnbs.subscribers.values()))
            yield gnbs, controller
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)


async def period(gnbs, controller):
    """Returns its share of SLA violations."""
    gnbs.report()
    linked = list(compress(controller.gnbs, gnbs.subscribers.values()))
    await until(lambda: not any(gnb.age for gnb in linked))
    controller.step()
    # A pong comes after the commands that went before its ping.
    await asyncio.gather(*[await gnb.socket.ping() for gnb in linked])
    return gnbs.step()


async def violations(file, scenario, periods, seed=0):
    async with connected(file, scenario, seed) as pair:
        return np.array([await period(*pair) for _ in range(periods)])


def main(agent="pretrained", scenario="city-services", seconds=1000):
    scenario = load_scenario(scenario, gnb="srsran")
    options = {"task": "quota", "observed_reports": "srsran", "report_delay": 1}
    scores = policies.evaluate(scenario, [agent, "static"], **options)
    with tempfile.TemporaryDirectory() as folder:
        policies.export_agent(agent, file := f"{folder}/agent.onnx", scenario, **options)
        periods = round(float(seconds) / scores[0].task.period_s)
        found = asyncio.run(violations(file, scenario, periods))
    means = [batch.mean() for batch in np.array_split(found, _BATCHES)]
    margin = scipy.stats.t.ppf(0.975, _BATCHES - 1) * scipy.stats.sem(means)
    print(f"closed loop: {found.mean():.2%} ±{100 * margin:.2f}")
    for score in scores:
        share = score.sla_violations
        print(f"{score.policy}: {share.value:.2%} ±{100 * share.half_width:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
