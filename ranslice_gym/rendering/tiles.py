"""The colours of tenants, and the pixels of a channel's box."""

from functools import cache, lru_cache

import numpy as np
from matplotlib import get_data_path
from PIL import Image, ImageColor, ImageDraw, ImageFont

from analytic.scenario.validation import Scenario
from ranslice_gym.rendering import plots
from ranslice_gym.rendering.text import INTERFERED, VACANT

Colour = tuple[int, ...]

WHITE, DARK, OUTLINE = (255, 255, 255), (34, 34, 34), (150, 150, 150)
_TAG_PIXELS, _STRIPE_PERIOD = 10, 8


def tenant_colours(scenario: Scenario) -> dict[str, Colour]:
    return {name: ImageColor.getrgb(own) for name, own in plots.tenant_colours(scenario).items()}


def pale(colour: Colour) -> Colour:
    return tuple(round(255 - 0.25 * (255 - part)) for part in colour)


@cache
def font(pixels: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(f"{get_data_path()}/fonts/ttf/DejaVuSans.ttf", pixels)


def tag_fits(tag: str, height: int, width: int) -> bool:
    return height >= _TAG_PIXELS + 3 and width >= font(_TAG_PIXELS).getlength(tag) + 2


@lru_cache(maxsize=4096)
def channel_tile(
    height: int, width: int, colour: Colour | None, state: int, tag: str
) -> np.ndarray:
    """Pale if vacant, full if in use, striped if interfered, and empty if it has no colour."""
    tile = np.empty((height, width, 3), np.uint8)
    if colour is None:
        tile[:], tile[1:-1, 1:-1] = OUTLINE, WHITE
        return tile
    tile[:] = pale(colour) if state == VACANT else colour
    if state == INTERFERED:
        tile[np.indices((height, width)).sum(axis=0) % _STRIPE_PERIOD < 3] = DARK
    if not tag or not tag_fits(tag, height, width):
        return tile
    image = Image.fromarray(tile)
    pen, letters, x, y = ImageDraw.Draw(image), font(_TAG_PIXELS), width / 2, height // 2
    if state != VACANT:
        half = letters.getlength(tag) / 2 + 1
        pen.rectangle((x - half, y - 6, x + half, y + 5), pale(colour))
    pen.text((x, y), tag, DARK, letters, "mm")
    return np.asarray(image)
