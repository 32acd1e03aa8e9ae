"""What an import read, left out and assumed."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path

from analytic.core.errors import InputError, ResultWarning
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

    def blanks(self, field: str, share: float, fault: str) -> None:
        """That share of a column's values cannot be used. With most, the column is another one."""
        if share > 0.5:
            raise self.refusal(
                f"{fault} Give the column its unit, name another with --column {field}=COLUMN, or "
                f"do without it with --column {field}=."
            )
        self.warn(f"{fault} Taken as blank.")

    def refusal(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        warnings.warn(f"{self.path}: {message}", ResultWarning, stacklevel=2)
