"""Every constant of the model. They reach compiled code as data, so a change compiles nothing.

Standard deviations are in log reflectance, before each band's own scale. They were chosen on every
second flux site, in years other than those that the manual reports on.
"""

from dataclasses import dataclass

from seamcube.numerics.bayes.observations import Noise
from seamcube.numerics.bayes.prediction import SpreadRule
from seamcube.numerics.bayes.review import OutlierRule, PaceRule, ScaleRule, StepRule
from seamcube.numerics.bayes.snow import SnowRule

# For each feature: the prior standard deviation of its coefficient, then those of that
# coefficient's first, second... harmonic over the year.
Terms = dict[str, tuple[float, ...]]


@dataclass(frozen=True)
class Surface:
    """One state of the surface: snow-free ground, or snow."""

    terms: Terms
    sensor_terms: Terms  # repeated for each sensor other than the reference
    departure: float  # its standard deviation
    memory_days: float
    noise: Noise
    reviews: int  # fits before the last, each of which informs the next
    scale: ScaleRule
    outliers: OutlierRule
    pace: PaceRule | None
    steps: StepRule | None
    spread: SpreadRule
    nearby_days: float  # the reach of the averages that adapt drift and noise


@dataclass(frozen=True)
class Model:
    ground: Surface
    snow: Surface
    cover: SnowRule
    # The ground's expected coefficients: parts of the fixed BRDF shape, and of the hot spot.
    volume_part: float
    geometric_part: float
    hot_spot: float
    prior_part: float  # of the prior database's curve, which replaces those


MODEL = Model(
    ground=Surface(
        terms={
            "one": (3.0, 0.2, 0.06, 0.03, 0.016, 0.01, 0.008),
            "volume": (0.3, 0.11),
            "geometric": (0.07, 0.04),
            "hot_spot": (0.35,),
            "view": (0.03,),
            "view2": (0.06, 0.02),
            "view4": (0.05,),
            "side": (0.04, 0.014),
            "soil_moisture": (0.05,),
            "ndvi": (0.1,),
            "evi": (0.1,),
            "lai": (0.1,),
        },
        sensor_terms={"one": (0.1, 0.015), "side": (0.04,), "view2": (0.02,)},
        departure=0.11,
        memory_days=70.0,
        noise=Noise(deviation=0.05, doubtful=1.7, view2=0.1, air_mass=0.3, lonely=0.4),
        reviews=2,
        scale=ScaleRule(prior=0.7, prior_count=3.0, absorbed=10.0),
        outliers=OutlierRule(freedom=2.0, excuse=3.0),
        pace=PaceRule(response=0.7, usual=0.9, pixel_prior=10.0, nearby_prior=6.0),
        steps=StepRule(threshold=14.0, confirmations=1.2, longest_gap_days=32.0),
        spread=SpreadRule(surface=1.2, noise=1.2, nearby_prior=8.0),
        nearby_days=20.0,
    ),
    snow=Surface(
        terms={
            "one": (3.0, 0.3, 0.15),
            "volume": (0.15,),
            "geometric": (0.05,),
            "hot_spot": (0.2,),
            "view2": (0.05,),
            "side": (0.04,),
        },
        sensor_terms={"one": (0.1,)},
        departure=0.25,
        memory_days=14.0,
        noise=Noise(deviation=0.07, doubtful=2.0, view2=0.0, air_mass=0.3, lonely=0.0),
        reviews=1,
        scale=ScaleRule(prior=1.0, prior_count=3.0, absorbed=3.0),
        outliers=OutlierRule(freedom=2.0, excuse=3.0),
        pace=PaceRule(response=0.7, usual=0.9, pixel_prior=10.0, nearby_prior=6.0),
        steps=None,
        spread=SpreadRule(surface=1.2, noise=1.2, nearby_prior=8.0),
        nearby_days=20.0,
    ),
    cover=SnowRule(
        bare=-5.0,
        flag=4.0,
        internal_flag=3.0,
        index=12.0,
        least_index=-0.2,
        doubtful=0.6,
        memory_days=14.0,
        climate_days=20.0,
        climate_prior=0.05,
        sharpening=1.6,
        lean=-0.8,
    ),
    volume_part=0.7,
    geometric_part=0.7,
    hot_spot=0.2,
    prior_part=1.0,
)
