from functools import lru_cache

import pytest

from analytic.network.radio import builder, site_map

_COARSE_MAPS = lru_cache(builder._area_map.__wrapped__)
_COARSE_RATES = lru_cache(builder.cached_rate_model)


@pytest.fixture
def coarse_maps(monkeypatch):
    """A tenth of the locations, for tests that hold on any map. No other test gets these maps."""
    monkeypatch.setattr(site_map, "_FEWEST_LOCATIONS", 50_000)
    monkeypatch.setattr(builder, "_area_map", _COARSE_MAPS)
    monkeypatch.setattr(builder, "_kept_rate_model", _COARSE_RATES)
