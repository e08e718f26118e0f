"""What Earth Engine adds to Sentinel-2: Cloud Score+, and each scene's mean angles.

Pasquarella et al. (2023), CVPR Workshops, 2124-2134. Both become bands, which decode as any other.
"""

from dataclasses import replace

import ee

from seamcube.model.stack import Flag
from seamcube.products.schema import Bits, Product, Rule, qa8
from seamcube.products.sentinel2 import SENTINEL_2

SCORES_ID, SCORE = "GOOGLE/CLOUD_SCORE_PLUS/V1/S2_HARMONIZED", "cs_cdf"
# Google's examples mask below 0.6. Scores rise over a cloud's rim, which the second limit takes in.
HIDDEN_BELOW, DOUBTFUL_BELOW = 0.6, 0.75
_NO_ANGLE = -999

GRADE = qa8("grade", ("cloud_score_grade",))
SCORED = replace(
    SENTINEL_2,
    layers=(*SENTINEL_2.layers, GRADE),
    rules=(
        *SENTINEL_2.rules,
        Rule(GRADE.name, Flag.DOUBTFUL, (Bits(0, 2, (1,)),)),
        Rule(GRADE.name, Flag.UNUSABLE | Flag.CLOUD, (Bits(0, 2, (2,)),)),  # or its shadow
    ),
)


def with_grade_and_angles(image: ee.Image, product: Product) -> ee.Image:
    """`image` has `SCORE`, which is masked in a scene that has none yet. Angles are in degrees."""
    score = image.select([SCORE])
    image = image.addBands(
        score.lt(HIDDEN_BELOW).add(score.lt(DOUBTFUL_BELOW)).rename(GRADE.ee_name)
    )
    if names := [layer.ee_name for layer in product.layers_of("angle")]:
        angles = [image.toDictionary().get(name, _NO_ANGLE) for name in names]
        image = image.addBands(ee.Image.constant(ee.List(angles)).rename(names).toDouble())
    return image
