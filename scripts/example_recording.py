"""Write a made-up recording of a wave that passes over twelve channels: python scripts/example_recording.py [file]"""

import sys
from pathlib import Path

import numpy as np

CHANNELS, SAMPLES, RATE, PERIOD = 12, 1500, 100, 0.25  # the rate is in 1/s, and the period in s

if __name__ == "__main__":
    file = Path(sys.argv[1] if len(sys.argv) > 1 else "outputs/recording.csv")
    random = np.random.default_rng(0)
    phase = np.cumsum(random.normal(2 * np.pi / (RATE * PERIOD), 0.1, SAMPLES))
    delays = random.permutation(np.linspace(0, 4, CHANNELS))
    signals = np.cos(phase[:, None] - delays) + random.normal(0, 0.5, (SAMPLES, CHANNELS))

    file.parent.mkdir(parents=True, exist_ok=True)
    header = ",".join(["time_s", *(f"channel_{number}" for number in range(CHANNELS))])
    table = np.column_stack([np.arange(SAMPLES) / RATE, signals])
    np.savetxt(file, table, fmt="%.3f", delimiter=",", header=header, comments="")
    print(f"hebbtorch task=lagged task.file={file}")
