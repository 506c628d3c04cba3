"""Frames from a folder of images, or from one animated image."""

import re
import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from hebbtorch.reading.limits import check_size

_FORMATS = ("PNG", "JPEG", "GIF", "BMP", "TIFF", "WEBP", "PPM")


def read_frames(files: list[Path], notes: list[str]) -> np.ndarray:
    """Their brightness, (frame, height, width), from 0 for the darkest pixel of all to 1 for the brightest."""
    frames: list[np.ndarray] = []
    for file in files:
        try:
            with warnings.catch_warnings(action="ignore"), Image.open(file, formats=_FORMATS) as image:
                for frame in ImageSequence.Iterator(image):
                    check_size((len(frames) + 1) * frame.width * frame.height)
                    frames.append(_brightness(ImageOps.exif_transpose(frame)))
                    if frames[-1].shape != frames[0].shape:
                        raise ValueError(
                            f"{file.name} has {_size(frames[-1])} pixels, but {files[0].name} has {_size(frames[0])}. Make them one size."
                        )
        except (OSError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
            raise ValueError(
                f"{file.name} cannot be read as an image ({error}). Save it again as PNG."
            ) from error
    stack = np.stack(frames)
    if not np.isfinite(stack).all() or not np.ptp(stack):
        raise ValueError(
            "Its images are all of one shade, or hold NaN. Check them; a transparent background counts as white."
        )
    names = files[0].name if len(files) == 1 else f"{files[0].name} to {files[-1].name}"
    notes.append(f"Read {len(frames)} frames of {_size(frames[0])} pixels from {names}.")
    return (stack - stack.min()) / np.ptp(stack)


def in_order(files: list[Path]) -> list[Path]:
    """By name, with frame2 before frame10."""

    def key(file: Path) -> list[str | int]:
        return [
            int(part) if k % 2 else part.casefold() for k, part in enumerate(re.split(r"(\d+)", file.stem))
        ]

    return sorted(sorted(files), key=key)


def _brightness(image: Image.Image) -> np.ndarray:
    """From 0 to 1 whatever the depth, so that files of 8 and 16 bits can be mixed."""
    if image.mode.startswith(("I", "F")):
        return np.asarray(image, np.float32) / (1 if image.mode == "F" else 65535)
    backed = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.asarray(backed.convert("L"), np.float32) / 255


def _size(frame: np.ndarray) -> str:
    return f"{frame.shape[1]} × {frame.shape[0]}"
