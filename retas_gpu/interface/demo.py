"""A synthetic New Zealand, drawn from the gamma fit of Stindl and Chen."""

import math

import pandas as pd

from retas_gpu.catalog.projection import Projection
from retas_gpu.catalog.region import Region
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.gap_laws import Gamma
from retas_gpu.model.kernels import Gaussian
from retas_gpu.model.magnitudes import GutenbergRichter
from retas_gpu.model.model import Model
from retas_gpu.model.omori import Omori
from retas_gpu.tasks.simulation.simulate import on_the_globe, simulate

REGION = Region.box(164, 182, -48, -35)
START, END = pd.Timestamp("1997-01-01", tz="UTC"), pd.Timestamp("2015-07-01", tz="UTC")
MC = 5.0
# The paper prints neither its background nor its b-value; these are ours.
MODEL = Model(
    Gamma(shape=0.752, scale=33.425),
    Omori.normalized(A=0.222, delta=1.712, c=0.0020, p=1.092),
    Gaussian(math.sqrt(0.062), math.sqrt(0.017)),
    KernelDensity(
        [166.5, 168.0, 171.5, 173.8, 175.5, 177.0, 178.5, 179.8],
        [-46.0, -44.7, -43.0, -41.8, -40.5, -39.0, -37.7, -36.4],
        bandwidth=(0.9, 0.7),
    ),
    GutenbergRichter(b=1.1, mc=MC, m_max=8.2),
    REGION,
    Projection.centred_on(REGION, "degrees"),
)


def synthetic_events(seed: int, backend: str) -> pd.DataFrame:
    events = simulate(MODEL, (END - START).days, seed=seed, backend=backend)
    return pd.DataFrame(on_the_globe(events, START, MODEL.projection) | {"magnitude": events["m"]})
