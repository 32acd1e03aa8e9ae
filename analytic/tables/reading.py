"""What a file does not tell about itself, and how a user says it after the file's name."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from analytic.core.errors import InputError, check_choice

DATE_ORDERS = ("dmy", "mdy", "ymd")


class Reading(NamedTuple):
    """None leaves it to the file."""

    sheet: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    decimal_mark: str | None = None

    def checked(self) -> "Reading":
        if self.date_order is not None:
            check_choice("date order", self.date_order, DATE_ORDERS)
        if self.decimal_mark not in (None, ".", ","):
            raise InputError(f'the decimal mark must be "." or ",", not "{self.decimal_mark}".')
        return self


_SETTING = re.compile(rf"#({'|'.join(Reading._fields)})=")


def split_reading(name: str | os.PathLike[str]) -> tuple[Path, Reading]:
    """From a name such as "counters.xlsx#sheet=March#date_order=mdy"."""
    file, *parts = _SETTING.split(os.fspath(name))
    if not parts or os.path.lexists(name):
        return Path(name), Reading()
    return Path(file), Reading(**dict(zip(parts[::2], parts[1::2], strict=True))).checked()


def with_reading(name: str | os.PathLike[str], **settings: object) -> Path:
    """The same name, with those of these settings that are not None."""
    stated = "".join(f"#{key}={value}" for key, value in settings.items() if value is not None)
    return Path(os.fspath(name) + stated)


def how_to_say(setting: str, example: str) -> str:
    shown = example if example.isalnum() else f'"{example}"'
    return f'--{setting.replace("_", "-")} {shown}, or "#{setting}={example}" after its name'
