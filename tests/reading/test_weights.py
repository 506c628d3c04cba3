import gzip

import numpy as np
import pandas as pd
import pytest
import scipy
import torch

import hebbtorch as ht
from hebbtorch.reading import limits
from tests.helpers import close

NAMES = ["AVA", "RIM2", "RIM10"]
MATRIX = np.array([[0, 1.5, 0], [0, 0, -2], [4, 0.25, 0]])
FRAME = pd.DataFrame(MATRIX, NAMES, NAMES)
EDGES = pd.DataFrame(
    [
        ["RIM10", "RIM2", -2],
        ["RIM2", "AVA", 1],
        ["AVA", "RIM10", 4],
        ["RIM2", "RIM10", 0.25],
        ["RIM2", "AVA", 0.5],
    ],
    columns=["pre", "post", "weight"],
)
UNNAMED = {
    "npy": lambda path: np.save(path, MATRIX),
    "npz": lambda path: np.savez(path, J=MATRIX, positions=np.ones((3, 2))),
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.csc_array(MATRIX)),
    "mat": lambda path: scipy.io.savemat(path, {"W": MATRIX, "n": 3}),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"W": scipy.sparse.csc_array(MATRIX)}),
    "txt": lambda path: np.savetxt(path, MATRIX),
}
NAMED = {
    "csv": FRAME.to_csv,
    "corner.csv": lambda path: FRAME.to_csv(path, index_label="neuron", sep=";", decimal=","),
    "top.csv": lambda path: FRAME.to_csv(path, index=False),
    "side.csv": lambda path: FRAME.to_csv(path, header=False),
    "r.txt": lambda path: FRAME.to_csv(path, index_label=False, sep=" "),
    "shuffled.csv": FRAME[NAMES[::-1]].to_csv,
    "blanks.xlsx": lambda path: FRAME.where(FRAME != 0).to_excel(path, startrow=2, startcol=1),
    "sparse.csv": EDGES.to_csv,
    "sparse.tsv": lambda path: EDGES.to_csv(path, sep="\t", index=False, header=False),
    "sparse.xlsx": lambda path: EDGES.assign(type="chemical")[["post", "type", "weight", "pre"]].to_excel(
        path
    ),
    "sparse.parquet": EDGES.to_parquet,
    "sparse.csv.gz": lambda path: path.write_bytes(
        gzip.compress(f"A title\n\n{EDGES.to_csv(index=False)}".encode())
    ),
}


@pytest.mark.parametrize("name", UNNAMED | NAMED)
def test_every_form_gives_the_matrix_and_states_its_direction(tmp_path, name):
    (UNNAMED | NAMED)[name](path := tmp_path / f"weights.{name}")
    found, turned = (ht.read_weights(path, transpose=each, dtype=torch.float64) for each in (False, True))
    close(found.values.to_dense(), MATRIX, 0)
    close(turned.values.to_dense(), MATRIX.T, 0)
    assert (found.values.is_sparse, found.names) == ("sparse" in name, NAMES if name in NAMED else None)
    assert any("set transpose" in note for note in found.notes)
    close(ht.SparseNetwork(found.values).coupling(), MATRIX, 0)


@pytest.mark.parametrize(
    ("text", "names", "matrix"),
    [
        (
            "pre_root_id,post_root_id,syn_count\n720575940600000001,720575940600000002,7\n",
            ["720575940600000001", "720575940600000002"],
            [[0, 0], [7, 0]],
        ),
        ("source,target\na,b\na,b\n", ["a", "b"], [[0, 0], [2, 0]]),
        ("# from to\n10 2\n2 10\n2 2\n", ["2", "10"], [[1, 1], [1, 0]]),
        ("source,target,weight\n0,1,2\n1,2,3\n2,0,4\n", ["0", "1", "2"], [[0, 0, 4], [2, 0, 0], [0, 3, 0]]),
        (",0,1\n0,5,6\n1,7,8\n", ["0", "1"], [[5, 6], [7, 8]]),
        ("0,1\n5,6\n7,8\n", ["0", "1"], [[5, 6], [7, 8]]),
        (",pre,post\npre,5,6\npost,7,8\n", ["pre", "post"], [[5, 6], [7, 8]]),
    ],
)
def test_numbers_can_be_names_and_edges_without_weights_are_counted(tmp_path, text, names, matrix):
    (path := tmp_path / "weights.csv").write_text(text)
    found = ht.read_weights(path)
    assert (found.names, found.values.to_dense().tolist()) == (names, matrix)


def test_a_large_sparse_matrix_stays_sparse(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"W": scipy.sparse.eye_array(20_000, format="csc")})
    assert ht.read_weights(path).values.values().shape == (20_000,)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (np.ones((3, 4)), r"shape \(3, 4\)"),
        (np.full((2, 2), np.nan), "NaN"),
        (np.eye(2) * 1j, "real numbers"),
        ("1,2,3\n4,5,6\n", r"shape \(2, 3\)"),
        (",a,b\na,1,2\nc,3,4\n", "only the rows have 'c', and only the columns have 'b'"),
        (",a,a\na,1,2\na,3,4\n", "more than one neuron"),
        (",a,b\na,1,x\nb,3,4\n", "Row 2, column 3 .* 'x'"),
        ("pre,post,weight\na,b,1\nb,a,\n", "Row 3, column 3"),
        ("pre,post,weight\na,b,1\n,a,2\n", "Row 3 has no neuron"),
        ("pre,post,chemical,electrical\na,b,1,2\n", "could be in column 3 .* or column 4"),
        ("pre,post,weight\n", "no edge"),
        pytest.param("pre,post,weight\n" + "a,b,1\n" * 400, "over the limit", id="too long"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, monkeypatch, content, words):
    monkeypatch.setattr(limits, "MAX_VALUES", 1000)
    path = tmp_path / ("a.csv" if isinstance(content, str) else "a.npy")
    path.write_text(content) if isinstance(content, str) else np.save(path, content)
    with pytest.raises(ValueError, match=words):
        ht.read_weights(path)


def test_columns_choose_the_ends_and_the_weight(tmp_path):
    (path := tmp_path / "a.csv").write_text("x,y,chemical,electrical\na,b,1,2\n")
    assert ht.read_weights(path, columns=["y", 0, "electrical"]).values.to_dense().tolist() == [
        [0, 2],
        [0, 0],
    ]
