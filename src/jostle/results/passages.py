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


def _stays(history: History) -> pd.DataFrame:
    """As `dwell`, with the numbers of the events that begin and end each, and its `end`."""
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
    begins, ends = (one.assign(stay=one.groupby(_PARTICLE).cumcount()) for one in (begins, ends))
    names = {"time": "end", "reaction": "ended_by", "number": "last_number"}
    stays = begins.rename(columns={"time": "start", "reaction": "began_by"}).merge(
        ends.drop(columns="species").rename(columns=names), how="left"
    )
    stays["end"] = stays["end"].fillna(stays["replicate"].map(history.ends))
    stays["species"] = pd.Categorical(stays["species"], list(history.model.species))
    labels = history.events["reaction"].dtype
    stays = stays.astype({"began_by": labels, "ended_by": labels})
    return stays.sort_values([*_PARTICLE, "stay"], ignore_index=True)


def _timed(history: History, rows: pd.DataFrame, name: str, *further: str) -> pd.DataFrame:
    # Within one step, a passage may be dated before the birth of its particle.
    rows = rows.assign(**{name: (rows["end"] - rows["start"]).clip(lower=0)})
    table = rows[[*_PARTICLE, "species", "start", name, *further]].reset_index(drop=True)
    table.attrs["units"] = dict.fromkeys(("start", name), history.model.units.time)
    return table


def dwell(history: History) -> pd.DataFrame:
    """A row for each stay of a particle, as one species and on one side of its surfaces."""
    return _timed(history, _stays(history), "dwell", "began_by", "ended_by")


def first_passage(history: History) -> pd.DataFrame:
    """A row for each molecule that could be absorbed or cross, from when it appeared.

    It is followed through changes of state. `event` is empty if it did not pass, and `passage` is
    then how long it was followed: to the end, or until it was `lost_to` some other event.
    """
    if not (passages := passage_species(history.model, history.table)):
        raise InputError("first_passage: no species of this run has absorbed_by or a permeability")
    stays, table = _stays(history), history.table
    changes = [
        label
        for label, sides in zip(table.columns[0].labels or (), table.sides, strict=False)
        if [*map(len, sides)] == [1, 1] and label not in passages
    ]
    goes_on = stays["ended_by"].isin(changes)
    by_end = pd.Series(stays.index[goes_on], stays["last_number"][goes_on].astype(int))
    first = stays["number"].map(by_end).fillna(stays.index.to_series()).to_numpy(int)
    while (first != first[first]).any():
        first = first[first]
    last = stays[~goes_on].set_index(first[~goes_on])
    has_passed = _is_passage(history, last["ended_by"])
    rows = stays.loc[np.unique(first[stays["species"].isin(list(passages.values()))])].assign(
        end=last["end"], event=last["ended_by"][has_passed], lost_to=last["ended_by"][~has_passed]
    )
    rows = rows[~_is_passage(history, rows["began_by"])]
    return _timed(history, rows, "passage", "event", "lost_to")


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
