"""`ranslice evaluate`, `isolation`, `capacity` and `table`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ranslice_cli import flags as groups
from ranslice_cli import flags as shared
from ranslice_cli.flags import Flags, with_flags
from ranslice_cli.terminal import print_json, progress_bars, tell


@with_flags(groups.SCORING | groups.HORIZON)
def evaluate(
    flags: Flags,
    scenario: shared.ScenarioName,
    policy: shared.Policies = None,
    method: shared.Method = "auto",
    flows: shared.Flows = None,
    seed: shared.Seed = 0,
    precision: shared.Precision = None,
    precision_of: Annotated[
        str | None,
        Option(metavar="FIGURE", help="What --precision aims at: cost (default), or sla."),
    ] = None,
    jobs: Annotated[int, Option(metavar="N", help="Cores to score policies on; -1 is all.")] = -1,
    as_json: shared.Json = False,
    plot: shared.Plot = None,
    csv: shared.Csv = None,
    cell_map: Annotated[
        Path | None, Option("--map", metavar="FILE", help="Also draw the cells, coloured by a KPI.")
    ] = None,
    map_kpi: Annotated[
        str | None,
        Option(
            metavar="KPI", help="Its key in --json. Default: violations, or tenant_mean_delay_s."
        ),
    ] = None,
    force: shared.Force = False,
) -> None:
    """Score policies by cost, delay, blocking and throughput."""
    loaded = flags.scenario(scenario)
    import policies
    from policies.resolving import DEFAULT_POLICIES
    from policies.scoring.files import traffic_words
    from ranslice_cli.views import scores as score_tables

    if {"arrivals", "loads"} <= flags.given.keys():
        tell("Warning: --arrivals sets the traffic. --load only tells policies what to expect.")
    if {"measured_load", "loads"} <= flags.given.keys():
        tell("Warning: where --measured-load has a unit, --load only divides it among providers.")
    with progress_bars() as progress:
        keywords = flags.keywords(loaded)
        scores = policies.evaluate(
            loaded,
            policy or DEFAULT_POLICIES,
            method=method,
            flows=flows,
            seed=seed,
            precision=precision,
            precision_of=precision_of,
            jobs=jobs,
            progress=progress,
            csv=csv,
            plot=plot,
            map=cell_map,
            map_kpi=map_kpi,
            force=force,
            **keywords,
        )
    if as_json:
        traffic = {k: str(v) for k, v in flags.given.items() if k in ("arrivals", "measured_load")}
        traffic["traffic"] = traffic_words(loaded, keywords)
        print_json({"scenario": loaded.name, **traffic, "results": [s.to_json() for s in scores]})
    else:
        score_tables.print_scores(loaded, scores, keywords)


@with_flags(groups.TASK | groups.FLOW_MODEL | groups.OVERRIDES)
def isolation(
    flags: Flags,
    scenario: shared.ScenarioName,
    policy: shared.Policies = None,
    method: shared.Method = "auto",
    points: Annotated[int, Option(metavar="N", help="Loads in each provider's sweep.")] = 7,
    flows: shared.Flows = None,
    seed: shared.Seed = 0,
    jobs: Annotated[
        int | None,
        Option(
            metavar="N", help="Processes to use; -1 is one per core. Default: a thread per policy."
        ),
    ] = None,
    scheduler: shared.Scheduler = None,
    as_json: shared.Json = False,
    plot: shared.Plot = None,
    csv: shared.Csv = None,
    force: shared.Force = False,
) -> None:
    """Sweep the loads, and give each tenant's isolation.

    ADD and VDD are the average and the variance of its delay over the delay at zero interference.
    ATD and VTD are the same for the throughput at zero interference over its throughput.
    """
    loaded = flags.scenario(scenario)
    import policies
    from policies.resolving import DEFAULT_POLICIES
    from ranslice_cli.views import scores as score_tables

    if "loads" in flags.given and len(loaded.providers) == 1 and loaded.providers[0].sweep:
        tell("Warning: --load has no effect, since the only provider's sweep sets its load.")
    with progress_bars() as progress:
        scores = policies.isolation(
            loaded,
            policy or DEFAULT_POLICIES,
            method=method,
            points=points,
            flows=flows,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
            csv=csv,
            plot=plot,
            force=force,
            **flags.keywords(loaded),
        )
    if as_json:
        notes = score_tables.sweep_notes(loaded)
        print_json(
            {"scenario": loaded.name, "notes": notes, "results": [s.to_json() for s in scores]}
        )
    else:
        score_tables.print_isolation(loaded, scores)


@with_flags(
    groups.UNCONSTRAINED_TASK | groups.FLOW_MODEL | groups.LOAD | groups.OVERRIDES | groups.HORIZON
)
def capacity(
    flags: Flags,
    scenario: shared.ScenarioName,
    max_violations: Annotated[
        float,
        Option(metavar="X", help="The share of flows that may be late or blocked: 0.02, say."),
    ],
    policy: shared.Policies = None,
    method: shared.Method = "auto",
    flows: shared.Flows = None,
    seed: shared.Seed = 0,
    jobs: Annotated[int, Option(metavar="N", help="Cores that a policy may use; -1 is all.")] = -1,
    as_json: shared.Json = False,
    plot: shared.Plot = None,
    csv: shared.Csv = None,
    force: shared.Force = False,
) -> None:
    """Find the largest multiple of the load that each policy carries within a limit."""
    loaded = flags.scenario(scenario)
    import policies
    from policies.resolving import DEFAULT_POLICIES
    from ranslice_cli.views.scores import print_capacities

    with progress_bars() as progress:
        keywords = flags.keywords(loaded)
        found = policies.capacity(
            loaded,
            policy or DEFAULT_POLICIES,
            max_violations=max_violations,
            method=method,
            flows=flows,
            seed=seed,
            jobs=jobs,
            progress=progress,
            csv=csv,
            plot=plot,
            force=force,
            **keywords,
        )
    if as_json:
        print_json({"scenario": loaded.name, "results": [own.to_json() for own in found]})
    else:
        print_capacities(loaded, found, keywords)


@with_flags(groups.IDLE | groups.OVERRIDES)
def table(
    flags: Flags,
    scenario: shared.ScenarioName,
    out: Annotated[
        Path, Option(metavar="FILE", help="Ends in .csv, or .npz for the compact form.")
    ],
    policy: shared.OnePolicy = "lt",
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
    force: shared.Force = False,
) -> None:
    """Write a policy as a table of channels for each state."""
    loaded = flags.scenario(scenario)
    import policies

    with progress_bars():
        rows = policies.export_table(
            loaded, policy, out, seed=seed, force=force, **flags.keywords()
        )
    if as_json:
        print_json({"scenario": loaded.name, "policy": policy, "out": str(out), "rows": rows})
    else:
        print(f"Wrote {rows:,} rows to {out}")
