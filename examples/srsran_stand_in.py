"""A stand-in for srsRAN's gNBs: their WebSocket messages, backed by the quota environment.

It listens on loopback only, with a free port for each cell, and runs in real time.
Usage: python srsran_stand_in.py SCENARIO USERS [SECONDS]. It writes the map of users to USERS.
"""

import asyncio
import json
import math
import sys
from collections import deque
from contextlib import AsyncExitStack, suppress
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import websockets

from analytic import load_scenario
from ranslice_gym import RanSliceQuotaEnv

PLMN, FIRST_RNTI, NO_SD = "00101", 0x4601, 0xFFFFFF


class StandIn(AsyncExitStack):
    """Each slice has `max_flows` attached users. Its reports are `report_delay` periods late."""

    def __init__(self, scenario, seed=0, period_s=0.1, report_delay=0):
        super().__init__()
        scenario, self.period_s = load_scenario(scenario, gnb="srsran"), period_s
        options = {"period_s": period_s, "paused_prbs": 0, "fidelity": "flow", "horizon_s": 1e6}
        self.env, self.slices = RanSliceQuotaEnv(scenario, **options), scenario.slices
        self.infos = deque([self.env.reset(seed=seed)[1]] * (1 + report_delay))
        self.ratios = [(own.guaranteed_ratio, own.max_ratio) for own in self.slices]
        self.subscribers = {own.cell: set() for own in self.slices}
        self.users, self.rows, self.commands, self.addresses = {}, {}, [], {}
        self.time, free = datetime(2000, 1, 1), dict.fromkeys(self.subscribers, FIRST_RNTI)
        for row, own in enumerate(self.slices):
            self.users[own.name] = list(range(free[own.cell], free[own.cell] + own.max_flows))
            free[own.cell] += own.max_flows
            sd = int(own.sd, 16) if isinstance(own.sd, str) else own.sd
            self.rows[own.cell, PLMN, own.sst, NO_SD if sd is None else sd] = row

    async def __aenter__(self):
        for cell in self.subscribers:
            serving = websockets.serve(partial(self.answer, cell), "127.0.0.1", 0)
            server = await self.enter_async_context(serving)
            self.addresses[cell] = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        return self

    async def answer(self, cell, socket):
        with suppress(websockets.ConnectionClosed):
            async for text in socket:
                command = json.loads(text)
                reply = {"cmd": command["cmd"], "timestamp": self.time.isoformat()}
                try:
                    if command["cmd"] == "metrics_subscribe":
                        self.subscribers[cell].add(socket)
                    else:
                        self.set_ratios(cell, command)
                except (KeyError, ValueError) as error:
                    reply["error"] = repr(error)
                await socket.send(json.dumps(reply))
        self.subscribers[cell].discard(socket)

    def set_ratios(self, cell, command):
        policy = command["policies"]
        (member,) = policy["rRMPolicyMemberList"]
        row = self.rows[cell, member["plmn"], member["sst"], member.get("sd", NO_SD)]
        least, most = policy["min_prb_policy_ratio"], policy["max_prb_policy_ratio"]
        is_valid = type(least) is type(most) is int and 0 <= least <= most <= 100
        if not is_valid or (command["cmd"], policy["resourceType"]) != (
            "rrm_policy_ratio_set",
            "PRB",
        ):
            raise ValueError("not a valid command")
        self.ratios[row] = least, most
        self.commands.append((row, least, most))

    def report(self):
        """The environment counts by slice, so a slice's figures are spread over its users."""
        info, lists = self.infos[0], {cell: [] for cell in self.subscribers}
        for row, own in enumerate(self.slices):
            busy = int(info["backlogged_users"][row])
            senders, cqi_sum = max(busy, 1), round(info["cqi"][row] * busy)
            rate = 1e6 * info["served_mbit"][row] / self.period_s / senders
            buffered = max(math.ceil(1e6 * info["buffered_mbit"][row] / 8 / senders), 1)
            for place, rnti in enumerate(self.users[own.name]):
                user = {"rnti": rnti, "cqi": 15, "dl_brate": rate * (place < senders), "dl_bs": 0}
                if place < busy:
                    user |= {"cqi": (cqi_sum + place) // busy, "dl_bs": buffered}
                lists[own.cell].append(user)
        for cell, users in lists.items():
            cells = [{"cell_metrics": {}, "ue_list": users}]
            text = json.dumps({"timestamp": self.time.isoformat(), "cells": cells})
            websockets.broadcast(self.subscribers[cell], text)

    def step(self):
        """Run a period under the ratios that hold. Returns its share of SLA violations."""
        self.infos.append(self.env.step(np.ravel(self.ratios) / 50 - 1)[4])
        self.infos.popleft()
        self.time += timedelta(seconds=self.period_s)
        return self.infos[-1]["cost"]


async def main(scenario, users, seconds=60):
    async with StandIn(scenario) as gnbs:
        Path(users).write_text(json.dumps(gnbs.users), "utf-8")
        print(*(f"{cell}={address}" for cell, address in gnbs.addresses.items()), flush=True)
        costs, clock = [], asyncio.get_running_loop().time
        start = clock()
        while len(costs) * gnbs.period_s < float(seconds):
            gnbs.report()
            await asyncio.sleep(start + (len(costs) + 1) * gnbs.period_s - clock())
            costs.append(gnbs.step())
        print(f"{np.mean(costs):.2%} SLA violations, after {len(gnbs.commands)} commands")


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
