"""`ranslice scenario list`, `show`, `map`, `new` and `import`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from ranslice_cli import flags as groups
from ranslice_cli import flags as shared
from ranslice_cli.flags import Flags, pairs, with_flags
from ranslice_cli.terminal import print_json, tell

app = Typer(help="List, inspect and make scenarios.", no_args_is_help=True, rich_markup_mode=None)

TomlOut = Annotated[Path, Option(metavar="FILE", help="The TOML file to write.")]
SlicesPerCell = Annotated[int, Option(metavar="N", help="Each has its own provider.")]
Channels = Annotated[int, Option(metavar="N", help="Channels per slice.")]
Utilisation = Annotated[float, Option(help="Traffic over the capacity with all channels on.")]


@app.command("list")
def list_scenarios(as_json: shared.Json = False) -> None:
    """List the built-in scenarios."""
    import ranslice_gym
    from ranslice_cli.views.scenario import print_list

    entries = ranslice_gym.list_scenarios()
    if as_json:
        print_json({"scenarios": entries})
    else:
        print_list(entries)


@app.command()
@with_flags(groups.OVERRIDES)
def show(
    flags: Flags,
    scenario: shared.ScenarioName,
    plot: shared.Plot = None,
    as_json: shared.Json = False,
    force: shared.Force = False,
) -> None:
    """Draw the layout, and print the rates, offered loads, groups and state counts."""
    from analytic import describe_scenario
    from ranslice_cli.views.scenario import print_summary

    loaded = flags.scenario(scenario)
    if plot:
        from ranslice_gym import plot_scenario

        plot_scenario(loaded, plot, force=force)
    if as_json:
        print_json(describe_scenario(loaded))
    else:
        print_summary(loaded, describe_scenario(loaded))


@app.command("map")
@with_flags(groups.RADIO)
def draw_map(
    flags: Flags,
    scenario: shared.ScenarioName,
    out: Annotated[Path, Option(metavar="FILE", help="The picture: .png, .svg or .pdf.")],
    force: shared.Force = False,
) -> None:
    """Draw the coverage map: serving cells, sectors, SINR and holes."""
    from ranslice_gym import plot_scenario

    loaded = flags.scenario(scenario)
    if loaded.area is None:
        raise _mistake(
            f"{scenario}: it has no [area], so its cells are plain hexagons. "
            f"Draw them with: ranslice scenario show {scenario} --plot {out}"
        )
    plot_scenario(loaded, out, force=force)
    tell(f"Wrote {out}.")


@app.command()
def new(
    cells: Annotated[int, Option(metavar="N", help="Cells, ring by ring: 7, 19, 37 or more.")],
    out: TomlOut,
    slices_per_cell: SlicesPerCell = 1,
    channels: Channels = 3,
    reuse: Annotated[
        str, Option(help="full, or fractional: one channel is unshared nearby.")
    ] = "full",
    utilisation: Utilisation = 0.8,
    seed: Annotated[
        int | None, Option(metavar="N", help="Deal channels and traffic at random.")
    ] = None,
    force: shared.Force = False,
) -> None:
    """Write a scenario on a hexagonal grid."""
    from analytic import hexagonal_scenario, save_scenario
    from analytic.core.files import check_output

    check_output(out, force)
    scenario = hexagonal_scenario(
        cells,
        slices_per_cell=slices_per_cell,
        channels=channels,
        reuse=reuse,
        utilisation=utilisation,
        seed=seed,
        name=out.stem,
    )
    save_scenario(scenario, out, force=force)
    tell(f"Wrote {out}. See it with: ranslice scenario show {out}")


@app.command("import")
def import_list(
    file: Annotated[Path, Argument(metavar="FILE", help="A site list: CSV, .xlsx or GeoJSON.")],
    out: TomlOut,
    where: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=VALUE", help="Keep these rows. Repeat a column to allow several."),
    ] = None,
    near: Annotated[
        str | None, Option(metavar="LAT,LON", help="Keep the rows around this position.")
    ] = None,
    within_km: Annotated[float | None, Option(metavar="R", help="The radius of --near.")] = None,
    columns: Annotated[
        list[str] | None,
        Option("--column", metavar="FIELD=COLUMN", help="Name a column. FIELD= reads none."),
    ] = None,
    sectors: Annotated[
        int | None, Option(metavar="N", help="Sectors of a site with no azimuth; default omni.")
    ] = None,
    slices_per_cell: SlicesPerCell = 1,
    channels: Channels = 3,
    utilisation: Utilisation = 0.6,
    services: Annotated[
        bool, Option("--services", help="Give it the three services of city-services, for quotas.")
    ] = False,
    sheet: Annotated[str | None, Option(metavar="NAME", help="A workbook's sheet.")] = None,
    decimal_mark: Annotated[str | None, Option(metavar="MARK", help='"." or ",".')] = None,
    encoding: Annotated[str | None, Option(metavar="E", help="Such as cp1251.")] = None,
    crs: Annotated[
        str | None, Option(metavar="SYSTEM", help="Of projected coordinates, such as EPSG:27700.")
    ] = None,
    power_unit: Annotated[str | None, Option(metavar="U", help="dBm, dBW, W, kW or mW.")] = None,
    tilt_sign: Annotated[
        str | None, Option(metavar="S", help="down-positive or down-negative.")
    ] = None,
    propagation: Annotated[
        str | None, Option(metavar="MODEL", help="uma, umi or rma; default by spacing and height.")
    ] = None,
    carrier_mhz: Annotated[
        float | None, Option(help="The carrier. Default: the list's, or 2000.")
    ] = None,
    bandwidth_mhz: Annotated[float | None, Option(help="Default: the list's, or 20.")] = None,
    indoor_share: Annotated[float | None, Option(help="Of the users; default 0.2.")] = None,
    reach_m: Annotated[
        float | None, Option(help="Users are this near to a site; default by spacing.")
    ] = None,
    plot: shared.Plot = None,
    as_json: shared.Json = False,
    force: shared.Force = False,
) -> None:
    """Write a scenario from a list of sites, and print how the list was read."""
    from analytic import import_sites
    from analytic.core.files import checked_plot
    from ranslice_cli.views.scenario import import_document, print_import
    from ranslice_gym import plot_scenario

    plot = plot and checked_plot(plot, force)
    if plot and plot.resolve() in (out.resolve(), file.resolve()):
        raise _mistake(f"{plot}: --plot needs a file of its own.")
    named = pairs("--column", "FIELD=COLUMN, such as latitude=Y", columns)
    for field in (field for field in named if len(named[field]) > 1):
        raise _mistake(f"--column: the field {field} is given twice.")
    result = import_sites(
        file,
        out,
        where=pairs("--where", "COLUMN=VALUE, such as technology=LTE", where),
        near=None if near is None else _position(near),
        within_km=within_km,
        columns={field: column for field, (column,) in named.items()},
        sectors=sectors,
        slices_per_cell=slices_per_cell,
        channels=channels,
        utilisation=utilisation,
        encoding=encoding,
        crs=crs,
        power_unit=power_unit,
        tilt_sign=tilt_sign,
        propagation=propagation,
        carrier_mhz=carrier_mhz,
        bandwidth_mhz=bandwidth_mhz,
        indoor_share=indoor_share,
        reach_m=reach_m,
        sheet=sheet,
        decimal_mark=decimal_mark,
        services=services,
        force=force,
    )
    if as_json:
        print_json(import_document(result))
    else:
        print_import(result)
    if plot:
        plot_scenario(result.scenario, plot, force=force)
    tell(f"Wrote {out}. See it with: ranslice scenario map {out} --out map.png")


def _position(text: str) -> tuple[float, float]:
    try:
        latitude, longitude = map(float, text.split(","))
    except ValueError:
        raise _mistake(
            f"--near {text}: expected LAT,LON in degrees with decimal points, such as 46.24,-63.13."
        ) from None
    return latitude, longitude


def _mistake(message: str) -> Exception:
    from analytic import InputError

    return InputError(message)
