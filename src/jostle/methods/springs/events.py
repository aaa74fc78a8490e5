"""What happens to single sites: binding, release and changes of state.

Each site has its chance in each step. To spare a random number for every one, the trials are
thinned: a geometric skip leads to the next site that would have an event at the highest chance
in the model, and that event is kept in proportion to the site's own chance.
"""

import math

import numpy as np

from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.random import Stream, exponential, uniform
from jostle.kernels.runtime.team import count_one
from jostle.kernels.runtime.vector import Index
from jostle.methods.springs.state import (
    ALLOSTERIC,
    ALWAYS,
    IF_FREE,
    NONE,
    RELEASE,
    Progress,
    Records,
    Rules,
)


@inline
def _apply_bond_rule(records: Records, rules: Rules, site: Index) -> None:
    """Look a bond up by its states. Without a rule it keeps its name and length, and holds."""
    partner = records[site].partner
    entry = rules.bonds[records[site].state, records[partner].state]
    for end in (np.int64(site), np.int64(partner)):
        records[end].release = entry.release
        if entry.rule != NONE:
            records[end].rule, records[end].length = entry.rule, entry.length


@inline
def try_binding(
    records: Records, rules: Rules, progress: Progress, stream: Stream, first: Index, second: Index
) -> None:
    one, two = records[first], records[second]
    entry = rules.bonds[one.state, two.state]
    if (one.partner & two.partner) == NONE and entry.bind > 0 and uniform(stream) < entry.bind:
        one.partner, two.partner = second, first
        _apply_bond_rule(records, rules, first)
        count_one(progress.bound, entry.rule)
        progress.clock[0].rebound = True


@inline
def _try_release(records: Records, progress: Progress, site: int, draw: float) -> None:
    record = records[site]
    if record.partner > site and draw < record.release:
        progress.released[record.rule] += 1
        records[record.partner].partner = NONE
        record.partner = NONE
        progress.clock[0].rebound = True


@inline
def _applies(records: Records, change: np.void, site: int) -> bool:
    other: Index = np.int64(records[site].partner)
    if change["condition"] <= IF_FREE:
        return bool(change["condition"] == ALWAYS or other == NONE)
    if change["condition"] == ALLOSTERIC:
        other = site + change["offset"] if records[site].kind == change["kind"] else NONE
    return bool(
        other != NONE and change["first_state"] <= records[other].state <= change["last_state"]
    )


@inline
def _try_change(
    records: Records, rules: Rules, progress: Progress, trial: int, site: int, draw: float
) -> None:
    record, unfired = records[site], 1.0
    first = rules.first_change[trial]
    for index in range(first[record.state], first[record.state + 1]):
        change = rules.changes[index]
        if _applies(records, change, site):
            # A rule has its chance only if none before it has fired.
            draw -= unfired * change.chance
            unfired *= 1 - change.chance
            if draw < 0:
                record.state = change.to
                progress.changed[change.rule] += 1
                if record.partner != NONE:
                    _apply_bond_rule(records, rules, site)
                    progress.clock[0].rebound = True
                return


@inline
def draw_skip(stream: Stream, chance: float) -> float:
    """How many trials fail before one succeeds."""
    return np.floor(exponential(stream) / -math.log1p(-chance)) if chance > 0 else np.inf


@routine
def run_trials(
    records: Records, rules: Rules, progress: Progress, stream: Stream, trial: Index
) -> None:
    """Give every site one step's chance of one sort of event."""
    skip, ceiling = progress.skip, float(rules.ceiling[trial])
    while skip[trial] < len(records):
        site, draw = int(skip[trial]), uniform(stream) * ceiling
        if trial == RELEASE:
            _try_release(records, progress, site, draw)
        else:
            _try_change(records, rules, progress, trial, site, draw)
        skip[trial] += 1 + draw_skip(stream, ceiling)
    skip[trial] -= len(records)
