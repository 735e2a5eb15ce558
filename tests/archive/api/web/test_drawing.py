"""The page against data that is stored directly, so that every value and time is known."""

import re
from itertools import pairwise

import numpy as np
import pytest
from playwright.sync_api import expect

from gapless_common.metadata import Metadata
from gapless_common.samples import Flag
from tests.archive.api.serving import at, iso, serving
from tests.archive.api.web.browser import view, watched_page
from tests.support.archive import describing, make_samples, opening


@pytest.fixture(scope="module")
def served(postgres_server, tmp_path_factory):
    with serving(postgres_server, tmp_path_factory.mktemp("storage")) as server:
        yield server


@pytest.fixture
def page(browser, served):
    with watched_page(browser, served.url, timezone_id="Asia/Tokyo") as opened:
        yield opened


def plot(page, channel, start, stop, **more):
    # Else the plot before could pass for this one.
    page.goto("about:blank")
    page.goto(view("plot", channel=channel, start=iso(start), stop=iso(stop), **more))
    expect(page.locator(".plot[aria-busy=false] .legend .name")).to_have_count(len(np.atleast_1d(channel)))


def reading_at(page, fraction):
    """What the legend says with the pointer that far along the time axis."""
    area = page.locator(".chart .u-over")
    area.hover(position={"x": area.bounding_box()["width"] * fraction, "y": 20})
    return page.locator(".legend .value")


def pixels(page):
    """Some frames on, when the chart has followed the size that the legend has left it."""
    page.evaluate("async () => { for (const _ of [1, 2, 3]) await new Promise(requestAnimationFrame); }")
    return page.locator(".chart canvas").evaluate("canvas => canvas.toDataURL()")


def call(page, module, function, *arguments):
    return page.evaluate(f"async given => (await import('./static/{module}.js')).{function}(...given)", arguments)


def test_a_value_holds_until_the_next_but_not_across_a_gap(page, served):
    served.record("steps", [-50, 20, 80], [1.5, 2.5, 3.5], [(40, 60, "worker lost")])
    served.put(describing("steps", at(-50), Metadata(units="mbar")))
    plot(page, "steps", 0, 100)
    for fraction, text in {0.1: "1.5 mbar", 0.7: "no sample", 0.3: "2.5 mbar", 0.5: "gap worker lost"}.items():
        expect(reading_at(page, fraction)).to_have_text(text)
    plot(page, "steps", 65, 75)
    expect(page.locator(".legend .value")).to_have_text("no sample")


def test_a_value_that_the_source_confirms_goes_on_after_a_gap(page, served):
    served.record("setpoint", [-50], [1.5], [(40, 60, "stopped")], confirmed=[60])
    for start, readings in {0: {0.7: "1.5", 0.5: "gap stopped"}, 50: {0.7: "1.5", 0.1: "gap stopped"}}.items():
        plot(page, "setpoint", start, 100)
        for fraction, text in readings.items():
            expect(reading_at(page, fraction)).to_have_text(text)


def test_no_line_crosses_a_gap_in_which_another_channel_has_samples(page, served):
    """The two plots differ only in the times at which the second channel repeats its value."""

    def picture(seconds):
        plot(page, ["interrupted", served.record(f"steady-{len(seconds)}", seconds, [5] * len(seconds))], 0, 100)
        return pixels(page)

    served.record("interrupted", [-1, 70], [1, 2], [(20, 60, "stopped")])
    assert picture([-1]) == picture([-1, 30, 40])


def test_samples_in_a_gap_are_drawn(page, served):
    def picture(name, seconds):
        plot(
            page,
            served.record(name, [5, 10, *seconds], [0, 9, *(4 for _ in seconds)], [(20, None, "quarantined")]),
            0,
            100,
        )
        return pixels(page)

    empty = picture("silent", [])
    assert picture("silent too", []) == empty != picture("throttled", [30, 40, 50])


def test_times_are_typed_and_shown_in_the_browser_s_zone(page, served):
    plot(page, served.record("zoned", [10, 20], [1, 2]), 0, 100)
    expect(page.get_by_label("From", exact=True)).to_have_value("2021-01-01 09:00:00")
    end = page.get_by_label("To", exact=True)
    for typed, remark in {"2021-02-30 10:00": "Write a time as", "2020-01-01": "must be before"}.items():
        end.fill(typed)
        end.press("Enter")
        expect(page.locator(".plot .remark")).to_contain_text(remark)
    end.fill("2021-01-01 09:00:15")
    end.press("Enter")
    expect(page.locator(".legend .time")).to_have_text("2021-01-01 09:00:10.000000000")
    page.locator(".chart").press("ArrowRight")
    expect(page).to_have_url(re.compile("00%3A00%3A18.750Z"))


def test_a_long_range_is_binned_and_keeps_a_spike(page, served):
    values = np.ones(20_000)
    values[-1] = 77
    plot(page, served.record("spiky", np.arange(20_000) / 100, values), 0, 200)
    expect(page.locator(".legend .value")).to_contain_text("(1 to 77)")
    painted = """c => {
        const {data} = c.getContext("2d").getImageData(c.width / 2, 0, c.width / 2, c.height / 4);
        return data.filter((red, i) => i % 4 === 0 && data[i + 3] && data[i + 2] > red + 100).length;
    }"""
    assert page.locator(".chart canvas").evaluate(painted) > 20


def test_images_keep_their_shape_and_colours(page, served):
    grey = np.array([[0, 0, 0], [0, 0, 900]], np.uint16)
    served.record("camera", [1, 2], [grey, np.array([[[255, 0, 0], [0, 0, 255]]], np.uint8)])
    canvas = page.locator(".image canvas")
    read = "c => [c.height, c.width, ...c.getContext('2d').getImageData(0, 0, c.width, c.height).data]"
    plot(page, "camera", 0, 10)
    assert canvas.evaluate(read) == [1, 2, 255, 0, 0, 255, 0, 0, 255, 255]
    reading_at(page, 0.15)
    page.mouse.down()
    page.mouse.up()
    expect(page.locator(".viewer")).to_contain_text("uint16[2 × 3]")
    height, width, *pixels = canvas.evaluate(read)
    brightness = np.reshape(pixels, (height, width, 4))[..., :3].sum(axis=2)
    assert ((brightness > 400) == (grey > 0)).all()


@pytest.mark.parametrize("scale", [{}, {"log": 1}])
def test_odd_values_are_shown_and_break_nothing(page, served, scale):
    odd = {
        "NaN": [1.0, np.inf, np.nan],
        "18446744073709551615": [2**64 - 2, 2**64 - 3, 2**64 - 1],
        "1e+308": [-1e308, 5e-324, 1e308],
        "5e-324": [0.0, 0.0, 5e-324],
        "-4": ["text", np.eye(2), -4],
        "true": [False, False, True],
    }
    names = [served.record(f"odd {len(scale)} {last}", [1, 2, 3], values) for last, values in odd.items()]
    plot(page, [*names, "missing"], 0, 4, **scale)
    expect(page.locator(".legend .value")).to_have_text([*odd, "unknown channel 'missing'"])


def test_characters_that_cannot_be_seen_are_shown_as_escapes(page, served):
    page.goto(view("channel", name=served.record("pump\u202e1:\u200bon", [1], [{"<b>": 2**63}])))
    expect(page.locator("h1")).to_have_text(r"pump\u{202e}1:\u{200b}on")
    expect(page.locator(".viewer pre")).to_contain_text(re.compile(f'"<b>": "?{2**63}'))


def test_long_lists_are_paged_without_loss(page, served):
    names = [f"paged:{number:03}" for number in range(130)]
    changed = (make_samples(name, [at(1)], [1], flags=Flag.TYPE_CHANGED) for name in names)
    served.put(opening(names, at(0)), *changed)
    for address, following in (
        (view("channels", q="paged"), "Next page"),
        (view("reports", name="type-changes"), "Next"),
    ):
        page.goto(address)
        expect(page.locator("td .name")).to_contain_text(names[:100])
        page.get_by_role("link", name=following).click()
        expect(page.locator("td .name")).to_have_text(names[100:])


def test_long_integers_are_parsed_exactly_and_nothing_else_changes(page):
    page.goto(view("plot"))
    text = r'[9007199254740993, -1234567890123456789, 0.12345678901234567, 12345678901234567.5, "\"12345678901234567"]'
    expected = ["9007199254740993", "-1234567890123456789", 0.12345678901234567, 12345678901234567.5]
    assert call(page, "api", "parseJson", text) == [*expected, '"12345678901234567']
    assert call(page, "format", "iso", -1) == "1969-12-31T23:59:59.999999999Z"


def test_no_line_enters_a_gap(page):
    page.goto(view("plot"))
    random = np.random.default_rng(1)
    for _ in range(40):
        edges = np.sort(random.choice(np.arange(1, 60), 6, replace=False)).tolist()
        gaps = [{"from": start, "to": stop, "cause": "x"} for start, stop in zip(edges[::2], edges[1::2], strict=True)]
        points = [{"x": x, "y": x} for x in sorted(random.integers(0, 60, 12).tolist())]
        line = call(page, "plot/trace", "broken", points, gaps, 0, 60)
        drawn = [(point["x"], after["x"]) for point, after in pairwise(line) if point["y"] is not None]
        assert all(start <= stop for start, stop in drawn)
        assert not [gap for gap in gaps for start, stop in drawn if start < gap["to"] and stop > gap["from"]]
        assert all(point in line for point in points if not any(g["from"] <= point["x"] < g["to"] for g in gaps))
