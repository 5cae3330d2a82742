// Episodes under one slider: what was observed and done, and the tree that was planned at that step.

const SIZE = 1000; // of a chart's own coordinates

function short(number) {
  return number === null ? "-" : String(Number(number.toPrecision(4)));
}

function rangeOf(values) {
  const known = values.filter((value) => value !== null);
  const low = known.reduce((a, b) => Math.min(a, b), Infinity), high = known.reduce((a, b) => Math.max(a, b), -Infinity);
  return known.length ? [low, high] : [0, 0];
}

// A figure over the steps from `first` to `last`. `draw` gets a function that makes a line from points.
function chart(name, value, [first, last], [low, high], draw) {
  const along = (step) => (SIZE * (step - first)) / (last - first || 1);
  const up = (y) => (high > low ? SIZE * (0.96 - (0.92 * (y - low)) / (high - low)) : SIZE / 2);
  const line = (points, attributes) => {
    const known = points.filter(([, y]) => y !== null).map(([step, y]) => `${along(step)},${up(y)}`);
    return svg("polyline", { points: known.join(" "), ...attributes });
  };
  const upright = (step, kind) => svg("line", { x1: along(step), x2: along(step), y2: SIZE, class: kind });
  const ends = (kind, ...texts) => html("div", { class: `ends ${kind}` }, ...texts.map((text) => html("span", {}, text)));
  return html(
    "figure", {},
    html("figcaption", {}, html("span", {}, name), html("b", {}, value)),
    ends("up", short(low), short(high)),
    svg("svg", { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none" }, ...draw(line, upright)),
    ends("along", `step ${first}`, `${last}`),
  );
}

function loggedCharts(episode, step) {
  const fallbacks = episode.fallback_to.flatMap((to, k) => (to ? [k] : []));
  return episode.series.map(([name, values]) =>
    chart(name, short(values[step]), [0, episode.steps - 1], rangeOf(values), (line, upright) => [
      ...fallbacks.slice(0, 200).map((k) => upright(k, "fallback")),
      upright(step, "cursor"),
      line(values.map((y, k) => [k, y]), { class: "taken" }),
    ]),
  );
}

// A control holds from the stage at which it is chosen to the next.
function stairs(points) {
  return points.flatMap(([step, y]) => [[step, y], [step + 1, y]]);
}

function plannedCharts(plans, index) {
  const now = plans.kept[index], horizon = rangeOf(plans.stage)[1];
  const span = [Math.max(now - Math.ceil(horizon / 2), 0), now + horizon];
  const nodes = plans.parent.map((parent, k) => ({ k, parent, step: now + plans.stage[k], probability: plans.probability[index][k] }));
  return plans.entries.map(({ name, is_control, taken, trees }) => {
    const values = trees[index], points = plans.steps.map((step, k) => [step, taken[k]]);
    const past = points.filter(([step]) => step >= span[0] && step <= now);
    const edge = ([above, node]) => {
      if (!is_control) return [[above.step, values[above.k]], [node.step, values[node.k]]];
      const start = node.step - plans.on_edges;
      return [[start, values[node.k] === null ? null : values[above.k]], ...stairs([[start, values[node.k]]])];
    };
    return chart(name, short(past.at(-1)[1]), span, rangeOf([...values, ...past.map(([, y]) => y)]), (line, upright) => [
      upright(now, "cursor"),
      ...edgesOf(nodes).map((pair) => {
        const weight = weightOf(pair[1].probability);
        return line(edge(pair), { class: "branch", "stroke-width": 0.6 + 2.2 * weight, opacity: 0.3 + 0.7 * weight });
      }),
      line(is_control ? stairs(past) : past, { class: "taken" }),
    ]);
  });
}

function sectionOf(episode, wanted) {
  const step = Math.min(wanted, episode.steps - 1), plans = episode.plans;
  const status = episode.solver_status[step].replaceAll("_", " "), fallback = episode.fallback_to[step];
  const parts = [html("h3", {}, episode.title), html("p", { class: "note" }, episode.about, episode.note ? `. ${episode.note}` : "")];
  if (status !== "none") {
    const instead = fallback ? ` The action is ${fallback === "plan" ? "from the last plan" : "the fallback"}.` : "";
    parts.push(html("p", { class: fallback ? "notice" : "note" }, `Solver at step ${step}: ${status}, ${episode.iterations[step]} iterations.${instead}`));
  }
  const index = plans ? plans.kept.findLastIndex((kept) => kept <= step) : -1;
  if (index >= 0) {
    parts.push(
      html("h4", {}, `The tree planned at step ${plans.kept[index]}`),
      html("p", { class: "note" }, "The problem's own states and controls. Black is what happened, and the coloured lines are the branches: the likelier, the thicker."),
      html("div", { class: "charts planned" }, ...plannedCharts(plans, index)),
    );
  }
  return html("section", { style: `--policy: ${episode.colour}` }, ...parts, html("h4", {}, "The whole episode"), html("div", { class: "charts" }, ...loggedCharts(episode, step)));
}

// `remember` is told each step at which the slider is let go.
async function show(root, text, first = 0, remember = () => {}) {
  const episodes = await unpacked(text), last = Math.max(...episodes.map((episode) => episode.steps)) - 1;
  const slider = html("input", { type: "range", min: 0, max: last, value: first, "aria-label": "step" });
  const [label, body] = [html("output"), html("div")];
  slider.oninput = () => {
    label.textContent = `step ${slider.value}`;
    body.replaceChildren(...episodes.map((episode) => sectionOf(episode, Number(slider.value))));
  };
  slider.onchange = () => remember(slider.value);
  slider.oninput();
  root.replaceChildren(html("div", { class: "viewer" }, html("div", { class: "time" }, label, slider), body));
}
