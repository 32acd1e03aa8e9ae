"""A run knows its files and its reward by content, and takes hyperparameters by name."""

import json
import shlex
import shutil
from functools import partial
from pathlib import Path

import pytest

from analytic import InputError, Network, ResultWarning
from policies import benchmark, evaluate, load_policy, train
from policies.training.learner import Learner
from policies.training.settings import config_for
from ranslice_cli.main import main
from tests.builders import scenario, with_slas

pytestmark = pytest.mark.usefixtures("_without_gap", "_short_curve")

TOY = scenario(load=1.2)
QUICK = {"steps": 1, "report": False, "hyperparameters": {"n_envs": 4, "n_steps": 16}}
GAINS = "x_m,y_m,cell1,cell2\n0,0,-90,{0}\n10,0,-92,{0}\n300,0,{0},-90\n310,5,{0},-92\n"
# By kind: the file, two contents, the scenario and the keywords that name it.
FILES = {
    "gains": (
        "g.csv",
        GAINS.format(-140),
        GAINS.format(-93),
        lambda path: (TOY | {"area": {"gains": path}}, {}),
    ),
    "measured": (
        "l.csv",
        *(f"time,load\n2024-01-13,1\n2024-01-14,{n}\n" for n in (3, 4)),
        lambda path: (TOY, {"measured_load": path}),
    ),
    "arrivals": (
        "a.csv",
        *(f"time_s,slice,size_mbit\n0,s1,9\n5,s2,{n}\n" for n in (3, 4)),
        lambda path: (TOY, {"arrivals": path}),
    ),
    "reward": (
        "r.py",
        *(f"def pay(step):\n    return {n} * step.dt\n" for n in (3, 4)),
        lambda path: (TOY, {"reward": f"{path}:pay"}),
    ),
}


def resume(source=None, **options):
    return train(source, **{"out": "project/run", "resume": True, "report": False} | options)


@pytest.mark.parametrize("kind", FILES)
def test_a_run_resumes_on_the_same_content_wherever_it_is_and_on_no_other(kind):
    name, content, other, naming = FILES[kind]
    Path("project/data").mkdir(parents=True)
    (path := Path("project/data", name).resolve()).write_text(content)
    source, keywords = naming(str(path))
    first = train(source, out="project/run", **keywords, **QUICK)
    for file in first.folder.iterdir():
        assert str(Path.cwd()).encode() not in file.read_bytes(), file
    assert "data" not in Path("project/run/agent.json").read_text()
    path.write_text(other)
    for attempt in resume, partial(resume, source, **keywords):
        with pytest.raises(InputError, match=r"has changed|another|other loads, powers or gains"):
            attempt()
    path.write_text(content)
    shutil.move("project", "moved")
    longer = resume(out="moved/run", steps=first.curve[-1].steps + 1)
    assert longer.curve[-1].steps > first.curve[-1].steps
    shutil.move(Path("moved/data", name), "renamed" + path.suffix)
    with pytest.raises(InputError, match="no longer there"):
        resume(out="moved/run")
    source, keywords = naming("renamed" + path.suffix)
    assert resume(source, out="moved/run", **keywords).curve == longer.curve
    assert evaluate(source, "moved/run")[0].method == "exact"


@pytest.mark.parametrize("kind", ["gains", "measured"])
def test_a_study_goes_on_with_the_same_content_under_any_name_and_with_no_other(kind):
    def study(path, text):
        Path(path).write_text(text)
        source, keywords = naming(path)
        return benchmark([source], seeds=1, steps=1, jobs=1, flows=1000, resume=True, **keywords)

    name, content, other, naming = FILES[kind]
    assert study(name, content) == study("moved.csv", content)
    with pytest.raises(InputError, match=r"differs in (measured_load|scenarios)"):
        study(name, other)


def test_a_fine_tuned_agent_does_not_hold_the_folder_of_its_start():
    tuned = train(TOY, start_from=train(TOY, **QUICK).folder.resolve(), out="tuned", **QUICK)
    assert all(str(Path.cwd()).encode() not in f.read_bytes() for f in tuned.folder.iterdir())
    assert resume(out="tuned").settings["start_from"] == "toy-ppo-seed0"


def paying(price):
    return lambda step: -price * step.dt * step.flows.sum()


def test_a_run_on_a_function_needs_the_same_function_again():
    first = train(TOY, reward=paying(1), out="project/run", **QUICK)
    assert resume(reward=paying(1)).curve == first.curve
    for keywords, message in ({}, "Pass it again"), ({"reward": paying(2)}, "another"):
        with pytest.raises(InputError, match=message):
            resume(**keywords)
    with pytest.raises(InputError, match="Give this run's reward"):
        train(TOY, start_from=first.folder, **QUICK)


@pytest.mark.slow
def test_a_controller_learns_what_its_reward_function_asks_for():
    def for_web(period):
        return float(period.channels[0] - period.channels[2])

    options = {"period_s": 0.5, "reslice": True, "hyperparameters": {"n_envs": 32}, "flows": 2000}
    run = train("two-cells", reward=for_web, steps=20_000, **options)
    assert run.curve[-1].return_per_second > 0.9
    best_static = run.scores[0].slices
    assert best_static["west-web"].waiting_s < best_static["east-web"].waiting_s / 2


@pytest.mark.parametrize(
    "traffic", [{"flow_sizes": "lognormal"}, {"load_profile": [[0, 0.5], [100, 1.5]]}]
)
def test_an_event_agent_learns_under_traffic_that_is_not_markov(traffic):
    run = train(TOY, steps=60_000, report=False, **traffic)
    random, lt, agent = evaluate(TOY, ["random", "lt", run.agent])
    assert agent.isolation_cost < (random.isolation_cost + lt.isolation_cost) / 2


@pytest.mark.parametrize("task", ["event", "control"])
def test_hyperparameters_reach_the_model_the_agent_and_a_resumed_run(task):
    given = {"gamma": 0.3, "n_steps": 5, "batch_size": 20, "learning_rate": 0.01, "n_envs": 4}
    given |= {"width": 7, "depth": 3}
    run = train(TOY, task=task, out="project/run", **QUICK | {"hyperparameters": given})
    model = Learner(config_for(run.network, resume().settings)).model
    found = model.gamma, model.env.gamma, model.n_steps, model.n_envs, model.lr_schedule(1.0)
    assert found == (0.3, 0.3, 5, 4, 0.01)
    assert [layer.out_features for layer in load_policy(run.folder, TOY).module[:-1:2]] == [7] * 3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"gama": 0.9}, 'Did you mean "gamma"'),
        ({"gamma": 2}, "from 0 to 1"),
        ({"n_steps": "many"}, "expected int"),
        ({"learning_rate": abs}, "expected float"),
        ({"batch_size": 1}, "refuses these hyperparameters"),
        ({"use_sde": True}, "unknown hyperparameter"),
    ],
)
def test_a_wrong_hyperparameter_is_refused_before_anything_is_written(given, message):
    with pytest.raises(InputError, match=message):
        train(TOY, hyperparameters=given)
    assert not list(Path().glob("runs/*"))


def test_the_stored_command_repeats_the_run():
    options = {"period_s": 0.3, "max_channels": {"west-web": 1}, "fidelity": "flow"}
    options |= {"load_profile": {"web": [[0, 1], [9, 2]]}, "horizon_s": 20.0}
    first = train("two-cells", **QUICK | options, out="first")
    command = json.loads(Path("first/agent.json").read_text())["training"]["command"]
    with pytest.raises(SystemExit, match="0"):
        main([*shlex.split(command)[1:], "--out", "second", "--no-report"])
    weights = "weights.safetensors"
    assert Path("first", weights).read_bytes() == Path("second", weights).read_bytes()
    assert resume(out="second").settings == first.settings


@pytest.mark.parametrize("period_s", [0.001, 0.01, 0.5])
def test_an_episode_outlasts_the_delay_limits_and_each_sub_environment_reaches_them(period_s):
    config = config_for(Network(with_slas("two-cells", 0.5, 30)), {"period_s": period_s})
    assert config.options.traffic.horizon_s >= 8 * 30
    assert config.steps / config.sub_environments * period_s >= 2 * 30


def test_an_event_episode_outlasts_slow_flows():
    document = scenario(load=0.001)
    document["providers"][0]["flow_size_mbit"] = 50_000
    lone_flow_s = 50_000 / Network(document).clear_rate_mbps[0]
    assert config_for(Network(document), {}).options.traffic.horizon_s > 8 * lone_flow_s > 200


def test_a_run_too_short_for_a_delay_limit_says_so():
    with pytest.warns(ResultWarning, match="delay limit of 30 s"):
        train(with_slas("two-cells", 0.5, 30), period_s=0.01, steps=1000, report=False)
