"""Every public name has a whole docstring whose example runs, and every result's type is public."""

import ast
import doctest
import inspect
import re
import textwrap
import typing
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path

import pytest
from gymnasium.vector import SyncVectorEnv, VectorEnv

import ranslice_gym
from ranslice_gym.registry import TASKS
from ranslice_gym.sim.task import Task
from tests.builders import ROOT
from tests.stored.add_samples import PUBLIC_MODULES

EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(import_module, PUBLIC_MODULES)
    for name in module.__all__
}
# Members that our own packages share, and that are no part of the API.
INTERNAL = {
    "Network": {"rate_model", "spectrum"},
    "Snapshot": {"report_table"},
    "Task": {*vars(Task), *Task.__annotations__} - {"report_delay"},
    "PeriodicTask": {"resources", "for_fixed_decisions", "exposed", "named_reports"}
    | {"report_rows", "report_height", "report_scales"},
    "QuotaTask": {"choice_counts"},
    "MeasuredLoad": {"volumes"},
    "PlainSpec": {"spec"},
    "SubEnvironment": {"__init__"},
    "RanSliceVecEnv": {"engine"},
    "Decider": {"takes_masks", "decide", "forget"},
    "ExternalPolicy": {"refresh", "driver", "is_memoryless"},
    "LearnedPolicy": {"placed", "trained_keywords", "acting_keywords"},
    "GraphPG": {"policy_aliases"},
    "BranchPI": {"policy_aliases"},
}
# Gymnasium and its kin define these.
STANDARD = {"metadata", "render_mode"}
CANNOT_FAIL = {"analytic.built_in_scenarios", "ranslice_gym.list_scenarios"}
MAIN_CLASSES = (
    r"\.(RanSlice\w+|Network|Scenario|Policy|Controller|Actor|Sb3Model|GraphPG|BranchPI)$"
)


def is_ours(value):
    return getattr(value, "__module__", "").partition(".")[0] in PUBLIC_MODULES


def own_bases(kind):
    return [base for base in kind.__mro__ if is_ours(base)]


def is_public(kind, name):
    hidden = any(name in INTERNAL.get(base.__name__, ()) for base in own_bases(kind))
    return not hidden and (name == "__init__" or not name.startswith("_"))


def is_of_a_library(kind, name):
    """Gymnasium and its kin document the arguments of the methods that they define."""
    bases = [base for base in kind.__mro__ if not is_ours(base)]
    if VectorEnv in bases:
        bases.append(SyncVectorEnv)
    return any(name in vars(base) for base in bases)


def section(docstring, heading):
    found = re.search(rf"^{heading}:\n((?:    .*\n|\n)+)", f"{docstring}\n", re.M)
    return textwrap.dedent(found[1]).strip() if found else ""


def entries(docstring, heading):
    """By what stands before the colon, so that "a, b: text" documents neither."""
    parts = re.split(r"\n(?=\S)", section(docstring, heading))
    pairs = (part.partition(": ") for part in parts if part)
    return {name.lstrip("*"): text for name, _, text in pairs}


def has_summary(docstring):
    return docstring.partition("\n")[0].endswith(".")


@cache
def members(kind):
    """Each public method and property, with the nearest of our docstrings for it."""
    found = {}
    for base in reversed(own_bases(kind)):
        for name, member in vars(base).items():
            is_code = inspect.isfunction(member) or isinstance(member, property | cached_property)
            if is_code and name != "__init__" and is_public(kind, name):
                inherited = found[name][1] if name in found else ""
                found[name] = member, inspect.cleandoc(member.__doc__ or inherited)
    return found


@cache
def class_bodies(module):
    tree = ast.parse(inspect.getsource(import_module(module)))
    return {node.name: node.body for node in tree.body if isinstance(node, ast.ClassDef)}


def initialisers(kind):
    body = class_bodies(kind.__module__)[kind.__name__]
    return [node for node in body if getattr(node, "name", None) == "__init__"]


@cache
def attributes(kind):
    """Those that are declared in the class, or set by `__init__`."""
    names = set()
    for base in own_bases(kind):
        names |= inspect.get_annotations(base).keys()
        for node in initialisers(base):
            names |= {
                target.attr
                for target in ast.walk(node)
                if isinstance(target, ast.Attribute)
                and isinstance(target.ctx, ast.Store)
                and ast.unparse(target.value) == "self"
            }
    return {name for name in names if is_public(kind, name)} - members(kind).keys() - STANDARD


def argument_faults(function, docstring):
    parameters = inspect.signature(function).parameters
    wanted = [name for name in parameters if name != "self" and not name.startswith("_")]
    described = entries(docstring, "Args")
    if list(described) != wanted:
        yield f"Args has {list(described)}, not {wanted}"
    for name, text in described.items():
        is_none = name in parameters and parameters[name].default is None
        if is_none and not re.search("default|None|instead of", text):
            yield f"{name} does not say what None means"


def function_faults(function, docstring):
    yield from argument_faults(function, docstring)
    returns = inspect.signature(function).return_annotation is not None
    if returns != bool(section(docstring, "Returns")):
        yield "Returns is missing, or stands where nothing is returned"
    if re.search(r"^\s+raise \w", inspect.getsource(function), re.M) and not section(
        docstring, "Raises"
    ):
        yield "Raises is missing"


def class_faults(kind, docstring):
    if initialisers(kind) and is_public(kind, "__init__"):
        yield from argument_faults(kind.__init__, docstring)
    # The reference of a scenario's keys refuses one with no docstring, and test_docs.py makes it.
    described = set(getattr(kind, "model_fields", ()))
    for base in own_bases(kind):
        text = inspect.cleandoc(base.__doc__ or "")
        described |= entries(text, "Attributes").keys() | entries(text, "Args").keys()
    for name in attributes(kind) - described:
        yield f"the attribute {name} has no entry"
    for name in entries(docstring, "Attributes").keys() - attributes(kind):
        yield f"{name} is no attribute"
    for name, (member, text) in members(kind).items():
        if not has_summary(text):
            yield f"{name} has no docstring, or its first line is no whole sentence"
        elif inspect.isfunction(member) and not is_of_a_library(kind, name):
            yield from (f"{name}: {fault}" for fault in function_faults(member, text))


@pytest.mark.parametrize("name", EXPORTS)
def test_a_public_name_has_a_whole_docstring(name):
    value = EXPORTS[name]
    docstring, is_function = inspect.cleandoc(value.__doc__ or ""), inspect.isfunction(value)
    faults = list((function_faults if is_function else class_faults)(value, docstring))
    if not has_summary(docstring):
        faults.append("the first line is no whole sentence")
    if is_function and name not in CANNOT_FAIL and not entries(docstring, "Raises"):
        faults.append("Raises is missing")
    if (is_function or re.search(MAIN_CLASSES, name)) and ">>>" not in section(
        docstring, "Example"
    ):
        faults.append("Example is missing")
    assert faults == []


@pytest.mark.parametrize(
    ("env", "task"),
    [(ranslice_gym.RanSliceEnv, "event"), (ranslice_gym.RanSliceControlEnv, "control")],
)
def test_an_environments_docstring_names_every_option(env, task):
    text = entries(inspect.getdoc(env), "Args")["options"]
    assert [name for name in TASKS[task].defaults() if f"`{name}`" not in text] == []


@pytest.mark.parametrize("name", [name for name in EXPORTS if ">>>" in EXPORTS[name].__doc__])
def test_an_example_runs_as_it_stands(name):
    Path("examples").symlink_to(ROOT / "examples")
    example = doctest.DocTestParser().get_doctest(EXPORTS[name].__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


def types_in(hint):
    yield hint
    for part in typing.get_args(hint):
        yield from types_in(part)


def result_hints(value):
    if inspect.isfunction(value):
        return [typing.get_type_hints(value)["return"]]
    declared = {
        k: v
        for base in own_bases(value)
        for k, v in inspect.get_annotations(base, eval_str=True).items()
    }
    hints = [hint for name, hint in declared.items() if name in attributes(value)]
    for member, _ in members(value).values():
        hints += result_hints(getattr(member, "fget", None) or getattr(member, "func", member))
    return hints


def test_every_type_that_a_result_leads_to_is_exported():
    # Stable-Baselines3 gives every algorithm a `policy`, which is its own business.
    reached = {
        kind
        for name, value in EXPORTS.items()
        if name not in ("policies.GraphPG", "policies.BranchPI")
        for hint in result_hints(value)
        for kind in types_in(hint)
        if inspect.isclass(kind) and is_ours(kind)
    }
    assert {"Estimate", "Interval", "HotSpot", "Credit"} <= {kind.__name__ for kind in reached}
    assert reached - set(EXPORTS.values()) == set()
