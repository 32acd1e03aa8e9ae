"""Rates for channels that are lent to a slice whose users lie elsewhere than their owner's."""

import numpy as np

from analytic.core.arrays import IntArray
from analytic.radio.builder import build_rate_model
from analytic.radio.rate_model import RateModel
from analytic.scenario.validation import Scenario


def with_borrowed_rates(scenario: Scenario, lends: bool) -> tuple[RateModel, IntArray]:
    """The scenario's rates, followed by a copy per set of hot spots, and each slice's copy.

    Channel c of copy k is number k x channels + c. It has the rates that c gives the users of
    that copy, and its overlaps name channels of copy 0. Where all of a cell's users lie alike,
    there is copy 0 alone.
    """
    spots = {provider.name: provider.hot_spots for provider in scenario.providers}
    kinds = {(slice_.cell, spots[slice_.provider]) for slice_ in scenario.slices}
    if not lends or len(kinds) == len({cell for cell, _ in kinds}):
        return build_rate_model(scenario), np.zeros(len(scenario.slices), np.int64)
    provider_with = {own: name for name, own in spots.items()}
    copies = [build_rate_model(scenario)]
    for name in provider_with.values():
        slices = tuple(slice_.model_copy(update={"provider": name}) for slice_ in scenario.slices)
        copies.append(build_rate_model(scenario.model_copy(update={"slices": slices})))
    numbers = {own: number for number, own in enumerate(provider_with, 1)}
    return _stacked(copies), np.array([numbers[spots[s.provider]] for s in scenario.slices])


def _stacked(copies: list[RateModel]) -> RateModel:
    whole = copies[0]
    for copy in copies[1:]:
        own = RateModel(*(array.copy() for array in copy))
        own.channels["first_rate"][own.channels["first_rate"] >= 0] += len(whole.rates_mbps)
        for records, keys, before in (
            (
                own.slices,
                ("first_point", "first_background_gain", "first_background_share"),
                whole.points,
            ),
            (own.slices, ("first_location", "end_location"), whole.locations),
            (own.channels, ("slice",), whole.slices),
            (own.channels, ("first_overlap", "end_overlap"), whole.overlaps),
            (own.overlaps, ("first_gain",), whole.points),
            (own.overlaps, ("mirror",), whole.overlaps),
        ):
            for key in keys:
                records[key] += len(before)
        has_background = own.channels["end_background"] > 0
        for key in ("first_background", "end_background"):
            own.channels[key][has_background] += len(whole.background)
        pairs = zip(whole, own, strict=True)
        whole = RateModel(*(np.concatenate(pair).astype(pair[0].dtype) for pair in pairs))
    return whole._replace(curve=copies[0].curve)
