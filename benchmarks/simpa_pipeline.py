"""Runs SIMPA's optical step with `jaxmc-mcx` as its MCX.

    PATH/TO/SIMPA/bin/python benchmarks/simpa_pipeline.py PATH/TO/jaxmc-mcx

From what SIMPA stores, it prints the absorbed share, which the command's own should
equal, and the light's center in the top layer, which should be under the device.
"""

import argparse
import tempfile

import numpy as np
import simpa as sp
from simpa import Tags

_SPACING, _SIZE, _WAVELENGTH = 0.5, (40, 30, 15), 800  # mm, mm and nm
_DEVICE = np.array([18.0, 12.0, 0.0])


def settings_for(folder: str, binary: str, n_photons: float) -> sp.Settings:
    settings = sp.Settings(
        {
            Tags.RANDOM_SEED: 1,
            Tags.VOLUME_NAME: "phantom",
            Tags.SIMULATION_PATH: folder,
            Tags.SPACING_MM: _SPACING,
            Tags.DIM_VOLUME_X_MM: _SIZE[0],
            Tags.DIM_VOLUME_Y_MM: _SIZE[1],
            Tags.DIM_VOLUME_Z_MM: _SIZE[2],
            Tags.WAVELENGTHS: [_WAVELENGTH],
            Tags.GPU: False,
        }
    )
    structures = {
        Tags.BACKGROUND: sp.define_background_structure_settings(
            sp.TISSUE_LIBRARY.constant(0.2, 100, 0.9)
        ),
        "vessel": sp.define_circular_tubular_structure_settings(
            tube_start_mm=[18, 0, 6],
            tube_end_mm=[18, 30, 6],
            molecular_composition=sp.TISSUE_LIBRARY.blood(0.9),
            radius_mm=2,
        ),
    }
    settings.set_volume_creation_settings({Tags.STRUCTURES: structures})
    settings.set_optical_settings(
        {
            Tags.OPTICAL_MODEL_NUMBER_PHOTONS: n_photons,
            Tags.OPTICAL_MODEL_BINARY_PATH: binary,
        }
    )
    return settings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("binary", help="the path of jaxmc-mcx")
    parser.add_argument("--photons", type=float, default=1e5)
    args = parser.parse_args()
    devices = {
        "slit": sp.SlitIlluminationGeometry([10, 0, 0], device_position_mm=_DEVICE),
        "ring": sp.RingIlluminationGeometry(6, 4, device_position_mm=_DEVICE),
        "pencil": sp.PencilBeamIlluminationGeometry(device_position_mm=_DEVICE),
    }
    lines = []
    for name, device in devices.items():
        with tempfile.TemporaryDirectory() as folder:
            settings = settings_for(folder, args.binary, args.photons)
            steps = [sp.ModelBasedAdapter(settings), sp.MCXAdapter(settings)]
            sp.simulate(steps, settings, device)
            fluence, mua = (
                sp.load_data_field(
                    settings[Tags.SIMPA_OUTPUT_FILE_PATH], f, _WAVELENGTH
                )
                for f in (Tags.DATA_FIELD_FLUENCE, Tags.DATA_FIELD_ABSORPTION_PER_CM)
            )
        top = fluence[..., 0] / fluence[..., 0].sum()
        x, y = ((np.indices(top.shape) + 0.5) * top).sum(axis=(1, 2)) * _SPACING
        absorbed = 100 * np.sum(fluence * mua / 10) * _SPACING**3
        lines.append(f"{name}: absorbed {absorbed:.3f} %, center ({x:.2f}, {y:.2f}) mm")
    print(*lines, sep="\n")


if __name__ == "__main__":
    main()
