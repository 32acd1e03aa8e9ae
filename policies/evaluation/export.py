"""Write a policy as a table."""

import os
from pathlib import Path

from analytic.allocation.table import table_spaces, tabulate
from analytic.allocation.table_files import check_table_path, write_table
from analytic.core.errors import MethodError
from analytic.core.files import check_output
from analytic.network import Network
from analytic.scenario.loading import ScenarioSource
from policies.adapters.claims import checked_rule, reads_only_counts
from policies.loading import PolicySource
from policies.resolving import resolve


def export_table(
    scenario: ScenarioSource,
    policy: PolicySource,
    out: str | os.PathLike[str],
    *,
    idle: bool = False,
    seed: int = 0,
    force: bool = False,
) -> int:
    """Write the channels that a policy uses in each state as a table, as `ranslice table` does.

    Args:
        scenario: A built-in name, the path of a TOML file, a mapping with its keys, or a
            `Scenario`.
        policy: In any form that `load_policy` takes. It must depend on the flow counts alone.
        out: A file that ends in .csv, or in .npz for the compact form. Either serves as a policy.
        idle: Let the policy leave flows waiting. By default it is work-conserving.
        seed: Fixes the ties of the lookup table "lt".
        force: Replace the file if it exists.

    Returns:
        The number of rows.

    Raises:
        InputError: If the file exists, or the table would be too large.
        MethodError: If the policy depends on more than the flow counts.

    Example:
        >>> import policies
        >>> policies.export_table("paper-single", "lt", "lt.csv")
        216
    """
    network, path = Network(scenario), Path(out).expanduser()
    (candidate,) = resolve(network, [policy], {"task": "event", "idle": idle}, seed).candidates
    chosen, task = candidate.policy, candidate.task
    if not reads_only_counts(chosen, network, task):
        raise MethodError(
            f'policy "{chosen.name}" depends on more than the flow counts, so it has no table. '
            'Choose one that does not, such as "lt".'
        )
    spaces = table_spaces(network, chosen.separable, chosen.ignores_waiting)
    check_table_path(path, network, spaces)
    check_output(path, force)
    rule = checked_rule(chosen, network, task, seed)
    write_table(path, network, [tabulate(space, rule) for space in spaces])
    return sum(space.size for space in spaces)
