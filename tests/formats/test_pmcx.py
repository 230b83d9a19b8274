"""The stand-in for pmcx, against Beer's law and the balance of energy."""

import numpy as np
import pytest

from jaxmc import pmcx

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

VOLUME = np.ones((6, 5, 4), np.uint8)
VOLUME[..., 2:] = 2
CFG = {
    "nphoton": np.float64(4000),
    "vol": VOLUME,
    "prop": np.array([[0, 0, 1, 1], [0.2, 2, 0.5, 1], [1.5, 3, 0, 1]]),
    "srcpos": np.array([2.5, 2.5, 0]),
    "srcdir": (0, 0, 1),
    "tend": np.float32(5e-9),
    "issrcfrom0": np.bool_(True),
    "unitinmm": 0.5,
}
CLEAR = CFG | {"prop": [[0, 0, 1, 1], [0.2, 0, 0, 1], [1.5, 0, 0, 1]]}
EVERYWHERE = {"bc": "______111111", "savedetflag": "dspmxvw"}


def test_a_clear_volume_as_cedalion_calls_it():
    extras = {
        "tstart": 0,
        "tstep": 5e-9,
        "isnormalized": 1,
        "issavedet": 0,
        "cuda": True,
    }
    found = pmcx.run(CLEAR | extras, outputtype="fluence")
    mua = np.array([0.2, 0.2, 1.5, 1.5])
    entering = np.exp(-0.5 * (np.cumsum(mua) - mua))
    expected = np.zeros((6, 5, 4, 1))
    expected[2, 2, :, 0] = entering * -np.expm1(-0.5 * mua) / (mua * 0.5**3)
    np.testing.assert_allclose(found["flux"], expected, rtol=1e-3)
    assert set(found) == {"flux", "stat"} and found["flux"].flags.writeable
    stat = found["stat"]
    assert (stat["nphoton"], stat["energytot"], stat["unitinmm"]) == (4000, 4000, 0.5)
    assert stat["energyabs"] / 4000 == pytest.approx(1 - np.exp(-1.7), rel=1e-3)
    assert stat["normalizer"] == pytest.approx(1 / (4000 * 0.25))


def test_detected_photons_hold_all_that_is_not_absorbed():
    found = pmcx.mcxlab(CFG | EVERYWHERE)
    photons, stat = found["detp"], found["stat"]
    assert photons["data"].shape == (14, 4000) and (photons["detid"] == -1).all()
    weights = photons["w0"][:, 0] * np.exp(-0.5 * photons["ppath"] @ CFG["prop"][1:, 0])
    assert weights.sum() == pytest.approx(4000 - stat["energyabs"], rel=2e-3)
    on_a_face = np.minimum(abs(photons["p"]), abs(photons["p"] - VOLUME.shape)).min(1)
    np.testing.assert_allclose(on_a_face, 0, atol=1e-4)
    np.testing.assert_allclose(np.linalg.norm(photons["v"], axis=1), 1, atol=1e-4)
    # Collisions come at the rate mus, and each turns a photon by 1 - g on average.
    collisions = photons["nscat"].sum(0)
    np.testing.assert_allclose(
        collisions, 0.5 * photons["ppath"].sum(0) * [2, 3], rtol=0.06
    )
    np.testing.assert_allclose(photons["mom"].sum(0), collisions * [0.5, 1], rtol=0.06)
    with pytest.warns(UserWarning, match="4,000 photons.*100 are kept.*`maxdetphoton`"):
        few = pmcx.run(CFG | EVERYWHERE, maxdetphoton=100)["detp"]
    np.testing.assert_array_equal(few, photons["data"][:, :100])


def test_each_source_and_detector_has_its_number():
    places = {"srcpos": [[1.5, 1.5, 0], [4.5, 3.5, 0]], "srcdir": [[0, 0, 1]] * 2}
    detectors = np.array([[4.5, 3.5, 4, 1], [1.5, 1.5, 4, 1]])
    found = pmcx.mcxlab(CLEAR | places, detpos=detectors, srcid=-1)
    assert found["flux"].shape == (6, 5, 4, 1, 1, 2)
    assert found["stat"]["normalizer"] == pytest.approx(1 / (2000 * 0.25 * 5e-9))
    photons = found["detp"]
    assert photons["srcid"].tolist() == [1] * 2000 + [2] * 2000
    np.testing.assert_array_equal(photons["detid"], 3 - photons["srcid"])
    np.testing.assert_allclose(photons["ppath"], 2, atol=1e-3)


def test_patterns_in_three_dimensions_shine_from_their_own_voxels():
    pattern = np.zeros((2, 3, 2, 4))
    pattern[0, 2, 1, 3] = pattern[1, 0, 0, 3] = 1
    source = {"srctype": "pattern3d", "srcparam1": [3, 2, 4, 0], "srcpos": [1, 2, 0]}
    found = pmcx.mcxlab(
        CLEAR | source, srcpattern=pattern, srcnum=2, outputtype="energy"
    )
    lit = np.argwhere(found["flux"] > 0)
    assert lit.tolist() == [[1, 2, 3, 0, 1], [3, 3, 3, 0, 0]]
    # Born evenly within a last voxel of optical depth 0.75; the error is under 0.01.
    np.testing.assert_allclose(found["flux"].sum((0, 1, 2, 3)), 0.2965, atol=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"polprop": np.ones((1, 5))}, "polarized light .`polprop`. is not supported"),
        ({"outputtype": "jacobian"}, "`outputtype` 'jacobian'"),
        ({"seed": np.ones((16, 3), np.uint8)}, "replay"),
        ({"issaveref": 2}, "`issaveref` must be"),
        ({"nphoton": 0}, "`nphoton` must be from 1"),
        ({"tend": -1}, "`tend` must be positive"),
        ({"srcpos": [1, 2]}, "`srcpos` must be a list of 3 to 4"),
        ({"detpos": [[1, 2, 3]]}, "`detpos` must be rows"),
        ({"vol": VOLUME + 1}, "label 3, but `prop` ends at 2"),
        ({"vol": VOLUME[0]}, "`vol` must be labels"),
        ({"tstep": 1e-14, "vol": np.ones((9, 9, 9))}, "times the gates"),
        ({"gpuid": "first"}, "`gpuid` must be a number"),
    ],
)
def test_a_fault_is_named_in_pmcxs_words(change, message, compilations):
    with pytest.raises(ValueError, match=message):
        pmcx.run(CFG | change)
    assert not compilations


def test_an_unknown_key_is_named():
    with (
        pytest.warns(UserWarning, match="`isreflct` is unknown"),
        pytest.raises(ValueError),
    ):
        pmcx.run(CFG, isreflct=0, nphoton=0)
