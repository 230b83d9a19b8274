"""IPASC files, as PACFISH writes them."""

import h5py
import numpy as np
import pacfish
import pytest

import jaxmc

TRACES = np.arange(12 * 7 * 2 * 3, dtype=np.int16).reshape(12, 7, 2, 3)
POSITIONS = np.arange(36).reshape(12, 3) * 1e-3


def written(path, traces=TRACES, **changes):
    device = pacfish.DeviceMetaDataCreator()
    for position in POSITIONS:
        element = pacfish.DetectionElementCreator()
        element.set_detector_position(position)
        element.set_detector_orientation(np.array([0.0, 0, 1]))
        device.add_detection_element(element.get_dictionary())
    acquisition = {
        "ad_sampling_rate": 4e7,
        "acquisition_wavelengths": np.array([700e-9, 850e-9]),
        "speed_of_sound": 1480.0,
        "dimensionality": "time",
    }
    data = pacfish.PAData(
        traces, acquisition | changes, device.finalize_device_meta_data()
    )
    pacfish.write_data(str(path), data)
    return path


def test_it_comes_in_the_users_units(tmp_path):
    scan = jaxmc.read_ipasc(written(tmp_path / "scan.hdf5"))
    np.testing.assert_array_equal(scan.traces, TRACES.transpose(3, 2, 0, 1))
    np.testing.assert_allclose(scan.sensors, POSITIONS * 1e3)
    np.testing.assert_allclose(scan.times, np.arange(7) / 40)
    assert scan.wavelengths.tolist() == [700, 850] and scan.directions.shape == (12, 3)
    assert scan.speed == pytest.approx(1.48)
    other = jaxmc.read_ipasc(tmp_path / "scan.hdf5", length_unit="cm", time_unit="s")
    assert other.speed == pytest.approx(148000) and other.times[1] == 1 / 4e7


def test_dropped_axes_and_unpadded_names_change_nothing(tmp_path):
    one = {"acquisition_wavelengths": np.array([800e-9]), "speed_of_sound": None}
    path = written(tmp_path / "scan.hdf5", TRACES[:, :, 0], **one)
    with h5py.File(path, "r+") as file:
        group = file["meta_data_device/detectors"]
        for name in list(group):
            group.move(name, f"element_{int(name)}")
    scan = jaxmc.read_ipasc(path)
    np.testing.assert_array_equal(scan.traces, TRACES[:, :, :1].transpose(3, 2, 0, 1))
    np.testing.assert_allclose(scan.sensors, POSITIONS * 1e3)
    assert scan.speed is None
    path = written(path, TRACES[..., 0], acquisition_wavelengths=np.array([700, 850]))
    with pytest.warns(UserWarning, match="taken as nm"):
        assert jaxmc.read_ipasc(path).traces.shape == (1, 2, 12, 7)
    with pytest.warns(UserWarning, match="no `meta_data/acquisition_wavelengths`"):
        jaxmc.read_ipasc(written(path, acquisition_wavelengths=None))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ad_sampling_rate": None}, "no `meta_data/ad_sampling_rate`"),
        ({"ad_sampling_rate": 40.0}, "must be in Hz"),
        ({"traces": TRACES.T}, r"must be \(12 detectors"),
        ({"dimensionality": "space"}, "traces have 'time'"),
    ],
)
def test_a_fault_is_named(change, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        jaxmc.read_ipasc(written(tmp_path / "scan.hdf5", **change))


def test_a_missing_position_and_a_cut_file_are_named(tmp_path):
    path = written(tmp_path / "scan.hdf5")
    with h5py.File(path, "r+") as file:
        del file["meta_data_device/detectors/0000000003/detector_position"]
    with pytest.raises(ValueError, match="0000000003/detector_position"):
        jaxmc.read_ipasc(path)
    path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(ValueError, match="not an HDF5 file, or is damaged"):
        jaxmc.read_ipasc(path)
