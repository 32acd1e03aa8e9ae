import pytest

from benchmarks.calibration import outside_db


@pytest.mark.slow
@pytest.mark.parametrize("model", ["uma", "umi"])
def test_each_calibration_curve_lies_in_the_range_that_3gpps_companies_report(model):
    for figure in ("coupling_gain_db", "sinr_db"):
        assert outside_db(model, figure) < 0, figure
