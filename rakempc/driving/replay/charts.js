// Quantities over the episode's time, on one cursor.

const WIDTH = 1000, HEIGHT = 100;

function hasTrouble(status) {
  return !["converged", "none", ""].includes(status);
}

function timeAxis(duration, sign = "") {
  const step = roundStep(duration / 6), count = Math.floor(duration / step + 1e-6) + 1;
  return html("div", { class: "axis" }, ...Array.from({ length: count }, (_, k) =>
    html("span", { style: `left: ${(100 * k * step) / duration}%` }, `${sign}${Number((k * step).toFixed(3))}\u00a0s`)));
}

// A click or a drag in the element moves the cursor.
function seekIn(element, viewer) {
  element.onpointerdown = element.onpointermove = (event) => {
    const box = element.getBoundingClientRect();
    if (event.buttons) viewer.stepTo(Math.round((viewer.last * (event.clientX - box.left)) / box.width));
  };
}

// One quantity of every episode over time.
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
    this.element = html("figure", { class: "chart" }, html("figcaption", {}, html("span", {}, title), ...this.values), ends, this.plot,
      timeAxis(viewer.duration));
    seekIn(this.plot, viewer);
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

class SpeedChart extends Chart {
  show(time, steps, moments) {
    super.show(time, steps);
    const planned = moments.flatMap(({ frame, colours, failure }) => (failure ? [] : edgesOf(frame.tree))
      .filter(([, node]) => colours[node.k]).slice(-MOST_EDGES).map((edge) =>
        svg("polyline", { class: "planned", stroke: colours[edge[1].k],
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
