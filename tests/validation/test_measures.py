import numpy as np
import pytest

from seamcube.validation.measures import Sample, edge_score, measure

NAN = np.nan


def test_measures_of_a_worked_example():
    truth, values = [0.1, 0.2, 0.3, 0.4], [0.13, 0.16, 0.3, NAN]
    found = measure(
        Sample(*np.array([truth, values, [0.01, 0.03, 0.01, NAN], [0.2, 0.3, 0.4, 0.5]]))
    )
    assert found == pytest.approx(
        {
            "count": 4,
            "filled": 0.75,
            "rmse": 0.05 / 3**0.5,
            "rmse_percent": 25 / 3**0.5,
            "mae": 0.07 / 3,
            "mae_percent": 35 / 3,
            "bias": -0.01 / 3,
            "correlation": 0.017 / (0.02 * 0.0494 / 3) ** 0.5,
            "within_2_sigma": 2 / 3,
            "ratio_to_linear": (0.0125 / 0.04) ** 0.5,
        }
    )


def test_a_method_that_fills_nothing_has_no_error_and_no_gain():
    found = measure(Sample(*np.array([[0.1], [NAN], [NAN], [0.2]])))
    assert (found.pop("count"), found.pop("filled"), found.pop("ratio_to_linear")) == (1, 0, 1)
    assert np.isnan(list(found.values())).all()


@pytest.mark.parametrize(("contrast", "score"), [(1, 0), (0, -1), (0.5, -1 / 3), (3, 0.5)])
def test_the_edge_score_follows_the_contrast(contrast, score):
    image = np.random.default_rng(0).random((20, 20))
    image[:3] = NAN
    assert edge_score(image, contrast * image + 0.1) == pytest.approx(score, abs=1e-9)


@pytest.mark.parametrize("image", [np.ones((5, 5)), np.ones((1, 5)), np.full((5, 5), NAN)])
def test_an_image_without_edges_has_no_edge_score(image):
    assert np.isnan(edge_score(image, image))
