"""The random number generator: uniform numbers one at a time, normal deviates in blocks.

Uniform numbers come from xoshiro256++. Normal deviates come from 128 xoshiro128++ lanes (both by
Blackman & Vigna) and the Box-Muller transform in float32, written so that LLVM vectorises it.
The radius uses 31 bits, so deviates reach 6.66 standard deviations.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32, int32, uint32, uint64

from jostle.kernels.runtime.compiler import inline, kernel, routine, shared
from jostle.kernels.runtime.vector import Array, Vector, dot, load, vector

LANES = 128
BLOCK = 8 * LANES
_HALF = BLOCK // 2
_LANE_WORDS, _NORMALS = 4 * LANES, BLOCK + 4


class Stream(NamedTuple):
    """The whole state of one generator."""

    words: Array  # xoshiro256++ state
    lanes: Array  # word w of lane l is at w * LANES + l
    normals: Array  # a block of deviates, padded so that a vector can be read at its very end
    cursor: Array  # the first unused deviate


def new_stream(seed: int, *key: int) -> Stream:
    """The stream for a seed and a key, such as a replicate's number. Keys are independent."""
    stream = Stream(
        words=np.random.SeedSequence(seed, spawn_key=key).generate_state(4, uint64),
        lanes=np.empty(_LANE_WORDS, uint32),
        normals=np.zeros(_NORMALS, float32),
        cursor=np.array([BLOCK]),
    )
    _seed_lanes(stream)
    return stream


def spare_stream() -> Stream:
    """Room for `branch`."""
    lanes, normals = np.empty(_LANE_WORDS, uint32), np.empty(_NORMALS, float32)
    return Stream(np.empty(4, uint64), lanes, normals, np.empty(1, np.int64))


@inline
def _next_word(stream: Stream) -> uint64:
    words = stream.words
    first, second, third, fourth = words[0], words[1], words[2], words[3]
    total = first + fourth
    third ^= first
    fourth ^= second
    words[0] = first ^ fourth
    words[1] = second ^ third
    words[2] = third ^ (second << uint64(17))
    words[3] = (fourth << uint64(45)) | (fourth >> uint64(19))
    return ((total << uint64(23)) | (total >> uint64(41))) + first


@inline
def uniform(stream: Stream) -> float:
    """A uniform number strictly between 0 and 1."""
    return (float(np.int64(_next_word(stream) >> uint64(12))) + 0.5) * 2.0**-52


@inline
def exponential(stream: Stream) -> float:
    """An exponential waiting time of mean 1."""
    return -math.log(uniform(stream))


@kernel
def _seed_lanes(stream: Stream) -> None:
    for index in range(_LANE_WORDS):
        stream.lanes[index] = _next_word(stream) >> uint64(32)


def waits(stream: Stream, rates: Array) -> Array:
    """Exponential waiting times, which are infinite where the rate is zero."""
    _rates_to_waits(stream, times := np.array(rates, float))
    return times


@kernel
def _rates_to_waits(stream: Stream, values: Array) -> None:
    for index in range(len(values)):
        values[index] = exponential(stream) / values[index]


@inline
def draw_key(stream: Stream) -> int:
    """A key for `branch`."""
    return int(np.int64(_next_word(stream)))


@inline
def _split_mix(counter: uint64) -> uint64:
    """SplitMix64 (Steele, Lea & Flood 2014), with which xoshiro's authors seed it."""
    word = counter * uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> uint64(27))) * uint64(0x94D049BB133111EB)
    return word ^ (word >> uint64(31))


@routine
def branch(stream: Stream, key: int, piece: int) -> None:
    """Restart a spare stream as that of one piece of a step's work, whichever thread does it."""
    lanes = stream.lanes.view(uint64)
    first = uint64(key) + uint64(piece * (len(lanes) + 4))
    for index in range(len(lanes)):
        lanes[index] = _split_mix(first + uint64(index))
    for index in range(4):
        stream.words[index] = _split_mix(first + uint64(len(lanes) + index))
        stream.normals[BLOCK + index] = 0
    stream.cursor[0] = BLOCK


@inline
def _next_lane_word(lanes: Array, lane: int) -> uint32:
    first, second = lanes[lane], lanes[LANES + lane]
    third, fourth = lanes[2 * LANES + lane], lanes[3 * LANES + lane]
    total = uint32(first + fourth)
    third = uint32(third ^ first)
    fourth = uint32(fourth ^ second)
    lanes[lane] = first ^ fourth
    lanes[LANES + lane] = second ^ third
    lanes[2 * LANES + lane] = third ^ (second << uint32(9))
    lanes[3 * LANES + lane] = (fourth << uint32(11)) | (fourth >> uint32(21))
    return uint32(uint32((total << uint32(7)) | (total >> uint32(25))) + first)


@routine
def fill_words(stream: Stream, words: Array) -> None:
    """Fill a uint32 array, whose length is a multiple of LANES, with random bits."""
    lanes = stream.lanes
    for start in range(0, len(words), LANES):
        block = words[start:]
        for lane in range(LANES):
            block[lane] = _next_lane_word(lanes, lane)


@inline
def _gaussian_radius(word: uint32) -> float32:
    """sqrt(-2 ln u) for the uniform number u that a random word stands for."""
    scaled = float32(int32(word >> uint32(1))) + float32(0.5)  # u * 2^31
    # Split into 2^exponent * mantissa, with the mantissa within a factor sqrt(2) of 1.
    bits = float32(scaled).view(int32)
    exponent = int32(int32(bits - int32(0x3F3504F3)) >> int32(23))
    mantissa = int32(bits - (exponent << int32(23))).view(float32)
    ratio = (mantissa - float32(1)) / (mantissa + float32(1))
    square = ratio * ratio
    # ln m = 2 artanh((m - 1) / (m + 1))
    series = float32(4 / 5) + square * float32(4 / 7)
    series = float32(4) + square * (float32(4 / 3) + square * series)
    return np.sqrt(float32(int32(31 - exponent)) * float32(2 * math.log(2)) - ratio * series)


@shared
def _refill(lanes: Array, normals: Array) -> None:
    # Three short loops overlap in the processor far better than one long one.
    words = normals.view(uint32)
    for start in range(0, BLOCK, 2 * LANES):
        pairs = words[start:]
        for lane in range(LANES):
            pairs[lane] = _next_lane_word(lanes, lane)
            pairs[LANES + lane] = _next_lane_word(lanes, lane)
    for index in range(_HALF):
        normals[index] = _gaussian_radius(float32(normals[index]).view(uint32))
    for index in range(_HALF):
        radius, word = normals[index], float32(normals[_HALF + index]).view(uint32)
        # An angle in the right half plane, by Taylor series; the last bit picks the half.
        angle = float32(int32(word)) * float32(math.pi / 2**32)
        square = angle * angle
        fourth = square * square
        sine = float32(1 / 362880) - square * float32(1 / 39916800)
        sine = float32(1 / 120) - square * float32(1 / 5040) + fourth * sine
        sine = angle * (float32(1) - square * float32(1 / 6) + fourth * sine)
        cosine = float32(1 / 40320) - square * float32(1 / 3628800)
        cosine = float32(1 / 24) - square * float32(1 / 720) + fourth * cosine
        cosine = float32(1) - square * float32(1 / 2) + fourth * cosine
        signed = uint32(float32(radius).view(uint32) ^ (word << uint32(31))).view(float32)
        normals[index] = radius * sine
        normals[_HALF + index] = signed * cosine


@inline
def take_normals(stream: Stream, items: int, per_item: int) -> tuple[int, int]:
    """Reserve deviates for up to `items` items, and at least one.

    Returns where they start in `stream.normals`, and how many items they serve.
    """
    start = stream.cursor[0]
    if start + items * per_item > BLOCK:
        if start + per_item > BLOCK:
            _refill(stream.lanes, stream.normals)
            start = 0
        items = min(items, (BLOCK - start) // per_item)
    stream.cursor[0] = start + items * per_item
    return start, items


@inline
def normal_vector(stream: Stream, dimension: int) -> Vector:
    """A standard normal deviate on each axis."""
    start, _ = take_normals(stream, 1, dimension)
    return load(stream.normals, start) * vector(1.0, 1.0, dimension - 2.0)


@inline
def direction(stream: Stream, dimension: int) -> Vector:
    """A unit vector with a uniform direction."""
    while True:
        draw = normal_vector(stream, dimension)
        if dot(draw, draw) > 0.0:
            return draw / math.sqrt(dot(draw, draw))
