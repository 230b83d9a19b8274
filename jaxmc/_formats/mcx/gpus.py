"""MCX's choice of GPUs. On a CPU it has no effect."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from ..._transport.devices import chosen_devices


def gpu_numbers(name: str, choice: Any) -> tuple[int, ...] | None:
    """From 0, for one number from 1 or a mask such as 1101. None is all of them."""
    text = str(choice).removesuffix(".0")
    if isinstance(choice, str) and "1" in text and set(text) <= set("01"):
        return tuple(i for i, digit in enumerate(text) if digit == "1")
    if not text.isdecimal():
        raise ValueError(
            f"{name} must be a number from 1 or a mask such as 1101, not {text!r}"
        )
    return (int(text) - 1,) if int(text) else None


def show_only(numbers: tuple[int, ...]) -> None:
    """Before JAX starts, this keeps it from taking memory on the others."""
    for platform in "cuda", "rocm":
        name = f"jax_{platform}_visible_devices"
        if name in jax.config.values:
            jax.config.update(name, ",".join(map(str, numbers)))
    try:
        jax.local_devices()
    except RuntimeError as error:
        raise ValueError(f"the GPUs of -G cannot be used: {error}") from None


@contextlib.contextmanager
def only_on(numbers: tuple[int, ...] | None) -> Iterator[None]:
    if numbers is None or jax.default_backend() == "cpu":
        yield
        return
    known = {device.local_hardware_id: device for device in jax.local_devices()}
    if missing := [number + 1 for number in numbers if number not in known]:
        raise ValueError(f"there is no GPU {missing[0]}")
    devices = [known[number] for number in numbers]
    with jax.default_device(devices[0]), chosen_devices(tuple(x.id for x in devices)):
        yield
