import os
import subprocess
import sys

import llvmlite.binding as llvm
import pytest
import torch

import hebbtorch as ht
from hebbtorch.kernels import cache
from tests.helpers import close, network

PROGRAM = """
import sys, torch
from hebbtorch.kernels import cache
print(bool(cache.address("synapses.multiply_rows", torch.float32)), "numba" in sys.modules)
"""


def test_processes_that_start_together_compile_and_later_ones_only_load(tmp_path):
    def start():
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True}
        return subprocess.Popen([sys.executable, "-c", PROGRAM], stdout=-1, stderr=-1, **options)

    together = [process.communicate(timeout=200) for process in [start(), start()]]
    assert (
        "True True\n",
        "Compiling hebbtorch's kernels. This takes some seconds, once for each kind of run.\n",
    ) in together
    assert all(printed.startswith("True") for printed, _ in together)
    assert [path.suffix for path in tmp_path.iterdir()] == [".kernel"]
    assert start().communicate(timeout=200) == ("True False\n", "")


@pytest.fixture
def save(monkeypatch, tmp_path):
    """Return a function that saves a kernel, in an installation whose own folder cannot be written."""
    (tmp_path / "install").write_text("a file, since permissions do not bind root")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "install")
    cache._announce.cache_clear()
    return lambda: cache._save("a.kernel", b"machine code")


def test_a_read_only_install_keeps_its_kernels_in_the_users_cache(save, tmp_path):
    save()
    assert cache._read("a.kernel") == b"machine code"
    assert os.listdir(tmp_path / "home/hebbtorch") == ["a.kernel"]


def test_with_nowhere_to_write_the_run_goes_on_and_names_the_remedy(save, tmp_path, capsys):
    (tmp_path / "home").write_text("")
    save()
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


@pytest.mark.parametrize("damage", [lambda code: code[:-1], lambda code: code[:-1] + b"!", lambda code: b""])
def test_a_damaged_file_counts_as_missing(save, tmp_path, damage):
    save()
    path = tmp_path / "home/hebbtorch/a.kernel"
    path.write_bytes(damage(path.read_bytes()))
    assert cache._read("a.kernel") is None


def test_an_edit_to_any_loop_asks_for_other_code(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    (tmp_path / "loops").mkdir()
    names = set()
    for text in ("x = 1", "x = 2"):
        (tmp_path / "loops/helper.py").write_text(text)
        names.add(cache._fingerprint.__wrapped__())
    assert len(names) == 2


def refuse(*_):
    raise PermissionError("not here")


@pytest.mark.parametrize(
    "broken", ["hebbtorch.kernels.loops.build.translate", "llvmlite.binding.check_jit_execution"]
)
def test_a_failure_gives_one_warning_and_the_plain_path(monkeypatch, tmp_path, broken):
    net = network(batch=2, dtype=torch.float32)
    options = {"duration": 1.0, "method": "euler", "noise": 0.1, "seed": 1}
    expected = ht.simulate(net, net.patterns[:, 0], **options)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_loaded", {})
    monkeypatch.setattr(broken, refuse)
    with pytest.warns(RuntimeWarning, match="Plain torch takes over.*PermissionError: not here") as caught:
        runs = [ht.simulate(each, net.patterns[:, 0], **options) for each in (net, net.to_sparse(1.0))]
    assert len(caught) == 1
    assert [run.stats.path for run in (expected, *runs)] == ["compiled", "plain", "plain"]
    assert "not here" in runs[0].stats.reason
    close(runs[0].overlaps[:20], expected.overlaps[:20], 1e-5)


ELSEWHERE = """
import llvmlite.binding as llvm, torch
from hebbtorch.cells import Current
from hebbtorch.kernels import cache, elementwise
from hebbtorch.kernels.loops import build
from hebbtorch.kernels.traced import TracedCell
llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
cell = TracedCell(lambda field, x: [x.erf(), x.tanh(), field.sin() - x.log()], [torch.zeros(3)] * 2)
sources = [elementwise.write_module(cell._adjoint(), torch.float32)]
sources += [build.translate(name, 4) for name in {functions}]
for triple in ("aarch64-unknown-linux-gnu", "arm64-apple-darwin", "x86_64-pc-windows-msvc"):
    for source in sources:
        assert len(cache.compile_module(source, cache.target_machine(triple, "generic", ""))) > 300
"""
FUNCTIONS = "floats.expand normals.draw fixed.advance"
OTHERS = """floats.project network.in_neurons adaptive.advance backward.retrace network.in_patterns records.measure products.multiply tangents.reduced
tangents.orthonormalize synapses.multiply_rows synapses.multiply_slices synapses.count_synapses synapses.arrange"""


@pytest.mark.parametrize(
    "functions", [FUNCTIONS, pytest.param(OTHERS, marks=pytest.mark.slow)], ids=["fixed steps", "others"]
)
def test_the_loop_compiles_for_arm_and_for_windows(functions):
    llvm.initialize_all_targets()
    try:
        (
            llvm.Target.from_triple("aarch64-unknown-linux-gnu"),
            llvm.Target.from_triple("x86_64-pc-windows-msvc"),
        )
    except RuntimeError:
        pytest.skip("this llvmlite has only its own processor's code generator")
    portable = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    subprocess.run(
        [sys.executable, "-c", ELSEWHERE.format(functions=functions.split())], env=portable, check=True
    )
