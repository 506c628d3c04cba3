"""Frames from a folder of images, or from one animated image."""

import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageOps, ImageSequence, UnidentifiedImageError

from hebbtorch.reading.limits import check_size
from hebbtorch.reading.table import Table, from_trials

_FORMATS = ("PNG", "JPEG", "GIF", "BMP", "TIFF", "WEBP", "PPM")
_SUBFILE_TYPE = 254  # a TIFF tag, whose lowest bit marks a preview


def read_frames(files: list[Path], notes: list[str]) -> np.ndarray:
    """The frames' brightness, (frame, height, width), from 0 for the darkest pixel to 1 for the brightest."""
    frames: list[np.ndarray] = []
    for file in files:
        try:
            with warnings.catch_warnings(action="ignore"):
                for frame in _frames_of(file, notes):
                    check_size((len(frames) + 1) * frame.size)
                    frames.append(frame)
                    if frame.shape != frames[0].shape:
                        raise ValueError(
                            f"{file.name} has {_size(frame)} pixels, but {files[0].name} has {_size(frames[0])}. Make them one size."
                        )
        except (OSError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
            raise ValueError(
                f"{file.name} cannot be read as an image ({error}). Save it again as PNG."
            ) from error
    notes[:] = dict.fromkeys(notes)
    stack = np.stack(frames)
    if not np.isfinite(stack).all() or not np.ptp(stack):
        raise ValueError(
            "Its images are all of one shade, or hold NaN. Check them; a transparent background counts as white."
        )
    names = files[0].name if len(files) == 1 else f"{files[0].name} to {files[-1].name}"
    notes.append(f"Read {len(frames)} frames of {_size(frames[0])} pixels from {names}.")
    return (stack - stack.min()) / np.ptp(stack)


def image_table(file: Path) -> Table:
    """A stack of images as a recording, with a channel for each pixel."""
    frames = read_frames([file], notes := list[str]())
    if len(frames) < 2:
        raise ValueError(
            "It is a single image, and a recording needs a stack of them. For patterns, use read_patterns."
        )
    names = [f"x{x} y{y}" for y, x in np.ndindex(frames.shape[1:])]
    table = from_trials(
        [frames.reshape(len(frames), -1)], names, False, [*notes, "Each pixel of the images is a channel."]
    )
    table.all_channels = True
    return table


def in_order(files: list[Path], notes: list[str]) -> list[Path]:
    """Sort files by name, with numbers by their value, so that frame2 comes before frame10.

    Numbers count as signed decimals, with t_0.25 before t_0.5, unless that makes two names equal, as 1.1 and
    1.10.
    """

    def keys(number: str) -> dict[Path, tuple[str | float, ...]]:
        parts = {file: enumerate(re.split(f"({number})", file.stem)) for file in sorted(files)}
        return {
            file: tuple(float(part) if k % 2 else part.casefold() for k, part in each)
            for file, each in parts.items()
        }

    whole, decimal = keys(r"\d+"), keys(r"(?:(?<![^_= ])-)?\d+(?:\.\d+(?!\.?\d))?")
    by_whole, by_decimal = sorted(whole, key=whole.__getitem__), sorted(decimal, key=decimal.__getitem__)
    if by_decimal == by_whole or len(set(decimal.values())) < len(set(whole.values())):
        return by_whole
    notes.append(
        "The numbers in the names were taken as decimals, with any sign, to put the frames in order."
    )
    return by_decimal


def _frames_of(file: Path, notes: list[str]) -> Iterator[np.ndarray]:
    """Yield a file's frames. In a microscope's stack, the channels and depths of one moment are averaged."""
    pages = _pages(file, notes)
    with file.open("rb") as opened:
        is_tiff = opened.read(2) in (b"II", b"MM")
    group = _pages_in_a_frame(file) if is_tiff else 1
    if group > 1:
        notes.append(f"Each frame is the mean of {group} pages, which are its channels or depths.")
    while frame := list(itertools.islice(pages, group)):
        yield np.mean(frame, 0) if group > 1 else frame[0]


def _pages(file: Path, notes: list[str]) -> Iterator[np.ndarray]:
    """Yield the brightness of each picture in a file, through Pillow wherever that can read it in full."""
    try:
        image = Image.open(file, formats=_FORMATS)
    except UnidentifiedImageError:
        yield from _tiff_pages(file)  # Pillow cannot read some TIFFs, such as those of float64
        return
    with image:
        loses_bits = not image.mode.startswith(("I", "F")) and ";16" in str(getattr(image, "tile", ""))
        if loses_bits and image.format == "TIFF":
            yield from _tiff_pages(file)
            return
        if loses_bits:
            notes.append(
                "Of 16-bit colour, only the top 8 bits were read. To keep all, save the frames in grey, or as TIFF."
            )
        # A camera's JPEG may carry a preview as a second picture, and a TIFF marks its own.
        for page in itertools.islice(ImageSequence.Iterator(image), 1 if image.format == "MPO" else None):
            if not (page.tell() and getattr(page, "tag_v2", {}).get(_SUBFILE_TYPE, 0) & 1):
                check_size(page.width * page.height)
                yield _brightness(ImageOps.exif_transpose(page))


def _tiff_pages(file: Path) -> Iterator[np.ndarray]:
    try:
        with tifffile.TiffFile(file) as tiff:
            for page in tiff.pages:
                check_size(page.size)
                values = page.asarray()
                if "S" in page.axes:
                    values = np.moveaxis(values, page.axes.index("S"), -1)[..., :3].mean(-1)
                yield values / (np.iinfo(page.dtype).max if page.dtype and page.dtype.kind in "iu" else 1)
    except (tifffile.TiffFileError, KeyError, NotImplementedError) as error:
        raise OSError(error) from error


def _pages_in_a_frame(file: Path) -> int:
    """How many pages of a TIFF belong to one moment, by the description that ImageJ or OME writes.

    In a stack that has depths but no times, each depth is a frame.
    """
    try:
        with tifffile.TiffFile(file) as tiff:
            description = tiff.pages.first.description
    except tifffile.TiffFileError:
        return 1
    channels, depths, times = (
        int(found[1]) if (found := re.search(rf"(?:\n{imagej}=|\bSize{ome}=\")(\d+)", description)) else 1
        for imagej, ome in (("channels", "C"), ("slices", "Z"), ("frames", "T"))
    )
    if re.search(r'DimensionOrder="XY(TC|TZ|ZT|CT)', description) and channels * depths > 1 and times > 1:
        raise OSError("its channels or depths are not stored together for each time")
    colours = re.search(r'SamplesPerPixel="(\d+)"', description)
    return max(1, channels // (int(colours[1]) or 1 if colours else 1) * (depths if times > 1 else 1))


def _brightness(image: Image.Image) -> np.ndarray:
    """The brightness from 0 to 1 at any bit depth, so that files of 8 and 16 bits can be mixed."""
    if image.mode.startswith(("I", "F")):
        return np.asarray(image, np.float32) / (1 if image.mode == "F" else 65535)
    backed = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.asarray(backed.convert("L"), np.float32) / 255


def _size(frame: np.ndarray) -> str:
    return f"{frame.shape[1]} × {frame.shape[0]}"
