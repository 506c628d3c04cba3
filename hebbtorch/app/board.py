"""Write one TensorBoard run.

Events go to the disk as they are made. Torch's `SummaryWriter` queues them for a thread instead, so a signal loses
the last ones, and its checksum in pure Python takes longer than the default simulation.
"""

import contextlib
import html
import json
import os
import struct
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import google_crc32c
import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary
from torch.utils.tensorboard import summary as summaries

from hebbtorch.app.errors import is_from_launcher

# TensorBoard sorts groups of tags by name and unfolds the first two. These repeat what a user should see first.
PROGRESS, PICTURES = "1_progress", "2_pictures"

_EVENTS = "events.out.tfevents.{}.hebbtorch"
_BINS = 60


class Board:
    """A run's file of TensorBoard events. A failure to log never fails the job.

    Attributes:
        first_error: The first error that logging met, or None. After an error in writing, nothing more is written.
    """

    def __init__(self, folder: Path) -> None:
        self.first_error: Exception | None = None
        self._file: IO[bytes] | None = None
        # A live TensorBoard needs an earlier try's file to stay, and moves on only to a name that sorts later.
        earlier = [path.name.split(".")[3] for path in folder.glob(_EVENTS.format("*"))]
        stamp = max([int(time.time()), *(int(each) + 1 for each in earlier if each.isdigit())])
        try:
            self._file = (folder / _EVENTS.format(f"{stamp}.{os.getpid()}")).open("wb")
        except OSError as error:
            self.first_error = error
        self._write(lambda: Event(file_version="brain.Event:2"))
        # On seeing a second start of a session, TensorBoard forgets the earlier try's points.
        for _ in range(2 if earlier else 0):
            self._write(lambda: Event(session_log=SessionLog(status=SessionLog.START)))

    def _write(self, make: Callable[[], Event]) -> None:
        if self._file is None:
            return
        try:
            event = make()
            event.wall_time = time.time()
            content = event.SerializeToString()
            self._file.write(_checksummed(struct.pack("<Q", len(content))) + _checksummed(content))
            self._file.flush()
        except Exception as error:
            if is_from_launcher(error):
                raise
            self.first_error = self.first_error or error
            if isinstance(error, OSError):
                self.close()

    def scalars(self, values: Mapping[str, float], step: int = 0) -> None:
        entries = [{"tag": tag, "simple_value": value} for tag, value in values.items()]
        self._write(lambda: Event(summary={"value": entries}, step=step))

    def histogram(self, tag: str, values: np.ndarray, step: int = 0) -> None:
        """Log a histogram of real `values`, leaving out any that are not finite."""
        if (finite := values[np.isfinite(values)].astype(float)).size:
            self._write(lambda: Event(summary={"value": [{"tag": tag, "histo": _binned(finite)}]}, step=step))

    def image(self, tag: str, picture: bytes, step: int = 0) -> None:
        """Log a PNG, or a GIF, which TensorBoard plays."""
        layout, offset = ("<HH", 6) if picture.startswith(b"GIF") else (">II", 16)
        width, height = struct.unpack_from(layout, picture, offset)
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=picture)
        self._write(lambda: Event(summary={"value": [{"tag": tag, "image": image}]}, step=step))

    def text(self, tag: str, text: str) -> None:
        """Log text that is shown as it is, and never read as markup."""
        self._write(lambda: Event(summary=summaries.text(tag, f"<pre>{html.escape(text)}</pre>")))

    def hyperparameters(self, settings: Mapping[str, Any]) -> None:
        plain = {
            key: value if isinstance(value, bool | int | float | str) else json.dumps(value)
            for key, value in settings.items()
            if value is not None
        }
        # With no experiment summary, TensorBoard takes its columns from all runs and not from the first alone.
        self._write(lambda: Event(summary=summaries.hparams(plain, {})[1]))
        self._write(lambda: Event(summary=summaries.hparams(plain, {})[2]))

    def close(self) -> None:
        file, self._file = self._file, None
        with contextlib.suppress(OSError):
            if file is not None:
                file.close()


def _binned(values: np.ndarray) -> HistogramProto:
    """Bin the values. The range is widened where they are equal up to rounding, which NumPy would refuse."""
    low, high = values.min(), values.max()
    margin = max(0, 1e-6 * max(abs(low), abs(high), 1e-30) - (high - low))
    counts, limits = np.histogram(values, _BINS, (low - margin, high + margin))
    moments = {"num": len(values), "sum": values.sum(), "sum_squares": values @ values}
    return HistogramProto(
        min=low, max=high, bucket_limit=limits.tolist(), bucket=[0, *counts.tolist()], **moments
    )


def _checksummed(data: bytes) -> bytes:
    """Append the masked CRC-32C, which follows both the length and the content of a TFRecord."""
    crc = google_crc32c.value(data)
    return data + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32)
