"""How long jobs report their progress."""

from collections.abc import Callable

# Called with the name of a task, the work done so far, and the whole work.
Progress = Callable[[str, int, int], None]


def silent(task: str, done: int, total: int) -> None:
    """Report nothing."""
