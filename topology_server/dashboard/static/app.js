// Puts the page together. Each frame updates `shown`, and then every part of the page draws itself from that.

import { AgentPanel } from "./agent.js";
import { Charts } from "./charts.js";
import { Operator } from "./commands.js";
import { FaultTable } from "./faults.js";
import { follow } from "./feed.js";
import { EventLog } from "./log.js";
import { NetworkPicture } from "./network.js";
import { byId, showText } from "./page.js";
import { ShownRun } from "./run.js";
import { TopBar } from "./topbar.js";

const WATCHING_ONLY = "You are watching only. The controls need the link that the run printed, with its token.";
const UNREACHABLE = "The run cannot be reached. Trying again; if it was started anew, open its new link.";

const token = new URLSearchParams(location.search).get("token") ?? "";
const operator = new Operator(token);
const topBar = new TopBar(operator);
const faultTable = new FaultTable(operator);

// These are made anew for each connection, since the server then sends everything again.
let shown = null;
let log = null;
let charts = null;
// These are made anew whenever the links change.
let panel = null;
let picture = null;

function open(hasToken) {
  shown = new ShownRun(hasToken);
  showText(byId("trouble"), hasToken ? "" : WATCHING_ONLY);
}

function take(frame) {
  if (shown.isEmpty) {
    charts?.destroy();
    charts = new Charts(frame.run);
    log = new EventLog();
    panel = null;
  }
  shown.take(frame);
  if (frame.run) buildNetwork(frame.run);
  log.add(frame.notices);
  draw();
}

// Returns whether to connect again.
function close() {
  if (shown) shown.isConnected = false;
  draw();
  if (shown?.finished) return false;
  showText(byId("trouble"), UNREACHABLE);
  return true;
}

function buildNetwork(run) {
  const onLink = (index) => operator.toggle(byId("link-fault").value, run.links[index]);
  picture = new NetworkPicture(byId("network"), run, { onLink, onAgent: selectInPicture });
  const atFirst = picture.crowded ? null : 0;
  const selected = panel ? panel.selected : atFirst;
  panel = new AgentPanel(run, operator, { onLink, onSelect: select });
  panel.select(selected);
  byId("crowded-hint").hidden = !picture.crowded;
  byId("no-links").hidden = run.has_links;
}

function select(agent) {
  panel.select(agent);
  draw();
}

function selectInPicture(agent) {
  select(picture.crowded && agent === panel.selected ? null : agent);
  byId("pause-agent").scrollIntoView({ block: "nearest" });
}

function draw() {
  if (!shown || shown.isEmpty) return;
  const effect = byId("link-fault").value;
  operator.enable(shown.canOperate);
  topBar.draw(shown);
  picture.draw(shown, panel.selected, effect);
  panel.draw(shown, effect);
  charts.draw(shown);
  faultTable.draw(shown);
  log.draw(shown);
}

byId("axis").onchange = draw;
byId("link-fault").onchange = draw;
window.onresize = draw;
follow(token, { onOpen: open, onFrame: take, onClose: close, entry: () => byId("entry").value || "0" });
