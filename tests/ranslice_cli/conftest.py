from functools import cache

import pytest
import typer

from ranslice_cli.main import main


@pytest.fixture(scope="session", autouse=True)
def _build_the_commands_once():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(typer.main, "get_command", cache(typer.main.get_command))
        yield


@pytest.fixture
def ranslice(capsys):
    """Run a command line, check its exit status, and return what it printed."""

    def run(line, status=0):
        with pytest.raises(SystemExit) as exit_:
            main(line.split())
        printed = capsys.readouterr()
        assert exit_.value.code == status, printed.err
        return printed

    return run
