// Why the ego does what it does: what each branch of its plan stands for, and what constrains it.

const NOBODY = -1, MOST_BRANCHES = 12, MOST_CAUSES = 2, NO_LIMIT = 1e5;
const FALLBACKS = { plan: "follows its last or its unfinished plan", brake: "brakes" };
const CAUSES = { "speed to hold": "the speed limit or a bend",
  "comfortable acceleration": "comfort", "comfortable turning": "comfort in turning", "hardest acceleration": "the brakes or the engine" };

function nameOf(frame, id) {
  const kind = frame.users.find((user) => user.id === id)?.kind ?? "road user";
  return id === NOBODY ? "somebody hidden" : `${kind === "static" ? "obstacle" : kind} ${id}`;
}

function isRoadUser(constraint) {
  return constraint.cause === "road user";
}

function causeOf(frame, constraint) {
  if (!isRoadUser(constraint)) return CAUSES[constraint.cause] ?? `the ${constraint.cause}`;
  return nameOf(frame, constraint.user) + (constraint.intent ? `, if it ${constraint.intent}` : "");
}

// An episode at one step, with the branch whose `leaf` is picked out.
function momentOf(episode, step, leaf) {
  const frame = episode.frame(step), taken = step < episode.steps.length ? episode.step(step) : null;
  frame.tree.forEach((node, k) => { node.k = k; });
  const branches = branchesOf(episode, frame), colours = [];
  for (const branch of branches.toReversed()) for (const k of branch.path) colours[k] = branch.colour;
  const failure = taken && hasTrouble(taken.solver_status)
    ? `The solve failed: ${taken.solver_status.replaceAll("_", " ")}. The car ${FALLBACKS[taken.fallback_to] ?? "falls back"}.` : "";
  return { frame, taken, branches, colours, failure, picked: branches.find((branch) => branch.leaf === leaf) };
}

// One for each leaf, the likeliest scenario first. A comb's teeth that stand for nothing are left out.
function branchesOf(episode, frame) {
  const nodes = frame.tree, inner = new Set(nodes.map((node) => node.parent)), claimed = new Set();
  const [subjects, constraints] = [frame.branches, frame.constraints].map((list) => new Map(list.map((item) => [item.node, item])));
  const found = nodes.filter((node) => !inner.has(node.k)).map((leaf, index, leaves) => {
    const path = [];
    for (let k = leaf.k; k >= 0; k = nodes[k].parent) path.unshift(k);
    const own = path.filter((k) => !claimed.has(k)), meant = path.flatMap((k) => subjects.get(k) ?? []);
    own.forEach((k) => claimed.add(k));
    const unnamed = leaves.length === 1 ? "the one plan" : !episode.has_reasons ? `branch ${index + 1}` : index ? "any other future" : "nothing new begins";
    const binding = own.flatMap((k) => constraints.get(k) ?? []);
    return {
      leaf: leaf.k, path, subjects: meant, constraints: binding, probability: leaf.probability,
      isIdle: episode.has_reasons && index > 0 && !meant.length && leaf.probability < 0.0015,
      title: meant.map(({ user, intent }) => `${nameOf(frame, user)} ${intent}`).join(", ") || unnamed,
      colour: index && meant.length ? intentColour(meant.at(-1).intent) : episode.colour,
      parting: index ? `Parts at +${nodes[own[0]].t.toFixed(1)} s` : "From now",
      limits: episode.has_reasons ? limitsOf(frame, binding, meant) : "",
    };
  }).filter((branch) => !branch.isIdle);
  return [...found.slice(0, 1), ...found.slice(1).sort((a, b) => b.probability - a.probability)];
}

// Road users first, as they are what most often makes it brake.
function limitsOf(frame, constraints, subjects) {
  const firsts = new Map();
  for (const constraint of [...constraints.filter(isRoadUser), ...constraints]) {
    const isMeant = isRoadUser(constraint) && subjects.some(({ user, intent }) => user === constraint.user && intent === constraint.intent);
    const cause = isMeant ? nameOf(frame, constraint.user) : causeOf(frame, constraint);
    if (!firsts.has(cause)) firsts.set(cause, frame.tree[constraint.node].t);
  }
  const named = [...firsts].slice(0, MOST_CAUSES).map(([cause, time]) => `${cause} (+${time.toFixed(1)} s)`);
  return named.length ? `Constrained by ${named.join("; ")}` : "Nothing constrains it";
}

// The first control is common to all branches, so any of them may be the reason for it.
function reasonFor(episode, { frame, taken, branches, failure }) {
  if (!taken) return "The episode has ended.";
  const rate = Math.abs(taken.acceleration).toFixed(1), isBraking = taken.acceleration < -0.3;
  const act = isBraking ? `It brakes at ${rate} m/s\u00b2` : taken.acceleration > 0.3 ? `It speeds up at ${rate} m/s\u00b2` : "It holds its speed";
  if (failure) return `${act}. ${failure}`;
  const stop = frame.room < NO_LIMIT ? ` It must stop within ${Math.max(frame.room, 0).toFixed(0)} m, at a line or to give way.` : "";
  const shares = new Map();
  for (const branch of branches) {
    const first = branch.constraints.find(isRoadUser);
    if (first) shares.set(causeOf(frame, first), (shares.get(causeOf(frame, first)) ?? 0) + branch.probability);
  }
  const causes = [...shares].sort((a, b) => b[1] - a[1]).slice(0, MOST_CAUSES).map(([cause, share]) =>
    (share > 0.995 ? cause : `${cause} (in branches that add up to ${percent(share)})`));
  if (causes.length) return `${act}. It keeps clear of ${causes.join(" and of ")}.${stop}`;
  if (stop || !episode.has_reasons || !branches.length) return `${act}.${stop}`;
  const [other] = branches[0].constraints;
  return `${act}. No road user constrains its plan${other ? `, but ${causeOf(frame, other)} does` : ""}.`;
}

// Branches that differ only in speed lie on top of each other on the map, so they are drawn here.
function speedsOf({ frame, branches, picked, failure }, pick) {
  const nodes = frame.tree, speeds = nodes.map((node) => node.speed), horizon = nodes.reduce((a, node) => Math.max(a, node.t), 0.1);
  const high = speeds.reduce((a, b) => Math.max(a, b)), low = speeds.reduce((a, b) => Math.min(a, b), high - 1);
  const place = (k) => [(WIDTH * nodes[k].t) / horizon, HEIGHT * (0.94 - (0.88 * (speeds[k] - low)) / (high - low))];
  const lines = branches.toReversed().map((branch) => Object.assign(
    svg("polyline", { class: "scenario", stroke: branch.colour, points: branch.path.map(place).join(" "),
      "stroke-width": branch === picked ? 3.5 : 1 + 2 * weightOf(branch.probability), opacity: picked && branch !== picked ? 0.2 : 0.9 },
    svg("title", {}, branch.title)), { onclick: () => pick(branch.leaf) }));
  const marks = (picked ?? branches[0]).constraints.filter(isRoadUser).map(({ node }) =>
    svg("polyline", { class: "mark", points: [place(node), place(node)].join(" ") }));
  return html("figure", { class: failure ? "plan unsolved" : "plan" }, html("figcaption", {}, html("span", {}, "planned speed of each branch, m/s")),
    html("div", { class: "ends" }, ...[high, low].map((end) => html("span", {}, end.toFixed(1)))),
    svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none" }, ...lines, ...marks), timeAxis(horizon, "+"));
}

function whyOf(episode, moment, pick) {
  const { branches, picked } = moment, more = branches.length - MOST_BRANCHES;
  const rows = branches.slice(0, MOST_BRANCHES).map((branch) => Object.assign(
    html("button", { type: "button", class: "choice", "aria-pressed": branch === picked, style: `border-left-color: ${branch.colour}` },
      html("b", {}, percent(branch.probability)), html("span", {}, `${branch.title}. `, html("small", {}, `${branch.parting}. ${branch.limits}`))),
    { onclick: () => pick(branch.leaf) }));
  return html("section", {}, html("p", { class: "reason" }, html("i", { class: "dot", style: `background: ${episode.colour}` }), reasonFor(episode, moment)),
    ...(branches.length ? [speedsOf(moment, pick), ...rows] : []), ...(more > 0 ? [html("p", { class: "note" }, `and ${more} less likely`)] : []));
}
