import numpy as np
import pytest
import shapely

from analytic import import_sites, load_scenario, standard_scenario, town_scenario
from analytic.network.layouts.sites import standard_layout, town_cells, town_layout
from analytic.queueing.summary import describe_scenario, sizes
from tests.builders import ROOT, python


@pytest.mark.release
@pytest.mark.parametrize(
    ("name", "make"),
    [("town", lambda: town_scenario(30, name="town")), ("uma-57", standard_scenario)],
)
def test_a_built_in_is_what_its_generator_makes(name, make):
    made, kept = make().to_mapping(), load_scenario(name).to_mapping()
    (made_traffic,), (kept_traffic,) = made.pop("providers"), kept.pop("providers")
    assert made == kept
    # The traffic comes from sampled rates, which are good to 1%.
    for key in ("arrival_rate", "sweep", "cell_shares"):
        assert made_traffic.pop(key) == pytest.approx(kept_traffic.pop(key), rel=0.02)
    assert made_traffic == kept_traffic


def test_the_built_ins_have_their_generators_layouts():
    for name, layout in ("uma-57", standard_layout("uma")), ("town", town_layout(30, 0, "uma")):
        kept = load_scenario(name)
        assert load_scenario(kept.to_mapping() | layout | {"name": name}) == kept


@pytest.mark.usefixtures("coarse_maps")
def test_the_example_site_list_is_the_built_in_town():
    town = load_scenario("town")
    imported = import_sites(ROOT / "examples/town-sites.csv", where={"site": ["site1", "site2"]})
    shift = np.subtract(*[[s.cells[0].x_m, s.cells[0].y_m] for s in (imported.scenario, town)])
    assert imported.rows == len(town.cells)
    assert imported.cells == 6
    for cell, kept in zip(imported.scenario.cells, town.cells, strict=False):
        moved = kept.model_dump() | {"x_m": kept.x_m + shift[0], "y_m": kept.y_m + shift[1]}
        assert cell.model_dump() == pytest.approx(moved, abs=0.3)


@pytest.mark.usefixtures("coarse_maps")
def test_every_slice_of_a_town_has_the_utilisation_that_was_asked_for():
    scenario = town_scenario(7, seed=3, slices_per_cell=2, channels=2, utilisation=0.5)
    summary = describe_scenario(scenario)
    loads = [facts["interfered_load"] for facts in summary["slices"].values()]
    assert loads == pytest.approx([0.5] * 14, rel=0.01)
    assert {slice_.channel_width_mhz for slice_ in scenario.slices} == {5}
    assert sizes(scenario)["states"] == 5**7 == max(g["states"] for g in summary["groups"])


def test_towns_are_irregular_seeded_and_equally_dense():
    densities = []
    for count in (200, 1000):
        cells = town_cells(count, 1, "uma")
        assert len(cells) == count
        assert cells == town_cells(count, 1, "uma") != town_cells(count, 2, "uma")
        assert all(len({c[key] for c in cells}) > 2 for key in ("power_dbm", "downtilt_deg"))
        sites = {(cell["x_m"], cell["y_m"]) for cell in cells}
        densities.append(len(sites) / shapely.MultiPoint(list(sites)).convex_hull.buffer(150).area)
    assert densities == pytest.approx([2 / (3**0.5 * 500**2)] * 2, rel=0.1)


@pytest.mark.parametrize(("propagation", "spacing_m"), [("uma", 500), ("umi", 200)])
def test_the_standard_layout_tiles_the_plane(propagation, spacing_m):
    area = standard_layout(propagation)["area"]
    ring, (first, second) = np.array(area["polygon_m"]), np.array(area["wrap_around_m"])
    polygon = shapely.Polygon(ring)
    assert polygon.area == pytest.approx(19 * 3**0.5 / 2 * spacing_m**2, rel=1e-4)
    assert np.linalg.det([first, second]) == pytest.approx(polygon.area, rel=1e-4)
    for shift in (first, second, second - first):
        assert polygon.intersection(shapely.Polygon(ring + shift)).area < 1e-4 * polygon.area


def test_importing_the_package_loads_no_geometry_library():
    code = "import sys, analytic; print({'pyproj', 'shapely'} & set(sys.modules))"
    assert python("-c", code).stdout.strip() == "set()"
