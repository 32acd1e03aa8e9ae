"""Drive srsRAN's gNBs with an exported controller. It has not met a real base station."""

import argparse
import asyncio
import json
import logging
import signal
import time
from functools import cache
from pathlib import Path

import numpy as np
import onnxruntime
import websockets.sync.client

INPUTS, UNKNOWN = ["served_mbit", "buffered_mbit", "backlogged_users", "cqi"], (101, 101)
warn_once = cache(logging.warning)


def by_slice(users, period_s):
    """One slice's `INPUTS`. A user that sent no CQI has -1, and one that is out of range 0."""
    waiting = [user for user in users if user["dl_bs"] > 0]
    cqis = [max(user["cqi"], 1) for user in waiting if user["cqi"] >= 0]
    served_mbit = sum(user["dl_brate"] for user in users) * period_s / 1e6
    cqi = np.mean(cqis) if cqis else np.nan if waiting else 0
    return served_mbit, sum(user["dl_bs"] for user in waiting) * 8 / 1e6, len(waiting), cqi


class Gnb:
    def __init__(self, address, plmn):
        self.address, self.plmn, self.slices, self.sent = address, plmn, {}, {}
        self.socket, self.users, self.age = None, [], np.inf

    async def listen(self):
        while True:
            try:
                async with websockets.connect(self.address, proxy=None, close_timeout=1) as socket:
                    await socket.send(json.dumps({"cmd": "metrics_subscribe"}))
                    async for text in socket:
                        self.read(text, socket)
            except (OSError, websockets.WebSocketException) as error:
                warn_once(f"{self.address}: {error!r}. It is tried again every second.")
            finally:
                self.socket, self.sent = None, dict.fromkeys(self.sent, UNKNOWN)
            await asyncio.sleep(1)

    def read(self, text, socket=None):
        if "error" in (message := json.loads(text)):
            raise ValueError(f"{self.address} refused a command: {message['error']}")
        if len(cells := message.get("cells", ())) > 1:
            raise ValueError(f"{self.address} has several cells, and a command would set them all.")
        if cells:
            self.socket, self.users, self.age = socket, cells[0].get("ue_list", []), 0

    def commands(self, ratios):
        """For those that changed. Falling minimums go first, so that their sum stays within 100."""
        for row in sorted(self.slices, key=lambda n: ratios[n][0] - self.sent.get(n, UNKNOWN)[0]):
            own, (least, most) = self.slices[row], ratios[row]
            # An update would end a dedicated ratio, so only such a slice is taken on trust.
            if (least, most) != self.sent.get(row, own["dedicated_ratio"] and own["ratios"]):
                self.sent[row] = least, most
                sd = int(own["sd"], 16) if isinstance(own["sd"], str) else own["sd"]
                member = {"plmn": self.plmn, "sst": own["sst"]} | ({} if sd is None else {"sd": sd})
                policy = {"resourceType": "PRB", "rRMPolicyMemberList": [member]}
                policy |= {"min_prb_policy_ratio": least, "max_prb_policy_ratio": most}
                yield json.dumps({"cmd": "rrm_policy_ratio_set", "policies": policy})

    def restore(self):
        """Give back the scenario's ratios. Returns what went wrong, if anything."""
        texts = list(self.commands({row: own["ratios"] for row, own in self.slices.items()}))
        try:
            with websockets.sync.client.connect(self.address, proxy=None, open_timeout=2) as socket:
                for reply in [socket.send(text) or socket.recv(timeout=2) for text in texts]:
                    self.read(reply)
        except (OSError, ValueError, websockets.WebSocketException) as error:
            return f"The ratios of {self.address} could not be restored: {error}"


class Controller:
    def __init__(self, file, users, gnbs):
        self.session = onnxruntime.InferenceSession(Path(file).read_bytes())
        about, inputs = self.session.get_modelmeta().custom_metadata_map, self.session.get_inputs()
        self.period_s, slices = json.loads(about["period_s"]), json.loads(about["slices"])
        labels = {(own["cell"], own["sst"], own["sd"]) for own in slices if own["sst"] is not None}
        if [own.name for own in inputs[:-1]] != INPUTS or len(labels) < len(slices):
            raise ValueError("Export with --observed-reports srsran, and each slice's sst and sd.")
        if sorted(gnbs) != (cells := sorted({own["cell"] for own in slices})):
            raise ValueError(f"Give one CELL=ws://HOST:PORT for each of: {', '.join(cells)}.")
        for row, own in enumerate(slices):
            own["ratios"] = int(own["min_ratio"]), int(np.ceil(own["max_ratio"]))
            gnbs[own["cell"]].slices[row] = own
        self.gnbs, self.users_file = gnbs.values(), Path(users)
        self.memory = np.zeros(inputs[-1].shape, np.float32)
        self.read_users()

    def read_users(self):
        listed = json.loads(self.users_file.read_text("utf-8-sig"))
        self.rntis = {name: {int(str(rnti), 0) for rnti in listed[name]} for name in listed}

    def step(self, dry_run=False):
        try:
            self.read_users()
        except (OSError, TypeError, ValueError) as error:
            warn_once(f"{self.users_file}: {error}. The last map of users holds.")
        reports = np.full((len(INPUTS), len(self.memory)), np.nan, np.float32)
        for gnb in self.gnbs:
            # The gNB's clock is not ours, so a report may have to serve twice.
            users, gnb.age = {user["rnti"]: user for user in gnb.users}, gnb.age + 1
            for row, own in gnb.slices.items():
                members = [users.pop(n) for n in users.keys() & self.rntis.get(own["name"], ())]
                reports[:, row] = by_slice(members, self.period_s) if gnb.age <= 2 else np.nan
            if users:
                warn_once(f"{gnb.address}: user {min(users):#x} has no slice.")
            if gnb.socket and gnb.age > 2:
                warn_once(f"{gnb.address}: du_report_period must be {1e3 * self.period_s:g}.")
        inputs = dict(zip(INPUTS, reports, strict=True), memory=self.memory)
        *ratios, self.memory = self.session.run(None, inputs)
        for gnb in self.gnbs:
            for text in gnb.commands(np.transpose(ratios).tolist()) if gnb.socket else ():
                if dry_run:
                    print(gnb.address, text, flush=True)
                else:
                    websockets.broadcast([gnb.socket], text)

    async def run(self, dry_run):
        listening, ended = [asyncio.create_task(gnb.listen()) for gnb in self.gnbs], set()
        while not ended:
            self.step(dry_run)
            rest_s = self.period_s - time.monotonic() % self.period_s
            ended, _ = await asyncio.wait(listening, timeout=rest_s)
        await asyncio.gather(*ended)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="From ranslice export --observed-reports srsran.")
    parser.add_argument("users", help="JSON with each slice's RNTIs. It is read every period.")
    parser.add_argument("gnbs", nargs="+", metavar="CELL=ws://HOST:PORT", help="One for each cell.")
    parser.add_argument("--plmn", required=True, help="The slices' MCC and MNC, such as 00101.")
    parser.add_argument("--dry-run", action="store_true", help="Print commands, and send none.")
    given, faults = parser.parse_args(), []
    pairs = (text.rpartition("=") for text in given.gnbs)
    gnbs = {cell: Gnb(address, given.plmn) for cell, _, address in pairs}
    for number in signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        asyncio.run(Controller(given.file, given.users, gnbs).run(given.dry_run))
    except (KeyboardInterrupt, OSError, ValueError) as error:
        faults.append(str(error))
    finally:
        faults += [gnb.restore() for gnb in gnbs.values() if gnb.sent and not given.dry_run]
    raise SystemExit("\n".join(filter(None, faults)) or None)
