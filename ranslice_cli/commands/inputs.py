"""`ranslice scenario` and `ranslice load`, which make and show what the other commands take."""

from pathlib import Path
from typing import Annotated, ClassVar

from typer import Argument, Option, Typer

from ranslice_cli import flags as shared
from ranslice_cli.flags import Flags, Force, Json, Plot, mistake, setting, settings, with_flags
from ranslice_cli.terminal import tell

scenario_app = Typer(help="List, inspect and make scenarios.")
load_app = Typer(help="Inspect measured loads.")
TomlOut = Annotated[Path, Option(metavar="FILE", help="The TOML file to write.")]


class Slicing(settings.Settings):
    slices_per_cell: int = setting(1)
    """Each has its own provider."""
    channels: int = setting(3)
    """Channels per slice."""


class Grid(Slicing):
    """Arguments of `hexagonal_scenario`."""

    cells: int = setting(settings.REQUIRED)
    """Cells, ring by ring: 7, 19, 37 or more."""
    reuse: str = setting("full")
    """full, or fractional: one channel is unshared nearby."""
    utilisation: float = setting(0.8)
    """Traffic over the capacity with all channels on."""
    seed: int = setting()
    """Deal channels and traffic at random."""


class SiteList(Slicing, shared.Reading):
    """Arguments of `import_sites`."""

    left_out: ClassVar = {"date_order": "a site list has no dates"}
    where: str = setting(value="COLUMN=VALUE")
    """Keep these rows. A column may come again, to allow another value."""
    near: str = setting(value="LAT,LON")
    """Keep the rows around this position."""
    within_km: float = setting(value="R")
    """The radius of `near`."""
    columns: str = setting(flag="--column", value="FIELD=COLUMN")
    """Name a column. FIELD= reads none."""
    sectors: int = setting()
    """Sectors of a site with no azimuth; default omni."""
    utilisation: float = setting(0.6)
    """Traffic over the capacity with all channels on."""
    services: bool = setting()
    """Give it the three services of city-services, for quotas."""
    crs: str = setting(value="SYSTEM")
    """Of projected coordinates, such as EPSG:27700."""
    power_unit: str = setting(value="U")
    """dBm, dBW, W, kW or mW."""
    tilt_sign: str = setting(value="S")
    """down-positive or down-negative."""
    propagation: str = setting(value="MODEL")
    """uma, umi or rma; default by spacing and height."""
    carrier_mhz: float = setting()
    """One for all cells. Default: the list's, or 2000."""
    technology: str = setting(value="T")
    """lte or nr. Default: the list's."""
    layers: int = setting()
    """Of MIMO. Default: the list's, or 2."""
    downlink_share: float = setting()
    """Under TDD. Default: the list's, or 0.67."""
    bandwidth_mhz: float = setting()
    """Default: the list's, or 20."""
    indoor_share: float = setting()
    """Of the users; default 0.2."""
    reach_m: float = setting()
    """Users are this near to a site; default by spacing."""


@scenario_app.command("list")
@with_flags(Json)
def list_scenarios(flags: Flags) -> None:
    """List the built-in scenarios."""
    import ranslice_gym
    from ranslice_cli.views.scenario import print_list

    entries = ranslice_gym.list_scenarios()
    flags.show({"scenarios": entries}, print_list, entries)


@scenario_app.command()
@with_flags(shared.Overrides, Json)
def show(
    flags: Flags, scenario: shared.ScenarioName, plot: Plot = None, force: Force = False
) -> None:
    """Draw the layout, and print the rates, offered loads, groups and state counts."""
    from analytic import describe_scenario
    from ranslice_cli.views.scenario import print_summary

    loaded = flags.scenario(scenario)
    if plot:
        from ranslice_gym import plot_scenario

        plot_scenario(loaded, plot, force=force)
    summary = describe_scenario(loaded)
    flags.show(summary, print_summary, loaded, summary)


@scenario_app.command("map")
@with_flags(shared.Radio)
def draw_map(
    flags: Flags,
    scenario: shared.ScenarioName,
    out: Annotated[Path, Option(metavar="FILE", help="The picture: .png, .svg or .pdf.")],
    force: Force = False,
) -> None:
    """Draw the coverage map: serving cells, sectors, SINR and holes."""
    from ranslice_gym import plot_scenario

    loaded = flags.scenario(scenario)
    if loaded.area is None:
        raise mistake(
            f"{scenario}: it has no [area], so its cells are plain hexagons. "
            f"Draw them with: ranslice scenario show {scenario} --plot {out}"
        )
    plot_scenario(loaded, out, force=force)
    tell(f"Wrote {out}.")


@scenario_app.command()
@with_flags(Grid)
def new(flags: Flags, out: TomlOut, force: Force = False) -> None:
    """Write a scenario on a hexagonal grid."""
    from analytic import hexagonal_scenario, save_scenario
    from analytic.core.files import check_output

    check_output(out, force)
    scenario = hexagonal_scenario(flags.given.pop("cells"), name=out.stem, **flags.given)
    save_scenario(scenario, out, force=force)
    tell(f"Wrote {out}. See it with: ranslice scenario show {out}")


@scenario_app.command("import")
@with_flags(SiteList, Json)
def import_list(
    flags: Flags,
    file: Annotated[Path, Argument(metavar="FILE", help="A site list: a table, GeoJSON or KML.")],
    out: TomlOut,
    plot: Plot = None,
    force: Force = False,
) -> None:
    """Write a scenario from a list of sites, and print how the list was read."""
    from analytic import import_sites
    from analytic.core.files import checked_plot
    from ranslice_cli.views.scenario import print_import
    from ranslice_gym import plot_scenario

    given, plot = flags.given, plot and checked_plot(plot, force)
    if plot and plot.resolve() in (out.resolve(), file.resolve()):
        raise mistake(f"{plot}: --plot needs a file of its own.")
    form = "FIELD=COLUMN, such as latitude=Y"
    given["columns"] = shared.single_pairs("--column", form, given.get("columns"))
    form = "COLUMN=VALUE, such as technology=LTE"
    given["where"] = shared.pairs("--where", form, given.get("where"))
    if "near" in given:
        given["near"] = _position(given["near"])
    result = import_sites(file, out, force=force, **given)
    flags.show(vars(result) | {"scenario": result.scenario.name}, print_import, result)
    if plot:
        plot_scenario(result.scenario, plot, force=force)
    tell(f"Wrote {out}. See it with: ranslice scenario map {out} --out map.png")


def _position(text: str) -> tuple[float, float]:
    try:
        latitude, longitude = map(float, text.split(","))
    except ValueError:
        raise mistake(
            f"--near {text}: expected LAT,LON in degrees with decimal points, such as 46.24,-63.13."
        ) from None
    return latitude, longitude


@load_app.command("show")
@with_flags(shared.LoadFile, Json)
def show_load(
    flags: Flags,
    file: Annotated[Path, Argument(metavar="FILE", help="A table of dates and volumes.")],
    volume_column: Annotated[str | None, Option(metavar="COLUMN", help="Its volumes.")] = None,
    scenario: Annotated[
        str | None, Option(metavar="NAME", help="Match its cells and slices to this scenario's.")
    ] = None,
    plot: Plot = None,
    force: Force = False,
) -> None:
    """Print and plot what is read from a file of traffic counters."""
    from ranslice_cli.views.scenario import print_load
    from ranslice_gym import MeasuredLoad, describe_load

    load = MeasuredLoad(file, volume_column, **shared.load_arguments(flags.given))
    description = describe_load(load, scenario, plot=plot, force=force)
    flags.show(description, print_load, load, description)
