// All that the server has said of the run, and what follows from it. No click or command ever changes this.

export const MOST_NOTICES = 500;
const IDLE = { state: "idle", pull: 0, push: 0, faulty: false };

export const linkName = (run, index, arrow) => run.links[index].map((agent) => run.agents[agent]).join(arrow);
export const linksOf = (run, agent) => [...run.links.keys()].filter((index) => run.links[index].includes(agent));

const isToCome = (fault) => fault.state === "queued" || fault.state === "scheduled";
const pointOf = ([round, objective, consensus, feasibility, stationarity, bound = null, gap = null]) => ({
  round,
  objective,
  consensus,
  feasibility,
  stationarity,
  bound,
  gap,
});

export class ShownRun {
  constructor(hasToken) {
    this.hasToken = hasToken;
    this.isConnected = true;
    this.isEmpty = true;
    this.points = [];
    this.estimates = [];
    this.notices = [];
  }

  // A frame has the run's introduction, the list of faults and the endings only if they have changed.
  take(frame) {
    this.isEmpty = false;
    this.run = frame.run ?? this.run;
    this.faults = frame.fault_list ?? this.faults;
    this.endings = frame.endings ?? this.endings;
    if (frame.run || frame.fault_list) this.placeFaults();
    this.network = frame.network;
    this.awaited = new Set(frame.network.awaited);
    this.links = new Map(
      frame.network.links.map(([index, state, pull, push, faulty]) => [index, { state, pull, push, faulty }]),
    );
    this.result = frame.result;
    this.finished = frame.finished;
    this.entry = frame.entry;
    this.points.splice(frame.from, Infinity, ...frame.figures.map(pointOf));
    this.estimates.splice(frame.from, Infinity, ...frame.estimates);
    this.notices = [...this.notices, ...frame.notices].slice(-MOST_NOTICES);
  }

  // Finds the faults of each link and agent once, so that drawing thousands of links does not search the list.
  placeFaults() {
    const { agents, links } = this.run;
    const indices = new Map(links.map((link, index) => [String(link), index]));
    this.linkFaults = links.map(() => []);
    this.agentFaults = agents.map(() => []);
    for (const fault of this.faults) {
      if (fault.state === "over" || fault.kind === "heal") continue;
      if (fault.agent) {
        this.agentFaults[agents.indexOf(fault.agent)].push(fault);
        continue;
      }
      // A queued fault may name a link that the network does not have now.
      for (const link of fault.links ?? links) this.linkFaults[indices.get(String(link))]?.push(fault);
    }
  }

  // The last solve's status stays until the next one opens, even once some agents have asked for that.
  get isBetweenSolves() {
    const { state, status } = this.network;
    return this.isConnected && !this.finished && (state === "idle" || (state === "waiting" && status !== null));
  }

  isAwaited(index) {
    return this.isConnected && !this.finished && this.awaited.has(index);
  }

  get canOperate() {
    return this.hasToken && this.isConnected && !this.finished && this.network.state !== "ended";
  }

  link(index) {
    return this.links.get(index) ?? IDLE;
  }

  // This is the state of a fault to come that marks the link, or else empty. A queued fault is the answer to a click,
  // so it always shows. A scheduled one must not hide a fault that holds, nor mark every link for the whole run.
  comingOnLink(index) {
    const faults = this.linkFaults[index];
    if (faults.some((fault) => fault.state === "queued")) return "queued";
    if (this.link(index).faulty) return "";
    return faults.some((fault) => fault.state === "scheduled" && fault.links !== null) ? "scheduled" : "";
  }

  comingOnAgent(index) {
    return this.agentFaults[index].find(isToCome)?.state ?? "";
  }

  // The word for what a click on the link will do. The server decides that by the same rule, in commands.py.
  clickOn(index, effect) {
    const alike = this.linkFaults[index].filter((fault) => fault.effect === effect);
    if (alike.some((fault) => fault.state === "holding")) return "Heal";
    if (alike.some((fault) => fault.state === "queued")) return "Cancel";
    return "Inject";
  }

  // The `leave` that has taken the agent out, or is queued to.
  leaveOf(index) {
    return this.agentFaults[index].find((fault) => fault.kind === "leave" && fault.state !== "scheduled");
  }

  holdsOnAgent(index, kind) {
    return this.agentFaults[index].some((fault) => fault.kind === kind && fault.state === "holding");
  }

  // The server finds an agent silent only once a round waits for it. One that it froze is silent at once.
  presence(index) {
    const presence = this.network.agents[index];
    return presence === "up" && this.holdsOnAgent(index, "pause") ? "silent" : presence;
  }

  agentsThatAre(presence) {
    return [...this.run.agents.keys()].filter((index) => this.presence(index) === presence);
  }

  describeAgent(index) {
    const words = [this.presence(index)];
    if (this.holdsOnAgent(index, "pause")) words.push("frozen");
    if (this.holdsOnAgent(index, "crash")) words.push("crashed");
    if (this.isAwaited(index)) words.push("awaited");
    if (index === this.network.root) words.push("root");
    for (const fault of this.agentFaults[index].filter(isToCome)) words.push(`${fault.kind} ${fault.state}`);
    return words.join(", ");
  }
}
