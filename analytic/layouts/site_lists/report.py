"""What an import read, left out and assumed."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path

from analytic.core.errors import ResultWarning
from analytic.tables.names import printable


@dataclass
class Report:
    """Filled in by each step of an import. `SiteImport` describes the attributes."""

    path: Path
    columns: dict[str, dict[str, str]] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    defaults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def used(self, name: str, column: str, unit: str = "") -> None:
        self.columns[name] = {"column": printable(column), "unit": unit}

    def drop(self, rows: int, reason: str) -> None:
        if rows:
            self.dropped[reason] = int(rows)

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        warnings.warn(f"{self.path}: {message}", ResultWarning, stacklevel=2)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * bool(count != 1)}"
