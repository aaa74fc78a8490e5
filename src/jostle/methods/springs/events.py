"""What happens to single sites: binding, release and changes of state.

Each site has its chance in each step. To spare a random number for every one, the trials are
thinned: a geometric skip leads to the next site that would have an event at the highest chance
in the model, and that event is kept in proportion to the site's own chance.
"""

import math

import numpy as np

from jostle.kernels.chemistry.sites import BONDS, Records, SiteRules, bind, release, try_transitions
from jostle.kernels.forces.bonded import FREE
from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.random import Stream, exponential, uniform
from jostle.kernels.runtime.vector import Index
from jostle.methods.springs.state import Progress


@inline
def try_binding(
    sites: Records,
    rules: SiteRules,
    progress: Progress,
    stream: Stream,
    first: Index,
    second: Index,
) -> None:
    one, two = sites[first], sites[second]
    chance = rules.bonds[one.state, two.state].bind
    if (one.partner & two.partner) == FREE and chance > 0 and uniform(stream) < chance:
        bind(sites, rules, progress.tallies, first, second)
        progress.clock[0].rebound = True


@inline
def _draw_skip(stream: Stream, chance: float) -> float:
    """How many trials fail before one succeeds."""
    return np.floor(exponential(stream) / -math.log1p(-chance)) if chance > 0 else np.inf


@routine
def run_trials(
    sites: Records, rules: SiteRules, progress: Progress, stream: Stream, trial: Index
) -> None:
    """Give every site one step's chance of one sort of event."""
    skip, ceiling = progress.skip, float(rules.ceiling[trial])
    while skip[trial] < len(sites):
        site, draw = int(skip[trial]), uniform(stream) * ceiling
        was_bound = sites[site].partner != FREE
        if trial != BONDS:
            changed = try_transitions(sites, rules, progress.tallies, trial, site, draw, True)
        elif changed := sites[site].partner > site and draw < sites[site].release:
            release(sites, progress.tallies, site)
        progress.clock[0].rebound |= changed and was_bound
        skip[trial] += 1 + _draw_skip(stream, ceiling)
    skip[trial] -= len(sites)
