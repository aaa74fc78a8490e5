import numba
import numpy as np
import pytest
from helpers import FALSE_ALARM
from scipy import stats

from jostle.kernels.runtime.random import BLOCK, LANES, direction, new_stream, take_normals, uniform


@numba.njit
def fill_normals(stream, values):
    for index in range(len(values)):
        values[index] = stream.normals[take_normals(stream, 1, 1)[0]]


@numba.njit
def fill_uniform(stream, values):
    for index in range(len(values)):
        values[index] = uniform(stream)


@numba.njit
def fill_directions(stream, dimension, values):
    for row in values:
        draw = direction(stream, dimension)
        row[0], row[1], row[2] = draw[0], draw[1], draw[2]


def draw(count, *key, fill=fill_normals):
    values = np.empty(count)
    fill(new_stream(*key), values)
    return values


@pytest.fixture(scope="module")
def normals():
    return draw(BLOCK * 20_000, 7, 0)


@pytest.mark.parametrize(
    ("power", "moment", "next_moment"),
    [(1, 0, 1), (2, 1, 3), (3, 0, 15), (4, 3, 105), (6, 15, 10395)],
)
def test_moments(normals, power, moment, next_moment):
    error = np.sqrt((next_moment - moment**2) / len(normals))
    assert abs(np.mean(normals**power) - moment) < 4 * error


def test_shape(normals):
    counts = np.histogram(stats.norm.cdf(normals[:4_000_000]), 1000, (0, 1))[0]
    assert stats.chisquare(counts).pvalue > FALSE_ALARM


def test_tails():
    stream, values = new_stream(8, 0), np.empty(10_000_000)
    extremes = []
    for _ in range(30):
        fill_normals(stream, values)
        extremes.append(values[np.abs(values) > 3.5])
    extremes = np.concatenate(extremes)
    for limit in (3.5, 4, 4.5, 5, 5.5):
        for sign in (1, -1):
            count = int(np.sum(sign * extremes > limit))
            test = stats.binomtest(count, 30 * len(values), stats.norm.sf(limit))
            assert test.pvalue > FALSE_ALARM


@pytest.mark.parametrize("lag", [1, 2, 3, LANES, 2 * LANES, BLOCK // 2, BLOCK])
def test_no_correlation_within_a_stream(normals, lag):
    for values in (normals, np.abs(normals)):
        assert abs(np.corrcoef(values[:-lag], values[lag:])[0, 1]) < 4 / np.sqrt(len(values))


def test_streams_are_independent_and_repeatable():
    streams = [draw(500_000, *key) for key in [(1, 0), (1, 1), (2, 0), (1, 0, 1), (2**64 + 1, 0)]]
    correlations = np.corrcoef(streams)[np.triu_indices(len(streams), 1)]
    assert np.abs(correlations).max() < 4 / np.sqrt(500_000)
    assert np.array_equal(streams[0], draw(500_000, 1, 0))


def test_uniform_numbers_fill_the_square():
    values = draw(2_000_000, 3, 0, fill=fill_uniform)
    assert 0 < values.min() < values.max() < 1
    counts = np.histogram2d(values[::2], values[1::2], 32, [(0, 1), (0, 1)])[0]
    assert stats.chisquare(counts.ravel()).pvalue > FALSE_ALARM


@pytest.mark.parametrize("dimension", [2, 3])
def test_directions_are_uniform(dimension):
    values = np.empty((200_000, 3))
    fill_directions(new_stream(4, 0), dimension, values)
    assert np.allclose(np.linalg.norm(values[:, :dimension], axis=1), 1)
    azimuth = np.arctan2(values[:, 1], values[:, 0])
    assert stats.kstest(azimuth, stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > FALSE_ALARM
    if dimension == 3:
        assert stats.kstest(values[:, 2], stats.uniform(-1, 2).cdf).pvalue > FALSE_ALARM
