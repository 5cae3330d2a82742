// One or two episodes on one clock and under one camera.

const HELP = "Space plays. \u2190 and \u2192 step, ten at a time with Shift. Drag to pan; scroll or pinch to zoom. " +
  "Click a branch to pick it out. The address keeps the step.";

class Viewer {
  // `remember` is told each step at which it comes to rest.
  constructor(place, showing, first, remember) {
    this.episodes = showing.episodes.map((episode) => ({ ...episode, frame: reader(episode.frames), step: reader(episode.steps),
      x: allOf(episode.frames, "x"), y: allOf(episode.frames, "y") }));
    this.dt = Math.min(...this.episodes.map((episode) => episode.dt));
    this.last = Math.round(Math.max(...this.episodes.map((e) => (e.frames.length - 1) * e.dt)) / this.dt);
    this.duration = Math.max(this.last, 1) * this.dt;
    this.shown = { tree: true, futures: true };
    Object.assign(this, { usual: showing.camera, remember, picked: null });
    this.roads = this.episodes.map((episode, k) => new Road(episode, this.usual, (leaf) => this.pick(k, leaf)));
    this.charts = [
      new SpeedChart(this, "speed and its plans, m/s", (e) => allOf(e.frames, "speed"), 1),
      new Chart(this, "acceleration, m/s\u00b2", (e) => allOf(e.steps, "acceleration"), 1),
      new Chart(this, "steering, rad", (e) => allOf(e.steps, "steering"), 3),
      new SolverChart(this),
    ];
    this.odds = this.episodes.map((episode) => new Odds(this, episode));
    this.why = html("div", { class: "why" });
    const panels = html("div", { class: "panels" }, this.why, html("div", {}, ...this.odds.map((odds) => odds.element)),
      html("div", {}, ...this.charts.map((chart) => chart.element)));
    const notes = this.episodes.flatMap(({ about, notes }) => [about, ...notes]).filter(Boolean);
    place.replaceChildren(html("div", { class: "viewer" }, this.toolbar(),
      html("div", { class: "stage" }, ...this.roads.map((road) => this.pane(road))), legendOf(this.episodes), panels,
      ...[...new Set(notes), HELP].map((text) => html("p", { class: "note" }, text))));
    this.listening = new AbortController();
    document.addEventListener("keydown", (event) => this.press(event), this.listening);
    window.addEventListener("resize", () => this.aim(), this.listening);
    this.camera = this.following();
    this.show(first);
  }

  close() {
    clearInterval(this.timer);
    clearTimeout(this.resting);
    this.listening.abort();
  }

  toolbar() {
    const button = (text, title, action) => Object.assign(html("button", { type: "button", title }, text), { onclick: action });
    const toggle = (name) => {
      const box = html("input", { type: "checkbox", checked: "" });
      box.onchange = () => { this.shown[name] = box.checked; this.show(this.step); };
      return html("label", {}, box, name);
    };
    this.playButton = button("Play", "Space", () => this.playOrPause());
    this.slider = html("input", { type: "range", min: 0, max: this.last, value: 0, "aria-label": "time" });
    this.slider.oninput = () => this.stepTo(Number(this.slider.value));
    this.clock = html("output");
    return html("div", { class: "toolbar" },
      html("div", { class: "time" }, this.playButton, this.slider, this.clock),
      html("div", {}, button("+", "Zoom in", () => this.zoom(0.8)), button("\u2212", "Zoom out", () => this.zoom(1.25)),
        button("Follow", "Follow the ego (F)", () => this.follow()), button("Whole", "The whole way (W)", () => this.whole()),
        toggle("tree"), toggle("futures")));
  }

  pane(road) {
    const { point, seed, ending, failed, warnings, colour } = road.episode;
    this.grab(road.element);
    return html("section", {},
      html("h2", {}, html("span", { style: `color: ${colour}` }, point), `, seed ${seed} `,
        html("span", { class: failed ? "ending failed" : "ending" }, ending)),
      road.framed, ...warnings.map((text) => html("p", { class: "notice" }, text)));
  }

  stepTo(step) {
    this.pause();
    this.show(step);
  }

  // A second click lets it go.
  pick(episode, leaf) {
    this.picked = this.picked?.episode === episode && this.picked.leaf === leaf ? null : { episode, leaf };
    this.stepTo(this.step);
    this.why.querySelector("[aria-pressed=true]")?.focus({ preventScroll: true });
  }

  show(step) {
    this.slider.value = this.step = clamp(step, 0, this.last);
    const time = this.step * this.dt;
    const steps = this.episodes.map((e) => Math.min(Math.floor(time / e.dt + 1e-6), e.frames.length - 1));
    const moments = this.episodes.map((e, k) => momentOf(e, steps[k], this.picked?.episode === k ? this.picked.leaf : null));
    this.clock.textContent = `${time.toFixed(this.dt < 0.1 ? 2 : 1)} s, step ${this.step}`;
    this.roads.forEach((road, k) => road.show(steps[k], moments[k], this.shown));
    this.charts.forEach((chart) => chart.show(time, steps, moments));
    this.odds.forEach((odds, k) => odds.show(time, moments[k].frame));
    this.why.replaceChildren(...this.episodes.map((episode, k) => whyOf(episode, moments[k], (leaf) => this.pick(k, leaf))));
    this.aim();
    // A browser refuses to change its address many times a second.
    clearTimeout(this.resting);
    this.resting = setTimeout(() => this.remember(this.step), 250);
  }

  playOrPause() {
    if (this.timer) return this.pause();
    if (this.step === this.last) this.show(0);
    this.playButton.textContent = "Pause";
    this.timer = setInterval(() => {
      this.show(this.step + 1);
      if (this.step === this.last) this.pause();
    }, 1000 * this.dt);
  }

  pause() {
    this.timer = clearInterval(this.timer);
    this.playButton.textContent = "Play";
  }

  press(event) {
    const stride = event.shiftKey ? 10 : 1;
    const action = {
      ArrowRight: () => this.stepTo(this.step + stride), ArrowLeft: () => this.stepTo(this.step - stride),
      Home: () => this.stepTo(0), End: () => this.stepTo(this.last), " ": () => this.playOrPause(),
      "+": () => this.zoom(0.8), "=": () => this.zoom(0.8), "-": () => this.zoom(1.25),
      f: () => this.follow(), w: () => this.whole(),
    }[event.key];
    const pressesIt = event.key === " " && event.target.matches("button, [type=checkbox]");
    if (!action || pressesIt || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  }

  aim() {
    this.roads.forEach((road) => road.aim(this.camera));
  }

  // A window that is too low for the usual picture shows more to the sides, and no less above.
  following() {
    const { width, height } = this.roads[0].element.getBoundingClientRect();
    return { follows: true, span: Math.max(this.usual.span, (0.8 * this.usual.height * width) / height || 0), shift: [0, 0] };
  }

  follow() {
    this.camera = this.following();
    this.aim();
  }

  whole() {
    const range = (values) => [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
    const places = this.episodes.flatMap((e) => e.x.map((x, k) => this.roads[0].onScreen(x, e.y[k])));
    const [[left, right], [low, high]] = [0, 1].map((axis) => range(places.map((place) => place[axis])));
    const { width, height } = this.roads[0].element.getBoundingClientRect();
    const span = 1.1 * Math.max(right - left + 30, ((high - low + 30) * width) / height);
    this.camera = { follows: false, span, shift: [(left + right) / 2, (low + high) / 2] };
    this.aim();
  }

  // What lies `about` the middle, in widths of the picture, stays where it is.
  zoom(factor, about = null) {
    const camera = this.camera, road = this.roads[0], span = clamp(camera.span * factor, 8, 5000);
    if (about) {
      const [before, after] = [camera.span, span].map((s) => (camera.follows ? road.ahead(s) : [0, 0]));
      camera.shift = camera.shift.map((shift, k) => shift + before[k] - after[k] + about[k] * (camera.span - span));
    }
    camera.span = span;
    this.aim();
  }

  // Panning and zooming, by mouse or by fingers.
  grab(element) {
    const fingers = new Map();
    const placeOf = (event) => {
      const box = element.getBoundingClientRect();
      return [event.clientX - box.left - box.width / 2, event.clientY - box.top - box.height / 2].map((d) => d / box.width);
    };
    element.onpointerdown = (event) => {
      if (event.target.matches(".leaf")) return;
      element.setPointerCapture(event.pointerId);
      fingers.set(event.pointerId, placeOf(event));
    };
    element.onpointerup = element.onpointercancel = (event) => fingers.delete(event.pointerId);
    element.onpointermove = (event) => {
      const before = fingers.get(event.pointerId), now = placeOf(event), camera = this.camera;
      if (!before) return;
      const other = [...fingers.values()].find((place) => place !== before);
      fingers.set(event.pointerId, now);
      if (other) {
        const apart = (place) => Math.hypot(place[0] - other[0], place[1] - other[1]) + 1e-3;
        return this.zoom(apart(before) / apart(now), other);
      }
      camera.shift = camera.shift.map((shift, k) => shift - (now[k] - before[k]) * camera.span);
      this.aim();
    };
    element.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(clamp(event.deltaY * (event.deltaMode ? 30 : 1), -200, 200) / 500), placeOf(event));
    }, { passive: false });
  }
}
