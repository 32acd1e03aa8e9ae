"""The examples that face a base station: the xApp's forms, and the loop with srsRAN's stand-in."""

import asyncio
import json
import runpy
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import policies
from analytic import load_scenario
from benchmarks.srsran.loop import (
    EXAMPLES,
    Controller,
    Gnb,
    StandIn,
    connected,
    period,
    until,
    violations,
)
from tests.builders import python
from tests.policies.export.test_export import QUOTA, environment, restless, three_cells

pytestmark = pytest.mark.slow
SCENARIO = load_scenario(three_cells(), gnb="srsran")
STATED = [(own.guaranteed_ratio, own.max_ratio) for own in SCENARIO.slices]
XApp = runpy.run_path(str(EXAMPLES / "xapp.py"))["XApp"]


def exported(factory, scenario, **keywords):
    torch.manual_seed(0)
    agent = restless(scenario, **QUOTA, network="mlp", **keywords)
    policies.export_agent(agent, file := str(factory.mktemp("export") / "agent.onnx"))
    return agent, file


@pytest.fixture(scope="module")
def late_agent(tmp_path_factory):
    return exported(tmp_path_factory, SCENARIO, observed_reports="srsran", report_delay=1)


@pytest.fixture(scope="module")
def standard_file(tmp_path_factory):
    document = three_cells().to_mapping()
    document["slices"][1]["sd"] = "00a1ff"
    del document["slices"][2]["sd"]
    return exported(tmp_path_factory, document, observed_reports="standard")[1]


def unconnected(*cells):
    return {cell: Gnb(None, "00101") for cell in cells}


def test_the_closed_loop_has_the_violations_of_the_agent_in_the_package(late_agent):
    agent, file = late_agent
    env, expected = environment(agent, SCENARIO, fidelity="flow"), []
    env.reset(seed=3)
    for _ in range(400):
        expected.append(env.step(agent.act(env.snapshot())[0])[4]["cost"])
    found = asyncio.run(violations(file, SCENARIO, 400, seed=3))
    assert np.count_nonzero(expected) > 50
    assert found.mean() == pytest.approx(np.mean(expected), rel=0.05)


def test_it_sends_only_changes_and_goes_on_after_a_lost_connection(late_agent):
    async def run():
        async with connected(late_agent[1], SCENARIO) as (gnbs, controller):
            for _ in range(30):
                await period(gnbs, controller)
            for row in range(len(STATED)):
                sent = [command for command in gnbs.commands if command[0] == row]
                assert all(map(tuple.__ne__, sent, sent[1:]))
            (socket,), (lost, *_) = gnbs.subscribers["c0"], controller.gnbs
            socket.transport.abort()
            await until(lambda: not (lost.socket or gnbs.subscribers["c0"]))
            count = len(gnbs.commands)
            for _ in range(3):
                await period(gnbs, controller)
            assert {SCENARIO.slices[row].cell for row, *_ in gnbs.commands[count:]} <= {"c1", "c2"}
            # The gNB has restarted with other ratios.
            gnbs.ratios[:3] = [(1, 1)] * 3
            await until(lambda: gnbs.subscribers["c0"])
            await period(gnbs, controller)
            assert (1, 1) not in gnbs.ratios
            assert gnbs.ratios != STATED
            for gnb in controller.gnbs:
                assert await asyncio.to_thread(gnb.restore) is None
            assert gnbs.ratios == STATED

    asyncio.run(run())


def test_the_users_of_a_slice_are_summed_and_the_map_may_change(late_agent, caplog):
    users = [
        {"rnti": 0x4601, "dl_brate": 2e6, "dl_bs": 125_000, "cqi": 4},
        {"rnti": 0x4602, "dl_brate": 1e6, "dl_bs": 250_000, "cqi": 9},
        {"rnti": 0x4603, "dl_brate": 4e6, "dl_bs": 0, "cqi": 15},
        {"rnti": 0x4604, "dl_brate": 0, "dl_bs": 125_000, "cqi": -1},
        {"rnti": 0x4605, "dl_brate": 9e6, "dl_bs": 9, "cqi": 1},
    ]
    Path("users.json").write_text("{}")
    controller = Controller(late_agent[1], "users.json", gnbs := unconnected("c0", "c1", "c2"))
    Path("users.json").write_text(json.dumps({"c0-1": ["0x4601", "0x4602", 0x4603, 0x4604]}))
    gnbs["c0"].read(json.dumps({"cells": [{"ue_list": users}]}))
    gnbs["c1"].read(json.dumps({"cells": [{"cell_metrics": {}}]}))
    controller.step()
    averages, ages = np.hsplit(controller.memory, 2)
    assert 16 * averages[1] == pytest.approx([0.7, 4, 3, 6.5])
    assert ages[:, 0].tolist() == [1] * 6 + [0] * 2
    assert "user 0x4605 has no slice" in caplog.text
    Path("users.json").write_text('{"c0-1": ["0x46')
    controller.step()
    assert "The last map of users holds" in caplog.text
    assert controller.memory[1, 0] > averages[1, 0]


def test_a_report_serves_twice_and_then_counts_as_missing(late_agent, caplog):
    async def run():
        async with connected(late_agent[1], SCENARIO) as (gnbs, controller):
            await period(gnbs, controller)
            controller.step()
            assert (controller.memory[:, 4:] == 1).all()
            assert "du_report_period" not in caplog.text
            controller.step()
            assert (controller.memory[:, 4:] == 2).all()
            assert "du_report_period must be 100" in caplog.text

    asyncio.run(run())


def test_a_refused_command_does_not_keep_the_other_slices_from_being_restored(late_agent):
    async def run():
        async with connected(late_agent[1], SCENARIO) as (gnbs, controller):
            await period(gnbs, controller)
            gnb, *_ = controller.gnbs
            gnb.sent, gnbs.ratios[:3] = dict.fromkeys(gnb.slices, (1, 1)), [(1, 1)] * 3
            gnbs.rows = {key: row for key, row in gnbs.rows.items() if row != 1}
            assert "refused a command" in await asyncio.to_thread(gnb.restore)
            assert gnbs.ratios[:3] == [STATED[0], (1, 1), STATED[2]]

    asyncio.run(run())


def test_a_gnb_of_several_cells_is_refused():
    with pytest.raises(ValueError, match="several cells"):
        Gnb(None, "00101").read(json.dumps({"cells": [{}, {}]}))


@pytest.mark.parametrize(
    ("flags", "status"),
    [(["--plmn=00101"], 0), (["--plmn=00101", "--dry-run"], 0), (["--plmn=99999"], 1)],
)
def test_the_program_leaves_the_operators_ratios_when_it_is_stopped(late_agent, flags, status):
    alone = "import sys, runpy; sys.modules.update(torch=None, policies=None, analytic=None);"
    alone += "sys.argv = sys.argv[1:]; runpy.run_path(sys.argv[0], run_name='__main__')"

    async def run():
        async with StandIn(SCENARIO) as gnbs:
            Path("users.json").write_text(json.dumps(gnbs.users))
            line = [EXAMPLES / "srsran_controller.py", late_agent[1], "users.json", *flags]
            line[3:3] = map("=".join, gnbs.addresses.items())
            pipes = dict.fromkeys(("stdout", "stderr"), asyncio.subprocess.PIPE)
            child = await asyncio.create_subprocess_exec(
                sys.executable, "-c", alone, *line, **pipes
            )
            try:
                await until(lambda: all(gnbs.subscribers.values()))
                for _ in range(15):
                    gnbs.report()
                    await asyncio.sleep(0.1)
                    gnbs.step()
                had_acted = gnbs.ratios != STATED
            finally:
                if not status:
                    child.send_signal(signal.SIGTERM)
                printed, logged = await child.communicate()
            assert (child.returncode, gnbs.ratios) == (status, STATED), logged
            assert had_acted == bool(gnbs.commands) == (flags == ["--plmn=00101"])
            assert (b"rrm_policy_ratio_set" in printed) == ("--dry-run" in flags)
            assert (b"refused a command" in logged) == bool(status)
            assert b"Traceback" not in logged

    asyncio.run(run())


def test_it_has_no_address_of_its_own_and_takes_only_that_gnbs_reports(late_agent, standard_file):
    Path("users.json").write_text("{}")
    for file, cells, complaint in (
        (late_agent[1], ["c0"], "for each of: c0, c1, c2"),
        (standard_file, [], "--observed-reports srsran"),
    ):
        with pytest.raises(ValueError, match=complaint):
            Controller(file, "users.json", unconnected(*cells))
    line = EXAMPLES / "srsran_controller.py", late_agent[1], "users.json", "--plmn=00101"
    assert "required: CELL=" in python(*line, check=False).stderr


def counters(value=0, **label):
    names = "RRU.PrbUsedDl", "DRB.RlcSduTransmittedVolumeDL", "DRB.UEThpDl", "DRB.MeanActiveUeDl"
    return {"cell": "c0"} | dict.fromkeys(names, value) | label


def test_the_xapp_takes_and_gives_the_forms_of_ts_28541(standard_file):
    for row, label in (
        (1, {"sst": 1, "sd": "00A1FF"}),
        (1, {"sst": 1, "sd": 0xA1FF}),
        (1, {"snssai": {"sst": 1, "sd": "00a1ff"}, "plmnId": {"mcc": "999", "mnc": "070"}}),
        (2, {"sst": 1, "sd": 0xFFFFFF}),
        (2, {"sst": 1}),
    ):
        xapp = XApp(standard_file, "999070")
        answer = xapp.decide([counters(5, **label)])
        assert np.flatnonzero(xapp.memory[:, 0]).tolist() == [row]
    members = [own["rRMPolicyMemberList"][0] for own in answer[:3]]
    sds = [member["snssai"].get("sd", "none") for member in members]
    assert sds == ["000000", "00A1FF", "none"]
    assert members[0]["plmnId"] == {"mcc": "999", "mnc": "070"}
    assert answer[0]["resourceType"] == "PRB_DL"
    with pytest.warns(UserWarning, match="no known slice"):
        xapp.decide([counters(sst=7)])


def test_a_slice_with_no_row_is_idle_until_its_cell_falls_silent(standard_file):
    sparse, full = XApp(standard_file), XApp(standard_file)
    idle = [counters(**{key: own[key] for key in ("cell", "sst", "sd")}) for own in full.slices]
    for busy in 0, 4, 6, 1:
        row = idle[busy] | {"RRU.PrbUsedDl": 50, "DRB.MeanActiveUeDl": 2}
        assert sparse.decide([row]) == full.decide([*idle, row])
        assert (sparse.memory == full.memory).all()
    for _ in range(21):
        answer = sparse.decide([])
    assert [(own["rRMPolicyMinRatio"], own["rRMPolicyMaxRatio"]) for own in answer] == STATED


def test_the_xapp_says_which_inputs_never_come(standard_file):
    with pytest.warns(UserWarning, match="active_users, served_mbit, user_throughput_mbps"):
        XApp(standard_file).decide([{"cell": "c0", "sst": 1, "RRU.PrbUsedDl": 5}])
