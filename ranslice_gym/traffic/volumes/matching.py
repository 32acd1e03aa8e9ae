"""Which of a scenario's slices each series of a file is about."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

from analytic.core.errors import InputError, unknown_name
from analytic.scenario.validation import Scenario
from analytic.tables.names import loosely, printable
from analytic.tables.numbers import comparable
from ranslice_gym.traffic.volumes.rows import Label

KINDS = "cell", "slice"
# An import cuts names to this length.
_LONGEST_NAME, _MOST_LISTED = 40, 6


class Matches(NamedTuple):
    """`slices` has the indices for each series. `unmatched` has the file's other names by kind."""

    slices: list[set[int]]
    unmatched: dict[str, list[str]]


def match_series(
    path: Path,
    labels: list[Label],
    scenario: Scenario,
    renamed: Mapping[str, str],
    is_summed: bool,
    stated_kinds: Collection[str],
    is_strict: bool,
) -> Matches:
    """A kind of which the file has one name, and the scenario not, selects nothing.

    Args:
        is_summed: Nor does one of which no name matches. Otherwise that is refused, if strict.
        stated_kinds: Those of which the user has named one, for a lone name to stand for.
    """
    every, unused = set(range(len(scenario.slices))), dict(renamed)
    found, unmatched = [every] * len(labels), {}
    for kind, names in zip(KINDS, zip(*labels, strict=True), strict=True):
        known, by_name = _Known(scenario, kind), {}
        for name in dict.fromkeys(name for name in names if name is not None):
            given = next((own for own in renamed if comparable(own) == comparable(name)), None)
            unused.pop(given or "", None)
            by_name[name] = known.slices(renamed[given] if given else name)
            if given and not by_name[name]:
                raise InputError(
                    f"--match {given}: {unknown_name(kind, renamed[given], known.names)}"
                )
        if len(by_name) == 1 and kind in stated_kinds:
            continue
        is_refused = len(by_name) > 1 and not is_summed
        if any(by_name.values()) or (is_refused and not is_strict):
            found = [own & by_name[name] for own, name in zip(found, names, strict=True)]
            unmatched[kind] = [name for name, own in by_name.items() if not own]
        elif is_refused:
            raise InputError(
                f"{path}: it has several series, and none of its {kind}s, {some_of(by_name)}, is "
                f"in {scenario.name}, which has {some_of(known.names)}. Pair them with --match "
                f"THEIRS=OURS, name another --{kind}-column, choose one with --where, or add them "
                "up with --sum."
            )
    for name in unused:
        raise InputError(f'--match {name}: {path} has no cell or slice "{name}".')
    return Matches(found, {kind: names for kind, names in unmatched.items() if names})


def some_of(names: Collection[str]) -> str:
    shown = ", ".join(f'"{printable(name)}"' for name in list(names)[:_MOST_LISTED])
    return shown + f" and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)


class _Known:
    """The names that a scenario's cells or slices go by, the surest kind of name first."""

    def __init__(self, scenario: Scenario, kind: str) -> None:
        self._ranks: list[dict[object, dict[str, set[int]]]] = []
        for index, own in enumerate(scenario.slices):
            if kind == "cell":
                # An import numbers the sectors of a site.
                names = [own.cell, re.sub(r"-\d+$", "", own.cell)]
            else:
                names = [own.name, own.provider, own.name.removeprefix(f"{own.cell}-"), own.tenant]
                if own.sst is not None:
                    names += [f"{own.sst}-{own.sd}", f"{own.sst}-{own.sd or 0:06x}", str(own.sst)]
            for rank, name in enumerate(names):
                if rank == len(self._ranks):
                    self._ranks.append(defaultdict(lambda: defaultdict(set)))
                self._ranks[rank][loosely(name)][name].add(index)
        shown = (own.cell if kind == "cell" else own.provider for own in scenario.slices)
        self.names = list(dict.fromkeys(shown))

    def slices(self, name: str) -> set[int]:
        for own in (name, name.removeprefix("'"), printable(name, _LONGEST_NAME)):
            for rank in self._ranks:
                alike = rank.get(loosely(own), {})
                if own in alike or len(alike) == 1:
                    return alike[own] if own in alike else next(iter(alike.values()))
        return set()
