"""Replay of patterns that are pictures."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

import numpy as np

from hebbtorch._checks import ArrayLike
from hebbtorch.plots._common import array, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIDE = 192  # pixels, up to which an animation of small frames is enlarged
_MAX_FRAMES = 150
_MILLISECONDS = 60  # for which an animation shows each frame


def film_strip(
    frames: ArrayLike,
    times: ArrayLike,
    stored: ArrayLike | None = None,
    *,
    count: int = 10,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a replay of pictures as a row of frames, above the stored pictures that they resemble.

    Args:
        frames: The rates as pictures, of shape `(time, height, width)`.
        times: The time of each frame.
        stored: A picture to show under each frame, of the same shape as `frames`.
        count: How many frames to draw. They are evenly spaced.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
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
    """Make a looping GIF of a replay of pictures.

    Args:
        frames: The rates as pictures, of shape `(time, height, width)`. Up to 150 are used, evenly spaced.

    Returns:
        The bytes of the GIF, to write to a file.
    """
    from PIL import Image

    shades, gif = _shades(frames), io.BytesIO()
    zoom = max(1, _SIDE // max(shades.shape[1:]))
    first, *others = (
        Image.fromarray(shades[index].repeat(zoom, 0).repeat(zoom, 1))
        for index in _spaced(len(shades), _MAX_FRAMES)
    )
    first.save(gif, "GIF", save_all=True, append_images=others, duration=_MILLISECONDS, loop=0)
    return gif.getvalue()


def _shades(frames: ArrayLike) -> np.ndarray:
    """Convert frames to grey levels. All share one scale, so that a fading replay fades. NaN becomes mid-grey."""
    values = np.ma.masked_invalid(array(frames).astype(np.float32))
    if values.ndim != 3 or not values.size:
        raise ValueError(
            f"frames has shape {values.shape}. Pass (T, height, width), as from rates.unflatten(-1, shape)."
        )
    return np.ma.filled(255 * (values - values.min()) / np.ma.ptp(values), 128).round().astype(np.uint8)


def _spaced(length: int, count: int) -> np.ndarray:
    """Pick up to `count` evenly spaced indices below `length`, with the first and the last."""
    return np.linspace(0, length - 1, min(length, count)).round().astype(int)
