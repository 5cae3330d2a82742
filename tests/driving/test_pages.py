"""The viewer and the report in a real browser."""

import csv
import re
import shutil

import pyarrow.compute as pc
import pytest
from browsing import LAPTOP, PHONE, chromium, needs_chromium, opened
from helpers import TESTS, rakempc, table
from playwright.sync_api import expect
from recorded import ATTACK, FILE

from rakempc.cli import main

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("pages"),
    needs_chromium,
]


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def replayed(run, folder, *words):
    assert main(["replay", str(run), *map(str, words), "-o", str(folder / "a.html")]) == 0
    return folder / "a.html"


def places(page, selector):
    found = page.locator(selector).evaluate_all("all => all.map(e => e.getAttribute('transform'))")
    return [tuple(map(float, re.findall(r"-?[\d.]+(?:e-?\d+)?", text)[:2])) for text in found]


def view(page):
    return [float(v) for v in page.locator(".road").first.get_attribute("viewBox").split()]


@pytest.mark.parametrize("viewport", [LAPTOP, PHONE], ids=["laptop", "phone"])
@pytest.mark.parametrize("point", ["cut_in-tree", "roundabout-idm", "commonroad-idm", "custom-idm"])
def test_the_slider_moves_the_cars_to_where_the_log_has_them(
    browser, recorded, tmp_path, point, viewport
):
    own = (pc.field("point") == point) & (pc.field("seed") == 0)
    steps = table(recorded, "steps").filter(own).sort_by("step").to_pylist()
    with opened(browser, replayed(recorded, tmp_path, point, 0), viewport) as page:
        before = places(page, ".user")
        page.locator("input[type=range]").fill("10")
        moved = steps[10]["x"] - steps[0]["x"], steps[0]["y"] - steps[10]["y"]
        assert places(page, ".ego") == [pytest.approx(moved, abs=0.011)]
        assert (places(page, ".user") != before) == (point != "custom-idm")  # whose crate stays
        expect(page.locator(".ego")).to_be_in_viewport()
        shown = [float(text) for text in page.locator(".chart b").all_inner_texts()[:3]]
        logged = [steps[10][name] for name in ("speed", "acceleration", "steering")]
        assert shown == pytest.approx(logged, abs=0.051)
        assert page.locator(".lane").count() > 0
        assert page.locator("h1").inner_text() == ATTACK
        if point == "commonroad-idm":
            assert FILE in page.locator("main").inner_text()
            assert page.locator(".light.red").count() == page.locator(".goal").count() == 1


def test_keys_play_pan_and_zoom(browser, recorded, tmp_path):
    with opened(browser, replayed(recorded, tmp_path, "parked_van-tree", 0)) as page:
        slider = page.locator("input[type=range]")
        for key, step in (("ArrowRight", 1), ("Shift+ArrowRight", 11), ("ArrowLeft", 10)):
            page.keyboard.press(key)
            expect(slider).to_have_value(str(step))
            slider.focus()  # which has keys of its own
        expect(page.locator(".solver b")).to_have_text(re.compile(r"\d+, converged"))
        widths = page.locator(".branch").evaluate_all(
            "all => all.map(e => +e.getAttribute('stroke-width'))"
        )
        assert 16 < len(widths) <= 72  # without the teeth that stand for nothing
        assert max(widths) > 2 * min(widths)
        page.get_by_role("checkbox", name="tree").uncheck()
        assert page.locator(".branch").count() == 0

        x, y, width, _ = view(page)
        page.mouse.move(400, 300)
        page.mouse.down()
        page.mouse.move(300, 350)
        page.mouse.up()
        assert (view(page)[0] > x, view(page)[1] < y, view(page)[2]) == (True, True, width)
        page.mouse.wheel(0, -200)
        page.wait_for_timeout(300)
        assert view(page)[2] < 0.8 * width
        page.get_by_role("button", name="Follow").click()
        assert view(page)[:3] == [x, y, width]

        page.get_by_role("button", name="Play").click()
        expect(slider).to_have_value(slider.get_attribute("max"), timeout=30_000)
        expect(page.get_by_role("button", name="Play")).to_be_visible()
        page.keyboard.press("Home")
        expect(slider).to_have_value("0")


def test_the_viewer_says_why_it_brakes(browser, recorded, tmp_path):
    own = pc.field("point") == "parked_van-tree"
    steps = table(recorded, "steps").filter(own & (pc.field("step") < 14)).sort_by("acceleration")
    step = steps["step"][0].as_py()
    (frame,) = table(recorded, "recordings").filter(own & (pc.field("step") == step)).to_pylist()
    on_teeth = sum(frame["tree"][b["node"]]["probability"] for b in frame["branches"])
    with opened(
        browser, replayed(recorded, tmp_path, "parked_van-tree", 0, "--step", step)
    ) as page:
        expect(page.locator(".reason")).to_have_text(re.compile("It brakes .* somebody hidden"))
        expect(page.locator(".belief").first).to_contain_text(f"steps out {on_teeth:.0%}")
        choices = page.locator(".choice")
        assert choices.count() == 1 + len(frame["branches"])
        expect(choices.nth(1)).to_have_text(re.compile(r"steps out\. Parts at \+\d\.\d s\. Constr"))
        assert page.locator(".constrained").count() == 0
        choices.nth(1).click()
        expect(choices.nth(1)).to_have_attribute("aria-pressed", "true")
        assert page.locator(".constrained").count() > 0
        lane, road = (page.locator(name).first.bounding_box() for name in (".lane", ".road"))
        assert lane["height"] > 0.25 * road["height"]
        metres = float(page.locator(".scale").inner_text().split()[0])
        bar, ego = (page.locator(name).bounding_box()["width"] for name in (".scale", ".ego"))
        assert metres * ego / bar == pytest.approx(frame["length"], rel=0.05)

        page.keyboard.press("ArrowRight")
        page.wait_for_url(re.compile(f"#step={step + 1}$"))
        page.reload()
        expect(page.locator("input[type=range]")).to_have_value(str(step + 1))


def test_a_failed_solve_looks_like_one(browser, tmp_path):
    words = "episodes=1", "env.duration=0.6", "solver.max_iterations=1", "record=all"
    rakempc("run", *words, "cluster.actors=1", f"output={tmp_path / 'run'}")
    with opened(browser, replayed(tmp_path / "run", tmp_path, "cut_in-tree", 0)) as page:
        expect(page.locator(".badge")).to_contain_text("The solve failed: iteration limit")
        assert page.locator(".unsolved .branch").count() == page.locator(".branch").count() > 0


def test_a_recording_by_the_second_release_is_shown(browser, tmp_path):
    with opened(browser, replayed(TESTS / "data/751bb08/run", tmp_path, "cut_in-tree", 0)) as page:
        assert page.locator(".branch").count() == 99
        expect(page.locator(".choice").first).to_contain_text("branch 1")
        assert "must stop" not in page.locator(".reason").inner_text()


@pytest.mark.parametrize("viewport", [LAPTOP, PHONE], ids=["laptop", "phone"])
def test_the_report_fits_and_each_exhibit_can_be_saved(browser, recorded, tmp_path, viewport):
    assert main(["report", str(recorded), "-o", str(tmp_path)]) == 0
    with opened(browser, tmp_path / "report.html", viewport) as page:
        for image in page.locator("picture img").all():
            assert image.bounding_box()["x"] + image.bounding_box()["width"] <= viewport["width"]
        clipped = "all => all.filter(e => e.scrollWidth > e.clientWidth).length"
        assert viewport is PHONE or page.locator(".scroll").evaluate_all(clipped) == 0
        assert page.locator(".save").count() == page.locator("body > h2").count() >= 8
        for name in ("safety.pdf", "safety.png", "points.csv", "verdict.tex"):
            with page.expect_download() as download:
                page.locator(f"a[download='{name}']").click()
            download.value.save_as(tmp_path / name)
        assert (tmp_path / "safety.pdf").read_bytes().startswith(b"%PDF")
        assert (tmp_path / "safety.png").read_bytes().startswith(b"\x89PNG")
        assert "\\toprule" in (tmp_path / "verdict.tex").read_text()
        assert next(csv.DictReader((tmp_path / "points.csv").open()))["point"] == "cut_in-tree"

        page.locator(".episodes").nth(1).locator("a").first.click()
        page.locator("dialog input[type=range]").fill("7")
        page.wait_for_url(re.compile("&step=7$"))
        page.reload()
        expect(page.locator("dialog input[type=range]")).to_have_value("7")
        fills = page.locator(".ego rect:first-of-type").evaluate_all(
            "all => all.map(e => e.getAttribute('fill'))"
        )
    assert main(["report", str(recorded), "--only", "safety", "-o", str(tmp_path / "a.svg")]) == 0
    assert len(set(fills)) == 2
    assert all(fill in (tmp_path / "a.svg").read_text() for fill in fills)


def test_two_policies_stand_side_by_side(browser, recorded, tmp_path):
    crash = table(recorded, "episodes").filter(pc.field("collided")).to_pylist()[0]
    words = "cut_in-tree", crash["seed"], "--against", "cut_in-idm"
    with opened(browser, replayed(recorded, tmp_path, *words)) as page:
        first, second = (road.bounding_box() for road in page.locator(".road").all())
        assert first["y"] == second["y"]
        assert first["x"] + first["width"] < second["x"]
        assert page.locator(".belief").count() == 3
        assert page.locator(".future").count() >= 3
        page.keyboard.press("End")
        ours, theirs = places(page, ".ego")
        assert ours[0] > theirs[0] == pytest.approx(crash["final_x"], abs=0.011)
        assert "collision" in page.locator(".ending.failed").inner_text()


@pytest.mark.parametrize("viewport", [LAPTOP, PHONE], ids=["laptop", "phone"])
def test_each_episode_of_the_report_is_a_click_from_its_viewer(
    browser, recorded, tmp_path, viewport
):
    folder = shutil.copytree(recorded, tmp_path / "<" / "script>")
    assert main(["report", str(folder)]) == 0
    with opened(browser, folder / "report.html", viewport) as page:
        assert page.locator("h1").inner_text() == ATTACK
        expect(page.locator("table").first).to_be_in_viewport()
        assert FILE in page.locator(".episodes").first.inner_text()
        links, panes, notes = page.locator(".episodes a").all(), set(), ""
        assert len(links) >= 11
        for k, link in enumerate(links):
            link.click()
            slider = page.locator("dialog input[type=range]")
            expect(slider).to_be_visible()
            before = places(page, ".ego")
            slider.fill("5")
            assert places(page, ".ego") != before
            assert page.locator(".user").count() > 0
            panes.add(len(before))
            notes += page.locator("dialog").inner_text()
            [page.go_back, lambda: page.keyboard.press("Escape"), page.locator(".close").click][
                k % 3
            ]()
            expect(page.locator("dialog")).to_be_hidden()
        assert panes == {1, 2}
        assert "</script>" in notes
