"""On each entry point and for each kind of policy, a setting changes the result or is refused."""

import inspect
import warnings
from functools import cache
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from stable_baselines3.common.vec_env import VecFrameStack

import policies
from analytic import InputError, ResultWarning, load_scenario, save_scenario
from policies.periodic import baselines
from policies.periodic import tuning as judges
from policies.periodic.toolkit import PeriodicToolkit
from policies.periodic.tuning import Tuning
from policies.quota import back_off
from policies.registry import SCORING_KEYWORDS
from policies.training import final_evaluation, learner
from policies.training.settings import TRAINING_KEYWORDS
from ranslice_cli.main import main
from ranslice_gym import MeasuredLoad
from ranslice_gym.periodic import task as periodic_task
from ranslice_gym.sb3 import RanSliceControlVecEnv, RanSliceVecEnv
from ranslice_gym.sim import monte_carlo
from ranslice_gym.sim import monte_carlo as settling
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
    "observed_reports": ({"observed_reports": FEW}, f"--observed-reports {','.join(FEW)}", {}),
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
OF_QUOTA = {"ratio_step", "action_delay", "observed_reports"}
OF_CHANNELS = {"min_channels", "max_channels"}
OF_TRAFFIC, OF_REWARD = (
    {"load_profile", "measured_load", "arrivals"},
    {"reward", "function", "max_violations"},
)
NOT_TAKEN = {
    "evaluate": {"hyperparameters"},
    "isolation": {"hyperparameters", *OF_TRAFFIC},
    "record_episode": {"hyperparameters", "flows"},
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
    "quota static": READS_COUNTS | OF_QUOTA,
    "quota best-static": (READS_COUNTS - OF_REWARD) | (OF_QUOTA - {"ratio_step"}),
    "quota proportional": OF_REWARD,
    "quota back-off": OF_REWARD,
    "quota function": OF_REWARD,
}
# It already holds, so stating it is no change. Stating the opposite is tested by the others.
ALREADY = {"proportional": {"observations"}, "wrapped controller": {"observations"}}
# The division that is best for the delay limits is also best in these.
TIES = {kind: {"period_s"} for kind in ("best-static", "quota static", "quota best-static")}
# No division keeps that limit here. `test_constraint.py` has a case where it shows.
TIES["best-static"].add("max_violations")
TIES["quota best-static"].add("max_violations")
# Their best ratios are 0 and 100 at any step. `test_quota_scores.py` has a case where it shows.
TUNED = ("quota best-static", "quota back-off")
SLOW = ("max-weight", *TUNED)
FOLDERS = (f"out{number}" for number in count())


@pytest.fixture(autouse=True)
def _files(_own_folders, monkeypatch):
    # Only whether a result changes is asked here, so it need be neither precise nor ranked.
    monkeypatch.setattr(judges, "_BUDGET", 1e5)
    monkeypatch.setattr(judges, "_FEWEST_TRIALS", 20)
    monkeypatch.setattr(settling, "_MAX_NOMINAL_WARM_UP_FLOWS", 30)
    monkeypatch.setattr(monte_carlo, "_MOST_PATIENCE", 1)
    monkeypatch.setattr(periodic_task, "_WARM_UP_PERIODS", 4)
    monkeypatch.setattr(PeriodicToolkit, "gap", lambda *_: None)
    monkeypatch.setattr(back_off, "_tuned", lambda tuning, task: untested_rule(tuning))
    monkeypatch.setattr(learner, "CURVE_POINTS", 1)
    monkeypatch.setattr(final_evaluation, "DEFAULT_POINTS", 2)
    Path("l.csv").write_text("time,load\n2024-01-13 00:00,1\n2024-01-13 00:05,4\n")
    Path("r.py").write_text(REWARD)
    draw = np.random.default_rng(0)
    names = draw.choice([own.name for own in SCENARIO.slices], 300)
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


def policy_of(kind):
    if kind == "wrapped event agent":
        return policies.Actor(projection(6), env=VecFrameStack(RanSliceVecEnv(32, SCENARIO), 2))
    if kind == "wrapped controller":
        envs = RanSliceControlVecEnv(32, SCENARIO, observations="reports", action_mode="shares")
        return policies.Actor(projection(6), env=VecFrameStack(envs, 2))
    if kind.startswith("quota"):
        return policies.Actor(projection(8)) if kind == "quota function" else kind.split()[1]
    is_function = kind == "function of observations"
    return policies.Actor(projection(6), action_mode="shares") if is_function else kind


def result_of(entry, kind, keywords):
    policy, out = policy_of(kind), next(FOLDERS)
    few = {} if "arrivals" in keywords else {"flows": 1000}
    if entry == "evaluate":
        (score,) = policies.evaluate(SCENARIO, policy, **few | keywords)
        return score.slices
    if entry == "isolation":
        return policies.isolation(SCENARIO, policy, points=2, **few | keywords)[0].tenants
    if entry == "animate":
        policies.animate(SCENARIO, [policy], f"{out}.gif", seconds=16, frames=8, **keywords)
        return Path(f"{out}.gif").read_bytes()
    policies.record_episode(SCENARIO, policy, out, horizon_s=16, **keywords)
    with np.load(f"{out}/transitions.npz") as arrays:
        return [arrays[key].tolist() for key in ("observations", "actions", "rewards")]


def outcome(run, base, setting):
    keywords, _, needs = SETTINGS[setting]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResultWarning)
        try:
            found = run(base | needs | keywords)
        except InputError:
            return "refused"
        if any("has no effect" in str(warning.message) for warning in caught):
            return "refused"
        return "dropped" if found == run(base | needs) else "changed"


def remembered(run):
    results = {}
    return lambda keywords: (
        results.get(repr(keywords)) or results.setdefault(repr(keywords), run(keywords))
    )


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("kind", [slow(kind) if kind in SLOW else kind for kind in UNUSED])
@pytest.mark.parametrize(
    "entry", ["evaluate", "record_episode", slow("isolation"), slow("animate")]
)
def test_a_setting_changes_what_a_policy_gives_or_is_refused(entry, kind):
    is_event = UNUSED[kind] >= OF_CONTROL
    base, unused = {"task": "event"} if is_event else CONTROL, UNUSED[kind] | NOT_TAKEN[entry]
    skipped = ALREADY.get(kind, set()) | ({"reslice"} if is_event else set())
    if is_quota := kind.startswith("quota"):
        base, unused, skipped = QUOTA, unused | OF_CHANNELS, {"reslice"}
        skipped |= set() if "static" in kind else {"observations"}
        skipped |= {"ratio_step"} if kind in TUNED else set()
    else:
        unused |= OF_QUOTA
    if entry == "record_episode":
        if is_quota:
            unused, skipped = unused - {"observed_reports"}, skipped | {"observations"}
        # A recording holds the environment's own observations and rewards, whoever acts.
        unused = unused - {"reward", "function"}
        unused = unused - (set() if is_event else {"observations", "report_delay"})
        skipped = (skipped if is_quota else skipped - {"observations"}) | (
            set() if is_event else {"reward"}
        )
        skipped |= TIES.get(kind, set()) & OF_REWARD
    else:
        skipped |= TIES.get(kind, set())
    run = remembered(lambda keywords: result_of(entry, kind, keywords))
    found = {name: outcome(run, base, name) for name in SETTINGS if name not in skipped}
    assert found == {name: "refused" if name in unused else "changed" for name in found}


@pytest.mark.parametrize("task", ["event", "control", "quota"])
@pytest.mark.parametrize("entry", ["train", slow("train and score"), slow("benchmark")])
def test_a_setting_changes_what_is_trained_and_scored_or_is_refused(entry, task):
    def run(keywords):
        out, few = Path(next(FOLDERS)), {} if "arrivals" in keywords else {"flows": 1000}
        keywords = {"steps": 1000, "hyperparameters": TINY, "out": out} | keywords
        if entry == "benchmark":
            rows = policies.benchmark([SCENARIO], seeds=1, jobs=1, **few | keywords)
            return [(row.isolation_cost, row.runs[0].get("sla_violations")) for row in rows]
        if entry == "train and score":
            return [score.slices for score in policies.train(SCENARIO, **few | keywords).scores]
        policies.train(SCENARIO, report=False, **keywords)
        return (out / "weights.safetensors").read_bytes()

    base = {"event": {"task": "event"}, "control": CONTROL, "quota": QUOTA}[task]
    refused = {
        "event": OF_CONTROL | OF_QUOTA | {"max_violations"},
        "control": {"report_delay", *OF_QUOTA},
        "quota": OF_CHANNELS,
    }[task] | ({"flows"} if entry == "train" else set())
    already = {"event": {"reslice"}, "control": set(), "quota": {"reslice", "observations"}}[task]
    run, names = remembered(run), SETTINGS.keys() - already
    found = {name: outcome(run, base, name) for name in names}
    assert found == {name: "refused" if name in refused else "changed" for name in found}
    if task == "control":
        assert outcome(run, base | {"observations": "reports"}, "report_delay") == "changed"


@pytest.mark.parametrize("entry", ["train", "benchmark"])
@pytest.mark.parametrize("setting", sorted({*OF_TRAFFIC, *OF_REWARD, "fidelity", "max_channels"}))
def test_the_baselines_beside_a_new_agent_are_tuned_on_its_settings(entry, setting, monkeypatch):
    class TunedError(Exception):
        pass

    def tuned(*arguments):
        tuning = Tuning.of(*arguments)
        raise TunedError(tuning.options.keywords() | {"max_violations": tuning.max_violations})

    monkeypatch.setattr(baselines, "Tuning", SimpleNamespace(of=tuned))
    ((name, value),) = SETTINGS[setting][0].items()
    given = CONTROL | {name: value, "steps": 1, "hyperparameters": TINY}
    first = SCENARIO if entry == "train" else [SCENARIO]
    given |= {} if entry == "train" else {"seeds": 1, "jobs": 1}
    with warnings.catch_warnings(action="ignore"), pytest.raises(TunedError) as raised:
        getattr(policies, entry)(first, **given)
    found = raised.value.args[0][name]
    named = {
        "function": lambda: found.__name__ == "idle",
        "arrivals": lambda: value.samefile(found),
    }
    named["measured_load"] = lambda: Path("l.csv").samefile(found[0]["path"])
    assert named.get(setting, lambda: found == value)()


@pytest.mark.parametrize("setting", sorted({*OF_TRAFFIC, *OF_QUOTA, "fidelity", "report_delay"}))
def test_back_off_is_tuned_on_the_settings_that_it_is_scored_under(setting, monkeypatch):
    class TunedError(Exception):
        pass

    def tuned(tuning, task):
        raise TunedError(tuning.options.keywords() | vars(task))

    monkeypatch.setattr(back_off, "_tuned", tuned)
    ((name, value),) = SETTINGS[setting][0].items()
    with pytest.raises(TunedError) as raised:
        policies.evaluate(SCENARIO, "back-off", **QUOTA, **{name: value})
    assert plain(raised.value.args[0][name]) == plain(value)


@pytest.mark.parametrize(
    "command", ["train", "benchmark", "evaluate", "isolation", "record", "animate"]
)
def test_each_flag_reaches_its_function_as_the_keyword(command, monkeypatch):
    class CalledError(Exception):
        pass

    def called(*_, **keywords):
        raise CalledError(keywords)

    entry = "record_episode" if command == "record" else command
    monkeypatch.setattr(policies, entry, called)
    save_scenario(SCENARIO, "s.toml")
    out = ["--out", "x.gif"] * (command in ("record", "animate"))
    for name, (keywords, flags, _) in SETTINGS.items():
        if flags is None:
            continue
        is_taken = name not in NOT_TAKEN.get(entry, ())
        with pytest.raises(CalledError if is_taken else SystemExit) as raised:
            main([command, "s.toml", *out, *flags.split()])
        if is_taken:
            assert {key: raised.value.args[0][key] for key in keywords} == keywords
        else:
            assert raised.value.code == 2


def test_the_table_has_every_keyword_that_entry_points_share():
    tried = {name for keywords, *_ in SETTINGS.values() for name in keywords}
    # The first two choose what is tried, and the last is part of a load profile.
    assert set(SCORING_KEYWORDS) - tried == {"task", "idle", "horizon_s"}
    explicit = inspect.signature(policies.train).parameters.keys()
    assert set(TRAINING_KEYWORDS) - tried - explicit == {"task", "horizon_s", "trace_start_s"}
