"""The pool's settings on each platform.

`photons` is a device's count, if known, and `members` the size of any `vmap`.
"""

from .._internals.options import loops_stay_rolled
from .lane import STEPS_PER_BLOCK
from .pool import Settings

# About half a second of a core's work: XLA lets a device wait 80 times as long.
_STEPS_PER_ROUND = 2**25
_GPU_THREADS = 2**18  # about as many as an A100 holds at once
_GPU_LANES, _FEWEST_GPU_LANES = 2**16, 2**8
_LARGE_TABLE = 2**17  # numbers, which with their sums fill a core's 1 MB of cache
_NARROWING = 16  # of the pool, for the tail


def _fitted(lanes: int, photons: int | None, fewest: int) -> int:
    """Narrower for a small run, where most lanes would wait for the last photon."""
    if photons is None:
        return lanes
    return min(lanes, max(1 << (photons // 8).bit_length(), fewest))


def _on_a_core(lanes: int, members: int, *, adds_in_turn: bool) -> Settings:
    checks = max(1, _STEPS_PER_ROUND // (lanes * members * STEPS_PER_BLOCK))
    return Settings(lanes, 0, checks, adds_in_turn=adds_in_turn)


def for_cpu(photons: int | None, members: int, table: int) -> Settings:
    """For a run that is one function.

    LLVM unrolls a loop over fewer than 32 lanes, and then leaves it unvectorized. If it
    may not unroll, 8 lanes lose only a tenth in a large run. More than 32 gain only
    where the largest `table` outgrows the cache, as their misses then overlap.
    """
    if table >= _LARGE_TABLE and (photons is None or photons >= 2**12):
        lanes = 64
    elif loops_stay_rolled():
        lanes = 8 if photons is None or photons < 2**12 else 32
    else:
        lanes = 32 if photons is None or photons >= 2**8 else 16
    return _on_a_core(lanes, members, adds_in_turn=True)


def for_cpu_in_parts(photons: int | None, members: int) -> Settings:
    """For a run of many kernels, each with a fixed cost that the lanes share."""
    lanes = _fitted(max(512 >> (members.bit_length() - 1), 32), photons, 64)
    return _on_a_core(lanes, members, adds_in_turn=False)


def for_gpu(photons: int | None, members: int) -> Settings:
    """For any accelerator. Counts of kernels chose these, as none has been timed.

    The host waits for each check of the loop's condition, and on average half of the
    blocks since the last one are wasted.
    """
    fills_a_gpu = max(_GPU_THREADS >> (members - 1).bit_length(), _FEWEST_GPU_LANES)
    lanes = _fitted(min(_GPU_LANES, fills_a_gpu), photons, _FEWEST_GPU_LANES)
    wide = Settings(lanes, 2**18, 64, blocks_per_check=8, unrolled_steps=4)
    if lanes // _NARROWING < _FEWEST_GPU_LANES:
        return wide
    return wide._replace(
        tail=wide._replace(lanes=lanes // _NARROWING, blocks_per_check=16)
    )
