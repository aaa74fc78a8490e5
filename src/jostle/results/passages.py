"""First-passage and dwell times, from the table `events`. A particle keeps its id until it reacts.

Those that the end of the run has cut short get a row too, since a mean over the others alone is
too low.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jostle.errors import InputError
from jostle.model.model import Model
from jostle.schema.table import Table

_PARTICLE = ["replicate", "id"]


class History(NamedTuple):
    model: Model
    table: Table
    events: pd.DataFrame
    ends: pd.Series  # by replicate: the time of its last sample


def _at_start(history: History) -> pd.DataFrame:
    """Ids count up through the sites of molecules, and then through the species."""
    model = history.model
    sites = sum(round(one.amount(model.space)) * len(one.sites) for one in model.molecules.values())
    amounts = [
        round(one.amount(model.space.volume)) * (not one.constant) for one in model.species.values()
    ]
    names = np.repeat(list(model.species), amounts)
    particles = pd.DataFrame({"id": sites + np.arange(len(names)), "species": names})
    return pd.DataFrame({"replicate": history.ends.index}).merge(particles, how="cross")


def _members(history: History, side: int) -> pd.DataFrame:
    """A row for each reactant (0) or product (1) of each event, with the event's `number`."""
    events, word, pieces = history.events, ("reactant", "product")[side], []
    if history.table.columns[0].labels and not history.table.sides:
        raise InputError("this run is from before dwell and passage times; run its model again")
    codes = events["reaction"].cat.codes.to_numpy()
    for place, column in enumerate(events.filter(regex=f"^{word}_")):
        names = np.array([(*one[side][place:], "")[0] for one in history.table.sides], object)
        has = events[column].notna().to_numpy()
        piece = events.loc[has, ["replicate", "time", "reaction"]].assign(
            number=np.flatnonzero(has)
        )
        pieces.append(
            piece.assign(id=events.loc[has, column].astype(int), species=names[codes[has]])
        )
    return pd.concat(pieces, ignore_index=True)


def _is_passage(history: History, labels: pd.Series) -> pd.Series:
    return labels.isin(list(passage_species(history.model, history.table)))


def passage_species(model: Model, table: Table) -> dict[str, str]:
    """The species, by the label of each absorption and crossing."""
    labels, ways = table.columns[0].labels or (), ("absorbed by", "into", "out of")
    places = [*model.regions, "the box"]
    return {
        label: before[0]
        for label, (before, _) in zip(labels, table.sides, strict=False)
        if before and label in {f"{before[0]} {way} {place}" for way in ways for place in places}
    }


def dwell(history: History) -> pd.DataFrame:
    """A row for each stay of a particle, as one species and on one side of its surfaces."""
    ends, begins = _members(history, 0), _members(history, 1)
    # A catalyst is on both sides of an event, and just goes on.
    both = ends.merge(begins[["number", "id", "species"]])
    idle = pd.MultiIndex.from_frame(
        both.loc[~_is_passage(history, both["reaction"]), ["number", "id"]]
    )
    ends, begins = (
        one[~one.set_index(["number", "id"]).index.isin(idle)] for one in (ends, begins)
    )
    first = _at_start(history).assign(time=0.0, number=-1)
    begins = pd.concat([first, begins], ignore_index=True).sort_values("number", kind="stable")
    ends = ends.sort_values("number")
    # One that a `Simulation` has added has an end, and no beginning.
    first_begun = begins.groupby(_PARTICLE)["number"].min().rename("begun")
    firsts = ends.drop_duplicates(_PARTICLE).join(first_begun, on=_PARTICLE)
    unknown = firsts[~(firsts["begun"] < firsts["number"])][[*_PARTICLE, "species"]].assign(
        number=-1
    )
    begins = pd.concat([unknown, begins], ignore_index=True)
    begins, ends = (one.assign(stay=one.groupby(_PARTICLE).cumcount()) for one in (begins, ends))
    stays = begins.rename(columns={"time": "start", "reaction": "began_by"}).merge(
        ends[[*_PARTICLE, "stay", "time", "reaction"]].rename(columns={"reaction": "ended_by"}),
        how="left",
    )
    stays["dwell"] = stays["time"].fillna(stays["replicate"].map(history.ends)) - stays["start"]
    stays["species"] = pd.Categorical(stays["species"], list(history.model.species))
    stays = stays.sort_values([*_PARTICLE, "stay"], ignore_index=True)
    stays = stays[[*_PARTICLE, "species", "start", "dwell", "began_by", "ended_by"]]
    labels = history.events["reaction"].dtype
    stays = stays.astype({"began_by": labels, "ended_by": labels})
    stays.attrs["units"] = dict.fromkeys(("start", "dwell"), history.model.units.time)
    return stays


def first_passage(history: History) -> pd.DataFrame:
    """A row for each particle that could be absorbed or cross, from when it appeared.

    `event` is empty if it did not, and `passage` is then how long it was followed.
    """
    if not (passages := passage_species(history.model, history.table)):
        raise InputError("first_passage: no species of this run has absorbed_by or a permeability")
    stays = dwell(history)
    stays = stays[stays["species"].isin(list(passages.values()))]
    stays = stays[~_is_passage(history, stays["began_by"])].reset_index(drop=True)
    table = stays[[*_PARTICLE, "species", "start"]].assign(
        passage=stays["dwell"],
        event=stays["ended_by"].where(_is_passage(history, stays["ended_by"])),
    )
    table.attrs["units"] = dict.fromkeys(("start", "passage"), history.model.units.time)
    return table


# With the columns of the time, and of the event that ends it.
TABLES = {
    "dwell": (dwell, "dwell", "ended_by"),
    "first_passage": (first_passage, "passage", "event"),
}


def survival(table: pd.DataFrame, time: str, event: str) -> pd.Series:
    """The share that lasts beyond each time (Kaplan & Meier 1958)."""
    groups = table[event].notna().groupby(table[time])
    at_risk = groups.size()[::-1].cumsum()[::-1]
    return (1 - groups.sum() / at_risk).cumprod()
