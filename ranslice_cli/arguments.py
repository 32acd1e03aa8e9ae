"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_POLICY_FORMS = (
    "random, lt (the lookup table), exhaustive, max-weight, local-search, optimal, "
    "least-interfered, pretrained, generalist, "
    "an agent's folder, a table file, or file.py:Name; in the control task also static, "
    "best-static, proportional and lookahead; in the quota task static, hard, best-static, "
    "proportional, back-off and optimal"
)
SCENARIO_HELP = "A built-in name (see: ranslice scenario list) or a TOML file."

ScenarioName = Annotated[str, Argument(metavar="SCENARIO", help=SCENARIO_HELP)]
Policies = Annotated[
    list[str] | None,
    Option(
        "--policy", metavar="P", help=f"{_POLICY_FORMS}. Repeat to compare; default random and lt."
    ),
]
OnePolicy = Annotated[str, Option("--policy", metavar="P", help=f"{_POLICY_FORMS}.")]
Method = Annotated[
    str, Option(metavar="M", help="auto, exact, simulation, algorithm1 or averaged-interference.")
]
Flows = Annotated[
    int | None,
    Option(
        metavar="N",
        help="Flows to simulate. Default: until the cost is known to ±1%, up to 300,000.",
    ),
]
Precision = Annotated[
    float | None,
    Option(
        metavar="H",
        help="Simulate until each paired difference is known to within ±H (95%).",
    ),
]
Seed = Annotated[int, Option(metavar="N", help="Fixes the traffic and the lookup table's ties.")]
Jobs = Annotated[int, Option(metavar="N", help="Processes to use; -1 is one per core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use a Dask scheduler's workers.")]
StudyFolder = Annotated[Path, Option(metavar="DIR", help="The study's folder.")]
ResumeStudy = Annotated[
    bool, Option("--resume", help="Keep the finished runs in --out, and do only what is left.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON document.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Also draw a plot: .png, .svg or .pdf.")]
Csv = Annotated[Path | None, Option("--csv", metavar="FILE", help="Also write the figures as CSV.")]
Force = Annotated[bool, Option("--force", help="Replace outputs that exist.")]
