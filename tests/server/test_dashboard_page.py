"""The dashboard in a real browser, on real runs over TCP. Each test has a run of its own."""

import json
import re

import pytest

from tests.support.browser import browser_fixture, expect, page_fixture  # noqa: F401
from tests.support.common import PAPER
from tests.support.dashboard import agent, events, faults, figure, inject, running
from tests.support.on_off import WIDE_GAP, on_off_file

ONE_PROCESS = ("--processes", 1)
SLOW_NEWTON = ("--method", "newton", "--pace", 1, *ONE_PROCESS)
FIRST_ROUND_ONLY = ("--pace", 0.01, *ONE_PROCESS)  # The second round waits until the test raises the pace.
RESIDUALS = ("consensus", "feasibility", "stationarity")


def cut_heal_and_finish(page):
    link = page.locator('[data-link="a3->a4"]')
    link.click()
    expect(link).to_have_attribute("data-state", "cut")
    expect(page.locator("#faults")).to_contain_text("cut links=a3->a4")
    link.click()
    expect(link).to_have_attribute("data-faulty", "false")
    expect(page.locator("#events")).to_contain_text("ended: cut links=a3->a4")
    page.get_by_label("Pace").select_option(label="full speed")
    expect(page.locator("#status")).to_have_text("optimal")


def test_a_link_is_cut_and_healed_by_clicking_and_the_run_ends_optimal(page):
    with running(page, "run", PAPER, *SLOW_NEWTON, "--json") as process:
        expect(page.locator("#network .weight").first).to_contain_text(re.compile("a [01] · b [01]"))
        expect(page.locator(".agent.root")).to_have_attribute("data-agent", "a1")
        cut_heal_and_finish(page)
        result = process.ends()
        expect(page.locator("#round")).to_have_text(f"{result['rounds']:,}")
        expect(page.locator("#objective")).to_contain_text("0.0256")
        expect(page.locator("#status")).to_have_text("optimal")


def test_an_integer_solve_shows_its_cost_and_bound_and_ends_well(page, tmp_path):
    flags = ("--gap", WIDE_GAP, "--json", *FIRST_ROUND_ONLY)
    with running(page, "run", on_off_file(tmp_path), *flags) as process:
        expect(page.locator("#progress-title")).to_have_text("Cost and bound")
        expect(page.locator("#residuals-note")).to_have_text("There is no checked point and no bound yet.")
        expect(page.locator("#residuals-legend")).to_be_hidden()
        expect(page.locator("#gap")).to_have_text("not yet")
        page.get_by_label("Pace").select_option(label="full speed")
        expect(page.locator("#status")).to_have_text("feasible")
        result = process.ends()
        for name in ("objective", "bound", "gap"):
            expect(page.locator(f"#{name}")).to_be_visible()
            assert figure(page, name) == pytest.approx(result[name], rel=1e-2)
        expect(page.locator("#residuals-note")).to_be_hidden()


def test_keyboard_narrow_window_markup_in_a_name_and_watching_only(page, tmp_path):
    name = "<img src=x onerror=alert(1)>"
    scenario = tmp_path / "named.toml"
    scenario.write_text(PAPER.read_text().replace('"paper"', f'"{name}"', 1))
    page.set_viewport_size({"width": 340, "height": 700})
    with running(page, "run", scenario, *SLOW_NEWTON):
        expect(page.locator("h1")).to_have_text(name)
        page.locator("#hold").press("Enter")
        expect(page.locator("#status")).to_have_text("paused")

        link = page.locator('[data-link="a1->a2"]')
        page.locator("#link-fault").press("Tab")
        page.keyboard.press("Space")
        expect(link).to_have_attribute("data-state", "cut")
        held = int(page.locator("#round").inner_text())
        page.locator("#step").press("Enter")
        expect(page.locator("#round")).to_have_text(str(held + 1))

        page.locator('[data-agent="a4"]').press("Enter")
        page.locator("#isolate-agent").press("Enter")
        expect(page.locator('#agent-links [data-state="cut"]')).to_have_count(4)
        assert page.evaluate("document.documentElement.scrollWidth") <= 340

        page.goto(page.url.partition("?")[0])
        expect(page.locator("#trouble")).to_contain_text("watching only")
        expect(link).to_have_attribute("data-state", "cut")
        expect(page.locator("#heal")).to_be_disabled()


def test_a_crowded_network_gives_arrows_to_the_selected_agent_and_to_cut_links(page, tmp_path):
    agents = {f"g{i}": {"minimize": f"square(x - {i})"} for i in range(40)}
    scenario = tmp_path / "ring.json"
    scenario.write_text(json.dumps({"variables": {"x": {}}, "network": {"kind": "ring"}, "agents": agents}))
    with running(page, "run", scenario, *SLOW_NEWTON):
        expect(page.locator(".link")).to_have_count(0)
        page.locator('[data-agent="g7"] .body').click()
        expect(page.locator(".link")).to_have_count(2)
        page.get_by_role("button", name="Inject: g7 → g8").click()
        page.locator("#agent").select_option(label="none selected")
        expect(page.locator('.link[data-state="cut"]')).to_have_attribute("data-link", "g7->g8")
        expect(page.locator(".link")).to_have_count(1)

        page.locator("#agent").select_option(label="g0")
        page.locator("#leave-agent").click()
        page.get_by_role("button", name="Leave anyway").click()  # With the cut, this splits the ring.
        expect(page.locator("#absent")).to_have_text("absent: g0")
        expect(page.locator(".agent.root")).to_have_attribute("data-agent", "g1")
        page.locator("#heal").click()
        expect(page.locator("#absent")).to_be_hidden()


def test_a_finished_run_lies_under_the_line_that_was_tested_and_shows_its_notes(page):
    late = "cut links=a3->a4 from_round=90000"
    with running(page, "demo", "--tol", 1e-3, "--fault", late, *FIRST_ROUND_ONLY, "--json") as process:
        expect(events(page, "dual radius")).to_have_attribute("data-kind", "prepared")
        expect(page.locator("#residuals-note")).to_contain_text("once the trackers have mixed")
        expect(page.locator("#feasibility")).to_have_text("unknown")

        page.get_by_label("Pace").select_option(label="full speed")
        result = process.ends()
        expect(page.locator("#message")).to_contain_text("within the tolerance")
        expect(page.locator("#notes")).to_contain_text(f"before this fault was due: {late}")
        expect(page.locator("#tolerance")).to_have_text("5 × tol = 0.005")
        for name in RESIDUALS:
            assert figure(page, name) == pytest.approx(result["residuals"][name], rel=0.06)
            assert figure(page, name) <= 0.005


def test_a_figure_is_true_or_unknown_and_the_chart_says_why(page):
    """Every link is cut soon after the first step, so the agents stay apart. The noise makes the trackers drift."""
    planned = "--fault", "noise sd=0.01 until_round=60", "--fault", "cut from_round=60"
    with running(page, "demo", "--method", "fixed", *planned, "--partition-wait", 900, *FIRST_ROUND_ONLY):
        for chart in ("residuals", "estimates"):
            expect(page.locator(f"#{chart}-note")).to_contain_text("summing to set their steps")
        for name in RESIDUALS:
            expect(page.locator(f"#{name}")).to_have_text("unknown")

        page.get_by_label("Pace").select_option(label="full speed")
        expect(page.locator("#residuals-note")).to_contain_text("a sum cannot cross the split")
        # Some agent is half the spread from the root, and consensus divides that by 1 + |x|, which is at most 4.
        assert figure(page, "consensus") >= figure(page, "spread") / 8 > 0.01
        expect(page.locator("#feasibility")).to_have_text("unknown")

        page.locator("#heal").click()
        expect(events(page, "the audit reset the trackers").first).to_be_visible()
        expect(page.locator("#residuals-legend li", has_text="reset")).to_be_visible()


def test_frozen_and_crashed_agents_are_listed_and_the_legend_has_their_colours(page, tmp_path):
    scenario = tmp_path / "three.json"
    agents = {name: {"minimize": f"square(x - {target})"} for target, name in enumerate("abc")}
    scenario.write_text(json.dumps({"variables": {"x": {}}, "agents": agents}))
    with running(page, "run", scenario, "--method", "paper", "--pace", 1, "--agent-wait", 900):
        inject(page, "pause agent=b seconds=800")
        inject(page, "crash agent=c restart_after_s=800")
        expect(faults(page, "holding")).to_contain_text(["b is frozen", "c is down"])
        expect(page.locator("#up")).to_have_text("1 of 3")
        for name, word in (("a", "up"), ("b", "frozen"), ("c", "crashed")):
            key = page.locator("#agents-legend li", has_text=word).locator("i")
            colour = key.evaluate("node => getComputedStyle(node).backgroundColor")
            expect(agent(page, name).locator(".body")).to_have_css("fill", colour)
