"""See rows.py."""

from analytic.tables.rows import Source

__all__ = ["Source"]
