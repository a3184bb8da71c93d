// The agents on a circle, and the links between them. In a crowded network only the selected agent's
// links and the broken ones get an arrow of their own; the rest of the round is drawn as thin lines.

import { setAttribute, setText, shape, shorten, weight } from "./page.js";
import { linkName, linksOf } from "./run.js";

const MOST_UNCROWDED_AGENTS = 32;
const MOST_ARROWS = 96;
const MOST_WEIGHTS = 40;
const CROWD_STATES = ["used", "lost", "cut", "dead"];
const CLICKS = { Inject: "Inject a fault on", Heal: "Heal", Cancel: "Cancel the queued fault on" };

function onActivate(node, action) {
  node.addEventListener("click", action);
  node.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    action();
  });
}

export class NetworkPicture {
  constructor(container, run, { onLink, onAgent }) {
    this.container = container;
    this.run = run;
    this.onLink = onLink;
    this.onAgent = onAgent;
    this.crowded = run.links.length > MOST_ARROWS || run.agents.length > MOST_UNCROWDED_AGENTS;
    this.pairs = new Set(run.links.map(String));
    this.width = 0;
  }

  // The `effect` is the fault that a click gives a link.
  draw(shown, selected, effect) {
    if (this.width !== this.container.clientWidth) this.layOut();
    this.svg.classList.toggle("focused", selected !== null);
    const arrowed = this.arrowedLinks(shown, selected);
    this.drawCrowd(shown, arrowed);
    this.drawArrows(shown, arrowed, effect);
    this.drawWeights(shown, arrowed);
    this.drawAgents(shown, selected);
  }

  layOut() {
    const names = this.run.agents;
    this.width = this.container.clientWidth;
    const height = Math.min(this.width, this.crowded ? 520 : 440);
    const longest = Math.max(...names.map((name) => name.length));
    this.namesInside = longest <= 4 && names.length * 56 <= height * Math.PI * 0.8;
    const margin = this.namesInside ? 30 : 27 + 7 * Math.min(longest, 10);
    const orbit = height / 2 - margin;
    this.spacing = (2 * Math.PI * orbit) / names.length;
    this.radius = this.namesInside ? 20 : Math.max(2, Math.min(9, this.spacing * 0.48));
    this.places = names.map((_, index) => {
      const angle = (2 * Math.PI * index) / names.length - Math.PI / 2;
      return { x: this.width / 2 + orbit * Math.cos(angle), y: height / 2 + orbit * Math.sin(angle), angle };
    });
    this.crowd = CROWD_STATES.map((state) => shape("path", { class: `crowd ${state}` }));
    this.arrows = new Map();
    this.arrowLayer = shape("g");
    this.weightLayer = shape("g", { class: "weight", "aria-hidden": true });
    this.agents = names.map((_, index) => this.makeAgent(index));
    const frame = { width: this.width, height, role: "group", "aria-label": "The agents and their links" };
    this.svg = shape("svg", frame, ...this.crowd, this.arrowLayer, this.weightLayer, ...this.agents);
    this.svg.classList.toggle("crowded", this.crowded);
    this.container.replaceChildren(this.svg);
  }

  makeAgent(index) {
    const name = this.run.agents[index];
    const { x, y, angle } = this.places[index];
    const left = Math.cos(angle) < -1e-9;
    const outside = {
      class: "outside",
      transform: `rotate(${(angle * 180) / Math.PI + (left ? 180 : 0)})`,
      x: (this.radius + Math.min(10, this.radius + 3)) * (left ? -1 : 1),
      "text-anchor": left ? "end" : "start",
    };
    const agent = shape(
      "g",
      { class: "agent", "data-agent": name, role: "button", transform: `translate(${x} ${y})` },
      shape("title", {}, name),
      shape("circle", { class: "halo", r: this.radius + Math.min(6, this.radius) }),
      shape("circle", { class: "wait", r: this.radius + Math.min(7, this.radius) }),
      shape("circle", { class: "body", r: this.radius }),
      shape("ellipse", { rx: this.radius + 3.5, ry: this.radius + 3.5 }),
      shape("text", this.namesInside ? { class: "inside" } : outside, shorten(name, 10)),
    );
    // With many agents, the keyboard reaches them through the list below the picture.
    if (!this.crowded) agent.setAttribute("tabindex", 0);
    onActivate(agent, () => this.onAgent(index));
    return agent;
  }

  drawAgents(shown, selected) {
    const named = this.namedAgents(shown, selected);
    this.agents.forEach((agent, index) => {
      setAttribute(agent, "data-state", shown.presence(index));
      setAttribute(agent, "data-coming", shown.comingOnAgent(index));
      setAttribute(agent, "aria-label", `Agent ${this.run.agents[index]}, ${shown.describeAgent(index)}`);
      setAttribute(agent.lastChild, "visibility", named.has(index) ? "visible" : "hidden");
      agent.classList.toggle("awaited", shown.isAwaited(index));
      agent.classList.toggle("root", index === shown.network.root);
      agent.classList.toggle("selected", index === selected);
    });
  }

  // It names as many agents as fit without touching. The selected, the root, the missing and the awaited come first.
  namedAgents(shown, selected) {
    const all = [...this.run.agents.keys()];
    const gap = Math.ceil(14 / this.spacing);
    const wanted = [
      selected ?? [],
      shown.network.root,
      all.filter((index) => shown.presence(index) !== "up"),
      all.filter((index) => shown.isAwaited(index)),
      all,
    ].flat();
    const named = new Set();
    const blocked = new Set();
    for (const index of wanted) {
      if (blocked.has(index)) continue;
      named.add(index);
      for (let step = 1 - gap; step < gap; step++) blocked.add((index + step + all.length) % all.length);
    }
    return named;
  }

  arrowedLinks(shown, selected) {
    if (!this.crowded) return new Set(this.run.links.keys());
    const all = [...this.run.links.keys()];
    const isBroken = (index) => ["cut", "dead"].includes(shown.link(index).state);
    const marked = all.filter((index) => isBroken(index) || shown.link(index).faulty || shown.comingOnLink(index));
    const notable = [marked, marked.filter(isBroken), []].find((links) => links.length <= MOST_ARROWS / 2);
    const own = selected === null ? [] : linksOf(this.run, selected).slice(0, MOST_ARROWS);
    return new Set([...own, ...notable]);
  }

  drawCrowd(shown, arrowed) {
    const paths = Object.fromEntries(CROWD_STATES.map((state) => [state, []]));
    for (const [index, { state }] of shown.links) {
      if (arrowed.has(index) || state === "idle") continue;
      const [from, to] = this.run.links[index].map((agent) => this.places[agent]);
      paths[state].push(`M${from.x.toFixed(1)} ${from.y.toFixed(1)}L${to.x.toFixed(1)} ${to.y.toFixed(1)}`);
    }
    CROWD_STATES.forEach((state, layer) => setAttribute(this.crowd[layer], "d", paths[state].join("")));
  }

  // Its `at` gives a point `along` the link from its sender, moved `aside`.
  // Two links that oppose each other run side by side.
  track(index) {
    const [source, target] = this.run.links[index];
    const from = this.places[source];
    const to = this.places[target];
    const length = Math.hypot(to.x - from.x, to.y - from.y);
    const dx = (to.x - from.x) / length;
    const dy = (to.y - from.y) / length;
    const lane = this.pairs.has(String([target, source])) ? Math.min(6, this.radius) : 0;
    const at = (along, aside = 0) => [
      from.x + dx * along - dy * (lane + aside),
      from.y + dy * along + dx * (lane + aside),
    ];
    return { length, at };
  }

  makeArrow(index) {
    const { length, at } = this.track(index);
    const start = this.radius + 1;
    const tip = length - this.radius - 2;
    const neck = Math.max(start, tip - 10);
    const line = `M${at(start)}L${at(neck)}`;
    const arrow = shape(
      "g",
      { class: "link", "data-link": linkName(this.run, index, "->"), role: "button", tabindex: this.crowded ? -1 : 0 },
      shape("title"),
      shape("polygon", { class: "reach", points: [at(start, -6), at(tip, -6), at(tip, 6), at(start, 6)].join(" ") }),
      shape("path", { class: "glow", d: line }),
      shape("path", { class: "shaft", d: line }),
      shape("polygon", { class: "head", points: [at(tip), at(neck, -4), at(neck, 4)].join(" ") }),
    );
    onActivate(arrow, () => this.onLink(index));
    return this.arrowLayer.appendChild(arrow);
  }

  drawArrows(shown, arrowed, effect) {
    for (const [index, arrow] of this.arrows) {
      if (arrowed.has(index)) continue;
      arrow.remove();
      this.arrows.delete(index);
    }
    for (const index of arrowed) {
      if (!this.arrows.has(index)) this.arrows.set(index, this.makeArrow(index));
      const arrow = this.arrows.get(index);
      const { state, faulty } = shown.link(index);
      setAttribute(arrow, "data-state", state);
      setAttribute(arrow, "data-faulty", faulty);
      setAttribute(arrow, "data-coming", shown.comingOnLink(index));
      setText(arrow.firstChild, `${CLICKS[shown.clickOn(index, effect)]} ${arrow.dataset.link}`);
    }
  }

  // Each label takes the first free place along its link. One that finds none is left to the agent's table.
  drawWeights(shown, arrowed) {
    const used = [...arrowed].filter((index) => shown.link(index).state === "used");
    const taken = this.places.map(({ x, y }) => ({ x, y, half: this.radius + 6, tall: this.radius + 6 }));
    const labels = [];
    for (const index of used.length <= MOST_WEIGHTS ? used : []) {
      const { pull, push } = shown.link(index);
      const text = `a ${weight(pull)} · b ${weight(push)}`;
      const half = text.length * 2.9 + 5;
      const tall = 9;
      const { length, at } = this.track(index);
      const isFree = ([x, y]) =>
        taken.every((box) => Math.abs(box.x - x) > box.half + half || Math.abs(box.y - y) > box.tall + tall);
      const spot = [0.42, 0.3, 0.58, 0.7, 0.2].map((part) => at(part * length)).find(isFree);
      if (!spot) continue;
      const [x, y] = spot;
      taken.push({ x, y, half, tall });
      labels.push(shape("rect", { x: x - half, y: y - tall, width: 2 * half, height: 2 * tall, rx: 5 }));
      labels.push(shape("text", { x, y }, text));
    }
    this.weightLayer.replaceChildren(...labels);
  }
}
