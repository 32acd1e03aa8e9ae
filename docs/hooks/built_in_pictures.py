"""Draws the pictures of built-in.md again: python docs/hooks/built_in_pictures.py"""

from contextlib import suppress
from pathlib import Path

from analytic import built_in_scenarios
from ranslice_cli.main import main

for name in built_in_scenarios():
    picture = Path(__file__).parents[1] / "built-in" / f"{name}.png"
    with suppress(SystemExit):
        main(["scenario", "show", name, "--plot", str(picture), "--force"])
