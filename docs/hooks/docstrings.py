"""Griffe extensions that make docstrings and signatures easier to read."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import griffe

from ranslice_cli.flags import settings


class Examples(griffe.Extension):
    """Griffe takes only the plural heading for a doctest, and "Example:" for a remark."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)


class DeclaredSettings(griffe.Extension):
    """A function that takes a class of settings shows them in place of `**options`."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        for decorator in func.decorators:
            if match := re.search(r"(\w+)\.taken_by$", str(decorator.value)):
                group, kind = getattr(settings, match[1]), griffe.ParameterKind.keyword_only
                del func.parameters["options"]
                for name, entry in group.declared.items():
                    default = getattr(entry.default, "__name__", repr(entry.default))
                    default = None if entry.default is settings.REQUIRED else default
                    hint = entry.hint.replace("File", "str | PathLike")
                    func.parameters.add(
                        griffe.Parameter(name, annotation=hint, kind=kind, default=default)
                    )
                func.docstring.value = group.described_in(func.docstring.value)


class PlainDefaults(griffe.Extension):
    """A default that is a named constant is shown as its value."""

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            parameter.default = _value(parameter.default, func.modules_collection)


class NoPlumbing(griffe.Extension):
    """Hides special methods, and those by which scoring drives `Actor` and `Sb3Model`."""

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        is_internal = func.is_special or func.path.startswith("policies.adapters.")
        # A member with no docstring is not listed.
        if is_internal and func.parent.is_class and func.name != "__init__":
            func.docstring = None


class NoScenarioKeys(griffe.Extension):
    """They have a page of their own, with their units and defaults."""

    def on_attribute(self, *, attr: griffe.Attribute, **_: object) -> None:
        if attr.module.name == "schema" and "property" not in attr.labels:
            attr.docstring = None


def _value(default: Any, modules: griffe.ModulesCollection) -> Any:
    if isinstance(default, griffe.ExprTuple):
        return replace(default, elements=[_value(part, modules) for part in default.elements])
    if isinstance(default, griffe.ExprName) and default.name.isupper():
        # Griffe does not follow a constant that is unpacked from a tuple.
        with suppress(KeyError, griffe.AliasResolutionError):
            return modules[default.canonical_path].value
    return default
