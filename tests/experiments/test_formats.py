"""Reports on several runs, and the files that reports and replays are written as."""

import csv
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pyarrow.compute as pc
import pytest
from helpers import TESTS, table
from PIL import Image
from scipy import stats

from rakempc.cli import main
from rakempc.experiments.analysis import intervals, statistics
from rakempc.experiments.config.points import load_points
from rakempc.experiments.data.results import Run
from rakempc.experiments.data.runs import Runs
from rakempc.experiments.running.runner import run_points

pytestmark = pytest.mark.xdist_group("runs")
HOSTILE = r"=1+1 \input{x} 50% #1 $a_b$ ~^ & [*] <<-->> #import é 漢"
needs_latex = pytest.mark.skipif(
    not (os.environ.get("CI") or (shutil.which("pdflatex") and shutil.which("pdftotext"))),
    reason="needs pdflatex and pdftotext",
)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """As if from several days. One point each, which is moved into a folder of its own."""
    days = {
        "monday": [],
        "tuesday": ["policy.options.headway=2.5"],
        "fresh": ["seed=500", "policy.options.headway=2.5"],
        "longer": ["env.duration=4"],
    }
    folder = tmp_path_factory.mktemp("days")
    common = ["policy=idm", "env.duration=3", "episodes=24", "record=none", "cluster.actors=1"]
    points = [load_points([*common, *own, f"output={folder}/all"])[0] for own in days.values()]
    for point, day in zip(points, days, strict=True):
        point.name = day
    points[2].name = "tuesday"  # it has the same config
    run = run_points(points[:2] + points[3:])
    run = run_points(points[2:3])
    for point, day in zip(points, days, strict=True):
        own = Run(shutil.copytree(str(run), folder / day))
        seeds, name = point.seeds[0], point.name
        wanted = (pc.field("point") == name) & pc.field("seed").isin(seeds)

        def renamed(rows, wanted=wanted):
            rows = rows.filter(wanted)
            return rows.set_column(0, "point", [["cut_in-idm"] * len(rows)]) if len(rows) else rows

        for dataset in ("episodes", "steps"):
            own.store.rewrite(dataset, renamed)
        entry = own.points[name] | {"seeds": [[seeds.start, seeds.stop]]}
        own.store.write_manifest(own.manifest | {"points": {"cut_in-idm": entry}})
    return folder


def report(*words):
    assert main(["report", *map(str, words)]) == 0


def rows_of(path):
    return list(csv.DictReader(path.open(encoding="utf-8")))


def progress(folder):
    return table(folder, "episodes").sort_by("seed")["progress"].to_numpy()


def text_of(pdf):
    return subprocess.run(["pdftotext", pdf, "-"], capture_output=True, text=True).stdout


def test_runs_are_paired_where_their_seeds_and_envs_agree(runs, tmp_path):
    report(
        *(runs / day for day in ("monday", "tuesday", "fresh", "longer")), "-o", tmp_path / "a.csv"
    )
    rows = [row for row in rows_of(tmp_path / "a.csv") if row["metric"] == "progress"]
    found = {row["baseline"]: row for row in rows if row["baseline"]}
    assert {name: row["paired"] for name, row in found.items()} == {
        "cut_in-idm@tuesday": "True",
        "cut_in-idm@fresh": "False",
    }
    monday, tuesday, fresh = (progress(runs / day) for day in ("monday", "tuesday", "fresh"))
    for name, test in (
        ("tuesday", stats.ttest_rel(monday, tuesday)),
        ("fresh", stats.ttest_ind(monday, fresh, equal_var=False)),
    ):
        row = found[f"cut_in-idm@{name}"]
        assert float(row["estimate"]) == pytest.approx(monday.mean() - progress(runs / name).mean())
        least = np.ptp(test.confidence_interval(1 - 0.05 / 8))  # two pairs, in four metrics
        assert 0.9 * least < float(row["high"]) - float(row["low"]) < 2 * least
    headways = [row["policy.options.headway"] for row in rows if not row["baseline"]]
    assert headways == ["", "2.5", "2.5", ""]


def test_an_unpaired_interval_covers_the_true_difference():
    rng, hits = np.random.default_rng(0), 0
    for _ in range(300):
        first, second = (intervals.wilson(rng.random(n) < p) for n, p in ((60, 0.2), (150, 0.05)))
        _, low, high = intervals.independent_difference(first, second, 0.95)
        hits += low <= 0.15 <= high
    assert 0.92 < hits / 300 < 0.99


def test_a_comparison_says_where_settings_and_versions_differ(runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report(runs / "monday", runs / "tuesday", runs / "longer", TESTS / "data" / "751bb08" / "run")
    page = (tmp_path / "comparison.html").read_text()
    assert "differ in their settings: policy.options.headway, env.duration" in page
    assert re.search(r"differ in their versions or devices: .*rakempc \(.*, 0\.7\.0\)", page)
    assert "cut_in is not the same env in every run" in page
    assert "idm@monday and idm@tuesday" in page
    assert "and idm@longer" not in page


def test_a_folder_of_an_earlier_release_is_paired_with_todays(runs, tmp_path):
    old = TESTS / "data" / "751bb08" / "run"
    new = Run(shutil.copytree(runs / "monday", tmp_path / "new"))
    new.points["cut_in-idm"]["config"]["env"]["duration"] = 0.6
    pairs = statistics.rivals(Runs([Run(old), new]))
    assert ("cut_in-idm@run", "cut_in-idm@new") in pairs


def test_every_report_lists_the_settings_that_tell_its_points_apart(tmp_path):
    report(TESTS / "data" / "format1", "--only", "env-settings", "-o", tmp_path)
    assert [row["env.noise"] for row in rows_of(tmp_path / "env-settings.csv")] == ["0.0", "1.0"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("report {a} -o x.mp4", "cannot be written as .mp4, only as .html, .pdf, .tex, .csv"),
        ("report {a} -o x.PNG", "a whole report cannot be written as .png"),
        ("report {a} --only safety -o x.csv", "the figure safety cannot be written as .csv"),
        ("report {a} --only nothing -o x.csv", "it has verdict, safety"),
        ("report {a} {a} -o x.html", "is given twice"),
        ("replay {a} cut_in-tree 0 -o x.mp4", "a replay cannot be written as .mp4"),
        ("replay {a} cut_in-tree 0 --step 1 -o x.gif", "a GIF shows every step"),
        ("replay {a} cut_in-tree 0 --step 1 2 -o x.html", "a page opens at one step"),
        ("replay {a} cut_in-tree 0 --step 4 -o x.svg", "no step 4; it has 0 to 3"),
        ("train {a} -o x.pt", "a predictor cannot be written as .pt"),
    ],
)
def test_what_cannot_be_written_is_refused(words, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main([word.format(a=TESTS / "data/751bb08/run") for word in words.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_name_that_claims_no_format_is_written_as_ever(tmp_path):
    old = str(TESTS / "data/751bb08/run")
    report(old, "-o", tmp_path / "report.v2")
    assert (tmp_path / "report.v2").read_text().lstrip().startswith("<!doctype html>")
    (tmp_path / "a.pdf").mkdir()
    assert main(["replay", old, "cut_in-idm", "0", "-o", str(tmp_path / "a.pdf")]) == 0
    assert Image.open(tmp_path / "a.pdf" / "replay-cut_in-idm-0.gif").format == "GIF"


@pytest.fixture
def hostile(runs, tmp_path):
    folder = shutil.copytree(runs / "tuesday", tmp_path / "x_1 & 100%")
    manifest = json.loads((folder / "_manifest.json").read_text())
    manifest["points"]["cut_in-idm"]["config"]["policy"]["options"][HOSTILE] = HOSTILE
    (folder / "_manifest.json").write_text(json.dumps(manifest))
    return runs / "monday", folder


def test_a_users_text_is_no_formula_in_csv(hostile, tmp_path):
    report(*hostile, "-o", tmp_path / "a.csv")
    row = next(r for r in rows_of(tmp_path / "a.csv") if r["point"] == "cut_in-idm@x_1 & 100%")
    assert row[f"policy.options.{HOSTILE}"] == f"'{HOSTILE}"


@needs_latex
@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["tex", "pdf"])
def test_a_users_text_stays_text_in_print(hostile, suffix, tmp_path):
    report(*hostile, "-o", tmp_path / f"a.{suffix}")
    if suffix == "tex":
        assert r"\toprule" in (tmp_path / "a.tex").read_text()
        command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "a.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
        assert done.returncode == 0, done.stdout[-2000:]
        assert b"Overfull" not in done.stdout
    text = re.sub(r"[\s\u200b]", "", text_of(tmp_path / "a.pdf"))
    assert all(part in text for part in (r"\input{x}", "50%#1", "#import", "[*]", "&100%"))
    assert f"{progress(hostile[0]).mean():.1f}" in text
    if suffix == "pdf":  # its figures are vectors, with text
        assert "solvemsperepisode" in text
        assert b"/Subtype/Image" not in (tmp_path / "a.pdf").read_bytes().replace(b" ", b"")


def test_a_still_is_one_column_wide_and_a_strip_grows_downwards(recorded, tmp_path):
    def still(name, *words):
        words = "replay", recorded, "parked_van-tree", 0, "-o", tmp_path / name, *words
        assert main(list(map(str, words))) == 0
        return tmp_path / name

    one, strip = (
        Image.open(still(f"{len(s)}.png", "--step", *s)) for s in ([8, 9], [4, 8, 12, 16])
    )
    assert one.width == strip.width == round(3.4 * one.info["dpi"][0])
    assert strip.height > 1.5 * one.height
    drawing = still("a.svg", "--step", 10).read_text()
    assert all(words in drawing for words in ("2.0 s", "if somebody steps out", "10 m"))
    assert "<image" not in drawing
    assert still("a.pdf").read_bytes().startswith(b"%PDF")
