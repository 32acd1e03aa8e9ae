"""On each entry point, a setting reaches the record that travels inward, or is refused by name.

A whole run for each setting then shows that the record is acted on.
"""

import inspect
import warnings
from functools import cache, partial
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from stable_baselines3.common.vec_env import VecFrameStack

import policies
from analytic import InputError, Network, ResultWarning, load_scenario, save_scenario
from policies.experiments import benchmarking
from policies.loading import Call
from policies.periodic import baselines
from policies.periodic import tuning as judges
from policies.periodic.toolkit import PeriodicToolkit
from policies.periodic.tuning import Tuning
from policies.quota import back_off
from policies.registry import TOOLKITS
from policies.toolkit.base import Candidate
from policies.training import learner
from policies.training.settings import config_for
from ranslice_cli.main import main
from ranslice_gym import MeasuredLoad, QuotaTask, settings
from ranslice_gym.periodic import task as periodic_task
from ranslice_gym.sb3 import RanSliceControlVecEnv, RanSliceVecEnv
from ranslice_gym.sim import monte_carlo
from ranslice_gym.sub_environment import plain
from tests.builders import with_slas

SCENARIO = load_scenario(with_slas("two-cells", 0.3, 30))
CONTROL, TINY = {"period_s": 0.5, "reslice": True}, {"n_envs": 8}
QUOTA, FEW = {"task": "quota", "period_s": 0.5}, ["served_mbit", "user_throughput_mbps"]
REWARD = "def idle(step):\n    return float(step.flows[0] - step.flows[1:].sum())\n"
# By setting: its keywords, its flags, and any keywords that it needs in both calls.
SETTINGS = {
    "fidelity": ({"fidelity": "flow"}, "--fidelity flow", {}),
    "flow_sizes": ({"flow_sizes": "fixed"}, "--flow-sizes fixed", {}),
    "flow_size_cv": ({"flow_size_cv": 0.3}, "--flow-size-cv 0.3", {"flow_sizes": "lognormal"}),
    "every_message": ({"every_message": True}, "--every-message", {}),
    "load_profile": ({"load_profile": [[0, 2], [4, 0.5]]}, "--load-profile 0:2,4:0.5", {}),
    "measured_load": ({"measured_load": [MeasuredLoad("l.csv")]}, "--measured-load l.csv", {}),
    "arrivals": ({"arrivals": Path("a.csv")}, "--arrivals a.csv", {}),
    "period_s": ({"period_s": 0.3}, "--period 0.3", {}),
    "reslice": ({"reslice": False}, None, {}),
    "observations": ({"observations": "reports"}, "--observations reports", {}),
    "report_delay": ({"report_delay": 3}, "--report-delay 3", {}),
    "min_channels": ({"min_channels": {"west-web": 2}}, "--min-channels west-web=2", {}),
    "max_channels": ({"max_channels": 1}, "--max-channels 1", {}),
    "ratio_step": ({"ratio_step": 50}, "--ratio-step 50", {}),
    "action_delay": ({"action_delay": 2}, "--action-delay 2", {}),
    "paused_prbs": ({"paused_prbs": 80}, "--paused-prbs 80", {}),
    "observed_reports": ({"observed_reports": FEW}, f"--observed-reports {','.join(FEW)}", {}),
    "flow_scheduler": ({"flow_scheduler": "soonest-end"}, "--flow-scheduler soonest-end", {}),
    "scheduler_choices": ({"scheduler_choices": ["fifo"]}, "--scheduler-choices fifo", {}),
    "admission_control": ({"admission_control": True}, "--admission-control", {}),
    "reward": ({"reward": "cost"}, "--reward cost", {}),
    "max_violations": ({"max_violations": 0.05}, "--max-violations 0.05", {}),
    "function": ({"reward": "r.py:idle"}, "--reward r.py:idle", {}),
    "flows": ({"flows": 3000}, "--flows 3000", {"fidelity": "flow"}),
    "hyperparameters": (
        {"hyperparameters": TINY | {"gamma": 0.3}},
        "--hyperparameter n_envs=8 --hyperparameter gamma=0.3",
        {},
    ),
}
OF_CONTROL = {"period_s", "reslice", "observations", "report_delay", "min_channels", "max_channels"}
OF_ACTIONS = {"scheduler_choices", "admission_control"}
OF_RATIOS = {"ratio_step", "action_delay", "observed_reports", "paused_prbs"}
OF_QUOTA = {"flow_scheduler", *OF_RATIOS, *OF_ACTIONS}
OF_CHANNELS = {"min_channels", "max_channels"}
OF_TRAFFIC, OF_REWARD = (
    {"load_profile", "measured_load", "arrivals"},
    {"reward", "function", "max_violations"},
)
TRAINING_BASES = {"event": {"task": "event"}, "control": CONTROL, "quota": QUOTA}
NOT_TAKEN = {
    "evaluate": {"hyperparameters"},
    "isolation": {"hyperparameters", *OF_TRAFFIC},
    "capacity": {"hyperparameters", "arrivals"},
    "record_episode": {"hyperparameters", "flows", "every_message"},
    "animate": {"hyperparameters", "flows"},
}
READS_COUNTS = {"observations", "report_delay", *OF_REWARD}
# What a kind of policy refuses, or warns that it does not use.
UNUSED = {
    "lt": OF_CONTROL | OF_REWARD,
    "wrapped event agent": OF_CONTROL | OF_REWARD,
    "max-weight": READS_COUNTS,
    "best-static": READS_COUNTS - OF_REWARD,
    "proportional": OF_REWARD,
    "pretrained": READS_COUNTS | {"reslice"},
    "function of observations": OF_REWARD | {"report_delay"},
    "wrapped controller": OF_REWARD | {"reslice"},
    "quota static": READS_COUNTS | OF_RATIOS | OF_ACTIONS,
    "quota best-static": (READS_COUNTS - OF_REWARD)
    | (OF_RATIOS - {"ratio_step", "paused_prbs"})
    | OF_ACTIONS,
    "quota proportional": OF_REWARD | OF_ACTIONS,
    "quota back-off": OF_REWARD | OF_ACTIONS,
    "quota function": OF_REWARD,
}
FOLDERS = (f"out{number}" for number in count())


@pytest.fixture(autouse=True)
def _files(_own_folders, monkeypatch):
    # Only whether a result changes is asked here, so it need be neither precise nor ranked.
    monkeypatch.setattr(judges, "_BUDGET", 1e5)
    monkeypatch.setattr(judges, "_FEWEST_TRIALS", 20)
    monkeypatch.setattr(monte_carlo, "_MAX_NOMINAL_WARM_UP_FLOWS", 30)
    monkeypatch.setattr(monte_carlo, "_MOST_PATIENCE", 1)
    monkeypatch.setattr(periodic_task, "_WARM_UP_PERIODS", 4)
    monkeypatch.setattr(PeriodicToolkit, "gap", lambda *_: None)
    monkeypatch.setattr(back_off, "_tuned", lambda tuning, task: untested_rule(tuning))
    monkeypatch.setattr(learner, "CURVE_POINTS", 1)
    monkeypatch.setattr(settings.Isolation, "points", 2)
    Path("l.csv").write_text("time,load\n2024-01-13 00:00,1\n2024-01-13 00:05,4\n")
    Path("r.py").write_text(REWARD)
    draw = np.random.default_rng(0)
    names = draw.choice([slice_.name for slice_ in SCENARIO.slices], 300)
    rows = [f"{n / 20},{name},{draw.exponential(15)}" for n, name in enumerate(names)]
    Path("a.csv").write_text("\n".join(["time_s,slice,size_mbit", *rows]))


def untested_rule(tuning):
    """Tuning takes too long here. Another test shows that it gets the call's settings."""
    thresholds = back_off.Thresholds(at_risk=0.02, heard=0.001, spare_s=1)
    return back_off.Capping(tuning.resources, tuning.resources.own_decision(), thresholds)


def projection(width):
    @cache
    def weights(size):
        return np.random.default_rng(1).normal(size=(size, width))

    return lambda seen: np.tanh((seen - 0.3) @ weights(seen.shape[1]) + 0.3)


def policy_of(kind, keywords):
    if kind == "wrapped event agent":
        return policies.Actor(projection(6), env=VecFrameStack(RanSliceVecEnv(32, SCENARIO), 2))
    if kind == "wrapped controller":
        envs = RanSliceControlVecEnv(32, SCENARIO, observations="reports", action_mode="shares")
        return policies.Actor(projection(6), env=VecFrameStack(envs, 2))
    if kind.startswith("quota"):
        width = 8 + 4 * len(OF_ACTIONS & keywords.keys())
        return policies.Actor(projection(width)) if kind == "quota function" else kind.split()[1]
    is_function = kind == "function of observations"
    return policies.Actor(projection(6), action_mode="shares") if is_function else kind


class ReachedError(Exception):
    """Ends a call where it has the record that is asked for."""


def reach(*records, **keywords):
    raise ReachedError(*records, keywords)


def call(entry, kind, keywords):
    """What it gives, in a form that can be compared."""
    policy, out = policy_of(kind, keywords), next(FOLDERS)
    few = {} if "arrivals" in keywords else {"flows": 1000}
    if entry == "evaluate":
        return policies.evaluate(SCENARIO, policy, **few | keywords)[0].slices
    if entry == "isolation":
        return policies.isolation(SCENARIO, policy, points=2, **few | keywords)[0].tenants
    if entry == "capacity":
        return policies.capacity(SCENARIO, policy, max_violations=0.3, **keywords)
    if entry == "animate":
        policies.animate(SCENARIO, [policy], f"{out}.gif", seconds=16, frames=4, **keywords)
        return Path(f"{out}.gif").read_bytes()
    policies.record_episode(SCENARIO, policy, out, horizon_s=16, **keywords)
    with np.load(f"{out}/transitions.npz") as arrays:
        return [arrays[key].tolist() for key in ("observations", "actions", "rewards")]


def trained(entry, keywords):
    out, few = Path(next(FOLDERS)), {} if "arrivals" in keywords else {"flows": 1000}
    # Weights show a change sooner than a score does.
    steps = 160 if entry == "train" else 500
    keywords = {"steps": steps, "hyperparameters": TINY, "out": out} | keywords
    if entry == "benchmark":
        rows = policies.benchmark([SCENARIO], seeds=1, jobs=1, **few | keywords)
        return [(row.isolation_cost, row.runs[0].get("sla_violations")) for row in rows]
    if entry == "train and score":
        return [score.slices for score in policies.train(SCENARIO, **few | keywords).scores]
    policies.train(SCENARIO, report=False, **keywords)
    return (out / "weights.safetensors").read_bytes()


def holds(record, name, value):
    """Paths may have been made absolute, and a reward function loaded."""
    if name == "arrivals":
        return value.samefile(record[name])
    if name == "measured_load":
        return Path("l.csv").samefile(plain(record[name])[0]["path"])
    if value == "r.py:idle":
        return getattr(record[name], "__name__", record[name]).endswith("idle")
    return plain(record[name]) == value


def outcome(run, base, setting):
    """Whether the records that `run` ends with hold the setting, or how it was refused."""
    keywords, _, needs = SETTINGS[setting]
    ((name, value),) = keywords.items()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*has no effect", ResultWarning)
            run(base | needs | keywords)
    except (InputError, ResultWarning) as refusal:
        return "refused" if name in str(refusal) else f"refused for another reason: {refusal}"
    except ReachedError as reached:
        records = [record for record in reached.args if name in record]
        return "kept" if records and all(holds(r, name, value) for r in records) else "dropped"


def unchanged(run, base, names):
    """The settings with which `run` gives what it gives without."""
    # It needs periodic devices. See `test_messages.py`.
    names = names - {"every_message"}
    usual = cache(lambda *needs: run(base | dict(needs)))
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        return [
            name
            for name, (keywords, _, needs) in SETTINGS.items()
            if name in names and run(base | needs | keywords) == usual(*needs.items())
        ]


def expected(entry, kind):
    """The keywords that choose the task, the settings to try, and those of them to be refused."""
    is_event, is_quota = UNUSED[kind] >= OF_CONTROL, kind.startswith("quota")
    base = QUOTA if is_quota else {"task": "event"} if is_event else CONTROL
    refused = UNUSED[kind] | NOT_TAKEN[entry] | (OF_CHANNELS if is_quota else OF_QUOTA)
    if entry == "record_episode":
        # A recording holds the environment's own observations and rewards, whoever acts.
        refused -= {"reward", "function"}
        refused -= set() if is_event else {"observations", "report_delay"}
        refused -= {"observed_reports"} if is_quota else set()
    # Outside the control task, no reslicing asks for nothing.
    names = SETTINGS.keys() - ({"reslice"} if is_event or is_quota else set())
    return base, names - ({"max_violations"} if entry == "capacity" else set()), refused


@pytest.mark.parametrize("kind", UNUSED)
@pytest.mark.parametrize("entry", NOT_TAKEN)
def test_a_setting_reaches_what_a_policy_runs_under_or_is_refused(entry, kind, monkeypatch):
    def checked(call, **how):
        check_all_used(call, **how)
        options = call.candidates[0].options.keywords()
        raise ReachedError(options, call.stated)

    check_all_used = Call.check_all_used
    monkeypatch.setattr(Call, "check_all_used", checked)
    monkeypatch.setattr(Candidate, "prepare", lambda *_: None)
    base, names, refused = expected(entry, kind)
    # It says how long to simulate, which only a whole run shows.
    names -= {"flows"} - refused
    outcomes = {name: outcome(partial(call, entry, kind), base, name) for name in names}
    assert outcomes == {name: "refused" if name in refused else "kept" for name in names}


@pytest.mark.parametrize(
    ("entry", "kind"),
    [
        *(("evaluate", kind) for kind in UNUSED if "wrapped" in kind or "function" in kind),
        *(("evaluate", kind) for kind in ("lt", "proportional", "quota proportional")),
        *(("record_episode", kind) for kind in ("lt", "proportional", "quota function")),
        pytest.param("evaluate", "best-static", marks=pytest.mark.slow),
        pytest.param("isolation", "quota proportional", marks=pytest.mark.slow),
        pytest.param("animate", "proportional", marks=pytest.mark.slow),
    ],
)
def test_a_setting_that_is_kept_changes_what_a_policy_gives(entry, kind):
    base, names, refused = expected(entry, kind)
    # Some state what already holds: the policy reads reports, or the reward is the default.
    if kind.startswith("quota") or (entry != "record_episode" and "function" not in kind):
        names -= {"observations"}
    if entry == "record_episode" and kind != "lt":
        names -= {"reward"}
    if kind == "quota proportional":
        # It keeps the scenario's maximums, which are whole carriers here.
        names -= {"paused_prbs"}
    if kind == "best-static":
        # One division is best at any period, and none keeps the limit. See `test_constraint.py`.
        names -= {"period_s", "max_violations"}
    assert unchanged(partial(call, entry, kind), base, names - refused) == []


def refused_in_training(task):
    return {
        "event": OF_CONTROL | OF_QUOTA | {"max_violations"},
        "control": {"report_delay", *OF_QUOTA},
        "quota": OF_CHANNELS,
    }[task]


@pytest.mark.parametrize("task", TRAINING_BASES)
@pytest.mark.parametrize("entry", ["train", "benchmark"])
def test_a_setting_reaches_what_is_trained_or_is_refused(entry, task, monkeypatch):
    def configured(learner, config):
        raise ReachedError(config.settings, config.options.keywords())

    def planned(study, function, jobs, *_):
        scenario, run, scoring, flows, _ = jobs[-1]
        options = config_for(Network(scenario), run).options.keywords()
        raise ReachedError(run, options, scoring, {"flows": flows})

    monkeypatch.setattr(learner.Learner, "__init__", configured)
    monkeypatch.setattr(benchmarking.Study, "run", planned)
    names = SETTINGS.keys() - (set() if task == "control" else {"reslice"})
    refused = refused_in_training(task) | ({"flows"} if entry == "train" else set())
    run = partial(trained, entry)
    outcomes = {name: outcome(run, TRAINING_BASES[task], name) for name in names}
    assert outcomes == {name: "refused" if name in refused else "kept" for name in names}
    if task == "control":
        assert outcome(run, CONTROL | {"observations": "reports"}, "report_delay") == "kept"


@pytest.mark.parametrize(
    ("entry", "task", "names"),
    [
        ("train", "control", SETTINGS.keys() - {"flows"}),
        ("train", "quota", {*OF_QUOTA, "report_delay"}),
        *(
            pytest.param(entry, task, SETTINGS.keys() - already, marks=pytest.mark.release)
            for entry in ("train and score", "benchmark")
            for task, already in (
                ("event", {"reslice"}),
                ("control", set()),
                ("quota", {"reslice", "observations"}),
            )
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_setting_that_is_kept_changes_what_is_trained_and_scored(entry, task, names, monkeypatch):
    if entry == "train":
        monkeypatch.setattr(learner.Learner, "add_curve_point", lambda _: None)
    names = names - refused_in_training(task)
    assert unchanged(partial(trained, entry), TRAINING_BASES[task], names) == []


@pytest.mark.parametrize("entry", ["train", "benchmark"])
@pytest.mark.parametrize("setting", sorted({*OF_TRAFFIC, *OF_REWARD, "fidelity", "max_channels"}))
def test_the_baselines_beside_a_new_agent_are_tuned_on_its_settings(entry, setting, monkeypatch):
    def tuned(*arguments):
        tuning = Tuning.of(*arguments)
        raise ReachedError(tuning.options.keywords() | {"max_violations": tuning.max_violations})

    monkeypatch.setattr(baselines, "Tuning", SimpleNamespace(of=tuned))
    ((name, value),) = SETTINGS[setting][0].items()
    given = CONTROL | {name: value, "steps": 1, "hyperparameters": TINY}
    first = SCENARIO if entry == "train" else [SCENARIO]
    given |= {} if entry == "train" else {"seeds": 1, "jobs": 1}
    given |= {} if name == "arrivals" else {"flows": 1000}
    with warnings.catch_warnings(action="ignore"), pytest.raises(ReachedError) as raised:
        getattr(policies, entry)(first, **given)
    assert holds(raised.value.args[0], name, value)


@pytest.mark.parametrize(
    "setting", sorted({*OF_TRAFFIC, *OF_QUOTA - OF_ACTIONS, "fidelity", "report_delay"})
)
def test_back_off_is_tuned_on_the_settings_that_it_is_scored_under(setting, monkeypatch):
    def tuned(tuning, task):
        raise ReachedError(tuning.options.keywords() | vars(task))

    monkeypatch.setattr(back_off, "_tuned", tuned)
    ((name, value),) = SETTINGS[setting][0].items()
    with pytest.raises(ReachedError) as raised:
        policies.evaluate(SCENARIO, "back-off", **QUOTA, **{name: value})
    assert plain(raised.value.args[0][name]) == plain(value)


@pytest.mark.parametrize("entry", ["train", "benchmark", *NOT_TAKEN])
def test_each_flag_reaches_its_function_as_the_keyword(entry, monkeypatch):
    monkeypatch.setattr(policies, entry, reach)
    save_scenario(SCENARIO, "s.toml")
    needed = {"record_episode": "--out=x", "animate": "--out=x", "capacity": "--max-violations=.1"}
    line = [entry.removesuffix("_episode"), "s.toml", *needed.get(entry, "").split()]
    taken = [name for name in SETTINGS if name not in (*NOT_TAKEN.get(entry, ()), "reslice")]
    # These give a keyword that another gives too, or do not go with another.
    apart = {"function", "arrivals"}
    for names in [name for name in taken if name not in apart], apart.intersection(taken):
        with pytest.raises(ReachedError) as reached:
            main(line + [word for name in names for word in SETTINGS[name][1].split()])
        keywords = {key: value for name in names for key, value in SETTINGS[name][0].items()}
        assert {key: reached.value.args[-1][key] for key in keywords} == keywords
    for name in NOT_TAKEN.get(entry, ()):
        with pytest.raises(SystemExit, match="2"):
            main(line + SETTINGS[name][1].split())


def test_the_table_has_every_setting_that_entry_points_share():
    tried = {name for keywords, *_ in SETTINGS.values() for name in keywords}
    # The first two choose what is tried, and the last is part of a load profile.
    assert settings.Problem.declared.keys() - tried == {"task", "idle", "horizon_s"}


@pytest.mark.parametrize("toolkit", TOOLKITS.values(), ids=TOOLKITS)
def test_every_option_of_a_task_is_declared(toolkit):
    assert set(toolkit.keywords) <= settings.Problem.declared.keys()
    assert toolkit.task_type.defaults().keys() <= settings.Environment.declared.keys()
    assert toolkit.config_type.defaults.keys() <= settings.Run.declared.keys()


@pytest.mark.parametrize(
    "entry", [*NOT_TAKEN, "train", "benchmark", "export_agent", "export_table", "calibrate"]
)
def test_a_wrong_keyword_or_value_is_refused_by_name_before_any_work(entry):
    function = getattr(policies, entry)
    parameters = inspect.signature(function).parameters.values()
    # Any work on these would fail in another way.
    arguments = [object() for each in parameters if each.kind is not each.KEYWORD_ONLY]
    needed = {"max_violations": 0.1} if entry == "capacity" else {}
    with pytest.raises(TypeError, match=r'unknown option "forse"\. Did you mean "force"'):
        function(*arguments, **needed, forse=True)
    for name in (each.name for each in parameters if each.kind is each.KEYWORD_ONLY):
        if settings.SETTINGS[name].allowed or settings.SETTINGS[name].hint.startswith("bool"):
            with pytest.raises(InputError, match=name):
                function(*arguments, **needed | {name: -7})


@pytest.mark.filterwarnings("ignore:no training episode gets past")
def test_a_task_object_stands_for_its_settings_in_a_benchmark_and_in_the_stored_command():
    task = QuotaTask(period_s=0.5, ratio_step=50, report_memory=3)
    keywords = {"task": task, "steps": 1, "hyperparameters": TINY, "flows": 1000}
    policies.benchmark([SCENARIO], seeds=1, jobs=1, **keywords)
    (agent,) = Path("benchmark").glob("runs/*/*/agent.json")
    assert all(flag in agent.read_text() for flag in ("--ratio-step 50", "--report-memory 3"))
