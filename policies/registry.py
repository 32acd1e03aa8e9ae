"""Every task's toolkit, and which task some keywords mean."""

from collections.abc import Collection
from typing import Any

from analytic.core.errors import InputError, InputTypeError, check_choice, unknown_name
from policies.control.toolkit import ControlToolkit
from policies.event.toolkit import EventToolkit
from policies.quota.toolkit import QuotaToolkit
from policies.toolkit.base import Keywords, Toolkit
from ranslice_gym.sim.task import Task

TOOLKITS: dict[str, Toolkit] = {
    toolkit.task_type.name: toolkit
    for toolkit in (EventToolkit(), ControlToolkit(), QuotaToolkit())
}
DEFAULT_TOOLKIT = TOOLKITS["event"]
TRAFFIC_KEYWORDS = ("load_profile", "horizon_s", "measured_load", "arrivals")
# What every entry point takes, unless it says why it cannot.
SCORING_KEYWORDS = (
    *("task", "reward", "max_violations", "fidelity", "flow_sizes", "flow_size_cv"),
    *TRAFFIC_KEYWORDS,
    *dict.fromkeys(name for toolkit in TOOLKITS.values() for name in toolkit.keywords),
)


def toolkit_of(task: Task | None) -> Toolkit:
    """None is the event task, as a score shows it."""
    return TOOLKITS[task.name] if task else DEFAULT_TOOLKIT


def stated_keywords(arguments: Keywords, taken: Collection[str]) -> dict[str, Any]:
    """Those of an entry point's `locals()` that it `takes` and that are not None.

    Any further keywords are in its `options`. A task object stands for its name and its fields.
    """
    for name in arguments["options"]:
        if name not in taken:
            raise InputTypeError(unknown_name("option", name, taken))
    given = {**arguments, **arguments["options"]}
    stated = {name: given[name] for name in taken if given.get(name) is not None}
    if isinstance(task := stated.get("task"), Task):
        own = {name: value for name, value in vars(task).items() if value is not None}
        return own | stated | {"task": task.name}
    return stated


def selected_toolkit(keywords: Keywords) -> Toolkit | None:
    if "task" in keywords:
        check_choice("task", keywords["task"], TOOLKITS)
        return TOOLKITS[keywords["task"]]
    return next((t for t in TOOLKITS.values() if t.selector and t.selector[0] in keywords), None)


def keywords_for(toolkit: Toolkit, keywords: Keywords) -> dict[str, Any]:
    """Without `task`. Another task's keyword is refused, unless its value asks for nothing."""
    own, kept = _defaults(toolkit), {}
    for name, value in keywords.items():
        other = next((t for t in TOOLKITS.values() if name in _defaults(t)), toolkit)
        if name in own or other is toolkit:
            kept[name] = value
        elif name in (other.selector or ()) or value is True or _asks(other, name, value):
            raise wrong_task_error(name, other, toolkit, is_named="task" in keywords)
    kept.pop("task", None)
    return kept


def wrong_task_error(what: str, home: Toolkit, chosen: Toolkit, is_named: bool) -> InputError:
    place = f"{what} belongs to the {home.task_type.name} task"
    if is_named:
        return InputError(f"{place}, not to the {chosen.task_type.name} task.")
    if home.selector:
        name, flag = home.selector
        return InputError(f"{place}, so it needs {name}. Set {name} ({flag}), or task (--task).")
    if home is not DEFAULT_TOOLKIT:
        name = home.task_type.name
        return InputError(f'{place}. Set task="{name}" (--task {name}).')
    return InputError(f"{place}: it cannot go with a period, and a period takes no {what}.")


def _defaults(toolkit: Toolkit) -> dict[str, Any]:
    return toolkit.config_type.defaults | toolkit.task_type.defaults()


def _asks(toolkit: Toolkit, name: str, value: Any) -> bool:
    return value is not False and value != _defaults(toolkit)[name]
