"""Random numbers as a pure function of the seed, the stream and the step.

The generator is Philox-4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). It has no state to save,
different streams never share a counter, and lanes can hold either many replicas at one step or
one replica at many steps.
"""

import math
from typing import Any

import numpy as np

from metashus.jit.lanes import (
    WIDTH,
    Real,
    first_lane,
    from_bits,
    inline,
    lane_numbers,
    outline,
    sqrt,
    to_bits,
    to_float,
    to_int,
)
from metashus.jit.memory import Row, lane, nth
from metashus.jit.source import Source
from metashus.jit.vmath import log_of_normal, quarter_turns

_LOW, _ROUNDS = 0xFFFFFFFF, 10
#: Lanes of replicas draw about this many pairs of normal variates at once.
_PAIRS_AHEAD = 8


def round_keys(k0: int, k1: int) -> np.ndarray:
    """Return the two words of each round of Philox, in the low bits of doubles."""
    words = [(k0 + n * 0x9E3779B9, k1 + n * 0xBB67AE85) for n in range(_ROUNDS)]
    return 2.0**52 + (np.array(words, dtype=np.int64).ravel() & _LOW)


def key_of(seed: int) -> np.ndarray:
    """Return the `round_keys` that belong to a seed."""
    return round_keys(*np.random.SeedSequence(seed).generate_state(2).tolist())


@inline
def _high(word: Real) -> Real:
    return (word >> 32) & _LOW  # The mask makes it a logical shift, the only kind that AVX2 has.


@inline
def philox(c0: Real, c1: Real, c2: Real, c3: Real, key: Row) -> tuple[Real, ...]:
    """Four 32-bit words from a counter of four and the `round_keys`. All are in int64 lanes."""
    for n in range(_ROUNDS):
        first, second = (c0 & _LOW) * 0xD2511F53, (c2 & _LOW) * 0xCD9E8D57
        c0, c2 = (
            _high(second) ^ (c1 ^ to_bits(key[2 * n])),
            _high(first) ^ (c3 ^ to_bits(key[2 * n + 1])),
        )
        c1, c3 = second, first
    return c0 & _LOW, c1 & _LOW, c2 & _LOW, c3 & _LOW


@inline
def noise_size(normals: int) -> int:
    """The length of the row that `draw` fills for each step."""
    return 1 + 2 * ((normals + 1) // 2)


@inline
def _draw_words(noise: Row, pairs: int, key: Row, stream: Real, step: Real) -> None:
    """Of each 128 bits, 52 are for a radius, 32 for an angle, and 44 for U."""
    zero = to_int(step + stream) & 0
    counter = zero + to_int(step)
    for pair in range(pairs):
        w0, w1, w2, w3 = philox(counter, counter >> 32, zero + pair, zero + to_int(stream), key)
        noise[1 + 2 * pair] = to_float((w0 << 20) | (w1 >> 12)) + 0.5
        noise[2 + 2 * pair] = from_bits(w2)
        if pair == 0:
            noise[0] = to_float((w3 << 12) | (w1 & 0xFFF)) + 0.5


@inline
def draw(
    noise: Row, normals: int, key: Row, stream: Real, step: Real, steps: int, uniform: bool
) -> None:
    """Fill a row for each of some `steps`: ln U if `uniform`, then `normals` standard normals.

    They come by the Box-Muller transform, whose radius reaches 8.6 standard deviations. An odd
    number of them is rounded up. Short loops let the processor work on several steps at once.
    """
    size = noise_size(normals)
    for n in range(steps):
        _draw_words(nth(noise, n * size), size // 2, key, stream, step + n)
    for n in range(steps):
        for at in range(n * size + 1, (n + 1) * size, 2):
            noise[at] = sqrt(-2.0 * log_of_normal(noise[at], -52.0))
        if uniform:
            noise[n * size] = log_of_normal(noise[n * size], -44.0)
    for n in range(steps):
        for at in range(n * size + 1, (n + 1) * size, 2):
            radius, word = noise[at], to_bits(noise[at + 1])
            angle = (to_float(word >> 2) - (2.0**29 - 0.5)) * (math.pi / 2.0**31)
            sine, cosine = quarter_turns(word, angle)
            noise[at], noise[at + 1] = radius * cosine, radius * sine


def block_shape(normals: int) -> tuple[int, int]:
    """Return the rows that are drawn at once, and the length of a block that holds them.

    A block ends in the step of its first row.
    """
    rows = max(_PAIRS_AHEAD // ((normals + 1) // 2), 1)
    return rows, rows * noise_size(normals) + 1


@outline
def _draw_block(program: Any, block: Row, key: Row, stream: Real, step: Real) -> None:
    draw(block, program.SIZE, key, stream, step, program.NOISE_ROWS, program.UNIFORM)
    block[program.NOISE - 1] = step


@inline
def noise_of_lanes(program: Any, block: Row, key: Row, stream: Real, step: Real, new: bool) -> Row:
    """The noise of many replicas. `block` holds some steps of it, unless a lane is `new`."""
    first = lane(nth(block, program.NOISE - 1), 0)
    slot = first_lane(step) - first[0]
    if slot >= program.NOISE_ROWS or new:
        _draw_block(program, block, key, stream, step)
        slot = 0.0
    return nth(block, int(slot) * noise_size(program.SIZE))


@outline
def _draw_ahead(block: Row, normals: int, key: Row, stream: float, step: float) -> None:
    draw(block, normals, key, stream, step + lane_numbers(WIDTH), 1, True)


@inline
def noise_of_one(program: Any, block: Row, key: Row, stream: float, step: float, new: bool) -> Row:
    """The noise of one replica. `block` holds `WIDTH` steps of it, unless it is `new`."""
    slot = int(step) & (WIDTH - 1)
    if slot == 0 or new:
        _draw_ahead(block, program.SIZE, key, stream, step - slot)
    return lane(block, slot)


def variates(seed: int, steps: int, normals: int, stream: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return what a walker draws: its uniforms, shape (steps,), and normals, (steps, normals)."""
    source = Source()
    source.add(f"""
        @entry
        def fill(out, normals, key, stream):
            for i in range(len(out)):
                block = row(out[i], {WIDTH})
                {source.use(_draw_ahead)}(block, normals, row(key, 1), stream, {WIDTH}.0 * i)
    """)
    out = np.empty((-(-steps // WIDTH), noise_size(normals), WIDTH))
    source.load().fill(out, normals, key_of(seed), float(stream))
    rows = out.transpose(0, 2, 1).reshape(-1, out.shape[1])[:steps]
    return np.exp(rows[:, 0]), rows[:, 1 : 1 + normals]
