"""A design as a picture: time runs down, and each column is shaded over its own range."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

_HEIGHT, _MARGIN, _FONT = 520, 14, 12
_WIDE, _NARROW, _WIDEST = 44, 14, 1500
_INK, _FAINT, _LINE = (25, 25, 25), (105, 105, 105), (200, 80, 20)
#: The colours of a column's lowest and highest value.
_GREYS, _BLUES = np.array([[35, 35, 35], [245, 245, 245]]), np.array([[12, 44, 96], [222, 238, 255]])


def draw_design(
    names: Sequence[str], values: np.ndarray, of_interest: np.ndarray, runs: Sequence[tuple[str, int]]
) -> bytes:
    """A PNG of frames x columns. ``runs`` gives each run's name and number of rows. Columns of interest are blue."""
    from PIL import Image, ImageDraw, ImageFont

    font = ImageFont.load_default(_FONT)
    widths = np.where(of_interest, _WIDE if of_interest.sum() <= 16 else _NARROW, _NARROW)
    if (spare := _WIDEST - widths[of_interest].sum()) < widths[~of_interest].sum():
        widths[~of_interest] = max(spare // max(np.sum(~of_interest), 1), 2)
    if widths.sum() > 2 * _WIDEST:
        widths = np.maximum(widths * 2 * _WIDEST // widths.sum(), 1)
    edges = np.r_[0, np.cumsum(widths)]
    labels = [name if len(name) <= 32 else f"{name[:29]}..." for name in names]
    left = _MARGIN + int(max(font.getlength(text) for name, n in runs for text in (name, f"{n} frames"))) + 8
    top = _MARGIN + int(max(map(font.getlength, labels))) + 6

    image = Image.new("RGB", (left + int(edges[-1]) + _MARGIN, top + _HEIGHT + _MARGIN), "white")
    shades = _shades(values)
    ends = np.where(of_interest[:, None, None], _BLUES, _GREYS)
    colours = (ends[:, 0] + shades[..., None] * (ends[:, 1] - ends[:, 0])).astype(np.uint8)
    image.paste(Image.fromarray(np.repeat(colours, widths, axis=1)), (left, top))
    draw = ImageDraw.Draw(image)
    free = -_FONT
    for label, start, width, wanted in zip(labels, edges, widths, of_interest, strict=False):
        if width > 4:
            draw.line([left + start, top, left + start, top + _HEIGHT - 1], "white")
        if (at := int(start + (width - _NARROW) // 2)) >= free:
            _upright(image, label, font, left + at, top - 4, _INK if wanted else _FAINT)
            free = at + _NARROW - 1
    row = 0
    for name, n_rows in runs:
        y = top + round(row * _HEIGHT / len(values))
        if row:
            draw.line([_MARGIN, y, left + edges[-1] - 1, y], _LINE, 2)
        draw.text((_MARGIN, y + 3), name, _INK, font)
        draw.text((_MARGIN, y + 5 + _FONT), f"{n_rows} frames", _FAINT, font)
        row += n_rows
    buffer = io.BytesIO()
    image.save(buffer, "PNG")
    return buffer.getvalue()


def _shades(values: np.ndarray) -> np.ndarray:
    """Rows of pixels x columns, from 0 to 1. Where frames share a row the most extreme shows, so no spike is lost."""
    starts = np.arange(_HEIGHT) * len(values) // _HEIGHT
    high, low, middle = np.maximum.reduceat(values, starts), np.minimum.reduceat(values, starts), values.mean(axis=0)
    shown, span = np.where(high - middle >= middle - low, high, low), np.ptp(values, axis=0)
    return np.where(span > 0, (shown - values.min(axis=0)) / np.where(span > 0, span, 1), shown != 0)


def _upright(image: Any, text: str, font: Any, x: int, bottom: int, colour: tuple[int, int, int]) -> None:
    from PIL import Image, ImageDraw

    mask = Image.new("L", (int(font.getlength(text)) + 2, _FONT + 3))
    ImageDraw.Draw(mask).text((0, 0), text, 255, font)
    mask = mask.transpose(Image.Transpose.ROTATE_90)
    image.paste(colour, (x, bottom - mask.height), mask)
