import csv
import json
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import naming
from hebbtorch.runs.files import try_lock
from tests.command import QUICK, call, finish, start, summary
from tests.helpers import close

SWEEP = ["-m", "name=s", *QUICK]


def table(folder):
    with (folder / "outputs/s/sweep.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def finished(folder):
    """When each finished job wrote its summary. Each must open whole."""
    done = [
        path for path in folder.glob("outputs/s/*/summary.json") if summary(path.parent)["status"] == "ok"
    ]
    assert all(ht.load_run(path.parent).arrays["overlaps"].shape[1:] == (2, 10) for path in done)
    return {path: path.stat().st_mtime_ns for path in done}


def test_a_sweep_resumes_after_values_are_added_and_the_device_changes(tmp_path):
    assert call(tmp_path, *SWEEP, "rule.gamma=1,2") is None
    before = finished(tmp_path)
    assert call(tmp_path, *SWEEP, "rule.gamma=0.5,2.0,1", "device=cpu") is None
    assert before.items() < finished(tmp_path).items()
    rows = table(tmp_path)
    assert [(row["rule.gamma"], row["status"]) for row in rows] == [
        ("0.5", "ok"),
        ("1.0", "ok"),
        ("2.0", "ok"),
    ]
    close([float(row["right_edge_theory"]) for row in rows], np.array([0.5, 1, 2]) * 1.05**0.5, 1e-6)
    assert (tmp_path / "outputs/s/figures/peak_overlap.pdf").exists()


def test_the_phase_diagram_carries_the_critical_line(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(plots, "heat_map", lambda *args, **options: drawn.append((args, options)))
    assert call(tmp_path, *SWEEP, "rule.gamma=0.5,1,2", "network.alpha=0.1,0.5") is None
    (alphas, gammas, edges), options = drawn[-1]
    close(edges, np.outer(gammas, np.sqrt(1 + np.array(alphas))), 1e-8)
    close(options["line"][1], 1 / np.sqrt(1 + options["line"][0]), 1e-6)


def test_the_critical_line_follows_any_swept_number_and_needs_a_silent_rest(tmp_path, monkeypatch, capsys):
    lines = []
    monkeypatch.setattr(plots, "heat_map", lambda *_, line, **__: lines.append(line))
    monkeypatch.setattr("hebbtorch.app.sweep.save_figure", lambda *_: None)
    assert call(tmp_path, *SWEEP, "rule.gamma=1,2", "activation=erf", "activation.width=1,2") is None
    slopes = (2 / np.pi) ** 0.5 / np.array([1, 2])
    close(lines[-1][1], 1 / (slopes * 1.05**0.5), 1e-6)
    firing = ["name=firing", "activation=sigmoid", "rule.c=0,1", "rule.gamma=1,2"]
    assert call(tmp_path, "-m", *QUICK, *firing) is None
    assert lines[-1] is None
    assert "no critical line" in capsys.readouterr().out


def test_failed_jobs_are_all_listed_and_do_not_end_the_sweep(tmp_path):
    code, printed = finish(start(tmp_path, *SWEEP, "network.alpha=-1,0.0001,0.05"))
    listing = printed[printed.index("These jobs failed") :]
    assert code == 1
    assert "Traceback" not in printed
    assert "out of range" in listing
    assert "stores no pattern" in listing
    rows = {float(row["network.alpha"].lstrip("'")): row for row in table(tmp_path)}
    assert {alpha: row["status"] for alpha, row in rows.items()} == {
        -1: "failed",
        0.0001: "failed",
        0.05: "ok",
    }
    assert "stores no pattern" in (tmp_path / "outputs/s" / rows[0.0001]["job"] / "run.log").read_text()


def test_results_of_another_config_are_never_overwritten(tmp_path):
    call(tmp_path, *QUICK, "name=a")
    before = {path: path.read_bytes() for path in (tmp_path / "outputs/a").iterdir()}
    message = call(tmp_path, *QUICK, "name=a", "rule.gamma=2", "seed=1")
    assert "rule.gamma (1.5 there, 2.0 now), seed (0 there, 1 now)" in message
    assert "single run" in call(tmp_path, "-m", *QUICK, "name=a")
    assert {path: path.read_bytes() for path in (tmp_path / "outputs/a").iterdir()} == before


def test_files_that_we_did_not_write_are_left_alone(tmp_path):
    (tmp_path / "results.npz").write_text("mine")
    for _ in range(2):
        assert "did not write" in call(tmp_path, *QUICK, "hydra.run.dir=.")
    assert (tmp_path / "results.npz").read_text() == "mine"


def test_a_failed_run_may_be_mended_under_its_name(tmp_path):
    assert call(tmp_path, *QUICK, "name=a", "task.cue=99")
    assert call(tmp_path, *QUICK, "name=a") is None


def test_two_jobs_never_share_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(naming.time, "strftime", lambda _: "now")
    first, second = naming.output_folder(None), naming.output_folder(None)
    assert first != second
    with Path(first, "run.log").open("w") as log:
        assert try_lock(log)
        assert "Another job" in call(tmp_path, *QUICK, "name=now")


def test_job_names_are_safe_and_distinct():
    names = {naming.job_name([f"task.file={value}"]) for value in ("../a/b", "../a_b", "é" * 300, "é" * 301)}
    assert len(names) == 4
    assert all("/" not in name and len(name.encode()) < 200 for name in names)


def test_the_same_seed_gives_the_same_numbers_under_every_launcher(tmp_path):
    launchers = ("local", "submitit_local")
    for processes in (
        [
            start(tmp_path, *QUICK, "seed=1", "name=alone"),
            start(tmp_path, "-m", *QUICK, "seed=0,1", "name=basic"),
        ],
        *(
            [start(tmp_path, "-m", *QUICK, "seed=0,1", f"name={name} é", f"hydra/launcher={name}")]
            for name in launchers
        ),
    ):
        for process in processes:
            code, printed = finish(process)
            assert code == 0, printed
    alone = ht.load_run(tmp_path / "outputs/alone").arrays
    again = ht.load_run(next(tmp_path.glob("outputs/basic/seed=1,*"))).arrays
    assert all(alone[name].tobytes() == again[name].tobytes() for name in alone)
    for name in launchers:
        (job,) = tmp_path.glob(f"outputs/{name} é/seed=1,*")
        close(ht.load_run(job).arrays["overlaps"], alone["overlaps"], 1e-5)


# Sends the process a signal just before its n-th rename of a finished file into place.
AT_RENAME = """
import itertools, os, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
replace, count = os.replace, itertools.count(1)
os.replace = lambda *paths: (next(count) == {moment} and os.kill(os.getpid(), {signal}), replace(*paths))
"""


@pytest.mark.parametrize(
    ("sent", "moment"),
    [(signal.SIGKILL, 4), (signal.SIGKILL, 7), (signal.SIGTERM, 4), (signal.SIGINT, 3)],
)
def test_a_signal_in_the_middle_of_writing_loses_nothing(tmp_path, sent, moment):
    code, printed = finish(
        start(tmp_path, *SWEEP, "seed=0,1,2", prelude=AT_RENAME.format(moment=moment, signal=int(sent)))
    )
    before = finished(tmp_path)
    assert code == (-sent if sent == signal.SIGKILL else 128 + sent)
    assert len(before) == (moment - 1) // 2
    assert "Traceback" not in printed
    if sent != signal.SIGKILL:
        assert [row["status"] for row in table(tmp_path)] == ["ok", "interrupted"]
    assert call(tmp_path, *SWEEP, "seed=0,1,2") is None
    assert before.items() <= finished(tmp_path).items()
    assert [row["status"] for row in table(tmp_path)] == ["ok"] * 3


def test_a_kill_in_the_middle_of_computing_loses_nothing(tmp_path):
    process = start(tmp_path, *SWEEP, "task.duration=0.05,3")
    while len(list(tmp_path.glob("outputs/s/*/events*"))) < 2 and process.poll() is None:
        time.sleep(0.005)
    process.kill()
    finish(process)
    before = finished(tmp_path)
    assert call(tmp_path, *SWEEP, "task.duration=0.05,3") is None
    assert before
    assert before.items() <= finished(tmp_path).items()
    assert len(finished(tmp_path)) == 2


@pytest.mark.parametrize("room", [0, 1000, 3000])
def test_a_full_disk_is_reported_and_never_passes_for_a_result(tmp_path, room):
    prelude = (
        f"import hebbtorch.app.main, resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))"
    )
    code, printed = finish(start(tmp_path, *QUICK, "name=s/job", prelude=prelude))
    assert (code, finished(tmp_path)) == (1, {})
    assert printed.startswith("Error: Cannot write")
    assert len(printed.splitlines()) == 1
    assert call(tmp_path, *QUICK, "name=s/job") is None
    assert len(finished(tmp_path)) == 1


@pytest.mark.parametrize("arguments", [[], ["-m"], ["hydra.run.dir=outputs/a"]])
def test_an_unwritable_folder_is_reported_before_any_computing(tmp_path, monkeypatch, arguments):
    (tmp_path / "outputs").write_text("a file in the way, which stops root too")
    monkeypatch.delattr(ht, "simulate")
    assert call(tmp_path, *arguments).startswith("Error: Cannot write")


def test_a_newer_format_is_refused_by_the_reader_and_by_the_command(tmp_path):
    (tmp_path / "summary.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ValueError, match=r"format_version 2.*Upgrade"):
        ht.load_run(tmp_path)
    assert "Upgrade" in call(tmp_path, *QUICK, "hydra.run.dir=.")
    assert summary(tmp_path) == {"format_version": 2}
