"""Philox4x32-10 (Salmon et al. 2011), and the layout of its counter.

The key is the seed. The counter is an event's 64-bit stream, a draw number and a purpose. A
main-shock's stream comes from its catalog and rank, and a child's from its parent's, so no random
number depends on threads, batches or other catalogs.
"""

from retas_gpu.arrays import Array, Namespace

MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
ROUNDS = 10
LOW = 0xFFFFFFFF

MAIN, GAP, ACCEPT, PLACE, KERNEL, SIZE, COUNT, CHILD, HISTORY, CLOCK = range(10)
RUPTURE, BROOD, OUTLINE, SCATTER, TERM, RATE, COVARIATE, STEP, PARENT = range(10, 19)


def words(xp: Namespace, seed: int, stream: Array, draw: Array, purpose: int) -> list[Array]:
    """Two random uint64 per stream; `draw` is an int or a uint64 array."""
    zero = xp.zeros_like(stream)
    c0, c1, c2, c3 = stream & LOW, stream >> 32, zero + draw, zero + purpose
    k0, k1 = seed & LOW, seed >> 32
    for _ in range(ROUNDS):
        p0, p1 = c0 * MULTIPLIERS[0], c2 * MULTIPLIERS[1]
        c0, c1, c2, c3 = (p1 >> 32) ^ c1 ^ k0, p1 & LOW, (p0 >> 32) ^ c3 ^ k1, p0 & LOW
        k0, k1 = (k0 + KEY_STEPS[0]) & LOW, (k1 + KEY_STEPS[1]) & LOW
    return [c0 | (c1 << 32), c2 | (c3 << 32)]


def to_uniform(xp: Namespace, word: Array) -> Array:
    """Strictly between 0 and 1."""
    return (xp.astype(word >> 12, xp.float64) + 0.5) * 2.0**-52


def uniforms(xp: Namespace, seed: int, stream: Array, draw: Array, purpose: int) -> list[Array]:
    return [to_uniform(xp, word) for word in words(xp, seed, stream, draw, purpose)]
