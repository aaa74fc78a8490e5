"""One sample of a run, as the overrides that make a model start from it."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jostle.errors import InputError, JostleWarning
from jostle.model.molecules import all_states
from jostle.model.script import PARAMETER, SETTING
from jostle.model.tables import AXES
from jostle.model.units import TIME

if TYPE_CHECKING:
    from jostle.results.reader import RunReader


def frame_changes(result: "RunReader", time: str | float | None, replicate: int) -> dict[str, Any]:
    model = result.model
    counts = result.table("forms" if model._has_forms else "counts").query(
        f"replicate == {int(replicate)}"
    )
    if counts.empty:
        raise InputError(f"{result.path}: has no replicate {replicate}; they count from 0")
    try:
        wanted = counts.time.iloc[-1] if time is None else model.units.convert(time, TIME)
    except ValueError as error:
        raise InputError(f'time = "{time}": {error}') from None
    row = counts.iloc[int(np.argmin(np.abs(counts.time - wanted)))]
    when = float(row["time"])
    if not np.isclose(when, wanted, rtol=1e-9, atol=0):
        nearest = f"{when!r} {model.units.time}"
        raise InputError(f'{result.path}: has no sample at {time}; the nearest is at "{nearest}"')

    if model._scope.derivatives or model._script.verbs(PARAMETER, SETTING):
        text = "only the molecules carry over, while parameters and settings start afresh."
        warnings.warn(f"{result.path}: {text}", JostleWarning, stacklevel=3)
    species = [name for name, entry in model.species.items() if not entry.constant]
    if not result._traits.has_space:
        if model.molecules:
            raise InputError(
                f"{result.path}: stirred molecules have no places to start from. Go on with "
                "`jostle resume --duration`, or use a Simulation"
            )
        for name in (name for name in species if model.species[name].crossed):
            raise InputError(
                f"{result.path}: a count does not say how {name} is divided by its permeable "
                "surfaces. Go on with `jostle resume --duration`, or use a Simulation"
            )
        return {f"species.{name}.count": round(row[name]) for name in species}
    names = species + [
        name for name in model.particles if model.key_of(name).startswith("crowders")
    ]
    if missing := [name for name in names if name not in model.observe.positions]:
        raise InputError(
            f"{result.path}: has no positions of {', '.join(missing)}. List every species under "
            "observe.positions, and explicit crowders too, by a name of theirs"
        )

    def points(table: str, column: str, name: str) -> list[list[str]]:
        rows = tables[table][tables[table][column] == name][list(AXES[: model.space.dimension])]
        return [
            [f"{value!r} {model.units.length}" for value in point] for point in rows.values.tolist()
        ]

    tables: dict[str, Any] = {
        table: result.sample(table, when, replicate)
        for table in ("positions", "membranes")
        if table in result.tables
    }
    changes: dict[str, Any] = {
        f"{model.key_of(name)}.positions": points("positions", "species", name) for name in names
    }
    for name, region in model.regions.items():
        if region.diffusion:
            (changes[f"regions.{name}.centre"],) = points("membranes", "region", name)
    return changes | (_copies(result, when, replicate) if model.molecules else {})


def _copies(result: "RunReader", time: float, replicate: int) -> dict[str, Any]:
    model = result.model
    rows = result.sample("sites", time, replicate) if "sites" in result.tables else None
    if rows is None or rows.empty:
        raise InputError(
            f"{result.path}: has no sites at {model.units.show(time, TIME)}. Set observe.sites to "
            "the interval of the samples"
        )
    rows["copy"] = (
        rows.groupby("species", observed=True).molecule.rank(method="dense").astype(int) - 1
    )
    sites = rows.sort_values(["molecule", "site"]).to_dict("records")
    addresses = {site["id"]: [site["species"], site["copy"], site["site"]] for site in sites}
    states = {str(state): state.state for state in all_states(model.molecules)}
    copies: dict[str, list[list[dict[str, Any]]]] = {name: [] for name in model.molecules}
    for site in sites:
        if site["site"] == 0:
            copies[site["species"]].append([])
        copies[site["species"]][-1].append(
            {
                "position": [f"{site[axis]!r} {model.units.length}" for axis in AXES],
                "state": states[site["state"]],
                "partner": addresses.get(site["partner"]),
            }
        )
    return {f"molecules.{name}.copies": listed for name, listed in copies.items()}
