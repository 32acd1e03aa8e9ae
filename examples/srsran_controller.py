"""Drive srsRAN's gNBs with an exported controller. It needs ONNX Runtime, numpy and websockets.

Make the file with `ranslice export --observed-reports srsran`. It has not met a real base station.
Usage: python srsran_controller.py FILE USERS CELL=ws://HOST:PORT... --plmn MCCMNC [--dry-run]
"""

import argparse
import asyncio
import json
import logging
import signal
from collections import deque
from contextlib import suppress
from datetime import datetime
from functools import cache
from pathlib import Path

import numpy as np
import onnxruntime
import websockets

INPUTS = ("served_mbit", "buffered_mbit", "backlogged_users", "cqi")
RETRY_S, RESTORING_S = 1.0, 5.0
warn_once = cache(logging.warning)


def by_slice(users, period_s):
    """The file's `INPUTS`, from the entries of one slice's users. A slice with none is idle."""
    waiting = [user for user in users if user["dl_bs"] > 0]
    # A user that sent no CQI in the period has -1, and one that is out of range 0.
    cqis = [max(user["cqi"], 1) for user in waiting if user["cqi"] >= 0]
    served_mbit = sum(user["dl_brate"] for user in users) * period_s / 1e6
    cqi = np.mean(cqis) if cqis else np.nan if waiting else 0
    return served_mbit, sum(user["dl_bs"] for user in waiting) * 8 / 1e6, len(waiting), cqi


class Gnb:
    """One cell's connection. `holds` has the ratios that it is known to have, by slice."""

    def __init__(self, cell, address, slices, period_s):
        self.cell, self.address, self.slices, self.period_s = cell, address, slices, period_s
        self.socket, self.users, self.time, self.is_due = None, None, None, True
        self.unanswered, self.changed, self.has_reported = deque(), set(), False
        self.forget()

    def forget(self):
        """An update would end a dedicated ratio, so only those slices are taken on trust."""
        kept = (n for n, own in self.slices.items() if own["dedicated_ratio"] > 0)
        self.holds = {n: self.slices[n]["ratios"] for n in kept if n not in self.changed}

    async def listen(self, has_news):
        while True:
            try:
                async with websockets.connect(self.address, proxy=None, close_timeout=1) as socket:
                    await socket.send(json.dumps({"cmd": "metrics_subscribe"}))
                    self.socket, self.unanswered = socket, deque([None])
                    logging.info("%s: connected", self.cell)
                    async for text in socket:
                        self.read(json.loads(text))
                        has_news.set()
            except (OSError, TypeError, ValueError, websockets.WebSocketException) as error:
                warn_once(f"{self.cell}: {error!r}. It is tried again every {RETRY_S:g} s.")
            self.socket = self.time = None
            self.forget()
            await asyncio.sleep(RETRY_S)

    def read(self, message):
        if "cmd" in message or "error" in message:
            row = self.unanswered.popleft() if self.unanswered else None
            if "error" in message:
                warn_once(f"{self.cell} refused a command: {message['error']}")
                self.holds.pop(row, None)
        elif len(message.get("cells", ())) > 1:
            raise ValueError("it has several cells, and a command would set them all")
        elif message.get("cells"):
            self.users = message["cells"][0].get("ue_list", [])
            self.is_due = self.has_reported = True
            with suppress(KeyError, TypeError, ValueError):
                last, self.time = self.time, datetime.fromisoformat(message["timestamp"])
                if not 0.6 < (self.time - last).total_seconds() / self.period_s < 1.6:
                    warn_once(f"{self.cell}: du_report_period must be {1e3 * self.period_s:g}.")

    async def send(self, ratios, plmn, dry_run):
        """Those that changed. Minimums that fall go first, so that their sum stays within 100."""
        rows = [n for n in self.slices if self.has_reported and self.holds.get(n) != ratios[n]]
        for row in sorted(rows, key=lambda n: ratios[n][0] - self.holds.get(n, (100,))[0]):
            own, (least, most) = self.slices[row], ratios[row]
            sd = int(own["sd"], 16) if isinstance(own["sd"], str) else own["sd"]
            member = {"plmn": plmn, "sst": own["sst"]} | ({} if sd is None else {"sd": sd})
            policy = {"resourceType": "PRB", "rRMPolicyMemberList": [member]}
            policy |= {"min_prb_policy_ratio": least, "max_prb_policy_ratio": most}
            text = json.dumps({"cmd": "rrm_policy_ratio_set", "policies": policy})
            if dry_run:
                self.holds[row] = ratios[row]
                print(self.cell, text, flush=True)
            elif self.socket:
                self.holds[row] = ratios[row]
                self.changed.add(row)
                self.unanswered.append(row)
                with suppress(websockets.ConnectionClosed):
                    await self.socket.send(text)


class Controller:
    def __init__(self, file, users, addresses, plmn, dry_run=False):
        self.session = onnxruntime.InferenceSession(Path(file).read_bytes())
        about = self.session.get_modelmeta().custom_metadata_map
        self.period_s, self.slices = json.loads(about["period_s"]), json.loads(about["slices"])
        shapes = {own.name: own.shape for own in self.session.get_inputs()}
        self.memory, self.names = np.zeros(shapes.pop("memory"), np.float32), list(shapes)
        if set(self.names) - set(INPUTS):
            raise ValueError(f"{file}: export it with --observed-reports srsran.")
        labels = {(own["cell"], own["sst"], own["sd"]) for own in self.slices}
        if len(labels) < len(self.slices) or any(sst is None for _, sst, _ in labels):
            raise ValueError("The scenario needs an sst and sd that tell a cell's slices apart.")
        cells = {own["cell"]: {} for own in self.slices}
        if addresses.keys() != cells.keys():
            raise ValueError(f"Give one CELL=ws://HOST:PORT for each of: {', '.join(cells)}.")
        for row, own in enumerate(self.slices):
            own["ratios"] = int(own["min_ratio"]), int(np.ceil(own["max_ratio"]))
            cells[own["cell"]][row] = own
        self.gnbs = [Gnb(cell, addresses[cell], cells[cell], self.period_s) for cell in cells]
        self.users_file, self.plmn, self.dry_run = Path(users), plmn, dry_run
        self.rows, self.has_news = self.mapped(), asyncio.Event()
        self.patience_s = 1.5 * self.period_s

    def mapped(self):
        """The row of each cell's users, from a file such as {"video": ["0x4601", "0x4604"]}."""
        listed = json.loads(self.users_file.read_text("utf-8-sig"))
        if unknown := set(listed) - {own["name"] for own in self.slices}:
            raise ValueError(f"{self.users_file}: the scenario has no slice {min(unknown)}.")
        return {
            (own["cell"], int(str(rnti), 0)): row
            for row, own in enumerate(self.slices)
            for rnti in listed.get(own["name"], ())
        }

    async def step(self):
        """Wait for a period's reports, but not for a gNB that missed the last. Then answer them."""
        with suppress(TimeoutError):
            async with asyncio.timeout(self.patience_s):
                while {gnb.users is not None for gnb in self.gnbs if gnb.is_due} != {True}:
                    self.has_news.clear()
                    await self.has_news.wait()
        try:
            self.rows = self.mapped()
        except (OSError, TypeError, ValueError) as error:
            warn_once(f"{error} The last map of users holds.")
        reports = np.full((len(self.slices), len(INPUTS)), np.nan, np.float32)
        for gnb in self.gnbs:
            users, gnb.is_due, gnb.users = gnb.users, gnb.users is not None, None
            homes = [self.rows.get((gnb.cell, user["rnti"])) for user in users or ()]
            if None in homes:
                warn_once(f"{gnb.cell}: user {users[homes.index(None)]['rnti']:#x} has no slice.")
            for row in gnb.slices if gnb.is_due else ():
                members = [user for user, home in zip(users, homes, strict=True) if home == row]
                reports[row] = by_slice(members, self.period_s)
        inputs = {name: reports[:, INPUTS.index(name)].copy() for name in self.names}
        least, most, self.memory = self.session.run(None, inputs | {"memory": self.memory})
        await self.send(list(zip(least.tolist(), most.tolist(), strict=True)))

    async def send(self, ratios):
        for gnb in self.gnbs:
            await gnb.send(ratios, self.plmn, self.dry_run)

    async def restore(self):
        """Give back the scenario's ratios. Returns the cells that did not confirm them."""
        stated = [own["ratios"] for own in self.slices]
        for _ in range(int(RESTORING_S / 0.05)):
            await self.send(stated)
            await asyncio.sleep(0.05)
            left = [
                gnb.cell
                for gnb in self.gnbs
                if any(gnb.unanswered or gnb.holds.get(n) != stated[n] for n in gnb.changed)
            ]
            if not left:
                break
        return left

    async def run(self, stop):
        listening = [asyncio.create_task(gnb.listen(self.has_news)) for gnb in self.gnbs]
        try:
            while not stop.is_set():
                await self.step()
        finally:
            left = await self.restore()
            for task in listening:
                task.cancel()
            await asyncio.wait(listening)
        if left:
            raise SystemExit(f"The ratios of {', '.join(left)} could not be restored.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("file", help="From ranslice export.")
    parser.add_argument("users", help="JSON with each slice's RNTIs. It is read every period.")
    parser.add_argument("gnbs", nargs="+", metavar="CELL=ws://HOST:PORT", help="One for each cell.")
    parser.add_argument("--plmn", required=True, help="The slices' MCC and MNC, such as 00101.")
    parser.add_argument("--dry-run", action="store_true", help="Print commands, and send none.")
    given, stop = parser.parse_args(), asyncio.Event()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    try:
        addresses = dict(text.rpartition("=")[::2] for text in given.gnbs)
        controller = Controller(given.file, given.users, addresses, given.plmn, given.dry_run)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    for number in signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    asyncio.run(controller.run(stop))
