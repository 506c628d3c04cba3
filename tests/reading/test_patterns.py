import numpy as np
import pandas as pd
import pytest
from PIL import Image

import hebbtorch as ht
from tests.helpers import close

MASKS = np.random.default_rng(0).random((12, 5, 7)) < 0.4
SIGNS = 2 * MASKS.reshape(12, -1) - 1
GREYS = np.uint8(40 + 100 * MASKS)


def on_nothing(mask):
    return Image.fromarray(np.uint8(np.stack([*[0 * mask] * 3, 255 * ~mask], -1)))


@pytest.mark.parametrize(
    ("suffix", "draw"),
    [
        ("png", Image.fromarray),
        ("BMP", lambda mask: Image.fromarray(np.uint8(40 + 100 * mask)).convert("RGB")),
        ("tif", lambda mask: Image.fromarray(np.uint16(300 + 4000 * mask))),
        ("png", on_nothing),
    ],
)
def test_a_folder_of_images_becomes_signs_in_the_order_of_their_numbers(tmp_path, suffix, draw):
    for number, mask in enumerate(MASKS):
        draw(mask).save(tmp_path / f"frame{number}.{suffix}")
    (tmp_path / "notes.txt").touch()
    (tmp_path / "._frame0.png").touch()
    found = ht.read_patterns(tmp_path)
    close(found.values, SIGNS, 0)
    assert (found.shape, found.notes[0]) == ((5, 7), "Left out as no image: notes.txt.")


def test_an_animation_is_a_sequence_and_grey_can_be_kept(tmp_path):
    first, *others = (Image.fromarray(np.uint8([[0, 51 * k, 255]])) for k in range(1, 5))
    first.save(tmp_path / "a.gif", save_all=True, append_images=others)
    close(ht.read_patterns(tmp_path / "a.gif", threshold=None).values[:, 1], [-0.6, -0.2, 0.2, 0.6], 1e-6)
    close(ht.read_patterns(tmp_path / "a.gif", threshold=0.7).values[:, 1], [-1, -1, -1, 1], 0)


def test_tables_and_arrays_stay_as_they_are_but_for_labels(tmp_path):
    values = np.c_[np.arange(12), np.ones(12), SIGNS]  # a neuron may rise, or be constant
    np.save(tmp_path / "a.npy", values)
    np.savetxt(tmp_path / "a.txt", values)
    pd.DataFrame(values).to_csv(tmp_path / "indexed.csv")
    pd.DataFrame(values, list("abcdefghijkl")).add_prefix("n").to_excel(tmp_path / "a.xlsx")
    for path in tmp_path.iterdir():
        close(ht.read_patterns(path).values, values, 0)
    np.save(tmp_path / "a.npy", GREYS)
    found = ht.read_patterns(tmp_path / "a.npy", threshold=100)
    close(found.values, SIGNS, 0)
    assert found.shape == (5, 7)


def test_problems_name_the_file(tmp_path):
    with pytest.raises(ValueError, match="no images"):
        ht.read_patterns(tmp_path)
    Image.fromarray(GREYS[0]).save(tmp_path / "a.png")
    with pytest.raises(ValueError, match="threshold=128"):
        ht.read_patterns(tmp_path, threshold=128)
    Image.fromarray(GREYS[0].T).save(tmp_path / "b.png")
    with pytest.raises(ValueError, match=r"b\.png has 5 × 7 pixels, but a\.png has 7 × 5"):
        ht.read_patterns(tmp_path)
    (tmp_path / "b.png").write_text("no picture")
    with pytest.raises(ValueError, match=r"b\.png cannot be read"):
        ht.read_patterns(tmp_path)
    (tmp_path / "a.csv").write_text("1,-1,1\n1,,-1\n")
    with pytest.raises(ValueError, match="row 2, column 2"):
        ht.read_patterns(tmp_path / "a.csv")
