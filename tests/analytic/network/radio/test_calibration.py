import pytest

from benchmarks.calibration import RANGES_DB, outside_db


@pytest.mark.slow
@pytest.mark.parametrize(("model", "figure"), RANGES_DB)
def test_each_calibration_curve_lies_in_the_range_that_3gpps_companies_report(model, figure):
    assert outside_db(model, figure) < 0
