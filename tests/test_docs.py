"""The docs' snippets and the examples run, and the docs' links and tables are right."""

import re
import runpy
import shlex
import tomllib
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.version import Version

from analytic import Network, load_scenario
from analytic.network.scenario import schema
from ranslice_gym import Transition
from ranslice_gym.event.task import EventTask
from tests import snippets
from tests.builders import ROOT, python

PAGES = snippets.pages(ROOT)


def pages_with(languages):
    chosen = [page for page in PAGES if snippets.blocks(page, languages)]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


def assert_all_run(page, languages):
    failures = snippets.failures(ROOT, page, languages)
    assert not failures, "\n".join(f"line {line}: {text}" for line, text in failures.items())


@pages_with(snippets.EVERY)
def test_a_pages_commands_and_programs_parse(page):
    for block in snippets.blocks(page, snippets.EVERY):
        snippets.parse(block)


@pytest.mark.slow
@snippets.cut_short
@pages_with(snippets.QUICK)
def test_a_pages_quick_snippets_run(page):
    assert_all_run(page, snippets.QUICK)


@pytest.mark.release
@snippets.cut_short
@pages_with(snippets.LONG)
def test_a_pages_long_snippets_run_too(page):
    assert_all_run(page, snippets.EVERY)


@pytest.mark.slow
@snippets.cut_short
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/notebooks/*")), ids=lambda p: p.stem)
def test_a_notebook_runs(path):
    snippets.run_notebook(path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            words = [re.sub(r"[^\w\- ]", "", heading.lower()) for heading in headings]
            assert anchor in [heading.replace(" ", "-") for heading in words]


def test_the_environments_page_names_every_option_and_what_a_reward_is_given():
    text = (ROOT / "docs/environment.md").read_text("utf-8")
    names = [*EventTask.defaults(), *(field.name for field in fields(Transition))]
    assert [name for name in names if f"`{name}`" not in text] == []


def test_the_smallest_scenario_file_loads():
    text, _ = re.findall(
        r"```toml\n(.*?)```", (ROOT / "docs/scenarios.md").read_text("utf-8"), re.S
    )
    assert Network(tomllib.loads(text)).num_channels == 2


def test_the_guide_shows_the_built_in_cell_as_it_is():
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/quotas.md").read_text("utf-8"), re.S)[1]
    assert load_scenario(tomllib.loads(text)) == load_scenario("one-gnb")


def test_every_scenario_table_is_in_the_reference_of_keys():
    listed = re.findall(r"<!-- keys of (\w+)", (ROOT / "docs/scenario-keys.md").read_text("utf-8"))
    tables = schema.ScenarioTables.model_json_schema()["$defs"]
    assert {*listed} == {
        "ScenarioTables",
        *(name for name in tables if "properties" in tables[name]),
    }


def test_the_reference_of_keys_is_up_to_date():
    script = runpy.run_path(str(ROOT / "docs/hooks/scenario_keys.py"))
    page = script["PAGE"].read_text("utf-8")
    without_tables = re.sub(r"(?<=-->\n)\n(\|.*\n)+", "", page)
    assert script["filled"](without_tables) == page, "Run `make scenario-keys`."


@pytest.mark.parametrize("name", ["leaderboard.md", "suite.md"])
def test_the_suites_tables_are_up_to_date(name):
    script = runpy.run_path(str(ROOT / "docs/hooks/leaderboard.py"))
    page = (ROOT / "docs" / name).read_text("utf-8")
    without_tables = re.sub(r"(?<=-->\n)\n(\|.*\n)+", "", page)
    assert without_tables != page
    assert script["filled"](without_tables) == page, "Run `make leaderboard`."


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "arguments", "lower", "higher"),
    [
        ("own_policy.py", [], "Packing", "lt"),
        ("own_scenario.py", [], "optimal", "random"),
        ("own_reward.py", [], "random", "lt"),
        ("selfish_cells.py", ["30000"], "selfish", "random"),
        ("sb3_script.py", ["1"], "lt", "PPO"),
        ("shared_policy.py", ["1"], "lt", "PPO"),
        pytest.param("shared_policy.py", [], "PPO", "random", marks=pytest.mark.release),
        pytest.param("sb3_script.py", ["100000"], "PPO", "lt", marks=pytest.mark.release),
    ],
)
def test_an_example_runs_and_ranks_its_policies(example, arguments, lower, higher, capsys):
    snippets.run_script(ROOT / "examples" / example, *arguments)
    figures = dict(re.findall(r"^(\w+): [a-z ]+ (\S+)", capsys.readouterr().out, re.M))
    assert float(figures[lower]) < float(figures[higher])


@pytest.mark.slow
def test_the_example_finds_a_cell_that_backs_off():
    snippets.run_script(ROOT / "examples/backing_off.py", "picture.svg")
    assert "Downloads in its neighbour" in Path("picture.svg").read_text()


@pytest.mark.slow
def test_rl_zoo_trains_with_our_settings():
    arguments = "--algo ppo --env RanSlice-Congested-v0 --gym-packages ranslice_gym"
    settings = (ROOT / "examples/rl_zoo.yml").read_text("utf-8")
    if Version(version("rl-zoo3")) < Version("2.8"):
        arguments += " " + re.search(r"--env-kwargs .*", settings)[0]
        settings = re.sub(r"(?m)^ +env_kwargs:.*\n", "", settings)
    Path("settings.yml").write_text(settings, "utf-8")
    arguments += " --conf-file settings.yml -n 4000 --eval-freq -1"
    python("-m", "rl_zoo3.train", *shlex.split(arguments))
    assert len(list(Path("logs/ppo").glob("*/RanSlice-Congested-v0.zip"))) == 1
