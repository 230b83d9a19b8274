"""A random stream for each photon, fixed by the key and the photon's number.

Threefry-2x32 with 13 rounds (Salmon et al. 2011) turns the number into a seed for
xoshiro128+ (Blackman and Vigna 2021), which is far cheaper inside the walk. Threefry
is a bijection, so no two photons of a run share a seed.
"""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

Stream = tuple[Array, Array, Array, Array]

_ROUNDS = 13
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)


def _rotate(word: Array, bits: int) -> Array:
    return (word << bits) | (word >> (32 - bits))


def threefry(
    key: tuple[Array, Array], counter: tuple[Array, Array], rounds: int = _ROUNDS
) -> tuple[Array, Array]:
    # JAX's own is a loop on the CPU, which XLA cannot fuse into the launch.
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    left, right = counter[0] + key[0], counter[1] + key[1]
    for done in range(1, rounds + 1):
        left = left + right
        right = _rotate(right, _ROTATIONS[(done - 1) % 8]) ^ left
        if done % 4 == 0:
            injection = done // 4
            left = left + schedule[injection % 3]
            right = right + schedule[(injection + 1) % 3] + injection
    return left, right


def run_seeds(key: PRNGKeyArray) -> tuple[Array, Array]:
    """Two independent seeds. One, with a photon's number, fixes its stream."""
    words = jax.random.bits(key, (8,), jnp.uint32)
    return words[:4], words[4:]


def open_stream(seed: Array | Stream, high: Array, low: Array) -> Stream:
    first = threefry((seed[0], seed[1]), (high, low))
    return (*first, *threefry((seed[2], seed[3]), (high, low)))


def to_uniform(word: Array) -> Array:
    """The top 23 bits, as a midpoint: never 0, 1 or one half."""
    return (((word >> 8) | 1).astype(jnp.int32)).astype(float) * 2.0**-24


def next_word(stream: Stream) -> tuple[Stream, Array]:
    a, b, c, d = stream
    word = a + d
    c, d = c ^ a, d ^ b
    return (a ^ d, b ^ c, c ^ (b << 9), _rotate(d, 11)), word


def draw(stream: Stream, count: int) -> tuple[Stream, list[Array]]:
    """Returns the advanced stream and `count` uniforms in (0, 1)."""
    uniforms = []
    for _ in range(count):
        stream, word = next_word(stream)
        uniforms.append(to_uniform(word))
    return stream, uniforms


def draw_for_step(stream: Stream) -> tuple[Stream, list[Array]]:
    """Three uniforms for the price of two. The last has 18 bits, for an azimuth."""
    stream, first = next_word(stream)
    stream, second = next_word(stream)
    left_over = (first << 23) | ((second << 23) >> 9)
    return stream, [to_uniform(word) for word in (first, second, left_over)]


def scramble(word: Array) -> Array:
    """MurmurHash3's finalizer (Appleby 2011)."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


class Purpose(enum.Enum):
    ROULETTE = 1
    ABSORPTION = 2
    VIRTUAL = 3
    SURFACE = 4
    BIN = 5
    THINNING = 6


def side_uniform(stream: Stream, purpose: Purpose) -> Array:
    """A uniform that leaves the stream as it is, so that a tally changes no path."""
    return to_uniform(scramble(scramble(stream[1] + purpose.value) + stream[2]))
