"""The versions that a stored result was made with."""

from importlib.metadata import PackageNotFoundError, version

_LIBRARIES = (
    "ranslice-gym",
    "gymnasium",
    "stable-baselines3",
    "sb3-contrib",
    "torch",
    "numpy",
    "numba",
)


def library_versions() -> dict[str, str]:
    return {name: _installed_version(name) for name in _LIBRARIES}


def _installed_version(name: str) -> str:
    try:
        return version(name)
    except PackageNotFoundError:
        return "not installed"
