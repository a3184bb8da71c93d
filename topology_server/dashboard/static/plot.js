// One chart of lines by round, drawn with uPlot, and the axes that it can have.
// A log axis is a linear one over log10 of the values, so that a zero or an unknown value leaves a gap.

import { number } from "./page.js";

const MOST_DOTS = 30;
const FONT = "12px system-ui, sans-serif";
const ROUND_STEPS = [...Array(13).keys()].flatMap((power) => [1, 2, 5].map((digit) => digit * 10 ** power));
const compact = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 6 });

// A tone is a colour, or the name of a CSS variable that holds one.
export const colour = (tone) => (tone.startsWith("--") ? getComputedStyle(document.body).getPropertyValue(tone) : tone);
export const logOrGap = (value) => (value > 0 ? Math.log10(value) : null);
const superscript = (power) => [...String(power)].map((sign) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[sign] ?? "⁻").join("");

export class Plot {
  // The `scale` is from `decades`, `plainValues` or `steppedValues`.
  constructor(box, tones, isLogOfRounds, scale) {
    this.place = (round) => (isLogOfRounds ? Math.log10(Math.max(round, 1)) : round);
    this.level = scale.level;
    this.extent = [0, 1];
    this.marks = [];
    const show = (plot) => plot.data[0].length <= MOST_DOTS;
    const series = tones.map((tone) => {
      const stroke = () => colour(tone);
      return { stroke, width: 1.6, points: { show, size: 4, fill: stroke }, ...scale.line };
    });
    const options = {
      width: box.clientWidth,
      height: box.clientHeight,
      padding: [8, 22, 0, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: { x: { time: false, range: () => this.extent }, y: { range: scale.range } },
      axes: [roundsAxis(isLogOfRounds), scale.axis],
      series: [{}, ...series],
      hooks: { drawAxes: [(plot) => this.drawRules(plot)] },
    };
    this.plot = new uPlot(options, [[], ...tones.map(() => [])], box);
  }

  // Each line has a value for each of the `rounds`. Each mark is a vertical rule, with a round, a tone and dashes.
  draw(rounds, lines, { firstRound, lastRound, marks }) {
    const left = this.place(firstRound);
    this.extent = [left, Math.max(this.place(lastRound), left + 1)];
    this.marks = marks;
    this.plot.setData([rounds.map(this.place), ...lines]);
  }

  drawRules(plot) {
    const { left, top, width, height } = plot.bbox;
    if (this.level !== null) {
      const y = plot.valToPos(this.level, "y", true);
      drawRule(plot.ctx, "--quiet", [5, 4], `M${left} ${y}h${width}`);
    }
    for (const { round, tone, dashes } of this.marks) {
      const x = plot.valToPos(this.place(round), "x", true);
      if (x >= left) drawRule(plot.ctx, tone, dashes, `M${Math.min(x, left + width)} ${top}v${height}`);
    }
  }

  destroy() {
    this.plot.destroy();
  }
}

function drawRule(context, tone, dashes, path) {
  context.save();
  context.strokeStyle = colour(tone);
  context.lineWidth = devicePixelRatio;
  context.globalAlpha = 0.8;
  context.setLineDash(dashes);
  context.stroke(new Path2D(path));
  context.restore();
}

function axis(label, options) {
  const line = { stroke: () => colour("--grid"), width: 1 };
  const text = { stroke: () => colour("--quiet"), font: FONT, labelFont: FONT, labelSize: 16 };
  return { label, ...text, grid: line, ticks: { ...line, size: 4 }, gap: 3, ...options };
}

function roundsAxis(isLog) {
  return axis("round", {
    size: 24,
    space: 64,
    values: (_, ticks) => ticks.map((tick) => compact.format(isLog ? 10 ** tick : tick)),
    incrs: isLog ? [1, 2, 3] : ROUND_STEPS,
  });
}

// A scale of whole decades, for values that have been through `logOrGap`. A positive `line` is drawn across it.
export function decades(label, line) {
  const level = logOrGap(line);
  const inView = level ?? 0;
  return {
    level,
    range: (_, low, high) => [
      Math.floor(Math.min(low ?? 0, inView) - 0.3),
      Math.ceil(Math.max(high ?? 0, inView) + 0.01),
    ],
    axis: axis(label, {
      size: 52,
      space: 22,
      incrs: [1, 2, 3, 4, 5, 10, 20, 50, 100],
      values: (_, ticks) => ticks.map((tick) => `10${superscript(tick)}`),
    }),
  };
}

export function plainValues(label) {
  return { level: null, range: plainRange, axis: axis(label, { size: widthOfTicks, space: 26, values: plainTicks }) };
}

// Each value holds until the next, as a best cost does.
export function steppedValues(label) {
  return { ...plainValues(label), line: { paths: uPlot.paths.stepped({ align: 1 }) } };
}

function plainRange(_plot, low, high) {
  if (low === null) return [-1, 1];
  // A margin too small for the numbers' precision would leave the axis with no ticks to count by.
  const least = high === low ? 0.1 * Math.abs(high) || 1 : 1e-15;
  const margin = Math.max(0.08 * (high - low), 1e-9 * Math.abs(high), least);
  return [low - margin, high + margin];
}

// The ticks have enough digits to tell neighbours apart, however close the agents have come.
function plainTicks(_plot, ticks, _axis, _space, step) {
  const largest = Math.max(...ticks.map(Math.abs));
  const digits = Math.min(15, Math.max(2, Math.ceil(Math.log10(largest / step)) + 2));
  return ticks.map((tick) => number(tick, digits));
}

function widthOfTicks(_plot, labels) {
  return Math.max(52, 12 + 7.5 * Math.max(0, ...(labels ?? []).map((label) => label.length)));
}
