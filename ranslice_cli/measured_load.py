"""From the flags that describe a measured load to the loads themselves."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from analytic import Scenario
    from ranslice_gym import MeasuredLoad


def pairs(flag: str, form: str, given: list[str] | None) -> dict[str, list[str]]:
    """From KEY=VALUE entries, in which a key may come again."""
    from analytic import InputError

    found: dict[str, list[str]] = {}
    for text in given or ():
        key, equals, value = text.partition("=")
        if not (equals and key.strip()):
            raise InputError(f"{flag} {text}: expected {form}.")
        found.setdefault(key.strip(), []).append(value)
    return found


def load_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `MeasuredLoad` that flags of the same name give."""
    from analytic import InputError
    from ranslice_gym import MeasuredLoad

    found = {own.name: given[own.name] for own in fields(MeasuredLoad) if own.name in given}
    with suppress(KeyError, ValueError):
        found["scale"] = float(found["scale"])
    match = pairs("--match", "THEIRS=OURS, such as Cell_17=site1-1", given.get("match"))
    for name in (name for name in match if len(match[name]) > 1):
        raise InputError(f"--match is given twice for {name}.")
    where = pairs("--where", "COLUMN=VALUE, such as band=B3", given.get("where"))
    return found | {"where": where, "match": {name: own.strip() for name, (own,) in match.items()}}


def from_flags(scenario: "Scenario | None", given: Mapping[str, Any]) -> "list[MeasuredLoad]":
    """Once a provider or a cell is named, any scaling is done for each on its own."""
    from analytic import InputError
    from analytic.core.errors import check_choice
    from analytic.scenario.schema import speller
    from ranslice_gym import MeasuredLoad

    if scenario is None:
        raise InputError("--measured-load needs the scenario to be named.")
    kinds: dict[str, Any] = {cell.name: "cell" for cell in scenario.cells}
    kinds |= {provider.name: "provider" for provider in scenario.providers}

    def by_name(flag: str, entries: list[str] | None) -> dict[str, str]:
        found = {}
        for stated, _, value in (entry.rpartition("=") for entry in entries or ()):
            if name := speller(kinds)(stated.strip()):
                check_choice(f"provider or cell in {flag}", name, kinds)
            if name in found:
                raise InputError(f"{flag} is given twice for {name or 'all traffic'}.")
            found[name] = value.strip()
        return found

    column_of = by_name("--volume-column", given.get("volume_column"))
    shifts = by_name("--shift", given.get("shift"))
    try:
        hours = {name: float(text) for name, text in shifts.items()}
    except ValueError:
        raise InputError("--shift: expected NAME=HOURS, such as video=6.") from None
    names = [name for name in column_of | hours if name]
    if names and ("" in column_of or not column_of):
        # Where two loads apply the later holds, so those that stand for the default come first.
        providers = [provider.name for provider in scenario.providers]
        is_contested = any(kinds[name] == "cell" for name in names)
        names = [own for own in providers if not (is_contested and own in column_of)] + names
    if unread := [
        name for name in hours if name and column_of and not column_of.keys() & {name, ""}
    ]:
        raise InputError(f"--shift: {unread[0]} has no --volume-column.")
    return [
        MeasuredLoad(
            given["measured_load"],
            column_of.get(name, column_of.get("")),
            **load_arguments(given) | dict[str, Any]({kinds[name]: name} if name else {}),
            shift_h=hours.get(name, hours.get("", 0.0)),
        )
        for name in dict.fromkeys(names or [""])
    ]
