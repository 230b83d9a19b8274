import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmc

matplotlib.use("agg")
VOLUME = jaxmc.Volume(spacing=(1, 2, 3), mua=0.1, mus=1, g=0, shape=(2, 3, 4))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_profile_cuts_a_half_space_short():
    slab = jaxmc.Slab(thickness=[1, 1, 1e8], mua=[3, 2, 1], mus=0, g=0)
    ax = plt.subplot()
    assert jaxmc.plot.profile(slab, slab.mua, ax, unit="mm", log=True) is ax
    np.testing.assert_allclose(ax.lines[0].get_data(), [[0, 1, 2, 2.2], [3, 2, 1, 1]])
    assert (ax.get_xlabel(), ax.get_yscale()) == ("depth (mm)", "log")


@pytest.mark.parametrize(("decay", "norm"), [(0.1, "Normalize"), (3, "LogNorm")])
def test_a_slice_has_depth_downward_and_log_color_where_light_decays(decay, norm):
    x, _, z = np.indices(VOLUME.shape)
    values = np.exp(-decay * z) * (1 + x)
    ax = jaxmc.plot.volume_slice(VOLUME, values)
    (image,) = ax.images
    np.testing.assert_array_equal(image.get_array(), values[:, 1].T)
    assert list(image.get_extent()) == [0, 2, 12, 0]
    assert type(image.norm).__name__ == norm
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")


def test_a_slice_leaves_the_outside_blank_and_out_of_its_scale():
    air = np.indices(VOLUME.shape)[2] == 0
    body = jaxmc.Volume(spacing=1, mua=0.1, mus=1, g=0, outside=air)
    values = np.where(air, 1e3, np.indices(VOLUME.shape)[2])
    (image,) = jaxmc.plot.volume_slice(body, values).images
    np.testing.assert_array_equal(image.get_array().mask, air[:, 1].T)
    assert (image.get_clim(), type(image.norm).__name__) == ((1, 3), "Normalize")


def test_time_curves_are_rates_without_the_endless_gate():
    tally = jaxmc.TimeResolved(jaxmc.Reflectance(), edges=[0, 1, 3, np.inf], c=1)
    values = [[4, 2, 9], [0, 6, 9]]
    ax = jaxmc.plot.time_curve(tally, values, unit="ns", label=["near", "far"])
    np.testing.assert_allclose(ax.lines[0].get_data(), [[0, 1, 3], [4, 1, 1]])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), [0, 3, 3])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (ns)", "rate (1/ns)")
    assert ax.get_yscale() == "log" and len(ax.get_legend().texts) == 2
    with pytest.raises(ValueError, match="last axis must be the 3 gates"):
        jaxmc.plot.time_curve(tally, np.transpose(values))


def test_values_must_fit_the_medium():
    with pytest.raises(ValueError, match="`values` has shape"):
        jaxmc.plot.volume_slice(VOLUME, np.ones(3))
    with pytest.raises(TypeError, match="`medium` must be a Slab"):
        jaxmc.plot.profile(VOLUME, 1.0)


def test_media_print_briefly():
    assert repr(VOLUME) == (
        "Volume(shape=(2, 3, 4), mua=0.1, mus=1, g=0, n=1, spacing=1..3, n_outside=1)"
    )
