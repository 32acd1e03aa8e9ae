"""Fixtures that leave out work which a test does not look at."""

from unittest import mock

import pytest


@pytest.fixture
def _without_gap():
    """Finding the optimum takes longer than the scores do."""
    from policies.event.toolkit import EventToolkit
    from policies.periodic.toolkit import PeriodicToolkit

    no_gap = {"gap": lambda *_: None}
    with (
        mock.patch.multiple(EventToolkit, **no_gap),
        mock.patch.multiple(PeriodicToolkit, **no_gap),
    ):
        yield


@pytest.fixture
def _short_curve():
    """Each point of a learning curve is an exact score."""
    with mock.patch("policies.training.learner.CURVE_POINTS", 2):
        yield


@pytest.fixture
def _short_probes():
    """A few steps show whether a neural network has a memory."""
    with mock.patch("policies.adapters.external._STEPS", 40):
        yield
