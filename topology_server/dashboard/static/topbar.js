// The top of the page: the run's status and counts, its ending, and the controls of the whole run.

import { byId, count, counted, element, listBriefly, number, setAttribute, setText, showText } from "./page.js";

const PACES = [1, 2, 5, 20, 100, 500];
const MOST_AGENTS_NAMED = 4;
const MOST_GROUPS_NAMED = 6;
const MOST_NAMED_IN_A_GROUP = 8;

export class TopBar {
  constructor(operator) {
    this.isHeld = false;
    this.pace = undefined;
    this.notes = "";
    byId("hold").onclick = () => operator.command({ action: "hold", held: !this.isHeld });
    byId("step").onclick = () => operator.command({ action: "step" });
    byId("heal").onclick = () => operator.inject("heal");
    byId("pace").onchange = ({ target }) => {
      operator.command({ action: "pace", rounds_per_second: Number(target.value) || null });
    };
  }

  draw(shown) {
    drawStatus(shown);
    drawAwaited(shown);
    drawSplit(shown);
    drawCounts(shown);
    this.drawEnding(shown);
    this.drawControls(shown.network);
  }

  drawEnding({ result, network }) {
    const message = result?.message ?? network.message ?? "";
    const notes = result?.notes ?? [];
    byId("ending").hidden = !message;
    setText(byId("message"), message);
    if (this.notes === notes.join()) return;
    this.notes = notes.join();
    byId("notes").replaceChildren(...notes.map((note) => element("li", {}, `Note: ${note}`)));
  }

  drawControls({ held, pace }) {
    this.isHeld = held;
    setText(byId("hold"), held ? "Resume" : "Pause");
    if (this.pace === pace) return;
    this.pace = pace;
    const paces = [...new Set([...PACES, pace ?? PACES[0]])].sort((a, b) => a - b);
    const options = paces.map((choice) => new Option(`${counted(choice, "round")}/s`, choice));
    byId("pace").replaceChildren(...options, new Option("full speed", ""));
    byId("pace").value = pace ?? "";
  }
}

function statusOf({ isConnected, finished, result, network }) {
  const ending = result?.status ?? network.status;
  if (!isConnected) return finished && ending ? ending : "offline";
  if (network.state === "waiting" && !finished) return "waiting";
  if (ending) return ending;
  if (network.state === "held") return "paused";
  if (network.state === "running" && network.split) return "split";
  return network.state;
}

// Between solves, the network's slot is that of the next.
function describeSolve({ network, endings, isBetweenSolves }) {
  const slot = isBetweenSolves ? (endings.at(-1)?.slot ?? null) : network.slot;
  const solve = `solve ${count(network.solve)}${slot === null ? "" : `, slot ${slot}`}`;
  if (!isBetweenSolves) return network.solve > 1 || slot !== null ? solve : "";
  return network.held ? `${solve}, and the next is paused` : `${solve}, waiting for the next`;
}

function drawStatus(shown) {
  const { name, agents, method, method_reason } = shown.run;
  const status = statusOf(shown);
  document.title = `${name}: ${status} · pushpull`;
  setText(byId("name"), name);
  setText(byId("status"), status);
  setAttribute(byId("status"), "data-state", status);
  setText(byId("about"), `${counted(agents.length, "agent")} · method ${method}`);
  setAttribute(byId("about"), "title", method_reason);
  showText(byId("solve"), describeSolve(shown));
  const absent = shown.agentsThatAre("absent").map((index) => agents[index]);
  showText(byId("absent"), absent.length ? `absent: ${listBriefly(absent, MOST_AGENTS_NAMED)}` : "");
}

const inSeconds = (seconds) => `${count(Math.ceil(seconds))}\u00a0s`;

function drawAwaited(shown) {
  const { slot, ask_seconds_left: secondsLeft } = shown.network;
  const names = shown.run.agents.filter((_, index) => shown.isAwaited(index));
  const whose = slot === null ? "awaited" : `slot ${slot} awaits`;
  const clock = secondsLeft === null ? "" : ` · ${inSeconds(secondsLeft)} left`;
  showText(byId("awaited"), names.length ? `${whose}: ${listBriefly(names, MOST_AGENTS_NAMED)}${clock}` : "");
}

// The first is for the top bar, and the second is a whole sentence.
function outlookOf({ split, held }) {
  if (split.heal_round !== null) {
    const round = count(split.heal_round);
    return { brief: ` until round ${round}`, full: `The solve waits for a fault to end at round ${round}.` };
  }
  if (split.seconds_left === null) return { brief: "", full: "" };
  const seconds = inSeconds(split.seconds_left);
  const clock = held ? " The clock stands still while the run is paused." : "";
  return { brief: `, ${seconds} left`, full: `Unless that heals, the solve ends disconnected in ${seconds}.${clock}` };
}

// The groups are named below the picture, so that a cut does not move its link from under the pointer.
function drawSplit({ run, network }) {
  byId("split").hidden = !network.split;
  byId("groups").hidden = !network.split;
  if (!network.split) return;
  const names = (group) => group.map((agent) => run.agents[agent]);
  const groups = network.split.groups.map((group) => `{${listBriefly(names(group), MOST_NAMED_IN_A_GROUP)}}`);
  const outlook = outlookOf(network);
  setText(byId("split"), `${counted(groups.length, "group")}${outlook.brief}`);
  const listed = listBriefly(groups, MOST_GROUPS_NAMED);
  setText(byId("groups"), `The network is split. These groups cannot all reach each other: ${listed}. ${outlook.full}`);
}

// An integer solve that loses an agent may lose its point too, so there only the latest reading counts.
function latestOf(name, { run, result, points }) {
  if (result) return result[name];
  const point = run.has_bound ? points.at(-1) : points.findLast((point) => point[name] !== null);
  return point?.[name] ?? null;
}

function drawFigure(name, digits, shown) {
  const value = latestOf(name, shown);
  const unknown = shown.result ? "unknown" : "not yet";
  setText(byId(name), value === null ? unknown : number(value, digits));
  byId(name).classList.toggle("quiet", value === null);
}

function drawCounts(shown) {
  const { run, network } = shown;
  setText(byId("round"), count(network.round));
  setText(byId("seconds"), `${network.seconds.toFixed(1)} s`);
  drawFigure("objective", 7, shown);
  drawFigure("bound", 7, shown);
  drawFigure("gap", 3, shown);
  for (const name of ["bound", "gap"]) byId(name).parentElement.hidden = !run.has_bound;
  setText(byId("up"), `${count(shown.agentsThatAre("up").length)} of ${count(run.agents.length)}`);
  setText(byId("sent"), count(network.sent));
  setText(byId("lost"), count(network.lost));
}
