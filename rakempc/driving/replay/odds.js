// The probability that the plan gave each future of each road user: now, and all through the episode.

class Odds {
  constructor(viewer, episode) {
    const futures = episode.frames.fields.futures, { user, intent, probability } = futures.items.fields;
    const read = reader({ ...futures, items: { fields: { user, intent, probability } } });
    Object.assign(this, { viewer, episode, strips: new Map(), rows: html("div") });
    this.byStep = Array.from({ length: episode.frames.length }, (_, step) => read(step));
    const caption = html("figcaption", {}, html("span", {}, "odds that the plan used, over time"),
      html("b", { style: `color: ${episode.colour}` }, viewer.episodes.length > 1 ? episode.point : ""));
    this.element = html("figure", { class: "odds" }, ...(probability.rises.length ? [caption, this.rows, timeAxis(viewer.duration)] : []));
    seekIn(this.rows, viewer);
  }

  // Its futures stacked from the bottom, with the usual one on top.
  strip(user) {
    if (this.strips.has(user)) return this.strips.get(user);
    const outlines = new Map(), width = (WIDTH * this.episode.dt) / this.viewer.duration;
    this.byStep.forEach((futures, step) => {
      let top = HEIGHT;
      for (const { intent, probability } of futures.filter((future) => future.user === user).reverse()) {
        top -= HEIGHT * probability;
        outlines.set(intent, `${outlines.get(intent) ?? ""}M${step * width} ${top}h${width}v${HEIGHT * probability}h${-width}z`);
      }
    });
    const strip = svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none" },
      ...[...outlines].map(([intent, d]) => svg("path", { d, fill: intentColour(intent), opacity: intentColour(intent) === intentColour("keeps") ? 0.35 : 1 },
        svg("title", {}, intent))), svg("line", { class: "cursor", y1: 0, y2: HEIGHT }));
    return this.strips.set(user, strip).get(user);
  }

  show(time, frame) {
    const x = (WIDTH * time) / this.viewer.duration, users = [...new Set(frame.futures.map((future) => future.user))];
    const inWords = (list, user, most) => list.filter((item) => item.user === user && item.probability >= 0.005)
      .sort((a, b) => b.probability - a.probability).slice(0, most).map((item) => `${item.intent} ${percent(item.probability)}`).join(", ");
    this.rows.replaceChildren(...users.sort((a, b) => a - b).map((user) => {
      const believed = inWords(frame.beliefs, user, 1);
      fill(this.strip(user).lastChild, { x1: x, x2: x }, []);
      return html("div", { class: "belief", title: believed && `Believed to be under way already: ${believed}` },
        html("b", {}, nameOf(frame, user)), ` ${inWords(frame.futures, user, 3)}`, this.strip(user));
    }));
  }
}
