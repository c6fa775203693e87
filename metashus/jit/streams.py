"""The random numbers of the compiled loop, as a pure function of the seed, the stream and the step.

Each walker has its own stream number. Because a random number does not depend on earlier draws, a
run gives the same result however it is split, resumed or spread over workers.

The generator is Philox-4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), which turns a counter and a
key into random bits. It has no state to save, and different streams never share a counter. The
lanes of a SIMD vector can hold either many replicas at one step or one replica at many steps.

The noise of one step is a row that holds ln U, where U is uniform on (0, 1) and serves the
acceptance test, then standard normal variates, and then any uniform ones that a user's proposal
asks for. A block is a buffer of such rows for several
steps. The argument ``program`` is the generated module of a simulation, which holds its constants.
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

#: The rounds, and the multipliers and key increments below, are part of the definition of Philox.
_ROUNDS = 10
_LOW_BITS = 0xFFFFFFFF
#: A block for many replicas holds about this many pairs of normal variates per lane. The choice
#: affects only the speed: more pairs let the processor overlap more work, but need more memory.
_PAIRS_AHEAD = 8
#: In the counter of Philox, the pairs of uniform variates are numbered from here. No step has that
#: many pairs of normal variates, so the two kinds never share a counter.
_FIRST_UNIFORM_PAIR = 2**31


def round_keys(k0: int, k1: int) -> np.ndarray:
    """Expand the key (k0, k1) to the two 32-bit words of each round of Philox, shape (20,).

    Compiled code reads only rows of doubles, so each word is stored in the low bits of a double.
    """
    words = [(k0 + n * 0x9E3779B9, k1 + n * 0xBB67AE85) for n in range(_ROUNDS)]
    return 2.0**52 + (np.array(words, dtype=np.int64).ravel() & _LOW_BITS)


def key_of(seed: int) -> np.ndarray:
    """Return the `round_keys` that belong to a seed."""
    return round_keys(*np.random.SeedSequence(seed).generate_state(2).tolist())


@inline
def _high_word(word: Real) -> Real:
    """Return the upper 32 bits of a 64-bit integer."""
    # The mask lets LLVM use a logical shift, the only 64-bit right shift that AVX2 has.
    return (word >> 32) & _LOW_BITS


@inline
def philox(c0: Real, c1: Real, c2: Real, c3: Real, key: Row) -> tuple[Real, ...]:
    """Return four random 32-bit words for the counter (c0, c1, c2, c3) and the `round_keys`.

    Each word is held in an int64, or in a vector of them.
    """
    for n in range(_ROUNDS):
        first, second = (c0 & _LOW_BITS) * 0xD2511F53, (c2 & _LOW_BITS) * 0xCD9E8D57
        c0, c2 = (
            _high_word(second) ^ (c1 ^ to_bits(key[2 * n])),
            _high_word(first) ^ (c3 ^ to_bits(key[2 * n + 1])),
        )
        c1, c3 = second, first
    return c0 & _LOW_BITS, c1 & _LOW_BITS, c2 & _LOW_BITS, c3 & _LOW_BITS


@inline
def noise_size(normals: int) -> int:
    """Return the length of one step's row: 1 for ln U, plus `normals` rounded up to even."""
    return 1 + 2 * ((normals + 1) // 2)


@inline
def _draw_words(noise: Row, pairs: int, key: Row, stream: Real, step: Real) -> None:
    """Fill one step's row with raw random bits, which `draw` then transforms.

    Each pair of normal variates takes one call of Philox. Of its 128 bits, 52 are for the radius
    and 32 for the angle. The other 44 bits of the first pair are for U.
    """
    # Adding this zero gives every word of the counter the lanes of both `step` and `stream`.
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
    """Fill `noise` with one row for each of `steps` consecutive steps, starting at `step`.

    A row holds ln U, which is computed only if `uniform` is true, and then `normals` standard
    normal variates. These come in pairs from the Box-Muller transform, so an odd number is rounded
    up. The radius of a pair can reach 8.6 standard deviations. The work is split into short loops,
    which lets the processor overlap several steps.
    """
    size = noise_size(normals)
    for n in range(steps):
        _draw_words(nth(noise, n * size), size // 2, key, stream, step + n)
    for n in range(steps):
        for j in range(n * size + 1, (n + 1) * size, 2):
            noise[j] = sqrt(-2.0 * log_of_normal(noise[j], -52.0))
        if uniform:
            noise[n * size] = log_of_normal(noise[n * size], -44.0)
    for n in range(steps):
        for j in range(n * size + 1, (n + 1) * size, 2):
            radius, word = noise[j], to_bits(noise[j + 1])
            # The two lowest bits choose the quadrant, and the other 30 an angle in (−π/4, π/4).
            angle = (to_float(word >> 2) - (2.0**29 - 0.5)) * (math.pi / 2.0**31)
            sine, cosine = quarter_turns(word, angle)
            noise[j], noise[j + 1] = radius * cosine, radius * sine


def block_shape(normals: int, uniforms: int = 0) -> tuple[int, int]:
    """Return the number of rows in a block of `noise_of_lanes`, and the length of that block.

    The block has one more value after its rows, which is the step number of the first row. It also
    has room for the `uniforms` of `noise_of_one`, rounded up to even.
    """
    rows = max(_PAIRS_AHEAD // ((normals + 1) // 2), 1)
    return rows, rows * noise_size(normals) + uniforms + uniforms % 2 + 1


@outline
def _draw_block(program: Any, block: Row, key: Row, stream: Real, step: Real) -> None:
    """Fill the block of many replicas with the rows that start at `step`, and record that step."""
    draw(block, program.NORMALS, key, stream, step, program.NOISE_ROWS, program.UNIFORM)
    block[program.NOISE - 1] = step


@inline
def noise_of_lanes(program: Any, block: Row, key: Row, stream: Real, step: Real, new: bool) -> Row:
    """Return the noise row of this step for many replicas, one in each lane.

    `block` is filled again when its rows are used up, or when `new` says that a lane has a new
    replica.
    """
    first = lane(nth(block, program.NOISE - 1), 0)
    slot = first_lane(step) - first[0]
    if slot >= program.NOISE_ROWS or new:
        _draw_block(program, block, key, stream, step)
        slot = 0.0
    return nth(block, int(slot) * noise_size(program.NORMALS))


@outline
def _draw_ahead(block: Row, normals: int, key: Row, stream: float, step: float) -> None:
    """Fill the block of one replica with `WIDTH` consecutive steps, one in each lane."""
    draw(block, normals, key, stream, step + lane_numbers(WIDTH), 1, True)


@outline
def _draw_uniforms_ahead(block: Row, uniforms: int, key: Row, stream: float, step: float) -> None:
    """Fill `block` with variates that are uniform on (0, 1), for `WIDTH` consecutive steps.

    One call of Philox gives two variates of 52 bits each.
    """
    counter = to_int(step + lane_numbers(WIDTH))
    zero = counter & 0
    for pair in range((uniforms + 1) // 2):
        number = zero + (_FIRST_UNIFORM_PAIR + pair)
        w0, w1, w2, w3 = philox(counter, counter >> 32, number, zero + to_int(stream), key)
        block[2 * pair] = (to_float((w0 << 20) | (w1 >> 12)) + 0.5) * 2.0**-52
        block[2 * pair + 1] = (to_float((w2 << 20) | (w3 >> 12)) + 0.5) * 2.0**-52


@inline
def noise_of_one(program: Any, block: Row, key: Row, stream: float, step: float, new: bool) -> Row:
    """Return the noise row of this step for one replica.

    `block` holds `WIDTH` steps. It is filled again at each multiple of `WIDTH`, or if `new` is
    true.
    """
    slot = int(step) & (WIDTH - 1)
    if slot == 0 or new:
        _draw_ahead(block, program.NORMALS, key, stream, step - slot)
        if program.UNIFORMS:
            after_normals = nth(block, noise_size(program.NORMALS))
            _draw_uniforms_ahead(after_normals, program.UNIFORMS, key, stream, step - slot)
    return lane(block, slot)


def variates(seed: int, steps: int, normals: int, stream: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the random numbers that a walker draws, so that a run can be checked outside the loop.

    The uniform variates have shape (steps,), and the normal variates have shape (steps, normals).
    """
    source = Source()
    source.add(f"""
        @entry
        def fill(out, normals, key, stream):
            for i in range(len(out)):
                block = row(out[i], {WIDTH})
                {source.use(_draw_ahead)}(block, normals, row(key, 1), stream, {WIDTH}.0 * i)
    """)
    out = np.empty((math.ceil(steps / WIDTH), noise_size(normals), WIDTH))
    source.load().fill(out, normals, key_of(seed), float(stream))
    rows = out.transpose(0, 2, 1).reshape(-1, out.shape[1])[:steps]
    return np.exp(rows[:, 0]), rows[:, 1 : 1 + normals]
