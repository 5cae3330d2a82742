// One episode from above. Its units are metres, and y points down, so every y changes its sign.

const LAYERS = ["pavement", "shoulder", "lane", "goal", "border", "dashed", "solid", "route"];
const AREAS = LAYERS.slice(0, 4);
const MOST_EDGES = 1500;

function pointsOf(xs, ys) {
  return xs.map((x, k) => `${x},${-ys[k]}`).join(" ");
}

function mapShape({ kind, x, y }) {
  const points = pointsOf(x, y), colour = PALETTE[kind] || "none";
  if (!AREAS.includes(kind)) return svg("polyline", { class: kind, points, stroke: colour });
  return svg("polygon", { class: kind, points, fill: colour, stroke: colour });
}

function body(thing, colour, name, title) {
  const length = Math.max(thing.length, 0.7), width = Math.max(thing.width, 0.7);
  const transform = `translate(${thing.x} ${-thing.y}) rotate(${(-180 * thing.heading) / Math.PI})`;
  const box = { x: -length / 2, y: -width / 2, width: length, height: width, rx: 0.35, fill: colour };
  const screen = { x: 0.18 * length, y: -0.38 * width, width: 0.1 * length, height: 0.76 * width, class: "screen" };
  return svg("g", { class: name, transform }, svg("title", {}, title), svg("rect", box), svg("rect", screen));
}

class Road {
  // The world is turned so that the ego drives from left to right, and the names are not.
  constructor(episode, usual, pick) {
    Object.assign(this, { episode, usual, pick });
    const shapes = episode.frame(0).map.sort((a, b) => LAYERS.indexOf(a.kind) - LAYERS.indexOf(b.kind));
    const degrees = (180 * usual.turn) / Math.PI;
    this.trail = svg("polyline", { class: "trail", stroke: episode.colour });
    [this.moving, this.names] = [svg("g"), svg("g")];
    this.element = svg("svg", { class: "road", role: "img", "aria-label": `${episode.point} from above` },
      svg("g", { transform: `rotate(${degrees})` }, ...shapes.map(mapShape), this.trail, this.moving), this.names);
    Object.assign(this.element.style, { background: PALETTE.grass, aspectRatio: usual.span / usual.height });
    [this.scale, this.badge] = [html("span", { class: "scale" }), html("span", { class: "badge" })];
    const axis = html("span", { class: "x-axis", title: "The map's x axis" }, html("i", { style: `rotate: ${degrees}deg` }, "\u2192"), " x");
    this.framed = html("div", { class: "framed" }, this.element, this.scale, this.badge, ...(degrees ? [axis] : []));
  }

  onScreen(x, y) {
    const cos = Math.cos(this.usual.turn), sin = Math.sin(this.usual.turn);
    return [cos * x + sin * y, sin * x - cos * y];
  }

  show(step, moment, shown) {
    const { x, y, colour } = this.episode, { frame, picked, failure } = moment;
    this.frame = frame;
    this.trail.setAttribute("points", pointsOf(x.slice(0, step + 1), y));
    const lights = frame.lights.filter((light) => PALETTE[light.signal]).map((light) =>
      svg("line", { class: `light ${light.signal}`, stroke: PALETTE[light.signal],
        x1: light.left_x, y1: -light.left_y, x2: light.right_x, y2: -light.right_y },
      svg("title", {}, light.signal === "stop" ? "stop sign" : `light: ${light.signal}`)));
    const concerned = picked ? [...picked.subjects, ...picked.constraints.filter(isRoadUser)] : [];
    const futures = (shown.futures ? frame.futures : []).map((future) => {
      const isMeant = concerned.some(({ user, intent }) => user === future.user && intentColour(intent) === intentColour(future.intent));
      const opacity = isMeant ? 1 : picked ? 0.15 : 0.25 + 0.7 * weightOf(future.probability);
      return svg("polyline", { class: "future", points: pointsOf(future.x, future.y), stroke: intentColour(future.intent),
        "stroke-width": isMeant ? 3.5 : 1 + 2.5 * future.probability, opacity },
      svg("title", {}, `${nameOf(frame, future.user)} ${future.intent}: ${percent(future.probability)}`));
    });
    const users = frame.users.map((user) =>
      body(user, PALETTE[user.kind], `user${user.seen ? "" : " unseen"}${concerned.some((c) => c.user === user.id) ? " concerned" : ""}`,
        `${nameOf(frame, user.id)}, ${user.speed.toFixed(1)} m/s${user.seen ? "" : ", not seen by the policy"}`));
    const tree = svg("g", { class: failure ? "tree unsolved" : "tree" }, ...(shown.tree ? this.tree(moment) : []));
    this.moving.replaceChildren(...lights, ...futures, ...users, body(frame, colour, "ego", `the ego, ${frame.speed.toFixed(1)} m/s`), tree);
    this.badge.textContent = failure;
  }

  tree({ frame, branches, picked, colours }) {
    const isFaint = (k) => picked && !picked.path.includes(k), nodes = frame.tree;
    const edges = edgesOf(nodes).filter(([, node]) => colours[node.k]).slice(-MOST_EDGES).map(([above, node]) =>
      svg("line", { class: "branch", x1: above.x, y1: -above.y, x2: node.x, y2: -node.y, stroke: colours[node.k],
        "stroke-width": picked && !isFaint(node.k) ? 4 : 0.9 + 3.5 * weightOf(node.probability),
        opacity: isFaint(node.k) ? 0.12 : picked ? 1 : 0.45 + 0.55 * weightOf(node.probability) }));
    const leaves = branches.map((branch) => Object.assign(
      svg("circle", { class: "leaf", cx: nodes[branch.leaf].x, cy: -nodes[branch.leaf].y, stroke: branch.colour,
        r: 0.22 + 0.3 * weightOf(branch.probability), opacity: isFaint(branch.leaf) ? 0.3 : 1 },
      svg("title", {}, `${branch.title}: ${percent(branch.probability)}. ${branch.parting}. ${branch.limits}`)),
      { onclick: () => this.pick(branch.leaf) }));
    const marks = (picked?.constraints ?? []).map((constraint) =>
      svg("circle", { class: "constrained", cx: nodes[constraint.node].x, cy: -nodes[constraint.node].y, r: 0.2 },
        svg("title", {}, `constrained by ${causeOf(frame, constraint)}`)));
    return [...edges, ...leaves, ...marks];
  }

  // The middle of the picture if the camera follows the ego: a little ahead of it.
  ahead(span) {
    const { width, height } = this.element.getBoundingClientRect(), [x, y] = this.onScreen(this.frame.x, this.frame.y);
    const heading = this.frame.heading - this.usual.turn, lead = 0.25 * span, tall = height / Math.max(width, 1);
    return [x + lead * Math.cos(heading), y - lead * tall * Math.sin(heading) - (this.usual.lift * span) / this.usual.span / 2];
  }

  aim(camera) {
    const { width, height } = this.element.getBoundingClientRect(), { span, shift } = camera, perPixel = span / Math.max(width, 1);
    const [x, y] = camera.follows ? this.ahead(span) : [0, 0], tall = perPixel * height;
    this.element.setAttribute("viewBox", [x + shift[0] - span / 2, y + shift[1] - tall / 2, span, tall].join(" "));
    // A name stands beside whoever is too small to hold it.
    this.names.replaceChildren(...this.frame.users.map((user) => {
      const [left, top] = this.onScreen(user.x, user.y), isSmall = user.length < 2.5 || user.width < 12 * perPixel;
      return svg("text", { x: left, y: top - isSmall * (Math.max(user.width, 0.7) / 2 + 9 * perPixel) }, String(user.id));
    }));
    this.names.setAttribute("font-size", 11 * perPixel);
    const metres = roundStep(span / 12);
    this.scale.textContent = `${metres} m`;
    this.scale.style.width = `${metres / perPixel}px`;
  }
}

// All that the maps of these episodes can show.
function legendOf(episodes) {
  const wordsOf = (list, field) => new Set(episodes.flatMap((e) => e.frames.fields[list].items.fields[field].words));
  const item = (kind, colour, text) => html("span", {}, html("i", { class: kind, style: `color: ${colour}` }), text);
  const intents = new Map(), hasPlans = episodes.some((e) => e.frames.fields.tree.items.length);
  for (const intent of new Set([...wordsOf("futures", "intent"), ...wordsOf("branches", "intent")])) {
    intents.set(intentColour(intent), [...(intents.get(intentColour(intent)) || []), intent]);
  }
  const signals = { go: "green light", yellow: "yellow light", red: "red light", stop: "stop sign" };
  const hasUnseen = episodes.some((e) => e.frames.fields.users.items.fields.seen.rises.some((rise, k) => (k ? rise : !rise)));
  return html("p", { class: "legend" },
    ...episodes.map((episode) => item("box", episode.colour, episodes.length > 1 ? episode.point : "the ego")),
    ...[...wordsOf("users", "kind")].map((kind) => item("box", PALETTE[kind], kind === "static" ? "obstacle" : kind)),
    ...(hasUnseen ? [item("box pale", PALETTE.vehicle, "not seen")] : []),
    ...["route", "goal"].filter((kind) => wordsOf("map", "kind").has(kind)).map((kind) => item("box", PALETTE[kind], kind)),
    ...[...wordsOf("lights", "signal")].filter((s) => signals[s]).map((s) => item("line", PALETTE[s], signals[s])),
    item("dotted", episodes[0].colour, "driven"),
    ...(hasPlans ? [item("line", episodes[0].colour, "plan (the likelier, the thicker)"), item("dashed", "#8a939c", "failed solve"),
      item("ring", episodes[0].colour, "a branch's end"), item("ring filled", "#1d232a", "constrained")] : []),
    ...[...intents].map(([colour, names]) => item("line", colour, names.join(" / "))));
}

// The first of 1, 2, 5, 10 and so on that is at least so large.
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return Number((power * [1, 2, 5, 10].find((digit) => digit * power >= least)).toPrecision(1));
}

function percent(share) {
  return `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
}

function intentColour(intent) {
  return PALETTE.intents[intent] || PALETTE.static;
}
