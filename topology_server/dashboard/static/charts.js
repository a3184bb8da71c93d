// The residuals and the agents' estimates by round, with their legends, and a word on any figure that is missing.
// A solve with integer variables has its cost and its bound in the place of the residuals.

import { byId, count, element, number, setAttribute, setText, shorten } from "./page.js";
import { Plot, colour, decades, logOrGap, plainValues, steppedValues } from "./plot.js";

const RESIDUAL_TONES = { consensus: "--blue", feasibility: "--amber", stationarity: "--violet" };
const RESIDUALS = Object.keys(RESIDUAL_TONES);
const BOUND_TONES = { objective: "--blue", bound: "--amber" };
const AGENT_COLOURS = ["#2f7ed8", "#e8830c", "#1f9e6e", "#d64550", "#9467d6", "#1aa6b7", "#c2569c", "#8f8f24"];
const LATEST_POINTS = 80;

const RESIDUALS_CHART = {
  title: "Residuals",
  description: "Residuals by round, on a log scale",
  tones: RESIDUAL_TONES,
  scale: (run) => decades("residual (log scale)", (run.allowance ?? 0) * run.tol),
  lines: (points) => RESIDUALS.map((name) => points.map((point) => logOrGap(point[name]))),
};
const BOUNDS_CHART = {
  title: "Cost and bound",
  description: "The cost of the best checked point, and the bound on the optimum, by round",
  tones: BOUND_TONES,
  scale: () => steppedValues("objective"),
  lines: (points) => Object.keys(BOUND_TONES).map((name) => points.map((point) => point[name])),
};

// Only a fault's rule is solid, so that it shows through any other in the same round.
const FAULT = { label: "fault", tone: "--red", dashes: [], style: "" };
const HEALED = { label: "healed", tone: "--green", dashes: [6, 6], style: "dashed" };
const RESET = { label: "reset", tone: "--ink", dashes: [2, 3], style: "dotted" };
const MARKS = {
  fault: FAULT,
  agent_down: FAULT,
  left: FAULT,
  healed: HEALED,
  agent_up: HEALED,
  joined: HEALED,
  reset: RESET,
};

function legendEntry({ label, tone, style = "" }) {
  const key = element("i", { className: `key ${style}` });
  key.style.setProperty("--tone", tone.startsWith("--") ? `var(${tone})` : tone);
  const value = element("b");
  return { item: element("li", {}, key, `${label} `, value), value };
}

export class Charts {
  constructor(run) {
    this.progressPlot = null;
    this.linesOf = null;
    this.estimatesPlot = null;
    this.layout = "";
    this.drawn = "";
    this.isDiminishing = null;
    byId("entry").replaceChildren(...run.entries.map((label, index) => new Option(label, index)));
    byId("estimates-section").hidden = run.entries.length === 0;
    this.makeResidualsLegend();
    this.makeBoundsLegend();
    this.makeEstimatesLegend(run);
  }

  makeResidualsLegend() {
    this.residualKeys = new Map(RESIDUALS.map((label) => [label, legendEntry({ label, tone: RESIDUAL_TONES[label] })]));
    this.toleranceKey = legendEntry({ label: "tolerance", tone: "--quiet", style: "dashed" });
    this.toleranceKey.value.id = "tolerance";
    this.resetKey = legendEntry(RESET);
    for (const [name, key] of this.residualKeys) key.value.id = name;
    const keys = [
      ...this.residualKeys.values(),
      this.toleranceKey,
      legendEntry(FAULT),
      legendEntry(HEALED),
      this.resetKey,
    ];
    byId("residuals-legend").replaceChildren(...keys.map((key) => key.item));
  }

  makeBoundsLegend() {
    this.allowedGap = element("b", { id: "allowed-gap" });
    const keys = [
      { label: "cost of the best checked point", tone: BOUND_TONES.objective },
      { label: "bound", tone: BOUND_TONES.bound },
      FAULT,
      HEALED,
    ];
    const items = keys.map((key) => legendEntry(key).item);
    byId("bounds-legend").replaceChildren(...items, element("li", {}, "stops at a gap of ", this.allowedGap));
  }

  makeEstimatesLegend({ agents, lines }) {
    const [first] = AGENT_COLOURS;
    let keys;
    if (agents.length <= AGENT_COLOURS.length) {
      this.tones = AGENT_COLOURS.slice(0, agents.length);
      keys = agents.map((name, line) => ({ label: shorten(name, 24), tone: this.tones[line] }));
    } else if (lines.length === agents.length) {
      this.tones = lines.map(() => `${first}70`);
      keys = [{ label: "one line an agent", tone: first }];
    } else {
      this.tones = [...lines.map(() => `${first}70`), "--ink", "--ink"];
      keys = [
        { label: `${lines.length} of the ${count(agents.length)} agents`, tone: first },
        { label: "lowest and highest of all", tone: "--ink" },
      ];
    }
    this.spread = element("b", { id: "spread" });
    const items = keys.map((key) => legendEntry(key).item);
    byId("estimates-legend").replaceChildren(...items, element("li", {}, "spread ", this.spread));
  }

  draw(shown) {
    const { run, network, points, estimates, entry, notices } = shown;
    this.suitAxis(run);
    byId("entry").disabled = !shown.isConnected;
    setText(byId("residuals-note"), run.has_bound ? whyNoGap(shown) : whyNoResiduals(shown));
    setText(byId("estimates-note"), whyNoEstimates(shown));

    const width = byId("residuals").clientWidth;
    const layout = [width, byId("axis").value, entry, run.allowance, run.has_bound, colour("--ink")].join();
    const latest = [points.at(-1), estimates.at(-1), notices.at(-1)];
    const drawn = JSON.stringify([layout, network.solve, network.round, points.length, latest]);
    if (drawn === this.drawn) return;
    if (layout !== this.layout) this.build(run, entry);
    this.layout = layout;
    this.drawn = drawn;
    const marks = notices
      .filter(({ solve, kind }) => solve === network.solve && kind in MARKS)
      .map(({ round, kind }) => ({ round, ...MARKS[kind] }));
    this.drawPlots(shown, marks);
    this.drawLegends(shown, marks);
  }

  // A diminishing step does most of its visible work in the first hundredth of the run. The viewer's own choice
  // stands until the kind of step changes.
  suitAxis({ diminishing }) {
    if (diminishing === this.isDiminishing) return;
    this.isDiminishing = diminishing;
    byId("axis").value = diminishing ? "log" : "linear";
  }

  build(run, entry) {
    this.destroy();
    const isLog = byId("axis").value === "log";
    const chart = run.has_bound ? BOUNDS_CHART : RESIDUALS_CHART;
    setText(byId("progress-title"), chart.title);
    setAttribute(byId("residuals"), "aria-label", chart.description);
    byId("residuals-legend").hidden = run.has_bound;
    byId("bounds-legend").hidden = !run.has_bound;
    this.linesOf = chart.lines;
    this.progressPlot = new Plot(byId("residuals"), Object.values(chart.tones), isLog, chart.scale(run));
    if (run.entries.length === 0) return;
    this.estimatesPlot = new Plot(byId("estimates"), this.tones, isLog, plainValues(shorten(run.entries[entry], 26)));
  }

  drawPlots(shown, marks) {
    const first = byId("axis").value === "latest" ? Math.max(0, shown.points.length - LATEST_POINTS) : 0;
    const points = shown.points.slice(first);
    const estimates = shown.estimates.slice(first);
    const rounds = points.map((point) => point.round);
    const frame = {
      firstRound: first > 0 ? rounds[0] : 0,
      lastRound: Math.max(shown.network.round, rounds.at(-1) ?? 0),
      marks,
    };
    const estimateLines = this.tones.map((_, line) => estimates.map((row) => row[line]));
    this.progressPlot.draw(rounds, this.linesOf(points), frame);
    this.estimatesPlot?.draw(rounds, estimateLines, frame);
  }

  // Each figure is that of the latest reading. An older one would pass for the present, so none stands in for it.
  drawLegends({ run, points, estimates }, marks) {
    for (const [name, key] of this.residualKeys) setText(key.value, number(points.at(-1)?.[name], 2));
    setText(this.toleranceKey.value, `${run.allowance} × tol = ${number(run.allowance * run.tol, 2)}`);
    this.toleranceKey.item.hidden = run.tol === 0 || run.allowance === null;
    setText(this.allowedGap, number(run.gap, 3));
    this.resetKey.item.hidden = !marks.some((mark) => mark.label === RESET.label);
    const known = estimates.at(-1)?.filter((value) => value !== null) ?? [];
    setText(this.spread, number(known.length ? Math.max(...known) - Math.min(...known) : null, 2));
  }

  destroy() {
    this.progressPlot?.destroy();
    this.estimatesPlot?.destroy();
  }
}

// Why there is no reading of the present round, or nothing if there is one or it is about to come.
function whyNoReading({ network, points }) {
  if (points.length === 0) {
    if (network.status) return "The solve ended before its first step.";
    if (network.state === "waiting") return "The solve is waiting for its agents.";
    if (network.is_summing) return "No step yet: the agents are summing to set their steps.";
    return "No step has been taken yet.";
  }
  const { round } = points.at(-1);
  if (network.status || network.state === "waiting" || !network.is_summing || round >= network.round) return "";
  const task = network.split ? "a sum cannot cross the split" : "the agents are summing";
  return `Last read at round ${count(round)}: ${task}.`;
}

function whyNoResiduals(shown) {
  const reason = whyNoReading(shown);
  const latest = shown.points.at(-1);
  if (reason || RESIDUALS.every((name) => latest[name] !== null)) return reason;
  if (shown.network.status) return "What is unknown could not be measured at the last point.";
  if (shown.network.split) return "What is unknown cannot be measured while the network is split.";
  if (shown.network.is_summing) return "What is unknown has not been summed yet.";
  return "What is unknown will show once the trackers have mixed.";
}

function whyNoGap({ network, points }) {
  const { objective = null, bound = null } = points.at(-1) ?? {};
  if (objective !== null && bound !== null) return "";
  if (network.state === "waiting" && !network.status) return "The solve is waiting for its agents.";
  let missing = "no checked point and no bound";
  if (objective !== null) missing = "no bound";
  if (bound !== null) missing = "no checked point";
  return network.status ? `The solve ended with ${missing}.` : `There is ${missing} yet.`;
}

function whyNoEstimates(shown) {
  if (shown.run.has_bound && (shown.points.at(-1)?.objective ?? null) === null) {
    return "These are of the best checked point, and there is none.";
  }
  return shown.points.length === 0 ? whyNoReading(shown) : "";
}
