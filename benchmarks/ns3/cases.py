"""Random networks and downloads, with what ns-3 makes of them. A case is a folder of four files."""

import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analytic.core.files import write_csv
from benchmarks.ns3 import program
from benchmarks.ns3.program import CARRIER_MHZ, NOISE_DBM, PACKET_BYTES, POWER_DBM, Download

_SITES_M = np.array([0, 500, 250 + 433j, 750 + 433j])
_FLOW_MBIT, _FIRST_S, DRAIN_S = 2, 0.5, 6
# From sending a file until the scheduler first serves it.
_LATENCY_S = 0.003


class Case(NamedTuple):
    """`users` and `load_mbps` are those of each cell."""

    name: str
    seed: int
    cells: int
    users: int
    load_mbps: float
    seconds: float


def folder_of(case: Case) -> Path:
    """ns-3 runs only if the folder is not there yet."""
    folder = program.BUILD / "-".join(map(str, case))
    if not (folder / "flows.csv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        _write(case, folder)
    return folder


def draw(case: Case) -> tuple[np.ndarray, np.ndarray, list[Download]]:
    """The users' places and coupling losses, cell by cell, and their downloads."""
    generator, sites_m = np.random.default_rng(case.seed), _SITES_M[: case.cells]
    users = [_user(generator, sites_m, n) for n in range(case.cells) for _ in range(case.users)]
    downloads: list[Download] = []
    for cell in range(case.cells):
        time_s, first = _FIRST_S, len(downloads)
        while (
            time_s := time_s + generator.exponential(_FLOW_MBIT / case.load_mbps)
        ) < case.seconds:
            packets = max(generator.exponential(_FLOW_MBIT * 1e6 / 8) // PACKET_BYTES, 1)
            user = cell * case.users + (len(downloads) - first) % case.users
            downloads.append((round(time_s, 4), user, int(packets) * PACKET_BYTES))
    places_m, loss_db = map(np.array, zip(*users, strict=True))
    return places_m, loss_db, sorted(downloads)


def _user(
    generator: np.random.Generator, sites_m: np.ndarray, cell: int
) -> tuple[complex, np.ndarray]:
    """One whom that cell serves, at an SINR of over -2 dB while all cells transmit."""
    while True:
        radius_m = 290 * np.sqrt(generator.uniform(0.03, 1))
        place_m = sites_m[cell] + radius_m * np.exp(2j * np.pi * generator.uniform())
        median_db = 138.1 + 37.6 * np.log10(abs(place_m - sites_m) / 1e3)
        loss_db = np.round(median_db + generator.normal(0, 4, len(sites_m)), 1)
        snr = 10 ** ((POWER_DBM - loss_db - NOISE_DBM) / 10)
        if loss_db.argmin() == cell and snr[cell] / (snr.sum() - snr[cell] + 1) > 10**-0.2:
            return place_m, loss_db


def _write(case: Case, folder: Path) -> None:
    places_m, loss_db, downloads = draw(case)
    names, places = [f"c{n + 1}" for n in range(case.cells)], np.c_[places_m.real, places_m.imag]
    places = places.round().astype(int).tolist()
    shutil.copy(_link_curve(), folder / "link.csv")
    gains = ([*place, *own] for place, own in zip(places, (-loss_db).tolist(), strict=True))
    write_csv(folder / "gains.csv", ["x_m", "y_m", *names], gains)
    (folder / "scenario.toml").write_text(_scenario(case, names))
    ended_s, received, _ = program.run(loss_db, downloads, DRAIN_S)
    rows = (
        (
            *(time_s, names[user // case.users], size * 8 / 1e6, *places[user]),
            *(round(end_s - time_s, 4), round(got / size, 4)),
        )
        for (time_s, user, size), end_s, got in zip(
            downloads, ended_s.tolist(), received.tolist(), strict=True
        )
    )
    columns = ["time_s", "slice", "size_mbit", "x_m", "y_m", "ns3_delay_s", "ns3_received_share"]
    write_csv(folder / "flows.csv", columns, rows)


def _link_curve() -> Path:
    """What ns-3 delivers to a lone user, by SNR. It is all that the model takes from ns-3."""
    path, rows = program.BUILD / "link.csv", []
    if path.exists():
        return path
    for snr_db in np.arange(-5, 25, 0.5).reshape(-1, 4):
        # Each download takes about half a second.
        bits = np.minimum(17e6, 2.7e6 * np.log2(1 + 0.6 * 10 ** (snr_db / 10))) / 2
        starts_s = _FIRST_S + 0.8 * np.arange(len(snr_db))
        downloads = [(float(starts_s[n]), n, int(bits[n] / 8)) for n in range(len(snr_db))]
        found = program.run((POWER_DBM - NOISE_DBM - snr_db)[:, None], downloads, 1)
        rates = found.received_bytes * 8 / (found.ended_s - starts_s - _LATENCY_S)
        rows += zip(snr_db.tolist(), (rates / CARRIER_MHZ / 1e6).round(3).tolist(), strict=True)
    write_csv(path, ["sinr_db", "bits_per_hz"], rows)
    return path


def _scenario(case: Case, names: list[str]) -> str:
    cells = "".join(
        f'    {{ name = "{n}", x_m = {at.real:g}, y_m = {at.imag:g}, power_dbm = {POWER_DBM} }},\n'
        for n, at in zip(names, _SITES_M, strict=False)
    )
    slices = "".join(
        f'    {{ name = "{n}", cell = "{n}", mvno = "mvno1", provider = "ftp", max_flows = 40 }},\n'
        for n in names
    )
    return f"""format_version = 3
name = "{case.name}"
cells = [
{cells}]
slices = [
{slices}]

[radio]
prbs = {program.PRBS}
noise_rise_db = 9
link_curve = "link.csv"

[area]
gains = "gains.csv"

[[providers]]
name = "ftp"
arrival_rate = {case.cells * case.load_mbps / _FLOW_MBIT:g}
flow_size_mbit = {_FLOW_MBIT}
"""
