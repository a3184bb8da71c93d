// Residuals and estimates by round, drawn with uPlot. Log axes are linear ones over log10 of the values,
// so that a zero or a missing value leaves a gap.

import { byId, count, element, number, setText, shorten } from "./page.js";

const RESIDUALS = [["consensus", "--blue"], ["feasibility", "--amber"], ["stationarity", "--violet"]];
const AGENT_COLOURS = ["#2f7ed8", "#e8830c", "#1f9e6e", "#d64550", "#9467d6", "#1aa6b7", "#c2569c", "#8f8f24"];
const MARKS = { fault: "--red", agent_down: "--red", left: "--red", healed: "--green", agent_up: "--green", joined: "--green" };
const LATEST_POINTS = 80;
const MOST_DOTS = 30;
const FONT = "12px system-ui, sans-serif";

const colour = (name) => (name.startsWith("--") ? getComputedStyle(document.body).getPropertyValue(name) : name);
const logOrGap = (value) => (value > 0 ? Math.log10(value) : null);
const superscript = (power) => [...String(power)].map((sign) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[sign] ?? "⁻").join("");
const compact = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 6 });

function legendEntry(label, tone, dashed = false) {
  const key = element("i", { className: dashed ? "key dashed" : "key" });
  key.style.setProperty("--tone", tone.startsWith("--") ? `var(${tone})` : tone);
  return element("li", {}, key, `${label} `, element("b"));
}

function axis(label, options) {
  const line = { stroke: () => colour("--grid"), width: 1 };
  const text = { stroke: () => colour("--quiet"), font: FONT, labelFont: FONT, labelSize: 16 };
  return { label, ...text, grid: line, ticks: { ...line, size: 4 }, gap: 3, ...options };
}

export class Charts {
  constructor(run) {
    this.run = run;
    this.plots = [];
    this.layout = "";
    this.extent = [0, 1];
    const others = [legendEntry("tolerance", "--quiet", true), legendEntry("fault", "--red"), legendEntry("healed", "--green", true)];
    byId("residuals-legend").replaceChildren(...RESIDUALS.map((line) => legendEntry(...line)), ...others);
    byId("entry").replaceChildren(...run.entries.map((label, index) => new Option(label, index)));
    // A diminishing step does most of its visible work in the first hundredth of the run.
    byId("axis").value = run.diminishing ? "log" : "linear";
    byId("estimates-section").hidden = run.entries.length === 0;

    const few = run.agents.length <= AGENT_COLOURS.length;
    const partial = run.lines.length < run.agents.length;
    this.tones = run.lines.map((_, line) => (few ? AGENT_COLOURS[line] : `${AGENT_COLOURS[0]}70`));
    const together = partial ? `${run.lines.length} of the ${count(run.agents.length)} agents` : "one line an agent";
    const legend = few
      ? run.agents.map((name, line) => legendEntry(shorten(name, 24), this.tones[line]))
      : [legendEntry(together, AGENT_COLOURS[0])];
    if (partial) {
      this.tones.push("--ink", "--ink");
      legend.push(legendEntry("lowest and highest of all", "--ink"));
    }
    this.spread = element("b");
    byId("estimates-legend").replaceChildren(...legend, element("li", {}, "spread ", this.spread));
  }

  draw({ figures, estimates, entry, notices, network }) {
    const layout = [byId("residuals").clientWidth, byId("axis").value, entry, colour("--ink")].join();
    const drawn = [layout, network.solve, network.round, figures.length, figures.at(-1), estimates.at(-1), notices.at(-1)?.seconds].join();
    if (drawn === this.drawn) return;
    if (layout !== this.layout) this.build(entry);
    Object.assign(this, { layout, drawn, notices: notices.filter(({ solve }) => solve === network.solve) });

    const first = byId("axis").value === "latest" ? -LATEST_POINTS : 0;
    const [shown, lines] = [figures.slice(first), estimates.slice(first)];
    const rounds = shown.map(([round]) => this.place(round));
    const from = first && shown.length < figures.length ? rounds[0] : 0;
    this.extent = [from, Math.max(this.place(network.round), rounds.at(-1) ?? 0, from + 1)];
    this.plots[0].setData([rounds, ...RESIDUALS.map((_, line) => shown.map((row) => logOrGap(row[2 + line])))]);
    this.plots[1]?.setData([rounds, ...this.tones.map((_, line) => lines.map((row) => row[line]))]);

    RESIDUALS.forEach((_, line) => {
      const known = figures.findLast((row) => row[2 + line] !== null);
      setText(byId("residuals-legend").children[line].lastChild, number(known?.[2 + line], 2));
    });
    const last = estimates.at(-1)?.filter((value) => value !== null);
    setText(this.spread, last?.length ? number(Math.max(...last) - Math.min(...last), 2) : "–");
  }

  build(entry) {
    this.destroy();
    const logarithmic = byId("axis").value === "log";
    this.place = (round) => (logarithmic ? Math.log10(Math.max(round, 1)) : round);
    const rounds = () =>
      axis("round", {
        size: 24,
        space: 64,
        values: (_, ticks) => ticks.map((tick) => compact.format(logarithmic ? 10 ** tick : tick)),
        incrs: logarithmic ? [1, 2, 3] : [...Array(13).keys()].flatMap((power) => [1, 2, 5].map((n) => n * 10 ** power)),
      });
    const floor = this.run.tol > 0 ? Math.log10(this.run.tol) : 0;
    const residuals = axis("residual (log scale)", {
      size: 52,
      space: 22,
      incrs: [1, 2, 3, 4, 5, 10, 20, 50, 100],
      values: (_, ticks) => ticks.map((tick) => `10${superscript(tick)}`),
    });
    const decades = (_, low, high) => [Math.floor(Math.min(low ?? 0, floor) - 0.3), Math.ceil(Math.max(high ?? 0, floor) + 0.01)];
    const tones = RESIDUALS.map(([, tone]) => tone);
    this.plots = [this.plot("residuals", tones, [rounds(), residuals], { range: decades }, this.run.tol > 0 ? floor : null)];
    if (this.run.entries.length === 0) return;
    const label = shorten(this.run.entries[entry], 26);
    const values = axis(label, { size: estimateAxisWidth, space: 26, values: estimateTicks });
    this.plots.push(this.plot("estimates", this.tones, [rounds(), values], { range: estimateRange }, null));
  }

  plot(id, tones, axes, y, level) {
    const box = byId(id);
    const show = (plot) => plot.data[0].length <= MOST_DOTS;
    const series = tones.map((tone) => {
      const stroke = () => colour(tone);
      return { stroke, width: 1.6, points: { show, size: 4, fill: stroke } };
    });
    const range = () => this.extent;
    const options = {
      width: box.clientWidth,
      height: box.clientHeight,
      padding: [8, 22, 0, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: { x: { time: false, range }, y },
      axes,
      series: [{}, ...series],
      hooks: { drawAxes: [(plot) => this.mark(plot, level)] },
    };
    return new uPlot(options, [[], ...tones.map(() => [])], box);
  }

  mark(plot, level) {
    const { left, top, width, height } = plot.bbox;
    const rule = (tone, dashes, from, to) => {
      plot.ctx.save();
      Object.assign(plot.ctx, { strokeStyle: colour(tone), lineWidth: devicePixelRatio, globalAlpha: 0.8 });
      plot.ctx.setLineDash(dashes);
      plot.ctx.stroke(new Path2D(`M${from}L${to}`));
      plot.ctx.restore();
    };
    if (level !== null) {
      const y = plot.valToPos(level, "y", true);
      rule("--quiet", [5, 4], [left, y], [left + width, y]);
    }
    for (const { round, kind } of this.notices ?? []) {
      const x = plot.valToPos(this.place(round), "x", true);
      if (kind in MARKS && x >= left) {
        const inside = Math.min(x, left + width);
        // Dashed and second, so that a fault in the same round shows through.
        rule(MARKS[kind], MARKS[kind] === "--green" ? [6, 6] : [], [inside, top], [inside, top + height]);
      }
    }
  }

  destroy() {
    for (const plot of this.plots) plot.destroy();
  }
}

function estimateRange(_plot, low, high) {
  if (low === null) return [-1, 1];
  // A margin too small for the numbers' precision would leave the axis with no ticks to count by.
  const margin = Math.max(0.08 * (high - low), 1e-9 * Math.abs(high), high === low ? 0.1 * Math.abs(high) || 1 : 1e-15);
  return [low - margin, high + margin];
}

// Enough digits to tell neighbouring ticks apart, however close the agents have come.
function estimateTicks(_plot, ticks, _axis, _space, step) {
  const largest = Math.max(...ticks.map(Math.abs));
  const digits = Math.min(15, Math.max(2, Math.ceil(Math.log10(largest / step)) + 2));
  return ticks.map((tick) => number(tick, digits));
}

function estimateAxisWidth(_plot, labels) {
  return Math.max(52, 12 + 7.5 * Math.max(0, ...(labels ?? []).map((label) => label.length)));
}
