"""From the flags that describe a measured load to the loads themselves."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from analytic import Scenario
    from ranslice_gym import MeasuredLoad


def from_flags(
    scenario: "Scenario | None",
    file: Path | None,
    columns: list[str] | None,
    time_column: str | None,
    peak_utilisation: float | None,
    speed_up: float | None,
    days: str | None,
    shifts: list[str] | None,
) -> "list[MeasuredLoad] | None":
    """Once a provider or a cell is named, each one's peak is scaled on its own."""
    from analytic import InputError
    from analytic.core.errors import check_choice
    from analytic.scenario.schema import speller
    from ranslice_gym import MeasuredLoad

    common: dict[str, Any] = {"time_column": time_column, "peak_utilisation": peak_utilisation}
    common |= {"speed_up": speed_up, "days": days}
    if file is None:
        for name, value in (common | {"volume_column": columns, "shift": shifts}).items():
            if value is not None:
                raise InputError(f"--{name.replace('_', '-')} needs --measured-load.")
        return None
    if scenario is None:
        raise InputError("--measured-load needs the scenario to be named.")
    kinds: dict[str, Any] = {cell.name: "cell" for cell in scenario.cells}
    kinds |= {provider.name: "provider" for provider in scenario.providers}

    def by_name(flag: str, entries: list[str] | None) -> dict[str, str]:
        found = {}
        for given, _, value in (entry.rpartition("=") for entry in entries or ()):
            if name := speller(kinds)(given.strip()):
                check_choice(f"provider or cell in {flag}", name, kinds)
            if name in found:
                raise InputError(f"{flag} is given twice for {name or 'all traffic'}.")
            found[name] = value.strip()
        return found

    column_of, shift_of = by_name("--volume-column", columns), by_name("--shift", shifts)
    try:
        hours = {name: float(text) for name, text in shift_of.items()}
    except ValueError:
        raise InputError("--shift: expected NAME=HOURS, such as video=6.") from None
    names = [name for name in column_of | hours if name]
    if names and ("" in column_of or not column_of):
        names = [*(provider.name for provider in scenario.providers), *names]
    if unread := [
        name for name in hours if name and column_of and not column_of.keys() & {name, ""}
    ]:
        raise InputError(f"--shift: {unread[0]} has no --volume-column.")
    return [
        MeasuredLoad(
            file,
            column_of.get(name, column_of.get("")),
            **common | dict[str, Any]({kinds[name]: name} if name else {}),
            shift_h=hours.get(name, hours.get("", 0.0)),
        )
        for name in dict.fromkeys(names or [""])
    ]
