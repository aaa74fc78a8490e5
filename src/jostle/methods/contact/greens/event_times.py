"""When, within its step, a logged event happened.

Near contact a pair behaves like a walker beside a flat wall, and a wall that reacts at a finite
rate like one that absorbs at a random depth behind it. The first passage to that depth is found
by bisection (Prüstel & Meier-Schellersheim, section 5). Their rule forgets that the passage is
known to have occurred. Here the end of the path is mirrored to the far side, which keeps the law
of the passage and makes it certain. Lengths are in strides, and the step lasts 1.
"""

import math

import numpy as np

from jostle.kernels.chemistry.commit import LOG_PRODUCTS, LOG_REACTANTS, LOG_TIME
from jostle.kernels.runtime.compiler import inline, kernel
from jostle.kernels.runtime.random import Stream, exponential, normal_vector, uniform
from jostle.kernels.runtime.vector import Array
from jostle.methods.contact.greens.state import LOG_GAP, LOG_REACTIVITY

_HALVINGS = 20


@inline
def _reacting_path(stream: Stream, gap: float, reactivity: float) -> tuple[float, float]:
    """How far a walker that reacts starts before the absorbing depth, and ends beyond it."""
    # The way is Gaussian with variance 2 and longer than the gap; proposals are exponential.
    slope = (gap + math.sqrt(gap * gap + 8)) / 4
    while True:
        past_wall, depth = exponential(stream) / slope, exponential(stream) / reactivity
        if depth < past_wall and 4 * exponential(stream) > (gap + past_wall - 2 * slope) ** 2:
            return gap + depth, past_wall - depth


@inline
def _first_passage(stream: Stream, before: float, beyond: float) -> float:
    time, span = 0.0, 1.0
    for _ in range(_HALVINGS):
        span /= 2
        middle = (before - beyond) / 2 + math.sqrt(span) * normal_vector(stream, 2)[0]
        if exponential(stream) * span > before * middle:
            beyond = abs(middle)
        else:
            time, before = time + span, middle
    return time + span / 2


@kernel
def _refine(log: Array, stream: Stream) -> None:
    """Place within the rest of its step each time that is only the earliest possible one."""
    for row in log:
        if row[LOG_GAP] >= 0:
            share = uniform(stream)
            if row[LOG_REACTIVITY] > 0:
                before, beyond = _reacting_path(stream, row[LOG_GAP], row[LOG_REACTIVITY])
                share = _first_passage(stream, before, beyond)
            row[LOG_TIME] += share * (math.floor(row[LOG_TIME]) + 1 - row[LOG_TIME])


def in_order_of_time(log: Array, stream: Stream) -> Array:
    """The rows of whole steps, with refined times."""
    _refine(log, stream)
    # A catalyst that is used up in the same step must have done its work first.
    reactants, products = log[:, LOG_REACTANTS:LOG_PRODUCTS], log[:, LOG_PRODUCTS:LOG_GAP]
    numbers = np.unique(reactants, return_inverse=True)[1].reshape(reactants.shape)
    latest = np.zeros(numbers.max() + 1)
    np.maximum.at(latest, numbers, log[:, [LOG_TIME]])
    used_up = (reactants >= 0) & (reactants[:, :, None] != products[:, None]).all(axis=2)
    log[:, LOG_TIME] = np.maximum(log[:, LOG_TIME], (latest[numbers] * used_up).max(axis=1))
    return log[np.argsort(log[:, LOG_TIME], kind="stable")]
