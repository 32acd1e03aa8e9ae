"""The errors and warnings that every package raises."""

import difflib
from collections.abc import Iterable
from numbers import Integral, Real


class InputError(ValueError):
    """A mistake in what you supplied: an argument, an option or a file.

    The message says where, what, and what to do. The `ranslice` command prints it and exits with
    status 2.
    """


class InputTypeError(InputError, TypeError):
    """A mistake that Python calls a `TypeError`, such as an unknown keyword."""


class ScenarioError(InputError):
    """An `InputError` for a scenario that cannot be read, or that describes no valid network."""


class MethodError(InputError):
    """An `InputError` for a scoring method that does not suit the policy or the network's size."""


class ResultWarning(UserWarning):
    """A result that was computed but should not be taken at face value.

    Examples are a solver that did not converge, a slice that is starved, and a scenario key that
    has no effect.
    """


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.7)
    listed = ", ".join(choices[:12]) + (", ..." if len(choices) > 12 else "")
    guess = f' Did you mean "{nearest[0]}"?' if nearest else ""
    return f'unknown {kind} "{name}".{guess} Choose from: {listed}.'


def check_choice(kind: str, name: object, known: Iterable[str]) -> None:
    choices = list(known)
    if name not in choices:
        raise InputError(unknown_name(kind, name, choices))


def check_count(name: str, value: object, least: int, most: int) -> None:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_whole and least <= value <= most):  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {value}.")


def check_range(name: str, value: object, least: float, most: float) -> None:
    """None passes."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if value is not None and not (is_number and least <= value <= most):  # type: ignore[operator]
        raise InputError(f"{name} must be from {least:,g} to {most:,g}, not {value!r}.")


def check_seed(seed: object) -> None:
    check_count("seed", seed, 0, 2**31 - 1)
