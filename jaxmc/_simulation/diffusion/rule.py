"""The rule: Monte Carlo values, with the tangents of the diffusion equation."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._scene import AbstractExitTally, FaceImage
from ..._transport.forward import Forward
from ..._transport.walk import BOTTOM, SPENT, Optics
from ..rule import AbstractAdjoint, Outputs, Run, walk_forward
from .coefficients import Drive
from .denoise import denoise, denoise_current
from .ladder import respond_in_slab
from .readings import Readings
from .shares import by_overlap, by_table, needs_table, require_derivative
from .sublayers import Sublayers
from .voxels import respond_in_volume


class Diffusion(AbstractAdjoint):
    """Derivatives by `mua`, `mus` and `g` that take no photons, in either mode.

    Values come from the walk. Around its fluence `phi`, light responds as in diffusion:

        A dphi = -(dA) phi,    A = mua - div(D grad),    D = 1 / (3 (mua + mus (1 - g)))

    with a Robin condition at the surface. On the right, the current `-D grad(phi)` is
    the one that the walk measured. This is smooth and cheap, but biased: slightly in
    tissue many mean free paths thick, and grossly in thin or clear media.
    """

    # Of a volume's solve: far below the bias, and within reach of float32.
    _tolerance: ClassVar[float] = 1e-5
    _denoises: ClassVar[bool] = False

    def _transport(self, optics: Optics, setup: Run) -> Outputs:
        return _transport(optics, setup, rule=self)


class DiffusionGuide(Diffusion):
    """`Diffusion` for a solver's Jacobians, from few photons.

    Its solve is looser, and its fluence is denoised, both as returned and as
    linearized about. So it is biased in value too: take no residuals from it.
    """

    # The solve takes one turn more than it judges, which leaves 1e-3 to 2e-3.
    _tolerance: ClassVar[float] = 3e-3
    _denoises: ClassVar[bool] = True


class _Light(NamedTuple):
    """Integrals over a volume's voxels, or over a slab's sublayers, by layer."""

    track: Array
    current: Array  # with a first axis for its components
    measured: Array  # the track before any denoising


def _job(setup: Run, rule: Diffusion, *, tables: bool) -> Readings:
    sublayers = Sublayers(setup.walk) if len(setup.walk.geometry.shape) == 1 else None
    tabled = [name for name, t in setup.tallies.items() if tables and needs_table(t)]
    return Readings(setup.tallies, 0, sublayers, tuple(tabled), rule._denoises)


def _measure(setup: Run, job: Readings) -> tuple[Outputs, _Light, dict[Any, Array]]:
    outputs, sums = walk_forward(setup, job)
    columns = sums["track"].T.reshape(-1, *setup.walk.geometry.shape)
    if job.sublayers is None:
        light = _Light(columns[0], columns[1:4], columns[0])
    else:
        fine = sums["sublayers"].T.reshape(2, *job.sublayers.shape)
        light = _Light(fine[0], fine[1:], fine[0])
    if not job.squares:
        return outputs, light, sums

    raw = columns[0]
    track, trust = denoise(raw, columns[-1], setup.photons.rounded())
    if job.sublayers is None:
        current = denoise_current(light.current, raw, track, trust)
        light = light._replace(track=track, current=current)
    else:
        # A layer's neighbors saw the same photons, so only an empty one can gain.
        filled = jnp.where(raw > 0, 0, track)
        track = raw + filled
        spread = (filled / job.sublayers.thickness)[:, None] * job.sublayers.widths
        light = light._replace(track=light.track + spread)
    return outputs._replace(track=track.ravel()), light, sums


def _drive(optics: Optics, change: Optics, light: _Light, is_slab: bool) -> Drive:
    def in_cells(field: Array) -> Array:
        shape = (-1, 1) if is_slab else light.track.shape
        return field.reshape(shape) if field.ndim else field

    # Of the transport coefficient.
    slopes = jnp.ones(()), 1 - optics.g, -optics.mus
    terms = [s * d for s, d in zip(slopes, change, strict=True) if d is not None]
    transport = in_cells(sum(terms[1:], start=terms[0]))
    drag = tuple(transport * component for component in light.current)
    if change.mua is None:
        return Drive(jnp.zeros_like(light.track), drag)
    return Drive(-in_cells(change.mua) * light.track, drag)


@eqx.filter_custom_jvp
def _transport(optics: Optics, setup: Run, *, rule: Diffusion) -> Outputs:
    setup = setup.through(optics)
    if rule._denoises:
        return _measure(setup, _job(setup, rule, tables=False))[0]
    return walk_forward(setup, Forward(setup.tallies, 0))[0]


@_transport.def_jvp
def _transport_jvp(
    primals: tuple[Optics, Run], tangents: tuple[Optics, Run], *, rule: Diffusion
) -> tuple[Outputs, Outputs]:
    (optics, setup), (change, _) = primals, tangents
    if all(field is None for field in change):
        return _transport(optics, setup, rule=rule), Outputs(
            None, None, None, dict.fromkeys(setup.tallies)
        )
    setup = setup.through(optics)
    walk, job = setup.walk, _job(setup, rule, tables=True)
    require_derivative(job, walk)
    outputs, light, sums = _measure(setup, job)

    drive = _drive(optics, change, light, job.sublayers is not None)
    if job.sublayers is None:
        response = respond_in_volume(walk, light.track, drive, rule._tolerance)
        track = response.track.ravel()
        mua = optics.mua.reshape(light.track.shape) if optics.mua.ndim else optics.mua
    else:
        response = respond_in_slab(walk, job.sublayers.widths, drive)
        track, mua = response.track.sum(1), optics.mua.reshape(-1, 1)

    tallies = {}
    for name, tally in setup.tallies.items():
        if name not in job.tabled:
            assert isinstance(tally, FaceImage)
            tallies[name] = by_overlap(
                tally, walk, outputs.tallies[name], sums["outflow"], response.outflow
            )
        elif isinstance(tally, AbstractExitTally):
            outflow = jnp.concatenate([face.ravel() for face in response.outflow])
            tallies[name] = by_table(sums[f"feeds {name}"], sums["outflow"], outflow)
        else:
            absorbed = (mua * response.track - drive.power).ravel()
            whole = light.measured.ravel()
            tallies[name] = by_table(sums[f"feeds {name}"], whole, absorbed)

    # Diffusion cuts no walks, and the optics change no light that never entered.
    faces = jnp.stack([face.sum() for face in response.outflow])
    fates = jnp.pad(faces, (BOTTOM + 1 - len(faces), SPENT - BOTTOM - 1))
    return outputs, Outputs(track, fates, jnp.zeros_like(outputs.specular), tallies)
