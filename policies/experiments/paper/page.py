"""The paper's numbers beside ours, as a Markdown page and as tables."""

from collections.abc import Iterable, Mapping

from analytic.core.files import write_whole
from policies.experiments.paper.results import (
    AGREEMENT_POINTS,
    PAPER_OPERATIONS,
    Claim,
    Reproduction,
)
from policies.scoring.diagnostics import is_below_bound

PAGE = "README.md"
_CLAIM_HEADER = ["quantity", "paper", "ours", f"within {AGREEMENT_POINTS:g} points"]
_FITTED = (
    "The second scenario's channel layout was fitted to the paper's twenty percentages, so "
    "agreement with them is no independent check."
)


def write_page(results: Reproduction, plot_titles: Mapping[str, str]) -> None:
    effort = results.effort
    lines = [
        "# The paper's numbers beside ours",
        "",
        "Hashemian and Ashtiani, *Analytical Modeling and Improvement of Interference-Coupled RAN "
        "Slicing*, arXiv 2208.07045.",
        "",
        f"{verdict(results)}",
        "",
        f"The paper does not give the first scenario's loads. Ours are {effort.first_points} from "
        f"{results.first[0].load:g} to {results.first[-1].load:g} flows/s, with "
        f"{effort.first_flows:,} flows per simulation. The second scenario has "
        f"{effort.second_points} loads per sweep and "
        f"{effort.second_flows:,} flows per simulation; its LT and exhaustive results are by the "
        f"method `{effort.table_method}`. Noise is 30 dB above what the paper states. "
        "Error bars are 95% confidence intervals. "
        "Simulations share one seed, so they err together.",
    ]
    for title, (header, rows) in claim_tables(results).items():
        lines += ["", f"## {title}", ""]
        lines += [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    for stem, title in plot_titles.items():
        lines += [
            "",
            f"## {title}",
            "",
            f"![{title}]({stem}.png)",
            "",
            f"[SVG]({stem}.svg), [CSV]({stem}.csv)",
        ]
    write_whole(results.folder / PAGE, "\n".join(lines) + "\n")


def verdict(results: Reproduction) -> str:
    claims = results.second_claims
    agreeing = sum(claim.agrees for claim in claims)
    points = results.first + results.second
    unsettled = sum(not point.converged for point in points)
    too_good = sum(is_below_bound(p.method, p.figures.isolation_cost) for p in points)
    sentences = [
        f"{agreeing} of the second scenario's {len(claims)} percentages are within "
        f"{AGREEMENT_POINTS:g} points.",
        _FITTED,
        "This was a quick run, so its figures are noisy." * results.quick,
        f"Solves that did not converge, as the CSVs mark: {unsettled}." * bool(unsettled),
        f"Algorithm 1 fell below the zero-interference bound at {too_good} points."
        * bool(too_good),
    ]
    return "\n".join(filter(None, sentences))


def claim_tables(results: Reproduction) -> dict[str, tuple[list[str], list[list[str]]]]:
    counts = [
        [name, f"{PAPER_OPERATIONS[name]:.2e}", f"{ours:,}"]
        for name, ours in results.operations.items()
    ]
    return {
        "First scenario": (_CLAIM_HEADER, _claim_rows(results.first_claims)),
        "Second scenario": (_CLAIM_HEADER, _claim_rows(results.second_claims)),
        "Operation counts": (["table", "paper", "from its formula"], counts),
    }


def _claim_rows(claims: Iterable[Claim]) -> list[list[str]]:
    return [
        [
            c.quantity,
            f"{c.paper_percent:.1f}%",
            f"{c.our_percent:.1f}%",
            "yes" if c.agrees else "NO",
        ]
        for c in claims
    ]
