"""See names.py."""

from analytic.tables.names import PLACE

__all__ = ["PLACE"]
