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
  constructor(episode) {
    this.episode = episode;
    const shapes = episode.frame(0).map.sort((a, b) => LAYERS.indexOf(a.kind) - LAYERS.indexOf(b.kind));
    this.trail = svg("polyline", { class: "trail", stroke: episode.colour });
    this.moving = svg("g");
    this.element = svg("svg", { class: "road", role: "img", "aria-label": `${episode.point} from above` },
      ...shapes.map(mapShape), this.trail, this.moving);
    this.element.style.background = PALETTE.grass;
  }

  show(step, frame, shown) {
    const { x, y, colour } = this.episode;
    this.frame = frame;
    this.trail.setAttribute("points", pointsOf(x.slice(0, step + 1), y));
    const lights = frame.lights.filter((light) => PALETTE[light.signal]).map((light) =>
      svg("line", { class: `light ${light.signal}`, stroke: PALETTE[light.signal],
        x1: light.left_x, y1: -light.left_y, x2: light.right_x, y2: -light.right_y },
      svg("title", {}, light.signal === "stop" ? "stop sign" : `light: ${light.signal}`)));
    const futures = (shown.futures ? frame.futures : []).map((future) =>
      svg("polyline", { class: "future", points: pointsOf(future.x, future.y), stroke: intentColour(future.intent),
        "stroke-width": 1 + 2.5 * future.probability, opacity: 0.25 + 0.7 * weightOf(future.probability) },
      svg("title", {}, `${future.user} ${future.intent}: ${percent(future.probability)}`)));
    const users = frame.users.map((user) =>
      body(user, PALETTE[user.kind], user.seen ? "user" : "user unseen",
        `${user.kind} ${user.id}, ${user.speed.toFixed(1)} m/s${user.seen ? "" : ", not seen by the policy"}`));
    const names = frame.users.map((user) => svg("text", { x: user.x, y: -user.y }, String(user.id)));
    const tree = shown.tree ? this.tree(frame.tree) : [];
    this.moving.replaceChildren(...lights, ...futures, ...users, ...tree,
      body(frame, colour, "ego", `the ego, ${frame.speed.toFixed(1)} m/s`), ...names);
  }

  tree(nodes) {
    const colour = this.episode.colour, inner = new Set(nodes.map((node) => node.parent));
    const edges = edgesOf(nodes).slice(-MOST_EDGES).map(([above, node]) =>
      svg("line", { class: "branch", x1: above.x, y1: -above.y, x2: node.x, y2: -node.y, stroke: colour,
        "stroke-width": 0.7 + 4 * weightOf(node.probability), opacity: 0.35 + 0.65 * weightOf(node.probability) }));
    const leaves = nodes.filter((_, k) => !inner.has(k)).map((leaf) =>
      svg("circle", { class: "leaf", cx: leaf.x, cy: -leaf.y, r: 0.25 + 0.45 * weightOf(leaf.probability), fill: colour },
        svg("title", {}, `this scenario: ${percent(leaf.probability)}`)));
    return [...edges, ...leaves];
  }

  // The middle of the picture if the camera follows the ego: a little ahead of it.
  ahead(span) {
    const { width, height } = this.element.getBoundingClientRect(), { x, y, heading } = this.frame;
    const lead = 0.25 * span, tall = height / Math.max(width, 1);
    return [x + lead * Math.cos(heading), -y - lead * tall * Math.sin(heading)];
  }

  aim(camera) {
    const { width, height } = this.element.getBoundingClientRect(), { span, shift } = camera;
    const [x, y] = camera.follows ? this.ahead(span) : [0, 0], tall = (span * height) / Math.max(width, 1);
    this.element.setAttribute("viewBox", [x + shift[0] - span / 2, y + shift[1] - tall / 2, span, tall].join(" "));
    this.moving.setAttribute("font-size", (11 * span) / Math.max(width, 1));
  }
}

function percent(share) {
  return `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
}

function intentColour(intent) {
  return PALETTE.intents[intent] || PALETTE.static;
}
