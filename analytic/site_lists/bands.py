"""The carrier frequency that a band's name or a channel's number stands for."""

import math
import re

# The downlink's edges in MHz, from 3GPP TS 36.101 and TS 38.101. LTE and NR number bands alike.
_DOWNLINK_MHZ = {
    1: (2110, 2170),
    2: (1930, 1990),
    3: (1805, 1880),
    4: (2110, 2155),
    5: (869, 894),
    7: (2620, 2690),
    8: (925, 960),
    11: (1475.9, 1495.9),
    12: (729, 746),
    13: (746, 756),
    14: (758, 768),
    17: (734, 746),
    18: (860, 875),
    19: (875, 890),
    20: (791, 821),
    21: (1495.9, 1510.9),
    25: (1930, 1995),
    26: (859, 894),
    28: (758, 803),
    29: (717, 728),
    30: (2350, 2360),
    31: (462.5, 467.5),
    32: (1452, 1496),
    34: (2010, 2025),
    38: (2570, 2620),
    39: (1880, 1920),
    40: (2300, 2400),
    41: (2496, 2690),
    42: (3400, 3600),
    43: (3600, 3800),
    46: (5150, 5925),
    48: (3550, 3700),
    65: (2110, 2200),
    66: (2110, 2200),
    71: (617, 652),
    77: (3300, 4200),
    78: (3300, 3800),
    79: (4400, 5000),
    257: (26_500, 29_500),
    258: (24_250, 27_500),
    260: (37_000, 40_000),
    261: (27_500, 28_350),
}
# The EARFCN of each downlink's lower edge, from TS 36.101, table 5.7.3-1. They are 0.1 MHz apart.
_FIRST_EARFCN = {1: 0, 2: 600, 3: 1_200, 4: 1_950, 5: 2_400, 7: 2_750, 8: 3_450, 12: 5_010}
_FIRST_EARFCN |= {13: 5_180, 14: 5_280, 17: 5_730, 18: 5_850, 19: 6_000, 20: 6_150, 25: 8_040}
_FIRST_EARFCN |= {26: 8_690, 28: 9_210, 29: 9_660, 30: 9_770, 31: 9_870, 32: 9_920, 34: 36_200}
_FIRST_EARFCN |= {38: 37_750, 39: 38_250, 40: 38_650, 41: 39_650, 42: 41_590, 43: 43_590}
_FIRST_EARFCN |= {46: 46_790, 48: 55_240, 65: 65_536, 66: 66_436, 71: 68_586, 11: 4_750, 21: 6_450}
# The first NR-ARFCN, its MHz and the step of each range, from TS 38.104, table 5.4.2.1-1.
_NR_RANGES = (2_016_667, 24_250.08, 0.06), (600_000, 3_000, 0.015), (0, 0, 0.005)
_NR_NUMBERS = 90_000, 3_279_165
LOWEST_MHZ = 400
_NAME = re.compile(r"(?:[45]g|lte|nr|umts|gsm|band|[blnug]|[ _-]){0,6}(\d{1,5})")


def band_mhz(name: str) -> float:
    """The middle of the downlink for "B3" or "n78", the number itself for "LTE1800", or NaN."""
    if not (match := _NAME.fullmatch(name.lower())):
        return math.nan
    if (number := int(match[1])) >= LOWEST_MHZ:
        return number
    return sum(_DOWNLINK_MHZ.get(number, (math.nan,))) / 2


def channel_mhz(number: float, column: str) -> float:
    """The downlink frequency of an NR-ARFCN, a UARFCN or an EARFCN, or NaN.

    Args:
        column: Its column's name, as `plain` gives it.
    """
    if _NR_NUMBERS[0] <= number <= _NR_NUMBERS[1]:
        first, first_mhz, step_mhz = next(own for own in _NR_RANGES if number >= own[0])
        return round(first_mhz + step_mhz * (number - first), 3)
    if "uarfcn" in column:
        # Only band I has no offset.
        return number / 5 if 10_562 <= number <= 10_838 else math.nan
    # GSM's channels have these numbers too.
    if number < 1_024 and "arfcn" in column and "earfcn" not in column:
        return math.nan
    for band, first in _FIRST_EARFCN.items():
        low_mhz, high_mhz = _DOWNLINK_MHZ[band]
        if 0 <= number - first < round(10 * (high_mhz - low_mhz)):
            return round(low_mhz + (number - first) / 10, 1)
    return math.nan
