import csv

import pandas as pd
import pytest
from tensorboard.plugin_util import markdown_to_safe_html

import hebbtorch as ht
from scripts.check_rotation_test import with_rotation, with_wave
from tests.command import call, events
from tests.guard import guard

NAMES = ["=1+1", r"$\nonsense{$", *(f"région {k}" for k in range(18))]
RUN = ["task=lagged", "task.file=données (1).csv", "task.surrogates=39", "name=a", "device=cpu"]


def test_a_rotation_gets_a_verdict_and_names_stay_text(tmp_path, capsys):
    frame = pd.DataFrame(with_rotation(0, 2000, 20)[0], columns=NAMES).rename_axis("</pre>**t** <b>x</b>")
    frame.to_csv(tmp_path / "données (1).csv")
    with guard():
        assert call(tmp_path, *RUN) is None
    folder = tmp_path / "outputs/a"
    stored = ht.load_run(folder)
    assert stored.metrics["period"] == pytest.approx(8, rel=0.15)
    assert stored.arrays["names"].tolist() == NAMES
    assert "null hypothesis" in capsys.readouterr().out
    assert (stored.config["task"]["lag"], stored.test) == ("auto", "block reversal")
    assert {path.stem for path in folder.glob("figures/*.png")} == {"data", "mode_1", "spectrum", "test"}
    with (folder / "modes.csv").open(encoding="utf-8") as file:
        assert [row["channel"] for row in csv.DictReader(file)][:20] == ["'=1+1", *NAMES[1:]]
    text = events(folder).Tensors("verdict/text_summary")[0].tensor_proto.string_val[0]
    assert "**t** &lt;b&gt;" in markdown_to_safe_html(text)

    frame[::2].to_csv(tmp_path / "données (1).csv")
    assert "contents of task.file" in call(tmp_path, *RUN)


def test_trials_and_a_rate_give_periods_and_leads_in_seconds(tmp_path, capsys):
    trials = [pd.DataFrame(with_wave(seed, 10, 90, 35, 2)[0], columns=["a", "b"]) for seed in range(30)]
    pd.concat(trials, keys=range(30), names=["trial", "sample"]).to_csv(tmp_path / "données (1).csv")
    assert call(tmp_path, *RUN, "task.rate=50", "plots=false") is None
    assert ht.load_run(tmp_path / "outputs/a").metrics["period_seconds"] == pytest.approx(0.2, rel=0.05)
    leads = pd.read_csv(tmp_path / "outputs/a/modes.csv")["lead_seconds"]
    assert leads[0] - leads[1] == pytest.approx(0.05, rel=0.1)
    printed = capsys.readouterr().out
    assert "30 trials" in printed
    assert "need not be a cycle" in printed


def test_file_problems_name_the_commands_own_settings(tmp_path):
    assert "task.file=" in call(tmp_path, "task=lagged")
    assert "task.lag='best'" in call(tmp_path, "task=lagged", "task.lag=best")
    assert "no file" in call(tmp_path, *RUN)
    (tmp_path / "données (1).csv").write_text("a,b\n1.5,\n0.5,3\n2.5,1\n")
    assert "task.missing=interpolate" in call(tmp_path, *RUN)
