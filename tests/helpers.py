"""Small models, and comparisons whose tolerance is the standard error."""

import time
import warnings

import numpy as np
from scipy import stats

import jostle

# A right result fails one comparison in 16,000: four standard errors.
FALSE_ALARM = 2 * stats.norm.sf(4)


def make_model(species, reactions=(), size=(10, 10, 10), boundary="periodic", space=(), **tables):
    """A model in nm, ns and kT."""
    return jostle.Model(
        units={"length": "nm", "time": "ns", "energy": "kT"},
        space={"size": size, "boundary": boundary, **dict(space)},
        species=species,
        reactions=reactions,
        **tables,
    )


def run(model, method, **settings):
    return jostle.run(model, method=method, quiet=True, **{"seed": 1, "workers": 1, **settings})


def same(one, two):
    """Whether two runs have the same tables, to the last bit."""
    return one.tables == two.tables and all(
        one.table(name).equals(two.table(name)) for name in one.tables
    )


def wait_until(condition, seconds=300):
    """The limit leaves room for compiling on a busy machine."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return found


def warnings_allowed():
    """For a test that takes a method outside its advised range on purpose."""
    return warnings.catch_warnings(action="ignore", category=jostle.JostleWarning)


def assert_mean(samples, expected, *, resolves=0.05, expected_error=0.0):
    """Independent samples along the first axis have the expected mean.

    The comparison must also be sharp enough to fail on a relative error of `resolves`.
    """
    samples = np.asarray(samples, float)
    mean, error = samples.mean(axis=0), np.hypot(stats.sem(samples, axis=0), expected_error)
    tolerance = stats.t.isf(FALSE_ALARM / 2, len(samples) - 1) * error
    report = f"measured {mean} +- {error}, expected {expected}"
    assert np.all(np.abs(mean - expected) <= tolerance), report
    if resolves is not None:
        assert np.all(tolerance <= resolves * np.abs(expected)), f"too few samples: {report}"


def block_means(series, blocks=32):
    """Means of consecutive stretches of a time series, which are independent if they are long."""
    series = np.asarray(series, float)
    length = len(series) // blocks
    return (
        series[len(series) - length * blocks :].reshape(blocks, length, *series.shape[1:]).mean(1)
    )


def assert_distribution(samples, probabilities):
    """Independent whole numbers follow probabilities[k], by a chi-squared test."""
    samples = np.ravel(samples).astype(int)
    expected = np.asarray(probabilities) * len(samples)
    common = np.flatnonzero(expected >= 10)
    low, high = common[0], common[-1]
    observed = np.bincount(np.clip(samples, low, high) - low, minlength=high - low + 1)
    pooled = expected[low : high + 1].copy()
    pooled[0] += expected[:low].sum()
    pooled[-1] += len(samples) - pooled.sum()
    assert stats.chisquare(observed, pooled).pvalue > FALSE_ALARM, (observed, pooled.round())
