"""Build and run lte_flows.cc."""

import subprocess
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

PRBS, POWER_DBM, PACKET_BYTES = 25, 40, 1250
CARRIER_MHZ = PRBS * 0.18
NOISE_DBM = -174 + 9 + 10 * np.log10(CARRIER_MHZ * 1e6)
BUILD = Path(__file__).parents[2] / "build" / "ns3"
_MODULES = (
    *("core", "network", "internet", "applications", "mobility", "point-to-point"),
    *("propagation", "spectrum", "lte", "traffic-control"),
)

# Its start in seconds, its user and its bytes.
Download = tuple[float, int, int]


class Outcome(NamedTuple):
    """By download: when its last packet came, and the bytes that did. Then the run's own time."""

    ended_s: np.ndarray
    received_bytes: np.ndarray
    took_s: float


def run(loss_db: np.ndarray, downloads: list[Download], drain_s: float) -> Outcome:
    """`loss_db` has a row per user and a column per cell."""
    header = PRBS, POWER_DBM, loss_db.shape[1], len(loss_db), len(downloads)
    text = "\n".join(" ".join(map(str, row)) for row in (header, *loss_db.tolist(), *downloads))
    command = [_program(), f"--drain={drain_s}", "--scheduler=ns3::RrFfMacScheduler"]
    started_s = time.perf_counter()
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
    ended_s, received = np.loadtxt(done.stdout.splitlines(), ndmin=2).T
    return Outcome(ended_s, received, time.perf_counter() - started_s)


def _program() -> str:
    source, program = Path(__file__).with_name("lte_flows.cc"), BUILD / "lte_flows"
    if not program.exists() or program.stat().st_mtime < source.stat().st_mtime:
        BUILD.mkdir(parents=True, exist_ok=True)
        libraries = [f"-lns3-{name}" for name in _MODULES]
        try:
            subprocess.run(
                ["g++", "-O1", "-std=c++17", source, "-o", program, *libraries], check=True
            )
        except (OSError, subprocess.CalledProcessError):
            raise SystemExit(
                "This needs ns-3. On Debian: apt install g++ libns3-dev libgsl-dev libsqlite3-dev"
            ) from None
    return str(program)
