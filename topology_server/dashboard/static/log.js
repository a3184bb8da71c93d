// The log of events, latest first. Where there are several solves, each has a heading that gives its ending.

import { byId, count, counted, element, placeChildren, setAttribute, setText, shorten, showText } from "./page.js";
import { MOST_NOTICES } from "./run.js";

const LONGEST_TEXT = 200;

export class EventLog {
  constructor() {
    this.solves = new Map();
    this.lines = [];
  }

  add(notices) {
    for (const { solve, round, kind, text } of notices) {
      const when = element("span", { className: "quiet" }, `round ${count(round)}`);
      const line = element("li", {}, when, element("span", { title: text }, shorten(text, LONGEST_TEXT)));
      line.dataset.kind = kind;
      this.groupOf(solve).list.prepend(line);
      this.lines.push(line);
    }
    while (this.lines.length > MOST_NOTICES) this.lines.shift().remove();
  }

  draw({ network, endings, isBetweenSolves }) {
    const endingOf = new Map(endings.map((ending) => [ending.solve, ending]));
    for (const solve of endingOf.keys()) this.groupOf(solve);
    for (const [solve, group] of this.solves) {
      if (!endingOf.has(solve) && !group.list.hasChildNodes()) this.solves.delete(solve);
    }
    const solves = [...this.solves.keys()].sort((a, b) => b - a);
    for (const solve of solves) {
      const group = this.solves.get(solve);
      drawEnding(group, endingOf.get(solve));
      if (solve > network.solve && !endingOf.has(solve)) setText(group.rounds, "has not begun");
      group.heading.hidden = solves[0] === 1 && !isBetweenSolves;
    }
    placeChildren(
      byId("events"),
      solves.map((solve) => this.solves.get(solve).item),
    );
  }

  groupOf(solve) {
    if (!this.solves.has(solve)) this.solves.set(solve, makeGroup(solve));
    return this.solves.get(solve);
  }
}

function makeGroup(solve) {
  const status = element("span", { className: "badge" });
  const slot = element("span");
  const rounds = element("span", { className: "quiet" });
  const message = element("p");
  const heading = element(
    "div",
    { className: "solve" },
    element("h3", {}, `Solve ${count(solve)}`),
    slot,
    status,
    rounds,
    message,
  );
  const list = element("ol");
  const item = element("li", {}, heading, list);
  item.dataset.solve = solve;
  return { item, heading, slot, status, rounds, message, list };
}

// The message of an `optimal` ending says much the same under every solve, unless it tells who was absent and why.
// That of a `feasible` one has its gap.
function drawEnding(group, ending) {
  const slot = ending?.slot ?? null;
  showText(group.slot, slot === null ? "" : `slot ${slot}`);
  showText(group.status, ending?.status ?? "");
  setAttribute(group.status, "data-state", ending?.status ?? "");
  setText(group.rounds, ending ? `after ${counted(ending.rounds, "round")}` : "");
  const isNotable = ending && (ending.status !== "optimal" || ending.absent.length > 0);
  showText(group.message, isNotable ? ending.message : "");
}
