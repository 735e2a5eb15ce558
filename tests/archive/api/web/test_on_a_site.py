"""The page in Chromium and `gapless why`, against a real `gapless up` with a token, and real IOCs."""

import csv
import json
import os
import re
import shlex
import signal
from contextlib import contextmanager
from datetime import datetime
from itertools import pairwise
from urllib.parse import parse_qs

import httpx
import pytest
from playwright.sync_api import expect

from gapless_common.times import format_time
from tests.archive.api.web.browser import view, watched_page
from tests.site import workflow_scenario as scenario
from tests.support.epics.ioc import Ioc, counter_database
from tests.support.site import Site, resource, subscription

TOKEN = "read-me"
HOSTILE = "<img/src=x/onerror=alert(1)>&a=%41#?+[red]Größe"
ABSENT = """"'><script>alert(1)</script> `id` $(id)"""
DATABASE = f"""
record(calc, "{HOSTILE}") {{ field(SCAN, ".1 second") field(CALC, "VAL+1") field(EGU, "<i>mm") }}
record(int64out, "BIG") {{ field(VAL, 9007199254740993) field(PINI, YES) }}
record(waveform, "TRACE") {{ field(FTVL, DOUBLE) field(NELM, 500) }}
record(ao, "UNPROCESSED") {{ }}
record(stringout, "TEXT") {{ field(VAL, "<b>bold</b>") field(PINI, YES) }}
record(waveform, "GREEDY") {{ field(FTVL, DOUBLE) field(NELM, 500) }}
"""
STEADY = [HOSTILE, "TRACE", "UNPROCESSED", "TEXT"]


@pytest.fixture(scope="module")
def ioc():
    with Ioc(DATABASE + counter_database(1, prefix="PAUSED:"), protocol="pva") as started:
        yield started


@pytest.fixture(scope="module")
def flaky():
    with Ioc(counter_database(2, prefix="FLAKY:")) as started:
        yield started


@pytest.fixture(scope="module")
def site(ioc, flaky):
    site = Site(environment={"GAPLESS_READ_TOKEN": TOKEN, "GAPLESS_ADMIN_TOKEN": "admin"}, token="admin")
    over_ca = f"{ioc.address}:{ioc.ca_port}"
    site.write(
        "site",
        subscription("steady", [*STEADY, ABSENT], over_ca),
        subscription("wide", ["BIG"], ioc.endpoint, protocol="pva"),
        subscription("limited", ["GREEDY"], over_ca, validation={"maxBytes": 100}),
        subscription("paused", ["PAUSED:0"], over_ca, suspend=True),
        subscription("flaky", ["FLAKY:0", "FLAKY:1"], flaky.endpoint),
    )
    ioc.ramp("GREEDY", 2)
    with site:
        site.wait_active(8)
        yield site


@pytest.fixture
def page(browser, site):
    stored = {"origins": [{"origin": site.url, "localStorage": [{"name": "gapless.token", "value": TOKEN}]}]}
    with watched_page(browser, site.url, storage_state=stored) as opened:
        yield opened


def diagnosed(site, channel, code):
    """The diagnosis, once its verdict or one of its findings has that code."""

    def attempt():
        found = site.get("diagnosis", channel=channel)
        return code in [each["code"] for each in (found["verdict"], *found["findings"])] and found

    return site.wait(attempt, f"{channel} to be {code}")


def why(site, *arguments):
    return site.run("why", *arguments, GAPLESS_TOKEN=TOKEN)


@contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def shown_range(page):
    parameters = parse_qs(page.url.partition("?")[2])
    return [datetime.fromisoformat(parameters[end][0]).timestamp() for end in ("from", "to")]


def test_the_files_need_no_token_and_the_data_does(site):
    with httpx.Client(base_url=site.url, trust_env=False) as anonymous:
        index = anonymous.get("/")
        assert "default-src 'none'" in index.headers["content-security-policy"]
        assert anonymous.get("/", headers={"If-None-Match": index.headers["etag"]}).status_code == 304
        assert anonymous.get("/static/main.js").headers["content-type"].startswith("text/javascript")
        for route in ("diagnosis", "moves", "overview", "overview/coverage", "reports", "reports/waiting"):
            assert anonymous.get(f"/api/v1/{route}").status_code == 401
    for path in ("/static/%2e%2e/page.py", "/static/", "/static/missing.js"):
        assert site.http.get(path).status_code == 404


def test_a_shared_link_asks_for_the_token_and_then_opens(browser, site):
    with watched_page(browser, site.url) as page:
        page.goto(view("channel", name="TEXT"))
        expect(page.get_by_label("Token")).to_be_focused()
        page.keyboard.type("wrong\n")
        expect(page.get_by_text("That token is not valid.")).to_be_visible()
        page.keyboard.type(f"{TOKEN}\n")
        expect(page.locator(".viewer pre")).to_have_text("<b>bold</b>")
        assert TOKEN not in page.url
        assert page.evaluate("localStorage.length") == 0
        page.get_by_role("button", name="Forget token").click()
        expect(page.get_by_label("Token")).to_be_visible()


def test_a_hostile_name_is_found_by_keyboard_and_stays_text(page):
    page.goto("/")
    expect(page.get_by_role("heading", name="Pools and workers")).to_be_visible()
    page.keyboard.press("/")
    page.keyboard.type("ALERT(1) [red")
    expect(page.locator("#found .name")).to_have_text([HOSTILE])
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text(HOSTILE)
    expect(page.locator(".verdict")).to_have_attribute("data-code", "recording")
    expect(page.locator(".legend .value")).to_have_text(re.compile(r"^\d+ <i>mm"))
    assert page.title() == f"{HOSTILE} · Gapless"
    assert page.locator("main img, main script").count() == 0


def test_a_name_that_never_connected_has_one_diagnosis_on_the_page_and_in_a_terminal(page, site):
    diagnosis = diagnosed(site, ABSENT, "never-connected")
    steps = diagnosis["verdict"]["steps"]
    assert "spelling" in steps[0]["text"]
    assert shlex.split(steps[1]["command"])[-1] == ABSENT
    page.goto(view("reports", name="never-connected"))
    page.get_by_role("link", name=ABSENT).click()
    expect(page.locator(".verdict")).to_contain_text("it does not connect")
    result = why(site, ABSENT)
    assert result.returncode == 3
    assert result.stdout.startswith(f"{ABSENT}\nNever recorded")
    for text in (*(step["text"] for step in steps), steps[1]["command"], diagnosis["placement"]["reason"]):
        assert text in result.stdout
        expect(page.locator("main")).to_contain_text(text)


def test_an_unknown_name_leads_to_near_matches_and_broken_files(page, site):
    broken = site.folder / "broken.yaml"
    broken.write_text("kind: [")
    page.goto(view("channel", name="flaky:0.VAL"))
    expect(page.locator(".verdict")).to_contain_text("broken.yaml")
    broken.unlink()
    assert "Did you mean:\n  FLAKY:0\n" in why(site, "flaky:0.VAL").stdout
    page.locator(".near a").first.click()
    expect(page.locator("h1")).to_have_text("FLAKY:0")


def test_a_dead_ioc_is_reported_and_explained_and_its_gap_is_shaded(page, site, flaky):
    site.wait(lambda: site.values("FLAKY:0"))
    flaky.kill()
    page.goto("/")
    expect(page.locator("h1")).to_have_text("3 of 9 channels not being recorded")
    expect(page.locator(".causes")).to_contain_text("source disconnected")
    page.get_by_role("link", name="Now disconnected 2").click()
    page.get_by_role("link", name="FLAKY:0").click()
    expect(page.locator(".verdict")).to_contain_text("its whole Subscription is down")
    expect(page.locator(".legend .value")).to_have_text("gap source disconnected")
    flaky.start()
    expect(page.locator(".verdict")).to_contain_text(re.compile("Being recorded by .*source disconnected"))
    [gap] = [gap for gap in site.gaps("FLAKY:0") if gap["cause"] == "source disconnected"]
    start, stop = (format_time(gap["from_ns"] + offset) for offset in (10**7, 10**8))
    page.goto(view("plot", channel="FLAKY:0", start=start, stop=stop))
    page.wait_for_selector(".title + .plot[aria-busy=false]")
    middle = "c => [...c.getContext('2d').getImageData(c.width / 2, c.height / 2, 9, 9).data]"
    pixels = page.locator(".chart canvas").evaluate(middle)
    assert all(alpha > 0 for alpha in pixels[3::4])
    assert sum(pixels[0::4]) > sum(pixels[1::4])


def test_a_live_plot_moves_and_can_be_zoomed_shared_and_downloaded(page, site):
    page.goto(view("plot", channel=HOSTILE, last="2s"))
    value = page.locator(".legend .value").first
    expect(value).to_contain_text("<i>mm")
    expect(value).not_to_have_text(value.inner_text())
    page.locator(".chart").press("-")
    expect(page).to_have_url(re.compile("last=4s"))
    page.get_by_role("button", name="Live").click()
    page.wait_for_selector(".plot[aria-busy=false]")
    unzoomed, whole, area = page.url, shown_range(page), page.locator(".u-over")
    width = area.bounding_box()["width"]
    area.drag_to(area, source_position={"x": width / 4, "y": 50}, target_position={"x": width * 3 / 4, "y": 50})
    expect(page).not_to_have_url(unzoomed)
    start, stop = shown_range(page)
    assert (start - whole[0], whole[1] - stop) == pytest.approx((1, 1), abs=0.05)

    page.get_by_role("button", name="Copy link").click()
    link = page.get_by_role("textbox", name="Link").input_value()
    page.goto("/")
    page.goto(link)
    page.wait_for_selector(".plot[aria-busy=false]")
    assert shown_range(page) == [start, stop]
    stored = site.wait(lambda: site.values(HOSTILE, from_=stop) and [site.values(HOSTILE, from_=start, to=stop)])[0]
    with page.expect_download() as saved:
        page.get_by_role("button", name="CSV").click()
    with open(saved.value.path(), newline="") as file:
        counts = [float(row["value"]) for row in csv.DictReader(file)]
    assert counts == stored
    assert {after - before for before, after in pairwise(counts)} == {1}


def test_64_bit_values_and_times_are_shown_exactly(page, site):
    [time] = site.get("values", channel="BIG")["time_ns"]
    page.goto(view("plot", channel=HOSTILE))
    page.get_by_role("combobox", name="Add a channel").fill("BIG")
    page.keyboard.press("Enter")
    row = page.locator(".legend tr", has_text="BIG")
    expect(row.locator(".value")).to_have_text("9007199254740993")
    expect(row.locator(".time")).to_contain_text(f":{time // 10**9 % 60:02}.{time % 10**9:09}")
    page.get_by_role("button", name=f"Remove {HOSTILE}").click()
    expect(page.locator(".legend .name")).to_have_text(["BIG"])


def test_waveforms_follow_the_source_and_can_be_stepped_through(page, ioc):
    ioc.ramp("TRACE", 300)
    page.goto(view("channel", name="TRACE"))
    viewer = page.locator(".viewer")
    expect(viewer).to_contain_text("float64[300]")
    ioc.ramp("TRACE", 401, first=1000)
    expect(viewer).to_contain_text("float64[401]")
    viewer.locator(".u-over").hover()
    expect(viewer.locator(".readout")).to_have_text("[200] 1200")
    page.get_by_role("button", name="Previous sample").click()
    expect(viewer).to_contain_text("float64[300]")
    page.reload()
    expect(viewer).to_contain_text("float64[300]")


def test_the_search_filters_and_explains_a_bad_expression(page):
    page.goto(view("channels"))
    names, box = page.locator("td .name"), page.get_by_label("Filter by name")
    expect(names).to_have_count(10)
    box.fill("fl*:?")
    expect(names).to_have_text(["FLAKY:0", "FLAKY:1"])
    box.fill("/(/")
    expect(page.locator("main")).to_contain_text("not valid RE2")
    box.fill("")
    page.get_by_label("State").select_option("Suspended")
    expect(names).to_have_text(["PAUSED:0"])
    names.click()
    expect(page.locator(".verdict")).to_contain_text("its Subscription, paused, is suspended")


def test_the_theme_follows_the_system_until_one_is_chosen(page):
    page.emulate_media(color_scheme="dark")
    page.goto(view("plot"))
    expect(page.locator("html")).to_have_css("color-scheme", "dark")
    page.get_by_role("button", name="Use the light theme").press("Enter")
    page.reload()
    expect(page.get_by_role("button", name="Use the dark theme")).to_be_visible()
    expect(page.locator("html")).to_have_css("color-scheme", "light")


def test_each_report_lists_its_channels(page, site, ioc):
    ioc.ramp("GREEDY", 500)
    assert "maxBytes" in diagnosed(site, "GREEDY", "quarantined")["verdict"]["summary"]
    page.goto(view("reports"))
    listed = {"Quarantined": "GREEDY", "Waiting room": ABSENT, "Top rates": HOSTILE, "Odd timestamps": "UNPROCESSED"}
    for title, channel in listed.items():
        page.get_by_role("link", name=title).click()
        expect(page.locator("h1")).to_have_text(title)
        expect(page.get_by_role("link", name=channel)).to_be_visible()
    assert [row["channel"] for row in site.get("reports/waiting")["rows"]] == [ABSENT]
    ioc.ramp("GREEDY", 2)


def test_datasets_and_runs_are_listed_newest_first(page, site):
    step = {"name": "copy", "command": ["true"]}
    site.write("workflow", resource("Workflow", "idle", {"input": {"matchLabels": {"kind": "raw"}}, "steps": [step]}))
    site.wait(lambda: site.get("workflows")["items"])
    for name in ("older", "newer"):
        scenario.register(site.http, name, "raw", 1)
        site.wait(lambda name=name: scenario.run_on(site.http, name))
    page.goto(view("reports", name="runs"))
    expect(page.locator("tbody tr")).to_contain_text(["newer", "older"])
    page.get_by_role("link", name="Datasets").click()
    expect(page.locator("tbody tr", has_text="kind=raw")).to_contain_text(["newer", "older"])
    site.remove("workflow")


def test_a_conflict_names_both_subscriptions(site, flaky):
    site.write("rival", subscription("rival", ["TEXT"], flaky.endpoint))
    diagnosed(site, "TEXT", "conflict")
    # On a busy machine the newest batch can be 3 s old, and `why` then rightly says that nothing is being stored.
    result = site.wait(lambda: (said := why(site, "TEXT", "--json")).returncode == 0 and said, "TEXT to be recorded")
    summaries = [finding["summary"] for finding in json.loads(result.stdout)["findings"]]
    assert "It is also named by rival. Only the older, steady, applies." in summaries
    site.remove("rival")


def test_stalled_ingest_is_not_taken_for_a_lost_worker(page, site):
    with frozen(*site.pids("ingest").values()):
        diagnosis = diagnosed(site, HOSTILE, "ingest-stalled")
        assert diagnosis["verdict"]["summary"].startswith("Acquired, but not yet stored.")
        page.goto("/")
        expect(page.locator(".finding.fault")).to_contain_text("Ingest is stalled")
    diagnosed(site, HOSTILE, "recording")


def test_a_drain_is_shown_and_becomes_a_move(page, site):
    [worker] = site.workers()
    page.goto("/")
    # With `gapless up` frozen no replacement starts, so the drain lasts.
    with frozen(site.process.pid):
        os.kill(worker["pid"], signal.SIGTERM)
        expect(page.locator("main")).to_contain_text(re.compile(r"1 draining, \d channels to hand over"))
    new = site.wait(lambda: (found := site.channel("TEXT")["holders"]) and worker["name"] not in found and found)
    page.goto(view("channel", name="TEXT", history="all"))
    moves = page.locator(".card", has_text="History of moves").locator("td.holders")
    expect(moves.first).to_have_text(" ".join(new))
    expect(moves).to_contain_text([new[0], worker["name"]])
    assert site.get("moves", channel="TEXT", limit=1)["truncated"]


def test_without_a_leader_a_channel_is_still_recorded(site):
    with frozen(site.wait(site.leader)["pid"]):
        site.wait(lambda: diagnosed(site, HOSTILE, "no-leader")["recording"])


def test_the_page_says_when_it_is_stale_and_recovers(page):
    page.goto("/")
    expect(page.get_by_role("heading", name="Masters")).to_be_visible()
    page.context.set_offline(True)
    expect(page.get_by_role("alert")).to_contain_text("the archive cannot be reached")
    page.context.set_offline(False)
    expect(page.get_by_role("alert")).to_be_hidden()
