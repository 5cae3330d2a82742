"""The whole path through the real command, Ray and Parquet."""

import json
import re
import shutil
import time
from contextlib import suppress

import psutil
import pyarrow.compute as pc
import pytest
from helpers import alive, assert_same_run, finish, rakempc, started, table
from PIL import Image

from rakempc import __version__
from rakempc.cli import main
from rakempc.experiments.analysis import statistics
from rakempc.experiments.analysis.performance import performance

pytestmark = pytest.mark.xdist_group("runs")
LABEL = "<script>alert(1)</script> $x^$ [bold]"
SWEEP = ["run", "-m", "policy=tree,idm", "env=cut_in,crossing", "episodes=6", "cluster.batch=4"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "r\u00e9sum\u00e9 a=1"
    with started(*SWEEP, "cluster.actors=1", f"output={folder}", f"label={LABEL}") as process:
        family, sockets = set(), set()
        while process.poll() is None:
            with suppress(psutil.Error):  # processes come and go while we look
                family.update(psutil.Process(process.pid).children(recursive=True))
                sockets.update(
                    c for member in alive(family) for c in member.net_connections("inet")
                )
            time.sleep(0.5)
        output = finish(process)
    return folder, output, family, sockets


def test_a_run_writes_what_the_format_promises(run):
    folder, output, *_ = run
    episodes, steps = table(folder, "episodes"), table(folder, "steps")
    assert (len(episodes), episodes["error"].null_count) == (24, 24)
    assert len(steps) == pc.sum(episodes["steps"]).as_py()
    assert set(episodes["device"].to_pylist()) == {"cpu"}
    assert "wet" in json.loads(episodes.filter(pc.field("env") == "cut_in")["truth"][0].as_py())
    assert set(episodes["version"].to_pylist()) == {__version__}
    backends = zip(episodes["policy"].to_pylist(), episodes["backend"].to_pylist(), strict=True)
    assert set(backends) == {("tree", "native"), ("idm", None)}
    planned = steps.filter(pc.field("policy") == "tree")
    assert pc.mean(planned["converged"]).as_py() >= 0.99
    assert pc.max(planned["batch"]).as_py() == 4
    assert pc.sum(pc.add(episodes["compiles"], episodes["cache_hits"])).as_py() == 1
    manifest = json.loads((folder / "_manifest.json").read_text())
    assert manifest["points"]["crossing-idm"]["config"]["env"]["name"] == "crossing"
    assert {"format_version", "packages", "hardware"} <= set(manifest)
    assert "cut_in-tree" in output
    assert max(len(line) for line in output.splitlines() if str(folder) not in line) <= 100
    failed = episodes.filter(pc.field("collided") | pc.field("off_road"))
    assert len(failed) == 24 - episodes["recording"].null_count > 0
    assert len(table(folder, "recordings")) == pc.sum(failed["steps"]).as_py() + len(failed)


def test_the_private_ray_stays_on_loopback_and_leaves_nothing(run):
    *_, family, sockets = run
    addresses = {end.ip for c in sockets for end in (c.laddr, c.raddr) if end}
    assert addresses
    assert addresses <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
    assert not alive(family)


@pytest.mark.slow
def test_two_actors_and_another_batch_give_the_same_run_from_the_cache(run, tmp_path):
    rakempc(*SWEEP, "cluster.actors=2", "cluster.batch=1", f"output={tmp_path}")
    assert_same_run(tmp_path, run[0])
    costs = performance(tmp_path)
    assert pc.sum(costs["compiles"]).as_py() == 0
    assert pc.sum(costs["cache_hits"]).as_py() in (1, 2)


@pytest.mark.slow
def test_a_run_can_be_extended_but_not_changed(run, tmp_path, capsys):
    folder = shutil.copytree(run[0], tmp_path / "run")
    assert main([*SWEEP, "tree.horizon=3", f"output={folder}"]) == 2
    assert "tree.horizon was 3.2, is now 3.0" in capsys.readouterr().err
    rakempc("run", "-m", "policy=idm", "env.noise=1,2", "episodes=8", f"output={folder}")
    episodes = table(folder, "episodes")
    assert len(episodes) == 24 + 2 + 8
    assert len(episodes.filter(pc.field("env.noise") == 2)) == 8
    assert table(folder, "steps")["env.noise"].null_count == 0
    old = table(run[0], "episodes")["finished_at"]
    assert pc.sum(pc.is_in(episodes["finished_at"], old)).as_py() == 24


def test_statistics_agree_with_the_rows(run):
    rows = table(run[0], "episodes").to_pandas().set_index(["point", "seed"])
    summary = statistics.summary(run[0]).to_pandas().set_index(["point", "metric"])
    assert summary.estimate["cut_in-idm", "progress"] == pytest.approx(
        rows.progress["cut_in-idm"].mean()
    )
    paired = statistics.paired(run[0]).to_pandas().set_index(["point", "baseline", "metric"])
    difference = (rows.progress["cut_in-tree"] - rows.progress["cut_in-idm"]).mean()
    assert paired.estimate["cut_in-tree", "cut_in-idm", "progress"] == pytest.approx(difference)
    assert pc.sum(statistics.summary(run[0], ["collided"], by="steps_out")["n"]).as_py() == 24


def test_the_report_is_self_contained_and_labels_stay_text(run):
    assert main(["report", str(run[0])]) == 0
    page = (run[0] / "report.html").read_text()
    assert "&lt;script&gt;alert(1)" in page
    assert "<script>alert" not in page
    assert page.count('src="') == page.count('src="data:image/png') == 2
    assert re.search(r"<h1>.*</h1>\s*<h2>Verdict</h2>\s*<p class=.save.*\s*<table", page)
    assert "<td>crossing</td><td>tree and idm<small>6 seeds" in page
    assert all(f"solve per {unit} p50" in page for unit in ("episode", "batch"))
    assert "rakempc replay" in page


def test_a_report_goes_where_it_is_sent(run, tmp_path, capsys):
    for output, written in [
        (tmp_path, tmp_path / "report.html"),
        (f"{tmp_path}/later/", tmp_path / "later" / "report.html"),
        ((tmp_path / "new" / "a b.html").as_uri(), tmp_path / "new" / "a b.html"),
    ]:
        assert main(["report", str(run[0]), "-o", str(output)]) == 0
        assert capsys.readouterr().out.strip() == str(written)
        assert written.stat().st_size
    assert main(["report", str(run[0]), "-o", str(written / "below_a_file.html")]) == 1
    assert "choose another place with -o" in capsys.readouterr().err


@pytest.mark.slow
def test_a_replay_repeats_the_episode(run, tmp_path):
    output = rakempc("replay", run[0], "crossing-tree", 1, "-o", tmp_path / "a.gif")
    assert "strays" not in output
    assert Image.open(tmp_path / "a.gif").n_frames == 41
    assert "did you mean crossing-tree" in rakempc("replay", run[0], "crosing-tree", 1, code=2)


def test_report_says_what_a_folder_is(run, tmp_path, capsys):
    def said(code=2):
        assert main(["report", str(folder)]) == code
        return "".join(capsys.readouterr())

    folder = tmp_path / "run"
    assert "does not exist" in said()
    folder.mkdir()
    assert "is empty" in said()
    (folder / "thesis.tex").touch()
    assert "not a rakempc run" in said()
    assert main(["run", f"output={folder}"]) == 2
    assert [path.name for path in folder.iterdir()] == ["thesis.tex"]
    (folder / "_manifest.json").write_text('{"format_version": 99}')
    assert "newer format 99" in said()
    shutil.copytree(run[0], folder, dirs_exist_ok=True)
    whole = (folder / "_manifest.json").read_text()
    for old, new, cause in [
        ('"seeds"', '"sees"', "damaged _manifest.json: point cut_in-tree"),
        ('"columns"', '"rows"', "damaged _manifest.json: its columns"),
        ('"crossing-idm"', '"other"', "episodes of crossing-idm, a point that its manifest lacks"),
    ]:
        (folder / "_manifest.json").write_text(whole.replace(old, new))
        assert cause in said()
    (folder / "_manifest.json").write_text(whole)
    max((folder / "episodes").iterdir()).unlink()
    assert "partial" in said(0)
    assert "This run is partial" in (folder / "report.html").read_text()
