"""Numbers as text, for tables, plots and messages."""

import math


def number(
    value: float | None, half_width: float | None = None, digits: int = 5, signed: bool = False
) -> str:
    """`digits` significant figures, or fewer if the confidence interval is too wide for them.

    Unless the figure is `signed`, an interval that would pass 0 is given by its ends.
    """
    if value is None:
        return ""
    if not math.isfinite(value):
        return f"{value:g}"
    if not signed and 0 <= value < (half_width or 0) < math.inf:
        return f"{value:.2g} [0, {value + (half_width or 0):.2g}]"
    if value == 0 or half_width == math.inf:
        return f"{value:.{digits}g}" + (f" ±{half_width:.2g}" if half_width else "")
    if not 1e-3 <= abs(value) < 1e9:
        return f"{value:.1e}" + (f" ±{half_width:.0e}" if half_width else "")
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(value))))
    if not half_width:
        return f"{value:.{decimals}f}"
    decimals = min(decimals + 1, max(0, 1 - math.floor(math.log10(half_width))))
    return f"{value:.{decimals}f} ±{half_width:.{decimals}f}"


def percent(
    share: float, half_width: float | None = None, decimals: int = 1, signed: bool = False
) -> str:
    value = round(100 * share, decimals) + 0.0
    points = max(100 * half_width, 10**-decimals) if half_width else 0
    spread = f" ±{points:.{decimals}f}" if points else ""
    if points and not (signed or points <= value <= 100 - points):
        low, high = max(value - points, 0), min(value + points, 100)
        spread = f" [{low:.{decimals}f}, {high:.{decimals}f}]"
    return f"{value:.{decimals}f}%{spread}"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
