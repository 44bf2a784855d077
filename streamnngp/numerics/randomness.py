"""Random numbers as a function of (seed, draw, location).

There is no generator state, so a draw is the same for any tiling, on any worker, and after
data is added elsewhere.
"""

from functools import lru_cache

import numpy as np

from streamnngp.numerics.jit import jit, jit_fast, jit_inline

f32 = np.float32
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
BATCH = 1024  # numbers made at once: they stay in the first-level cache


@jit_inline
def _mix(bits: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def location_keys(points: np.ndarray) -> np.ndarray:
    """A 64-bit hash (n,) of each point (n, d)."""
    keys = np.zeros(len(points), np.uint64)
    _hash_rows(np.ascontiguousarray(points, np.float64).view(np.uint64), keys, _GOLDEN)
    return keys


def uniforms(keys: np.ndarray, seed: int) -> np.ndarray:
    """A number in [0, 1) for each key."""
    salt, mixed = np.array([seed]).astype(np.uint64), keys.astype(np.uint64)
    _hash_rows(np.zeros((1, 1), np.uint64), salt, _GOLDEN)
    _hash_rows(np.zeros((len(keys), 1), np.uint64), mixed, salt[0])
    return (mixed >> np.uint64(11)) * 2.0**-53


@jit
def _hash_rows(bits: np.ndarray, keys: np.ndarray, salt: np.uint64) -> None:
    for row in range(len(keys)):
        for column in range(bits.shape[1]):
            keys[row] = _mix((keys[row] + salt) ^ bits[row, column])


@lru_cache(maxsize=64)
def streams(seed: int, draws: range) -> np.ndarray:
    """One key for each draw. The caller must not change them."""
    states = [np.random.SeedSequence([seed, draw]).generate_state(1, np.uint64) for draw in draws]
    return np.array(states, np.uint64).ravel()


def normal_pairs(keys: np.ndarray, draw_keys: np.ndarray) -> np.ndarray:
    """Two independent standard normals for each location and draw: float32 (2, n, draws)."""
    normals, rows = np.empty((2, len(keys), len(draw_keys)), f32), 64 * BATCH // len(draw_keys) + 1
    for start in range(0, len(keys), rows):
        counters = keys[start : start + rows, None] + draw_keys
        first, second = (each[start : start + rows].reshape(-1) for each in normals)
        box_muller(counters.ravel(), counters.size, first, second)
    return normals


def place_normals(points: np.ndarray, salt: int, seed: int, draws: range) -> np.ndarray:
    """Standard normals (n, draws) that depend on each point (n, d), and not on the others."""
    if not draws:
        return np.empty((len(points), 0))
    return np.asarray(
        normal_pairs(location_keys(points) ^ np.uint64(salt), streams(seed, draws))[0]
    )


@jit_fast
def box_muller(counters: np.ndarray, count: int, first: np.ndarray, second: np.ndarray) -> None:
    """A pair of normals from each of so many counters: a location's key plus a draw's."""
    # In one loop with the 64-bit hash, the rest would fill only half of each vector register.
    for index in range(count):
        bits = _mix(counters[index])
        first[index], second[index] = f32(np.int32(bits >> np.uint64(33))), f32(np.int32(bits))
    # Series stand in for log, sin and cos, as calls to them would stop vectorisation.
    for index in range(count):
        uniform = (first[index] + f32(0.5)) * f32(2.0**-31)
        radius = np.sqrt(max(f32(-2) * _log(uniform), f32(0)))
        half_angle = second[index] * f32(np.pi * 2.0**-32)
        sine, cosine = _sin_cos(half_angle)
        first[index] = radius * (cosine * cosine - sine * sine)
        second[index] = radius * f32(2) * sine * cosine


@jit_inline
def _log(x: np.float32) -> np.float32:
    bits = f32(x).view(np.int32)
    exponent = np.int32(bits - 0x3F3504F3) >> 23  # leaves a mantissa within sqrt(2) of 1
    mantissa = np.int32(bits - (exponent << 23)).view(f32)
    ratio = (mantissa - f32(1)) / (mantissa + f32(1))
    s = ratio * ratio
    series = f32(2) + s * (f32(2 / 3) + s * (f32(2 / 5) + s * f32(2 / 7)))
    return ratio * series + f32(np.int32(exponent)) * f32(0.6931471805599453)


@jit_inline
def _sin_cos(x: np.float32) -> tuple[np.float32, np.float32]:
    """For |x| <= pi / 2."""
    s = x * x
    sine = f32(1 / 120) - s * (f32(1 / 5040) - s * (f32(1 / 362880) - s * f32(1 / 39916800)))
    cosine = f32(1 / 24) - s * (f32(1 / 720) - s * (f32(1 / 40320) - s * f32(1 / 3628800)))
    return x * (f32(1) - s * (f32(1 / 6) - s * sine)), f32(1) - s * (f32(0.5) - s * cosine)


def row_keys(table: np.ndarray) -> np.ndarray:
    """As `location_keys`, but rows that are equal get different keys, by their turn."""
    keys = location_keys(table + 0.0)
    ordered = keys[order := np.argsort(keys, kind="stable")]
    turns = np.arange(len(keys)) - np.searchsorted(ordered, ordered)
    keys[order] += turns.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return keys


def shared_normals(seed: int, purpose: int, size: int, draws: int) -> np.ndarray:
    """Standard normals (size, draws) that all targets share. Each purpose has its own."""
    generators = (np.random.default_rng([seed, draw, purpose]) for draw in range(draws))
    return np.reshape([each.standard_normal(size) for each in generators], (draws, size)).T


def evenly_spread(dimensions: int, numbers: range) -> np.ndarray:
    """Points of a Kronecker sequence, which fills the unit cube more evenly than chance does."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return np.asarray((0.5 + np.outer(numbers, ratio ** -np.arange(1.0, dimensions + 1))) % 1)
