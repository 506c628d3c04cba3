"""One TensorBoard run.

Events go to the disk as they are made. `SummaryWriter` queues them for a thread instead, which loses the
last ones to a signal and hides a full disk from the job. Its checksum, in pure Python, also takes longer
than the default simulation.
"""

import html
import json
import os
import struct
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import summary as summaries

EVENTS = "events.out.tfevents.{}.hebbtorch"


class Board:
    def __init__(self, folder: Path) -> None:
        self._file = (folder / EVENTS.format(f"{int(time.time())}.{os.getpid()}")).open("wb")
        self._write(file_version="brain.Event:2")

    def _write(self, **content: Any) -> None:
        event = Event(wall_time=time.time(), **content).SerializeToString()
        self._file.write(_checksummed(struct.pack("<Q", len(event))) + _checksummed(event))
        self._file.flush()

    def scalars(self, values: Mapping[str, float], step: int = 0) -> None:
        entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
        self._write(summary=Summary(value=entries), step=step)

    def histogram(self, tag: str, values: np.ndarray, step: int = 0) -> None:
        """Real `values`, less any that are not finite."""
        if (finite := values[np.isfinite(values)]).size:
            self._write(summary=summaries.histogram(tag, finite, 60), step=step)

    def image(self, tag: str, png: bytes, step: int = 0) -> None:
        width, height = (int.from_bytes(png[start : start + 4]) for start in (16, 20))
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        self._write(summary=Summary(value=[Summary.Value(tag=tag, image=image)]), step=step)

    def text(self, tag: str, text: str) -> None:
        """Shown as it is, never as markup."""
        self._write(summary=summaries.text(tag, f"<pre>{html.escape(text)}</pre>"))

    def hyperparameters(self, settings: Mapping[str, Any]) -> None:
        plain = {
            key: value if isinstance(value, bool | int | float | str) else json.dumps(value)
            for key, value in settings.items()
            if value is not None
        }
        # With no experiment summary, TensorBoard takes its columns from all runs and not from the first alone.
        for summary in summaries.hparams(plain, {})[1:]:
            self._write(summary=summary)

    def close(self) -> None:
        self._file.close()


def _checksummed(data: bytes) -> bytes:
    """With the masked CRC-32C that follows both the length and the content of a TFRecord."""
    crc = google_crc32c.value(data)
    return data + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32)
