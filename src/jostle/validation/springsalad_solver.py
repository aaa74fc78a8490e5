"""Does `springs` give the results of SpringSaLaD's own solver?

The user's folder holds the public `models` and the `reference` tables.

Rows of a table are correlated in time, so each quantity is averaged over a stretch of the run.
If both solvers sample the same process, that average scatters equally under both, and our
replicates give the error of the difference.
"""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jostle
from jostle.validation.findings import Estimate, Finding
from jostle.validation.sheet import Sheet, draw
from jostle.validation.tools import run

FALSE_ALARM = 0.01  # over all quantities of a case


class Case(NamedTuple):
    model: str
    table: str
    convention: str
    replicates: int
    stretches: tuple[float, ...]  # their ends, in ms
    # If the model is at equilibrium, a stretch is cut into so many independent pieces.
    pieces: int = 1


_A5, _NEPHRIN = "models/a5_b5_flex_40.txt", "models/nephrin_nck_nwasp.txt"
CASES = {
    "ab_current": Case("reference/ab_equilibrium.txt", "ab_current", "current", 24, (0, 0.4, 5)),
    "ab_legacy": Case("reference/ab_equilibrium.txt", "ab_legacy", "legacy", 24, (0, 0.4, 5)),
    "tutorial": Case(
        "reference/tutorial_short.ssld", "tutorial_current", "current", 32, (0, 0.6, 2.5)
    ),
    "all_reactions": Case(
        "reference/all_reactions_short.ssld", "all_reactions_current", "current", 32, (0, 0.5, 1.5)
    ),
    "nephrin": Case("reference/nephrin_short.txt", "nephrin_legacy", "legacy", 32, (0, 0.1, 0.4)),
    "published_a5_start": Case(_A5, "published_a5_b5_flex_40", "legacy", 10, (0, 3)),
    "published_a5": Case(_A5, "published_a5_b5_flex_40", "legacy", 3, (4, 40), pieces=9),
    "published_nephrin": Case(_NEPHRIN, "published_nephrin_nck_nwasp", "legacy", 4, (0, 16, 48)),
}


def quantities(result: jostle.Result) -> pd.DataFrame:
    """By replicate and time, under the names that the reference tables use."""
    prefixes = {"bonds": "BONDS", "counts": "TOTAL", "bound": "BOUND", "states": "TOTAL"}
    table = pd.concat(
        [
            result.table(what).set_index(["replicate", "time"]).add_prefix(f"{prefix} ")
            for what, prefix in prefixes.items()
        ],
        axis=1,
    ).rename(columns=lambda name: name.replace(":", " : "))
    clusters = result.clusters.set_index(["replicate", "time"])
    count, molecules, squares = (
        (clusters["count"] * clusters["size"] ** power).groupby(level=[0, 1]).sum()
        for power in range(3)
    )
    return table.assign(clusters=count, ACO=squares / molecules)


def compare(folder: Path, case: Case) -> Iterator[Finding]:
    table = folder / "reference" / f"{case.table}.csv"
    try:
        reference = pd.read_csv(table, index_col="time_s")
    except (OSError, ValueError) as fault:
        raise jostle.InputError(f"{table}: is not a table with a column time_s: {fault}") from None
    result = run(
        folder / case.model,
        duration=f"{case.stretches[-1]} ms",
        sample=None,
        replicates=case.replicates,
        changes={"run.convention": case.convention, "observe.sites": None},
    )
    ours = quantities(result)
    names = [name.removesuffix(" mean") for name in reference if name.endswith(" mean")]
    level = FALSE_ALARM / len(names) / (len(case.stretches) - 1)
    for start, end in zip(case.stretches, case.stretches[1:], strict=False):
        milliseconds = np.round(reference.index * 1e3, 9)
        rows = reference[(milliseconds > start) & (milliseconds <= end)]
        for name in names:
            series = ours[name].unstack()[rows.index].to_numpy()
            samples = series.reshape(case.replicates * case.pieces, -1).mean(1)
            expected, runs = rows[f"{name} mean"].mean(), rows["n_runs"].iloc[0] * case.pieces
            # A rare event may never happen in our runs. Then only the reference shows its scatter.
            scatter = samples.std(ddof=1) or rows[f"{name} se"].mean() * np.sqrt(runs)
            error = scatter * np.sqrt(1 / len(samples) + 1 / runs)
            yield Finding(
                f"{name}, {start:g} to {end:g} ms",
                Estimate(samples.mean(), error, len(samples) - 1),
                Estimate(expected),
                "SpringSaLaD's solver",
                resolves=math.inf,
                false_alarm=level,
            )


def _fill(sheet: Sheet, names: list[str]) -> None:
    """Rare species cannot be resolved, so the case is too blunt only if most quantities are."""
    assert sheet.folder is not None
    ax = sheet.panel("SpringSaLaD", "Jostle", log="xy")
    for name in names:
        found = list(compare(sheet.folder, CASES[name]))
        sheet.findings += [one._replace(quantity=f"{name}, {one.quantity}") for one in found]
        varying = [one for one in found if one.expected.value and one.tolerance]
        reach = Estimate(float(np.median([one.tolerance / one.expected.value for one in varying])))
        quantity = f"{name}, median tolerance as a share"
        sheet.compare(quantity, reach, 0.5, "a comparison must be able to fail", relation="<")
        draw(ax, name, [one.expected.value for one in varying], [one.measured for one in varying])
    ax.axline((1, 1), (10, 10), color="0.5", linewidth=0.8)


short = partial(_fill, names=[name for name in CASES if not name.startswith("published")])
published = partial(_fill, names=[name for name in CASES if name.startswith("published")])
