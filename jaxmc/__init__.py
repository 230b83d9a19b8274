"""Monte Carlo light transport in tissue that JAX can jit, vmap and differentiate."""

# A function that has its module's name comes from that module, or the API reference
# would show the module in its place.
from . import acoustics, plot, pmcx, spectra, typing
from ._formats.ipasc import IpascScan, read_ipasc
from ._formats.mcml import McmlOutput, McmlRun, read_mci, read_mco
from ._formats.mcx import McxScene, read_mcx
from ._formats.nifti import read_nifti
from ._imaging import qpat, umot
from ._losses import least_squares, poisson_loss, tikhonov, total_variation
from ._methods import AbstractMethod, GaussNewton, MatrixFree
from ._methods.precondition import precondition
from ._optimizers import (
    adapt_sample_size,
    adaptive_sgd,
    averaged_params,
    estimate_lipschitz,
    geometric_sample_size,
    photons_spent,
    sample_size,
    track_average,
)
from ._reconstruction import Fit
from ._reconstruction.curve_fit import curve_fit
from ._reconstruction.reconstruct import reconstruct
from ._records import Record, record
from ._scene import (
    Absorption,
    AbstractAbsorptionTally,
    AbstractExitTally,
    AbstractPhaseFunction,
    AbstractSource,
    Combined,
    Cone,
    Disk,
    EmittingVolume,
    Event,
    FaceImage,
    Fiber,
    FiberDetector,
    Fluence,
    FrequencyResolved,
    GaussianBeam,
    Geometry,
    HenyeyGreenstein,
    IsotropicPoint,
    Lamp,
    Pattern,
    Pencil,
    Rectangle,
    Reflectance,
    Ring,
    Slab,
    Slit,
    SpatialFrequencyReflectance,
    TimeResolved,
    Transmittance,
    Volume,
)
from ._simulation import (
    AdjointMC,
    Diffusion,
    Light,
    PathReplay,
    Status,
    fluence,
)
from ._simulation.batches import mean_and_error
from ._simulation.simulate import simulate
from ._tables import Table, tabulate
from ._transport import use_all_cores

__version__ = "0.3.0"

__all__ = [
    "Absorption",
    "AbstractAbsorptionTally",
    "AbstractExitTally",
    "AbstractMethod",
    "AbstractPhaseFunction",
    "AbstractSource",
    "AdjointMC",
    "Combined",
    "Cone",
    "Diffusion",
    "Disk",
    "EmittingVolume",
    "Event",
    "FaceImage",
    "Fiber",
    "FiberDetector",
    "Fit",
    "Fluence",
    "FrequencyResolved",
    "GaussNewton",
    "GaussianBeam",
    "Geometry",
    "HenyeyGreenstein",
    "IpascScan",
    "IsotropicPoint",
    "Lamp",
    "Light",
    "MatrixFree",
    "McmlOutput",
    "McmlRun",
    "McxScene",
    "PathReplay",
    "Pattern",
    "Pencil",
    "Record",
    "Rectangle",
    "Reflectance",
    "Ring",
    "Slab",
    "Slit",
    "SpatialFrequencyReflectance",
    "Status",
    "Table",
    "TimeResolved",
    "Transmittance",
    "Volume",
    "acoustics",
    "adapt_sample_size",
    "adaptive_sgd",
    "averaged_params",
    "curve_fit",
    "estimate_lipschitz",
    "fluence",
    "geometric_sample_size",
    "least_squares",
    "mean_and_error",
    "photons_spent",
    "plot",
    "pmcx",
    "poisson_loss",
    "precondition",
    "qpat",
    "read_ipasc",
    "read_mci",
    "read_mco",
    "read_mcx",
    "read_nifti",
    "reconstruct",
    "record",
    "sample_size",
    "simulate",
    "spectra",
    "tabulate",
    "tikhonov",
    "total_variation",
    "track_average",
    "typing",
    "umot",
    "use_all_cores",
]
