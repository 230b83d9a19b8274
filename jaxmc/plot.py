"""Small plots that take and return matplotlib axes. They need `jaxmc[plot]`.

Each draws on `ax`, or on a new figure if that is `None`.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from ._reconstruction import Fit
from ._scene import Slab, TimeResolved, Volume

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["history", "profile", "time_curve", "volume_slice"]

_AXES = "xyz"
_DECADES = 6  # a few stray photons would otherwise stretch a log scale
_MOST_CURVES = 1000  # more are a whole volume's, and would take minutes to draw


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "jaxmc.plot needs matplotlib: run `pip install matplotlib`."
        ) from None
    return plt.subplots(figsize=(5, 3.5), layout="constrained")[1]


def _for_each_cell(
    values: Any, medium: Any, kind: type, cut: int | None = None
) -> np.ndarray:
    """A plane is extruded along the axis `cut`."""
    if not isinstance(medium, kind):
        raise TypeError(
            f"`medium` must be a {kind.__name__}, not {type(medium).__name__}."
        )
    shape = medium.shape  # type: ignore[attr-defined]
    given = np.asarray(values, float)
    if cut is not None and given.ndim == 2:
        given = np.expand_dims(given, cut)
    fits = all(a in (1, b) for a, b in zip(given.shape, shape, strict=False))
    if given.ndim not in (0, len(shape)) or not fits:
        raise ValueError(
            f"`values` has shape {np.shape(values)}, but the medium has {shape}."
        )
    return np.broadcast_to(given, shape)


def _labeled(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def _draw_steps(
    ax: "Axes", edges: np.ndarray, values: np.ndarray, line: dict[str, Any]
) -> None:
    closed = np.concatenate([values, values[-1:]])
    ax.plot(edges, closed, **{"drawstyle": "steps-post", **line})
    if "label" in line:
        ax.legend()


def profile(
    medium: Slab,
    values: Any,
    ax: "Axes | None" = None,
    *,
    ylabel: str | None = None,
    unit: str | None = None,
    log: bool = False,
    **line: Any,
) -> "Axes":
    """Draws a value for each layer against depth, as steps.

    A last layer that is 1,000 times thicker than the rest together is a half-space,
    and is cut short.

    Args:
        medium: The slab.
        values: Such as `light.fluence` or `medium.mua`.
        ax: Where to draw.
        ylabel: What the values are.
        unit: The length unit, for the depth's label.
        log: Whether the values get a log scale.
        **line: Passed to `ax.plot`. A `label` adds a legend.

    Example:
        ```python
        mua = jnp.array([0.02, 0.3, 0.05, 0.1])
        slab = jaxmc.Slab(thickness=0.5, mua=mua, mus=2.0, g=0.8, n=1.4)
        jaxmc.plot.profile(slab, slab.mua, ylabel="mua (1/mm)", unit="mm")
        ```
    """
    values = _for_each_cell(values, medium, Slab)
    edges = np.array(medium.edges)
    if len(values) > 1 and edges[-1] > 1000 * edges[-2]:
        edges[-1] = 1.1 * edges[-2]
    ax = _axes(ax)
    _draw_steps(ax, edges, values, line)
    if unit or not ax.get_xlabel():
        ax.set_xlabel(_labeled("depth", unit))
    ax.set_ylabel(ylabel or ax.get_ylabel() or "value")
    if log:
        ax.set_yscale("log")
    return ax


def time_curve(
    tally: TimeResolved,
    values: Any,
    ax: "Axes | None" = None,
    *,
    ylabel: str | None = None,
    unit: str | None = None,
    log: bool = True,
    **line: Any,
) -> "Axes":
    """Draws each gate's value over its width against time, as steps.

    A gate that never ends has no rate, and is left out.

    Args:
        tally: The tally whose gates they are.
        values: Its result, or part of that. The last axis is the gates, and each index
            along the others is a curve.
        ax: Where to draw.
        ylabel: What the rates are.
        unit: The unit of time, for the labels.
        log: Whether the rates get a log scale.
        **line: Passed to `ax.plot`. A `label`, or one for each curve, adds a legend.

    Example:
        ```python
        gates = jaxmc.TimeResolved(jaxmc.Reflectance(), edges=[0, 1, 3], c=299.792458)
        jaxmc.plot.time_curve(gates, [0.4, 0.1], unit="ns")
        ```
    """
    if not isinstance(tally, TimeResolved):
        raise TypeError(f"`tally` must be a TimeResolved, not {type(tally).__name__}.")
    edges, values = np.asarray(tally.edges, float), np.asarray(values, float)
    gates = len(edges) - 1
    if values.shape[-1:] != (gates,):
        raise ValueError(
            f"`values` has shape {values.shape}, but its last axis must be the "
            f"{gates} gates."
        )
    if values.size > _MOST_CURVES * gates:
        raise ValueError(
            f"`values` holds {values.size // gates:,} curves. Pick at most "
            f"{_MOST_CURVES}, such as `values[i, j, k]` for one voxel."
        )
    edges = edges[np.isfinite(edges)]
    if len(edges) < 2:
        raise ValueError("`tally` has no gate that ends, so there is no rate to draw.")
    rates = values.reshape(-1, gates)[:, : len(edges) - 1] / np.diff(edges)
    ax = _axes(ax)
    _draw_steps(ax, edges, rates.T, line)
    if unit or not ax.get_xlabel():
        ax.set_xlabel(_labeled("time", unit))
    ax.set_ylabel(ylabel or ax.get_ylabel() or _labeled("rate", unit and f"1/{unit}"))
    if log and (rates > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    return ax


def volume_slice(
    medium: Volume,
    values: Any,
    ax: "Axes | None" = None,
    *,
    axis: str = "y",
    index: int | None = None,
    label: str | None = None,
    unit: str | None = None,
    log: bool | None = None,
    **image: Any,
) -> "Axes":
    """Draws a plane of voxels to scale, with a color bar. Depth runs down.

    Voxels that are `outside` are left blank, and have no say in the scale.

    Args:
        medium: The volume.
        values: Such as `light.fluence` or `medium.mua`, or the plane alone.
        ax: Where to draw.
        axis: `"x"`, `"y"` or `"z"`: the axis that the plane cuts.
        index: The plane's place along it. The default is the middle.
        label: What the values are, for the color bar.
        unit: The length unit, for the axes' labels.
        log: Whether color gets a log scale. By default it does if no value is
            negative and they span more than a factor of 30, as decaying light does.
        **image: Passed to `ax.imshow`, such as `cmap`, `vmin` and `vmax`.

    Example:
        ```python
        mua = np.full((20, 20, 10), 0.01)
        mua[8:12, :, 4:6] = 0.4
        tissue = jaxmc.Volume(spacing=0.5, mua=mua, mus=10, g=0.9, n=1.4)
        jaxmc.plot.volume_slice(tissue, mua, label="mua (1/mm)", unit="mm")
        ```
    """
    if axis not in tuple(_AXES):
        raise ValueError(f"`axis` must be 'x', 'y' or 'z', not {axis!r}.")
    cut = _AXES.index(axis)
    values = _for_each_cell(values, medium, Volume, cut)
    count = medium.shape[cut]
    index = count // 2 if index is None else index
    if not -count <= index < count:
        raise ValueError(f"`index` is {index}, but there are {count} planes.")
    plane = np.take(values, index, cut)
    if medium.outside is not None:
        plane = np.where(np.take(np.asarray(medium.outside), index, cut), np.nan, plane)
    positive = plane[plane > 0]
    if log is None:
        spans = positive.size and positive.max() > 30 * positive.min()
        log = bool(spans and not (plane < 0).any())
    if log and positive.size and "norm" not in image:
        least = max(positive.min(), positive.max() * 10.0**-_DECADES)
        image = {"norm": "log", "vmin": least, **image}
    across, down = (i for i in range(3) if i != cut)
    size = np.asarray(medium.size)
    ax = _axes(ax)
    drawn = ax.imshow(plane.T, extent=(0, size[across], size[down], 0), **image)
    ax.set_xlabel(_labeled(_AXES[across], unit))
    ax.set_ylabel(_labeled(_AXES[down], unit))
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)
    return ax


def history(
    fit: Fit, ax: "Axes | None" = None, *, quantity: str = "loss", **line: Any
) -> "Axes":
    """Draws one column of a fit's history against the photons spent, on log axes.

    An unbiased loss can be negative near the solution, so its size is drawn.

    Args:
        fit: What `reconstruct` returned.
        ax: Where to draw.
        quantity: A key of `fit.history`, such as `"sample_size"`.
        **line: Passed to `ax.plot`. A `label` adds a legend.
    """
    if quantity not in fit.history:
        raise ValueError(
            f"`quantity` must be one of {list(fit.history)}, not {quantity!r}."
        )
    values = np.asarray(fit.history[quantity], float)
    name = quantity.replace("_", " ")
    ax = _axes(ax)
    photons = np.asarray(fit.history["photons"])
    steps = np.arange(1, len(values) + 1)  # for `curve_fit`, which has no photons
    ax.loglog(photons if photons.any() else steps, np.abs(values), **line)
    ax.set_xlabel("photons spent" if photons.any() else "steps")
    ax.set_ylabel(f"|{name}|" if (values < 0).any() else name)
    if "label" in line:
        ax.legend()
    return ax
