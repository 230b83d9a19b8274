"""Sets up JAX's CPU devices, and XLA's options, for the walk."""

import os

import jax

_WHOLE_LOOPS = ",".join(
    [
        # Compiles a loop with no scatter as one function: no dispatch between steps.
        f"xla_cpu_small_while_loop_byte_threshold={2**60}",
        # LLVM would unroll a short loop over lanes, and then fail to vectorize it.
        "xla_cpu_disable_loop_unrolling",
    ]
)
_FLAGS = {
    # By default XLA aborts if a device finishes 40 s after another.
    "--xla_cpu_collective_call_terminate_timeout_seconds": str(10**6),
    "--xla_cpu_prefer_vector_width": "512",
    # Spares a loop the copying of its state at every turn.
    "--xla_cpu_copy_insertion_use_region_analysis": "true",
    "--xla_backend_extra_options": _WHOLE_LOOPS,
}


def compiles_whole_loops() -> bool:
    """Whether XLA has the options for that from `use_all_cores`."""
    return _WHOLE_LOOPS in os.environ.get("XLA_FLAGS", "")


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _jax_has_started() -> bool:
    # JAX's only public sign of it is that the number of devices is frozen.
    devices = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", max(devices, 0) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", devices)
    return False


def use_all_cores() -> None:
    """Makes a JAX device of each CPU core, and tunes XLA for the walk.

    Call it once, before any other JAX work. Without it a walk uses one core, and that
    less well. It leaves alone a number of devices or an XLA flag that you have set,
    and a GPU stays the default device.

    Raises:
        RuntimeError: If JAX has already started without these settings.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    added = [f"{name}={value}" for name, value in _FLAGS.items() if name not in flags]
    devices = jax.config.values["jax_num_cpu_devices"]
    needs_devices = devices < 1 and "host_platform_device_count" not in flags
    if (added or needs_devices) and _jax_has_started():
        raise RuntimeError(
            "`use_all_cores` came too late, as JAX has already started. Call it "
            "straight after the imports, before making any array or key."
        )
    if needs_devices:
        jax.config.update("jax_num_cpu_devices", _usable_cores())
    # With a thread for each device and no more, a queue of unawaited runs deadlocks:
    # one thread waits for room in the queue, and the rest for it to join their sum.
    if devices != 1:
        os.environ.setdefault("PJRT_NPROC", str(2 * max(devices, _usable_cores())))
    os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()
