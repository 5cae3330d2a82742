"""The viewer and the report in a real browser."""

import re
import shutil

import pyarrow.compute as pc
import pytest
from browsing import LAPTOP, PHONE, chromium, needs_chromium, opened
from helpers import table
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
        assert len(widths) == 72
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
