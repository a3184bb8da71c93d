"""The dashboard of a deployment that solves again and again, in a real browser. The tests share one deployment."""

import csv
import json
import re
import subprocess

import pytest

import pushpull_net
from pushpull_net.deploy.split import write_split
from tests.support.browser import browser_fixture, expect, page_fixture  # noqa: F401
from tests.support.common import EXAMPLES
from tests.support.dashboard import DASHBOARD, LINK_LINE, agent, faults, link, press_for_agent
from tests.support.network import processes

LINK = "school->flats"


class Day:
    """The three buildings under `serve --repeat`."""

    def __init__(self, start, folder):
        scenario = pushpull_net.load(EXAMPLES / "buildings.toml")
        write_split(scenario, folder / "split")
        self.out = folder / "out"
        flags = "--repeat", "--json", "--listen", "127.0.0.1:0", "--out", self.out, "--ask-wait", 600
        self.server = start("serve", folder / "split" / "server", *flags, *DASHBOARD)
        listening = self.server.says(r"Listening on (\S+)")[1]
        self.address = self.server.says(LINK_LINE)[1]
        flags = "--repeat", "--server", listening, "--listen", "127.0.0.1"
        self.agents = {
            name: start("agent", folder / "split" / name, *flags, stdin=subprocess.PIPE)
            for name in scenario.agents
        }
        self.solves = 0

    def ask(self, **updates):
        for name, process in self.agents.items():
            process.tell(json.dumps(updates.get(name, {})))

    def result(self):
        for process in self.agents.values():
            process.answer()
        result = self.server.answer()
        self.solves = result["solve"]
        return result

    def solve(self, **updates):
        self.ask(**updates)
        return self.result()


@pytest.fixture(scope="module")
def day(browser, tmp_path_factory):
    with processes() as start:
        day = Day(start, tmp_path_factory.mktemp("day"))
        day.solve()
        yield day


@pytest.fixture(autouse=True)
def between_solves(page, day):
    """Each test finds the deployment between two solves with no fault, and leaves it so."""
    if page.url != day.address:
        page.goto(day.address)
    expect(page.locator("#solve")).to_have_text(f"solve {day.solves}, waiting for the next")
    yield
    page.locator("#heal").click()
    expect(page.locator("#reply")).to_contain_text("heal")
    expect(faults(page)).to_have_count(0)


def log_of(page, solve):
    return page.locator(f'#events [data-solve="{solve}"]')


def test_between_solves_a_click_is_queued_and_a_second_undoes_it(page, day):
    link(page, LINK).click()
    expect(faults(page, "queued")).to_contain_text(f"cut links={LINK} for solve {day.solves + 1}")
    expect(link(page, LINK)).to_have_attribute("data-coming", "queued")
    expect(page.locator("#reply")).to_contain_text(f"next solve: cut links={LINK}")

    link(page, LINK).click()
    expect(faults(page)).to_have_count(0)
    expect(link(page, LINK)).to_have_attribute("data-coming", "")
    expect(page.locator("#reply")).to_contain_text("cancelled")


def test_between_solves_leave_heal_all_and_pause_show_their_effect(page, day):
    press_for_agent(page, "bakery", "Leave")
    expect(faults(page, "queued")).to_contain_text("leave agent=bakery")
    expect(agent(page, "bakery")).to_have_attribute("data-coming", "queued")
    expect(page.locator("#leave-agent")).to_have_text("Cancel leave")
    page.locator("#heal").click()
    expect(faults(page)).to_have_count(0)

    page.locator("#hold").click()
    expect(page.locator("#solve")).to_contain_text("the next is paused")
    expect(page.locator("#reply")).to_contain_text("the next solve will wait")
    day.ask()
    expect(page.locator("#status")).to_have_text("paused")
    page.get_by_role("button", name="Resume").click()
    assert day.result()["absent"] == []


def test_a_cut_that_was_healed_is_not_logged_in_later_solves(page, day):
    link(page, LINK).click()
    expect(faults(page, "queued")).to_have_count(1)
    day.solve()
    expect(page.locator("#solve")).to_have_text(f"solve {day.solves}, waiting for the next")
    expect(faults(page, "holding")).to_contain_text(f"cut links={LINK}")
    link(page, LINK).click()
    expect(faults(page)).to_have_count(0)
    expect(link(page, LINK)).not_to_have_attribute("data-state", "cut")

    day.solve()
    day.solve()
    last = log_of(page, day.solves)
    expect(last.locator(".badge")).to_have_text("optimal")
    expect(last.locator("ol li")).to_contain_text(["all 3 agents are here"])
    assert "cut" not in last.inner_text() and "heal" not in last.inner_text()
    with (day.out / "events.csv").open(encoding="utf-8") as file:
        kinds = [row["kind"] for row in csv.DictReader(file) if row["solve"] == str(day.solves)]
    assert "started" in kinds and not {"fault", "healed"} & set(kinds)


def test_each_solve_has_its_own_events_and_ending(page, day):
    assert day.solve(school={"stored": -100})["status"] == "infeasible"
    infeasible = log_of(page, day.solves)
    press_for_agent(page, "flats", "Leave")
    following = log_of(page, day.solves + 1)
    expect(following).to_contain_text("has not begun")
    expect(following).to_contain_text("leave agent=flats")

    assert day.solve(school={"stored": 20})["absent"] == ["flats"]
    expect(following.locator(".badge")).to_have_text("optimal")
    expect(following.locator(".solve p")).to_contain_text("Without flats")
    expect(page.locator("#absent")).to_have_text("absent: flats")
    expect(infeasible.locator(".badge")).to_have_text("infeasible")
    expect(infeasible.locator(".solve p")).to_contain_text("school")
    expect(infeasible).not_to_contain_text("leave agent=flats")

    press_for_agent(page, "flats", "Bring back")
    expect(page.locator("#absent")).to_be_hidden()
    assert day.solve()["absent"] == []


def test_the_page_says_who_is_awaited_for_which_slot_and_for_how_long(page, day):
    marked = page.locator("#network .agent.awaited")
    expect(marked).to_have_count(3)
    for name in ("bakery", "flats"):
        day.agents[name].tell('{"@slot": 7}')
    expect(page.locator("#awaited")).to_have_text(re.compile(r"^slot 7 awaits: school · \d+\ss left$"))
    expect(page.locator("#status")).to_have_text("waiting")
    expect(marked).to_have_attribute("data-agent", "school")

    day.agents["school"].tell('{"@slot": 7}')
    day.result()
    expect(page.locator("#solve")).to_have_text(f"solve {day.solves}, slot 7, waiting for the next")
    expect(log_of(page, day.solves).locator(".solve")).to_contain_text("slot 7")
    day.solve()
