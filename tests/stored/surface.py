"""What a user's program can rely on, and whether today's code still offers it.

A surface maps each public name, member and command to its arguments, and each argument to
[position, default]. The position is None for a keyword or a flag.
"""

import inspect
import os
import re
from enum import Enum
from types import SimpleNamespace

import typer

from ranslice_cli.main import app
from tests.test_docstrings import EXPORTS, attributes, members

REQUIRED, OPAQUE, UNSEEN = "<required>", "<object>", "<unseen>"
_STAND_INS = {
    "scenario": "two-cells",
    "policy": "lt",
    "policies": ["lt"],
    "out": "unused.gif",
    "act": abs,
    "model": SimpleNamespace(predict=abs, action_space=None),
}


def broken_promises(kept, found):
    """A line for each way in which a call that `kept` allowed would now fail or differ.

    A default may become None or go behind `**`, where only a call can tell what it means.
    """
    lines = []
    for name, arguments in kept.items():
        if name not in found:
            lines.append(f"{name} is gone")
            continue
        for argument, (position, default) in arguments.items():
            if argument not in found[name]:
                lines.append(f"{name} no longer takes {argument}")
                continue
            new_position, new_default = found[name][argument]
            if position not in (None, new_position):
                lines.append(f"{name}: {argument} left position {position}")
            elif default not in (REQUIRED, UNSEEN) and new_default not in (default, "None", UNSEEN):
                lines.append(f"{name}: the default of {argument} was {default}, not {new_default}")
        lines += [
            f"{name} now needs {argument}"
            for argument, (_, default) in found[name].items()
            if default == REQUIRED and argument not in arguments
        ]
    return lines


def public_surface():
    surface = {name: _arguments(value) for name, value in EXPORTS.items()}
    # Whatever a signature or a docstring names might be a keyword that some `**` takes.
    words = {word for v in EXPORTS.values() for word in re.findall(r"`(\w+)`", v.__doc__ or "")}
    words = sorted(words.union(*surface.values()))
    for name, value in EXPORTS.items():
        if "**" in surface[name]:
            del surface[name]["**"]
            others = [word for word in words if word.isidentifier() and word not in surface[name]]
            surface[name] |= _options(value, surface[name], others)
        if isinstance(value, type):
            surface |= {f"{name}.{member}": own for member, own in _members(value).items()}
    return surface | _commands("ranslice", typer.main.get_command(app))


def _arguments(function):
    if isinstance(function, type) and issubclass(function, BaseException):
        return {}
    arguments = {}
    for position, own in enumerate(inspect.signature(function).parameters.values()):
        default = REQUIRED if own.default is own.empty else _text(own.default)
        name, entry = {
            own.POSITIONAL_ONLY: (f"{own.name}/", [position, default]),
            own.POSITIONAL_OR_KEYWORD: (own.name, [position, default]),
            own.VAR_POSITIONAL: ("*", [position, UNSEEN]),
            own.KEYWORD_ONLY: (own.name, [None, default]),
            own.VAR_KEYWORD: ("**", [None, UNSEEN]),
        }[own.kind]
        arguments[name] = entry
    return arguments


def _options(function, named, words):
    """The words that `**` takes. An environment shows their defaults as attributes."""
    needed = {name: _STAND_INS.get(name) for name, own in named.items() if own[1] == REQUIRED}

    def takes(word, **others):
        # The last keyword is one that nothing takes, so the call ends before it does any work.
        try:
            function(**needed | {word: None} | others | {"zzz": None})
        except (TypeError, ValueError) as error:
            return not re.search(rf"""(keyword argument '|option "){word}\b""", str(error))
        return True

    assert not takes("zzz"), f"{function.__name__} does not name a keyword that it does not know."
    settings = [{}, {"period_s": 0.5}] if takes("period_s") else [{}]
    options = {word: [None, UNSEEN] for word in words if any(takes(word, **s) for s in settings)}
    if function.__name__.endswith("Env"):
        env = function()
        single = env.envs[0] if hasattr(env, "envs") else env
        for word in options:
            for holder in single, env:
                if hasattr(holder, word):
                    options[word] = [None, _text(getattr(holder, word))]
    return options


def _members(kind):
    """The attributes, properties and methods that the reference has to describe."""
    found = {name: {} for name in attributes(kind)}
    for name in found:
        if isinstance(value := inspect.getattr_static(kind, name, None), str | int | float):
            found[name] = {"value": [None, _text(value)]}
    for name, (member, _) in members(kind).items():
        found[name] = _arguments(member) if inspect.isfunction(member) else {}
    return found


def _commands(name, command):
    positional = [own for own in command.params if own.param_type_name == "argument"]
    surface = {
        name: {
            flag: [
                positional.index(own) if own in positional else None,
                REQUIRED if own.required else _text(own.default),
            ]
            for own in command.params
            for flag in (*own.opts, *own.secondary_opts)
        }
    }
    for word, subcommand in getattr(command, "commands", {}).items():
        surface |= _commands(f"{name} {word}", subcommand)
    return surface


def _text(value):
    """A default as a Python literal, if it has one."""
    if isinstance(value, Enum):
        return _text(value.value)
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, tuple | list):
        return OPAQUE if OPAQUE in map(_text, value) else repr(tuple(value))
    return repr(value) if isinstance(value, str | int | float | None) else OPAQUE
