// What stands beside the map, on the same cursor.

const WIDTH = 1000, HEIGHT = 100;

function hasTrouble(status) {
  return !["converged", "none", ""].includes(status);
}

// One quantity of every episode over time. A click moves the cursor.
class Chart {
  constructor(viewer, title, valuesOf, digits) {
    Object.assign(this, { viewer, digits, series: viewer.episodes.map(valuesOf) });
    const all = this.series.flat();
    this.low = all.reduce((a, b) => Math.min(a, b), 0);
    this.high = all.reduce((a, b) => Math.max(a, b), this.low + 10 ** (1 - digits));
    const lines = viewer.episodes.map((episode, k) => svg("polyline", { stroke: episode.colour,
      points: this.series[k].map((value, step) => this.place(step * episode.dt, value)).join(" ") }));
    this.cursor = svg("line", { class: "cursor", y1: 0, y2: HEIGHT });
    this.extra = svg("g");
    const zero = this.place(0, 0)[1];
    this.plot = svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none" },
      svg("line", { class: "zero", x1: 0, x2: WIDTH, y1: zero, y2: zero }), this.extra, ...lines, this.cursor);
    this.values = viewer.episodes.map((episode) => html("b", { style: `color: ${episode.colour}` }));
    const ends = html("div", { class: "ends" }, ...[this.high, this.low].map((end) => html("span", {}, end.toFixed(digits))));
    this.element = html("figure", { class: "chart" }, html("figcaption", {}, html("span", {}, title), ...this.values), ends, this.plot);
    const seek = (event) => {
      const box = this.plot.getBoundingClientRect();
      if (event.buttons) viewer.stepTo(Math.round((viewer.last * (event.clientX - box.left)) / box.width));
    };
    this.plot.onpointerdown = this.plot.onpointermove = seek;
  }

  place(time, value) {
    const share = (value - this.low) / (this.high - this.low);
    return [(WIDTH * time) / this.viewer.duration, HEIGHT * (0.94 - 0.88 * share)];
  }

  show(time, steps) {
    const [x] = this.place(time, 0);
    fill(this.cursor, { x1: x, x2: x }, []);
    this.values.forEach((text, k) => {
      text.textContent = this.series[k][steps[k]]?.toFixed(this.digits) ?? "-";
    });
  }
}

// Branches that differ only in speed lie on top of each other on the map, so they are shown here.
class SpeedChart extends Chart {
  show(time, steps, frames) {
    super.show(time, steps);
    const planned = frames.flatMap((frame, k) => edgesOf(frame.tree).slice(-MOST_EDGES).map((edge) =>
      svg("polyline", { class: "planned", stroke: this.viewer.episodes[k].colour,
        opacity: 0.2 + 0.35 * weightOf(edge[1].probability), "stroke-width": 0.7 + 3 * weightOf(edge[1].probability),
        points: edge.map((node) => this.place(frame.t + node.t, node.speed)).join(" ") })));
    this.extra.replaceChildren(...(this.viewer.shown.tree ? planned : []));
  }
}

class SolverChart extends Chart {
  constructor(viewer) {
    super(viewer, "iterations", (episode) => allOf(episode.steps, "iterations"), 0);
    this.element.classList.add("solver");
    this.statuses = viewer.episodes.map((episode) => allOf(episode.steps, "solver_status"));
    this.fallbacks = viewer.episodes.map((episode) => allOf(episode.steps, "fallback_to"));
    viewer.episodes.forEach((episode, k) => this.statuses[k].forEach((status, step) => {
      const [x] = this.place(step * episode.dt, 0);
      if (hasTrouble(status)) this.extra.append(svg("line", { class: "trouble", x1: x, x2: x, y1: 0, y2: HEIGHT }));
    }));
  }

  show(time, steps) {
    super.show(time, steps);
    this.values.forEach((text, k) => {
      const status = this.statuses[k][steps[k]], fallback = this.fallbacks[k][steps[k]];
      if (status === "none") text.textContent = "no solver";
      else if (status) text.append(`, ${status.replaceAll("_", " ")}`, fallback ? `: fell back to the ${fallback}` : "");
    });
  }
}

function beliefsOf(episode, frame) {
  const users = [...new Set(frame.beliefs.map((belief) => belief.user))].sort((a, b) => a - b);
  const rows = users.map((user) => {
    const own = frame.beliefs.filter((belief) => belief.user === user);
    const best = own.reduce((a, b) => (b.probability > a.probability ? b : a));
    const shares = own.map(({ intent, probability }) => html("i", { title: `${intent}: ${percent(probability)}`,
      style: `flex: ${Math.max(probability, 0)}; background: ${intentColour(intent)}` }));
    return html("div", { class: "belief" }, html("b", {}, String(user)), html("span", { class: "bar" }, ...shares),
      html("span", {}, `${best.intent} ${percent(best.probability)}`));
  });
  const caption = html("figcaption", {}, html("span", {}, "beliefs by road user"), html("b", { style: `color: ${episode.colour}` }, episode.point));
  return rows.length ? [html("figure", {}, caption, ...rows)] : [];
}

function legendOf(episodes) {
  const names = new Map();
  for (const intent of new Set(episodes.flatMap((e) => e.frames.fields.beliefs.items.fields.intent.words))) {
    names.set(intentColour(intent), [...(names.get(intentColour(intent)) || []), intent]);
  }
  return html("p", { class: "legend" }, ...[...names].map(([colour, intents]) =>
    html("span", {}, html("i", { style: `background: ${colour}` }), intents.join(" / "))));
}
