"""`ranslice benchmark` and `reproduce`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ranslice_cli import flags as groups
from ranslice_cli import flags as shared
from ranslice_cli.flags import Flags, with_flags
from ranslice_cli.terminal import print_json, progress_bars, tell


@with_flags(groups.SCORING | groups.TRAINING)
def benchmark(
    flags: Flags,
    scenarios: Annotated[
        list[str] | None, Argument(metavar="[SCENARIO]...", help="Default: congested.")
    ] = None,
    algo: Annotated[list[str] | None, Option(help="Repeat to compare. Default: ppo.")] = None,
    seeds: Annotated[int, Option(metavar="N", help="Train with seeds 0 to N - 1.")] = 5,
    network: Annotated[str, Option(help="The neural network: auto, mlp, graph or cells.")] = "auto",
    out: shared.StudyFolder = Path("benchmark"),
    jobs: shared.Jobs = -1,
    scheduler: shared.Scheduler = None,
    resume: shared.ResumeStudy = False,
    as_json: shared.Json = False,
    force: shared.Force = False,
) -> None:
    """Train algorithms over several seeds, beside the baselines."""
    import policies
    from policies.scoring.files import traffic_words
    from policies.training.settings import default_scenario
    from ranslice_cli.views.scores import print_rows

    loaded = [flags.scenario(name) for name in scenarios or [default_scenario(flags.given)]]
    keywords = flags.keywords(loaded[0])
    with progress_bars() as progress:
        rows = policies.benchmark(
            loaded,
            algo or ["ppo"],
            seeds=seeds,
            network=network,
            out=out,
            jobs=jobs,
            scheduler=scheduler,
            resume=resume,
            force=force,
            progress=progress,
            **keywords,
        )
    tell(f"The agents, results and plot are in {out}")
    if as_json:
        print_json({"results": [asdict(row) for row in rows]})
    else:
        traffic = {own.name: f", with {traffic_words(own, keywords)}" for own in loaded}
        print_rows(rows, traffic)


def reproduce(
    out: shared.StudyFolder = Path("reproduction"),
    quick: Annotated[bool, Option("--quick", help="Fewer loads and shorter simulations.")] = False,
    jobs: shared.Jobs = -1,
    scheduler: shared.Scheduler = None,
    resume: shared.ResumeStudy = False,
    as_json: shared.Json = False,
    force: shared.Force = False,
) -> None:
    """Redo the paper's experiments, its numbers beside ours."""
    import policies
    from policies.experiments.paper.page import PAGE, claim_tables, verdict
    from ranslice_cli.views.tables import print_table

    with progress_bars() as progress:
        results = policies.reproduce(
            out,
            quick=quick,
            jobs=jobs,
            scheduler=scheduler,
            resume=resume,
            force=force,
            progress=progress,
        )
    tell(f"The page, with the plots, is {results.folder / PAGE}")
    if as_json:
        print_json(
            {
                "first_scenario": [claim._asdict() for claim in results.first_claims],
                "second_scenario": [claim._asdict() for claim in results.second_claims],
                "operations": results.operations,
            }
        )
    else:
        for title, (header, rows) in claim_tables(results).items():
            print_table(title, header, rows)
        print(verdict(results))
