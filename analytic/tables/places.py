"""The columns of a place on a scenario's plane."""

from analytic.tables.names import Column, spellings


def _axis(letter: str, compass: str) -> Column:
    around = spellings(("", "pos", "position", "coord", "ue", "user", "rx", "location"), [letter])
    return Column(
        " ".join(
            spellings([*around, compass], ("m", "", "km", "ft", "feet", "metres", "meters"), False)
        )
    )


PLACE = {"x_m": _axis("x", "easting"), "y_m": _axis("y", "northing")}
