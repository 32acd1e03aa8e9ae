import csv
import json
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import policies
from analytic import InputError
from policies.event.toolkit import EventConfig
from policies.experiments.benchmarking import interquartile_mean
from policies.experiments.job_store import Study
from policies.jobs import Workers
from ranslice_gym import RanSliceEnv, settings
from ranslice_gym.settings import silent
from tests.builders import scenario

SWEEP = {"method": "simulation", "flows": 20_000, "points": 3}


@pytest.fixture
def cluster():
    """A scheduler's address and two worker processes, all on the loopback interface."""
    with ExitStack() as stack:

        def start(*arguments):
            command = [
                sys.executable,
                "-m",
                "dask",
                *arguments,
                "--host",
                "127.0.0.1",
                "--no-dashboard",
            ]
            command += ["--dashboard-address", "127.0.0.1:0"]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        while not (
            Path("scheduler.json").exists() and Path("scheduler.json").read_text().endswith("}")
        ):
            assert scheduler.poll() is None
            time.sleep(0.05)
        address = json.loads(Path("scheduler.json").read_text())["address"]
        yield address, [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]


def without_times(rows):
    return [replace(row, runs=[run | {"training_s": 0} for run in row.runs]) for row in rows]


@pytest.mark.slow
def test_results_are_identical_however_they_are_spread_even_if_a_worker_is_killed(cluster):
    address, workers = cluster
    alone = policies.isolation(scenario(), **SWEEP)
    assert policies.isolation(scenario(), jobs=2, **SWEEP) == alone
    assert policies.isolation(scenario(), scheduler=address, **SWEEP) == alone

    def kill_a_worker(task, done, total):
        if done == 4:
            assert workers[0].poll() is None
            workers[0].kill()

    options = {"seeds": 3, "steps": 9000}
    here = policies.benchmark([scenario()], jobs=1, out="here", **options)
    there = policies.benchmark(
        [scenario()], scheduler=address, out="there", progress=kill_a_worker, **options
    )
    assert workers[0].wait(10) == -9
    assert without_times(there) == without_times(here)
    for weights in Path("here").rglob("weights.safetensors"):
        assert weights.read_bytes() == Path("there", *weights.parts[1:]).read_bytes()
    assert [(row.policy, len(row.runs)) for row in here] == [
        ("random", 1),
        ("lt", 1),
        ("max-weight", 1),
        ("ppo", 3),
    ]
    assert here[3].over_lt.iqm == pytest.approx(
        here[3].isolation_cost.iqm - here[1].isolation_cost.iqm
    )


def test_a_study_does_only_what_is_left():
    calls, stops = [], {2}

    def square(number):
        if number in stops:
            stops.clear()
            raise KeyboardInterrupt
        calls.append(number)
        return number**2

    def run(definition):
        request = settings.Study({"resume": True, "jobs": 1})
        study = Study("study", {"study": "squares"} | definition, request)
        return study.run(square, [(n,) for n in range(4)], "")

    with pytest.raises(KeyboardInterrupt):
        run({"size": 1})
    Path("study/jobs/job-1.json").write_text(Path("study/jobs/job-0.json").read_text())
    assert run({"size": 1}) == [0, 1, 4, 9]
    assert calls == [0, 1, 1, 2, 3]
    with pytest.raises(InputError, match="--force"):
        run({"size": 2})


@pytest.mark.parametrize(
    "begin",
    [
        lambda **options: policies.benchmark(seeds=1, out="study", **options),
        lambda **options: policies.reproduce("study", quick=True, **options),
    ],
    ids=["benchmark", "reproduce"],
)
def test_a_folder_with_jobs_in_it_needs_resume_or_force(begin, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    def is_begun(**options):
        with pytest.raises(KeyboardInterrupt):
            begin(**options)
        return True

    monkeypatch.setattr(Study, "run", stop)
    assert is_begun()
    assert is_begun(), "Nothing is kept yet."
    Path("study/jobs").mkdir()
    (job := Path("study/jobs/job-0.json")).write_text("{}")
    with pytest.raises(InputError, match=r"holds the runs.*--resume.*--force"):
        begin()
    with pytest.raises(InputError, match="Choose one"):
        begin(resume=True, force=True)
    assert (is_begun(resume=True), job.exists()) == (True, True)
    assert (is_begun(force=True), job.exists()) == (True, False)


@pytest.mark.slow
def test_workers_run_the_code_as_it_is_at_each_call(monkeypatch):
    def answers():
        calls = [("__import__('mine').ANSWER",)] * 2
        return [found for _, found in Workers(2).run(eval, calls, silent, "")]

    monkeypatch.syspath_prepend(Path.cwd())
    for answer in (1, 22):
        Path("mine.py").write_text(f"ANSWER = {answer}")
        assert answers() == [answer] * 2


@pytest.mark.slow
def test_a_worker_that_dies_gets_a_plain_error():
    with pytest.raises(InputError, match="worker process died"):
        list(Workers(2).run(exec, [("import os; os._exit(1)",)] * 2, silent, ""))


@pytest.mark.slow
def test_workers_end_when_their_command_is_killed():
    """Each worker inherits the command's output, which so stays open until the last has ended."""
    code = "from policies.jobs import Workers\n"
    # One write, or the two workers' lines could mix.
    code += "job = 'import os, time; os.write(1, bytes([49, 10])); time.sleep(100)'\n"
    code += "list(Workers(2).run(exec, [(job,)] * 2, lambda *_: None, ''))"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as command:
        assert [command.stdout.readline().strip() for _ in range(2)] == [b"1"] * 2
        command.kill()
        assert command.communicate(timeout=60)[0] == b""


def test_the_interquartile_mean_drops_the_best_and_worst_of_five():
    found = interquartile_mean([100, 2, 3, 7, -50])
    assert found.iqm == 4
    assert -50 <= found.low < 4 < found.high <= 100


def test_a_recorded_episode_replays_and_matches_the_environment():
    summary = policies.record_episode("congested", "lt", "first", seed=4, horizon_s=30)
    with np.load("first/transitions.npz") as steps:
        env = RanSliceEnv("congested", horizon_s=30)
        assert (env.reset(seed=4)[0] == steps["observations"][0]).all()
        replayed = [env.step(action) for action in steps["actions"]]
        assert [step[1] for step in replayed] == steps["rewards"].tolist()
        assert (np.array([step[0] for step in replayed]) == steps["next_observations"]).all()
        flow_seconds = steps["flows"].sum(axis=1) @ steps["dt"]
    policies.record_episode("congested", "lt", "second", arrivals="first/flows.csv", horizon_s=30)
    first, second = (
        list(csv.DictReader(Path(name, "flows.csv").read_text("utf-8-sig").splitlines()))
        for name in ("first", "second")
    )
    held = [row for row in first if row["outcome"] != "blocked"]
    assert sum(float(r["ended_s"] or 30) - float(r["time_s"]) for r in held) == pytest.approx(
        flow_seconds
    )
    assert len(first) == summary["served"] + summary["blocked"] + summary["unfinished"] > 150
    assert [row["size_mbit"] for row in second] == [row["size_mbit"] for row in first]


@pytest.mark.slow
def test_a_large_network_gets_local_search_and_a_study_without_it_keeps_its_jobs(monkeypatch):
    def study():
        # With fixed sizes nothing is solved exactly, which would take seconds.
        small = {"seeds": 1, "steps": 64, "flows": 2000, "flow_sizes": "fixed"}
        return policies.benchmark(["hex-7"], ["graph-pg"], jobs=1, resume=True, **small)

    with monkeypatch.context() as patch:
        patch.setattr(EventConfig, "baselines", lambda *_, **__: ["random", "lt", "max-weight"])
        before = study()
    rows = study()
    assert [row.policy for row in rows] == [
        "random",
        "lt",
        "max-weight",
        "local-search",
        "graph-pg",
    ]
    # A job that had run again would have another training time.
    assert rows[-1].runs == before[-1].runs


def test_a_study_goes_on_with_the_graph_network_that_it_began_with(monkeypatch):
    networks = []

    def run(self, function, calls, *_):
        networks.append(calls[-1][1]["network"])
        raise KeyboardInterrupt

    def study():
        with pytest.raises(KeyboardInterrupt):
            policies.benchmark(["congested"], ["graph-pg"], seeds=1, out="study", resume=True)

    monkeypatch.setattr(Study, "run", run)
    study()
    study()
    manifest = json.loads(Path("study/study.json").read_text())
    del manifest["graph_pg_network"]
    Path("study/study.json").write_text(json.dumps(manifest))
    study()
    assert networks == ["mean-field", "mean-field", "graph"]
