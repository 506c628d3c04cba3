"""Replay of patterns that are pictures."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

import numpy as np

from hebbtorch._checks import ArrayLike
from hebbtorch.plots._common import array, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIDE, _MOST_FRAMES = 192, 150  # of an animation
_MILLISECONDS = 60  # for each of its frames


def film_strip(
    frames: ArrayLike,
    times: ArrayLike,
    stored: ArrayLike | None = None,
    *,
    count: int = 10,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """`count` of the `frames`, (T, height, width), evenly spaced. `stored` has a picture to show under each of the T."""
    rows, t = [_shades(each) for each in (frames, stored) if each is not None], array(times)
    if any(row.shape != (len(t), *rows[0].shape[1:]) for row in rows):
        raise ValueError(
            f"frames has shape {rows[0].shape} and times has {t.shape}. Pass a frame for each time, in stored too."
        )
    ax, chosen = axes(ax), _spaced(len(t), count)
    height, width = rows[0].shape[1:]
    for place, index in enumerate(chosen):
        for level, row in enumerate(rows):
            left, top = 1.06 * place * width, level * (height + 0.06 * width)
            ax.imshow(row[index], "gray", vmin=0, vmax=255, extent=(left, left + width, top + height, top))
    ax.set(xlim=(0, left + width), ylim=(top + height, 0), xlabel="time (s)", facecolor="#9DB8CC")
    ax.set_xticks((1.06 * np.arange(len(chosen)) + 0.5) * width, [f"{t[index]:.3g}" for index in chosen])
    ax.set_yticks([height / 2, top + height / 2][: len(rows)], ["network", "nearest\nstored"][: len(rows)])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_title(title or "", fontsize="medium")
    return ax


def animation(frames: ArrayLike) -> bytes:
    """A looping GIF of up to 150 of the `frames`, (T, height, width), evenly spaced."""
    from PIL import Image

    shades, gif = _shades(frames), io.BytesIO()
    zoom = max(1, _SIDE // max(shades.shape[1:]))
    first, *others = (
        Image.fromarray(shades[index].repeat(zoom, 0).repeat(zoom, 1))
        for index in _spaced(len(shades), _MOST_FRAMES)
    )
    first.save(gif, "GIF", save_all=True, append_images=others, duration=_MILLISECONDS, loop=0)
    return gif.getvalue()


def _shades(frames: ArrayLike) -> np.ndarray:
    """On one scale for all, so that a fading replay fades. A frame with NaN is grey."""
    values = np.ma.masked_invalid(array(frames).astype(np.float32))
    if values.ndim != 3 or not values.size:
        raise ValueError(
            f"frames has shape {values.shape}. Pass (T, height, width), as from rates.unflatten(-1, shape)."
        )
    return np.ma.filled(255 * (values - values.min()) / np.ma.ptp(values), 128).round().astype(np.uint8)


def _spaced(length: int, count: int) -> np.ndarray:
    return np.linspace(0, length - 1, min(length, count)).round().astype(int)
