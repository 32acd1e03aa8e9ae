"""What the release of commit c71eb4a stored and computed still holds."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import policies
from analytic import InputError, load_scenario, save_scenario
from policies import suite
from tests.stored.add_samples import STORED
from tests.stored.comparing import assert_holds, assert_same_table, resume, run

RELEASE = STORED / "release-c71eb4a"
CONTENTS = json.loads((RELEASE / "contents.json").read_text())

# Its agents had a few steps of training.
pytestmark = pytest.mark.filterwarnings("ignore:no training episode gets", "ignore:.*starves")


@pytest.fixture(autouse=True)
def _stored_files(_own_folders):
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)


@pytest.mark.parametrize("name", CONTENTS["results"])
def test_a_command_gives_its_stored_json_and_csv(name, capsys):
    found = run(capsys, *shlex.split(CONTENTS["results"][name]), "--csv=new.csv")
    assert_holds(json.loads(Path(f"results/{name}.json").read_text()), found)
    assert_same_table(f"results/{name}.csv", "new.csv")
    old, new = (Path(own).read_text().splitlines()[0] for own in (f"results/{name}.csv", "new.csv"))
    assert new.startswith(old)


def test_an_imported_scenario_is_saved_as_it_was():
    save_scenario(load_scenario("imported.toml"), "new.toml")
    assert Path("new.toml").read_text() == Path("imported.toml").read_text()


@pytest.mark.parametrize("name", CONTENTS["stopped"])
def test_a_stopped_run_goes_on_in_the_model_and_under_the_load_that_it_began_with(name):
    kept = CONTENTS["stopped"][name]
    finished, steps = resume(f"stopped/{name}", kept["scenario"])
    assert kept["stopped_at"] < steps[0] <= steps[-1] == kept["steps"]
    options = finished.agent.options
    assert options.flow_model.within(finished.network.scenario).fidelity == "averaged"
    assert [own.scale for own in options.traffic.measured] == ["stated"] * (name == "measured")
    weights = finished.agent.module.parameters()
    total = sum(own.double().abs().sum().item() for own in weights)
    assert total == pytest.approx(kept["weight_sum"], rel=1e-3)
    again = policies.train(out=f"stopped/{name}", resume=True, report=False)
    assert again.settings == finished.settings


def test_a_stopped_run_takes_its_own_arguments_again():
    given = {"task": "quota", "algo": "ppo", "measured_load": "load.csv", "report": False}
    finished = policies.train("site.toml", out="stopped/measured", resume=True, **given)
    assert finished.settings["measured_load"][0]["scale"] == "stated"


@pytest.mark.parametrize("name", CONTENTS["studies"])
def test_a_study_does_only_what_is_left_and_in_its_own_model(name, capsys):
    Path(f"studies/{name}/jobs/job-0.json").unlink()
    found = run(capsys, *shlex.split(CONTENTS["studies"][name]), "--resume")
    assert_holds(json.loads(Path(f"studies/{name}.json").read_text()), found)
    assert {row["fidelity"] for row in found["results"]} == {"averaged"}
    assert not Path(f"studies/{name}/runs").exists()


def test_a_suites_study_is_reported_and_goes_on_with_its_failed_run():
    (entry,) = suite.report("studies/suite").entries
    first, failed, _ = entry.tasks[0].runs
    assert (entry.score, failed.error) == (None, "RuntimeError: diverged")
    Path("mine.py").write_text("def train(make_env, steps, seed):\n    return 'lt'")
    options = {"only": "event/congested", "seeds": 3, "jobs": 1, "out": "studies/suite"}
    with pytest.raises(InputError, match="--resume"):
        suite.run("mine.py:train", **options)
    runs = suite.run("mine.py:train", **options, resume=True).tasks[0].runs
    assert (runs[0], runs[1].score) == (first, pytest.approx(0, abs=1e-3))


@pytest.mark.slow
def test_an_agent_is_exported_again_to_the_same_decisions():
    policies.export_agent("agents/measured", "new.onnx")
    for name in ("controller.onnx", "new.onnx"):
        session = onnxruntime.InferenceSession(name)
        inputs = {own.name: np.full(own.shape, 0.5, np.float32) for own in session.get_inputs()}
        assert [own.tolist() for own in session.run(None, inputs)[:2]] == CONTENTS["onnx"]
