"""The rule: Monte Carlo values, with the tangents of the diffusion equation."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import forbid_derivative
from ..._scene import EmittingVolume, FrequencyResolved
from ..._scene.tallies import Sees
from ..._transport.devices import SECOND_DERIVATIVE
from ..._transport.forward import Forward
from ..._transport.walk import BOTTOM, SPENT, Optics
from ..rule import AbstractAdjoint, Outputs, Run, walk_forward
from ..strengths import by_photons
from .coefficients import Drive
from .ladder import respond_in_slab, respond_in_stripes
from .measured import Flow, Flows, Sums, denoised_volume, filled_slab, flows_of
from .readings import Readings, is_local, is_striped, needs_table, steady_part
from .shares import Cells, Reader, by_geometry, by_table, calibrated, require_derivative
from .sublayers import Sublayers
from .voxels import Voxels

# With more bins, a product with their kernels takes longer than a solve. The kernels
# of a tally hold four numbers for each bin and voxel: 512 MB at most.
_MOST_KERNELS, _MOST_KERNEL_ENTRIES = 128, 2**27


class Diffusion(AbstractAdjoint):
    """Derivatives by `mua`, `mus` and `g` that take no photons, in either mode.

    Values come from the walk. Around its fluence `phi`, light responds as in diffusion:

        A dphi = -(dA) phi,    A = mua - div(D grad),    D = 1 / (3 (mua + mus (1 - g)))

    with a Robin condition at the surface. Light modulated at `f` has `2 pi i f n / c`
    added to `A`. On the right, the current `-D grad(phi)` is the one that the walk
    measured. This is smooth and cheap, but biased: slightly in tissue many mean free
    paths thick, and grossly in thin or clear media.
    """

    # Of a volume's solve: far below the bias, and within reach of float32.
    _tolerance: ClassVar[float] = 1e-5
    _guides: ClassVar[bool] = False

    def _transport(self, optics: Optics, setup: Run) -> Outputs:
        return _transport(optics, setup, rule=self)

    def _with_strengths(self, outputs: Outputs, setup: Run) -> Outputs:
        if _diffuses_emission(setup, self):
            return outputs
        if self._guides:  # whose many products must not each walk photons
            message = "Diffusion has no derivative by the strengths of beams."
            setup = setup._replace(
                strengths=forbid_derivative(setup.strengths, message)
            )
        return by_photons(outputs, setup, setup.backward_seed)


def _diffuses_emission(setup: Run, rule: Diffusion) -> bool:
    """Whether a change of the source's strengths is a source for the equation."""
    # A table knows only the cells that the light has reached so far.
    is_beyond = any(
        is_striped(x) or (needs_table(x) and not rule._guides)
        for x in setup.tallies.values()
    )
    return isinstance(setup.walk.source, EmittingVolume) and not is_beyond


class DiffusionGuide(Diffusion):
    """`Diffusion` for a solver's Jacobians, from few photons.

    Its solve is looser, and its light is denoised, both as returned and as
    linearized about. So it is biased in value too: take no residuals from it. It
    expects many products, so a tally of few bins gets one solve for each beforehand.
    """

    # The solve takes one turn more than it judges, which leaves 1e-3 to 2e-3.
    _tolerance: ClassVar[float] = 3e-3
    _guides: ClassVar[bool] = True


def _job(setup: Run, rule: Diffusion, *, tables: bool) -> Readings:
    sublayers = Sublayers(setup.walk) if len(setup.walk.geometry.shape) == 1 else None
    tallies = dict(setup.tallies)
    tabled = [name for name, t in tallies.items() if tables and needs_table(t)]
    for name, tally in setup.tallies.items():
        if (
            isinstance(tally, FrequencyResolved)
            and is_local(tally)
            and not rule._guides
        ):
            tallies[~name] = tally.tally  # to calibrate it
    return Readings(tallies, 0, sublayers, tuple(tabled), rule._guides)


class _Linearized(NamedTuple):
    """A run, and the equation about its light."""

    setup: Run
    job: Readings
    voxels: Voxels | None
    outputs: Outputs
    flows: Flows
    sums: Sums
    emission: Array | None = None  # the change of each cell's

    @staticmethod
    def of(setup: Run, job: Readings, rule: Diffusion) -> "_Linearized":
        outputs, sums = walk_forward(setup, job)
        flows = flows_of(setup, job, sums)
        voxels = Voxels(setup.walk, rule._tolerance) if job.sublayers is None else None
        if rule._guides and voxels is None:
            outputs, flows = filled_slab(setup, job, outputs, flows, sums)
        elif rule._guides and voxels is not None:
            outputs, flows = denoised_volume(setup, voxels, outputs, flows, sums)
        return _Linearized(setup, job, voxels, outputs, flows, sums)

    def _in_cells(self, field: Array) -> Array:
        shape = (-1, 1) if self.voxels is None else self.setup.walk.geometry.shape
        return field.reshape(shape) if field.ndim else field

    def drive(self, change: Optics, flow: Flow) -> Drive:
        optics = self.setup.walk.optics
        # Of the transport coefficient.
        by_mua = jnp.ones(()) if self.voxels is None else self.voxels.drag_of_mua
        slopes = by_mua, 1 - optics.g, -optics.mus
        terms = [s * d for s, d in zip(slopes, change, strict=True) if d is not None]
        transport = self._in_cells(sum(terms, start=jnp.zeros(())))
        drag = tuple(transport * component for component in flow.current)
        power = jnp.zeros_like(flow.track)
        if change.mua is not None:
            power = -self._in_cells(change.mua) * flow.track
        return Drive(power if self.emission is None else power + self.emission, drag)

    def emitting(self, change: Array) -> "_Linearized":
        emission = self._in_cells(change)
        if (parts := self.job.sublayers) is not None:
            emission *= parts.widths / parts.thickness[:, None]
        return self._replace(emission=emission)

    def respond(self, drive: Drive, wave: Array | None, light: Array | None) -> Cells:
        walk = self.setup.walk
        if self.voxels is not None:
            response = self.voxels.respond(drive, light, wave)
        else:
            assert self.job.sublayers is not None
            loss = 0.0 if wave is None else 1j * wave * walk.geometry.n
            response = respond_in_slab(walk, self.job.sublayers.widths, drive, loss)
        absorbed = self._in_cells(walk.optics.mua) * response.track - drive.power
        if self.emission is not None:
            absorbed += self.emission
        return Cells(response.track, absorbed, response.outflow)

    def reader(self, name: int, rule: Diffusion) -> Reader:
        tally, sums = steady_part(self.setup.tallies[name]), self.sums
        geometry = self.setup.walk.geometry
        if name in self.job.tabled:
            track = flows_of(self.setup, self.job, sums)[None].track
            whole = sums["outflow"] if tally._sees is Sees.EXIT else track.ravel()
            return by_table(tally, sums[f"feeds {name}"], whole)
        read = by_geometry(tally, geometry)
        if rule._guides or not is_local(tally):
            return read
        value = sums[str(~name if name in self.job.modulated else name)]
        return calibrated(read, value, sums["outflow"], geometry)

    def has_kernels(self, name: int, rule: Diffusion) -> bool:
        """A table would be noisy, and another for each source."""
        tally = self.setup.tallies[name]
        bins, cells = math.prod(tally._sums_shape), self.flows[None].track.size
        is_few = math.prod(tally.shape) <= _MOST_KERNELS
        is_small = is_few and 4 * bins * cells <= _MOST_KERNEL_ENTRIES
        is_fixed = tally._sees is Sees.EXIT and name not in self.job.tabled
        return rule._guides and is_small and is_fixed

    def tangent(
        self, name: int, change: Optics, steady: Cells, rule: Diffusion
    ) -> Array:
        """Of a tally's sums. `steady` is the response of steady light."""
        if name in self.job.striped:
            return self._of_stripes(name, change)
        read, has_kernels = self.reader(name, rule), self.has_kernels(name, rule)

        def at(flow: Flow, wave: Array | None) -> Array:
            drive = self.drive(change, flow)
            if has_kernels:
                return _by_kernels(lambda x: read(self.respond(x, wave, None)), drive)
            if wave is None:
                return read(steady)
            return read(self.respond(drive, wave, self.flows[None].track))

        if name not in self.job.modulated:
            return at(self.flows[None], None)
        tally = self.job.modulated[name]
        flows = Flow(*(jax.lax.complex(*jnp.split(x, 2)) for x in self.flows[name]))
        with jax.numpy_dtype_promotion("standard"):
            found = jax.vmap(at)(flows, 2 * math.pi * tally.frequencies / tally.c)
        return jnp.concatenate([found.real, found.imag]).T

    def _of_stripes(self, name: int, change: Optics) -> Array:
        sublayers, walk = self.job.sublayers, self.setup.walk
        assert sublayers is not None

        def at(flow: Array, frequency: Array) -> Array:
            drive = self.drive(change, Flow(flow[0], flow[1:]))
            wavenumber = 2 * math.pi * frequency
            response = respond_in_stripes(walk, sublayers.widths, drive, wavenumber)
            return response.outflow[0][0]

        flows = self.sums[f"stripes {name}"].T.reshape(3, -1, *sublayers.shape)
        return jax.vmap(at, (1, 0))(flows, self.job.striped[name].frequencies)


def _by_kernels(linear: Callable[[Drive], Array], drive: Drive) -> Array:
    """`linear(drive)`, through one transposed solve for each bin.

    Those do not depend on the source, so a `vmap` over sources shares them.
    """
    like = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), drive)
    value, pull = jax.vjp(linear, like)

    def kernel(row: Array) -> Array:
        return jnp.stack(jax.tree.leaves(pull(row))).ravel()

    kernels = jax.lax.map(kernel, jnp.eye(len(value), dtype=value.dtype))
    flat = jnp.stack(jax.tree.leaves(drive)).ravel()
    return jnp.matmul(kernels, flat, precision="highest")


@eqx.filter_custom_jvp
def _transport(optics: Optics, setup: Run, *, rule: Diffusion) -> Outputs:
    setup = setup.through(optics)
    if rule._guides:
        return _Linearized.of(setup, _job(setup, rule, tables=False), rule).outputs
    return walk_forward(setup, Forward(setup.tallies, 0))[0]


@_transport.def_jvp
def _transport_jvp(
    primals: tuple[Optics, Run], tangents: tuple[Optics, Run], *, rule: Diffusion
) -> tuple[Outputs, Outputs]:
    (optics, setup), (change, others) = primals, tangents
    emission = others.strengths if _diffuses_emission(setup, rule) else None
    if emission is None and all(field is None for field in change):
        return _transport(optics, setup, rule=rule), Outputs(
            None, None, None, dict.fromkeys(setup.tallies)
        )
    setup = setup.through(optics)
    setup = setup._replace(
        strengths=forbid_derivative(setup.strengths, SECOND_DERIVATIVE)
    )
    job = _job(setup, rule, tables=True)
    for tally in setup.tallies.values():
        require_derivative(tally, job, setup.walk)
    about = _Linearized.of(setup, job, rule)
    about = about if emission is None else about.emitting(emission)

    flow = about.flows[None]
    steady = about.respond(about.drive(change, flow), None, flow.track)
    tallies = {
        name: about.tangent(name, change, steady, rule).reshape(tally._sums_shape)
        for name, tally in setup.tallies.items()
    }
    track = steady.track.reshape(len(about.outputs.track), -1).sum(1)
    # Diffusion cuts no walks, and the optics change no light that never entered.
    faces = jnp.stack([face.sum() for face in steady.outflow])
    fates = jnp.pad(faces, (BOTTOM + 1 - len(faces), SPENT - BOTTOM - 1))
    specular = jnp.zeros_like(about.outputs.specular)
    return about.outputs, Outputs(track, fates, specular, tallies)
