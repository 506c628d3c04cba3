"""Draw twenty frames of a thrown ball, for a network to store: python scripts/example_moving_shape.py [folder]"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image


def frames(count: int = 20, side: int = 48) -> np.ndarray:
    """True inside the ball, (count, side, side)."""
    y, x = (np.mgrid[:side, :side] + 0.5) / side
    progress = np.linspace(0, 1, count)[:, None, None]
    across, down = 0.18 + 0.64 * progress, 0.2 + 2.4 * (progress - 0.5) ** 2
    return np.hypot(x - across, y - down) < 0.17


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "outputs/frames")
    folder.mkdir(parents=True, exist_ok=True)
    for number, frame in enumerate(frames()):
        Image.fromarray(frame).save(folder / f"ball_{number}.png")
    print(
        f"hebbtorch network.patterns_file={folder} plasticity=projection network.cyclic=false rule.c=1 rule.gamma=2"
    )
