// Original, result and difference, always at the same frame and window. The controls hold the state.

import { get, sentence, size, sleep } from "./api.js";
import { Camera } from "./camera.js";
import { fetchFrame, maskOverlay } from "./frames.js";
import { listen } from "./gestures.js";

const DEFAULT_FRAME_MS = 66;

export class Viewer extends EventTarget {
  #facts = {};
  #drawing = null;
  #stale = false;
  #playback = null;

  constructor(root) {
    super();
    this.root = root;
    this.api = `/api/v1/jobs/${root.dataset.job}`;
    this.figures = [...root.querySelectorAll("figure")];
  }

  control(name) {
    return this.root.querySelector(`[name=${name}]`);
  }

  get frame() {
    return this.control("frame").valueAsNumber;
  }

  /** `facts` are captions by view, `mask`, `progressive`, and `only` for one view. Call it again if they change. */
  async open(facts) {
    this.#facts = facts;
    if (!this.camera) this.#say("Decoding…");
    const answer = await get(`${this.api}/frames`).catch((error) => error);
    if (facts !== this.#facts) return undefined; // a later call has taken over
    this.root.classList.toggle("blank", answer instanceof Error);
    if (answer instanceof Error) return this.#say(sentence(answer.message));
    this.outline = answer;
    const { count, columns, rows, views } = this.outline;
    if (!this.camera) {
      this.control("frame").max = count;
      this.camera = new Camera(this.root, columns, rows);
      this.#setWindow(this.outline.window_center, this.outline.window_width);
      listen(this);
    }
    const difference = views.includes("difference") && !facts.only;
    const offered = { loop: count > 1, mask: facts.mask, preview: facts.progressive, difference };
    for (const part of this.root.querySelectorAll("[data-needs]")) part.hidden = !offered[part.dataset.needs];
    return this.show();
  }

  goTo(frame) {
    const { count } = this.outline;
    this.control("frame").value = ((frame - 1 + count) % count) + 1;
    return this.show();
  }

  /** Dragging right widens the window, and dragging down raises its level, which darkens the picture. */
  dragWindow(right, down) {
    const step = this.outline.window_width / 300;
    const [center, width] = ["center", "width"].map((name) => this.control(name).valueAsNumber || 0);
    this.#setWindow(center + down * step, Math.max(1, width + right * step));
    this.show();
  }

  reset() {
    this.camera.reset();
    this.#setWindow(this.outline.window_center, this.outline.window_width);
    this.show();
  }

  async play(playing = !this.#playback) {
    const playback = playing && this.outline.count > 1 ? {} : null;
    this.#playback = playback;
    this.root.querySelector("[data-do=play]").ariaPressed = String(Boolean(playback));
    let due = performance.now();
    while (playback && this.#playback === playback) {
      await this.goTo(this.frame + 1);
      for (const url of this.#urls((this.frame % this.outline.count) + 1)) fetchFrame(url).catch(() => {});
      const lasts = (this.outline.frame_ms ?? DEFAULT_FRAME_MS) / this.control("speed").value;
      due = Math.max(due + lasts, performance.now());
      await sleep(due - performance.now());
    }
  }

  /** Draws the present state. While a drawing is under way only the newest request is kept. */
  show() {
    this.#stale = true;
    this.#drawing ??= this.#drawUntilCurrent();
    return this.#drawing;
  }

  async #drawUntilCurrent() {
    this.root.ariaBusy = "true";
    while (this.#stale) {
      this.#stale = false;
      await this.#draw().catch((error) => {
        this.play(false);
        for (const canvas of this.root.querySelectorAll(".picture")) canvas.width = 0;
        this.#say(sentence(error.message));
      });
    }
    this.#drawing = null;
    this.root.ariaBusy = "false";
  }

  async #draw() {
    const [frame, figures] = [this.frame, this.#shownFigures()];
    const answers = await Promise.all(this.#urls(frame).map(fetchFrame));
    const pictures = await Promise.all(answers.map(({ blob }) => createImageBitmap(blob)));
    await this.#drawMask();
    for (const figure of this.figures) figure.hidden = !figures.includes(figure);
    figures.forEach((figure, index) => {
      const [canvas, picture] = [figure.querySelector(".picture"), pictures[index]];
      Object.assign(canvas, { width: picture.width, height: picture.height }).getContext("2d").drawImage(picture, 0, 0);
      picture.close();
      figure.querySelector("figcaption span").textContent = this.#caption(figure.dataset.view, answers[index].headers);
    });
    for (const part of this.root.querySelectorAll("[data-legend]")) {
      part.hidden = !this.control(part.dataset.legend).checked;
    }
    this.control("hottest").value = `${Math.ceil(255 / this.control("gain").value)} levels or more`;
    this.control("position").value = `${frame} / ${this.outline.count}`;
    this.#say("");
    this.dispatchEvent(new CustomEvent("shown", { detail: frame }));
  }

  async #drawMask() {
    const wanted = this.control("mask").checked;
    if (wanted && !this.overlay) {
      this.overlay = await maskOverlay(`${this.api}/mask`);
      const { width, height } = this.overlay;
      for (const canvas of this.root.querySelectorAll(".mask")) {
        Object.assign(canvas, { width, height }).getContext("2d").putImageData(this.overlay, 0, 0);
      }
    }
    // The result stays bare beside its original, so that the two can still be compared.
    const [first] = this.#shownFigures();
    for (const figure of this.figures) figure.querySelector(".mask").hidden = !wanted || figure !== first;
  }

  #shownFigures() {
    const views = this.#facts.only ? [this.#facts.only] : this.outline.views;
    const wanted = views.filter((view) => view !== "difference" || this.control("difference").checked);
    return this.figures.filter((figure) => wanted.includes(figure.dataset.view));
  }

  #urls(frame) {
    const [center, width] = ["center", "width"].map((name) => this.control(name).valueAsNumber);
    const window = new URLSearchParams({
      window_center: Number.isNaN(center) ? this.outline.window_center : center,
      window_width: width >= 1 ? width : this.outline.window_width,
    });
    const bytes = this.#previewBytes();
    const routes = {
      original: `original?${window}`,
      result: bytes ? `preview?bytes=${bytes}&${window}` : `result?${window}`,
      difference: `difference?gain=${this.control("gain").value}`,
    };
    return this.#shownFigures().map((figure) => `${this.api}/frames/${frame}/${routes[figure.dataset.view]}`);
  }

  /** From 1 kB upwards in steps of √2; 0 at the slider's end, which is the whole result. */
  #previewBytes() {
    const slider = this.control("preview");
    return slider && slider.value !== slider.max ? Math.round(1000 * 2 ** (slider.value / 2)) : 0;
  }

  #caption(view, headers) {
    if (view === "difference") {
      const largest = Number(headers.get("Pacspress-Largest-Difference"));
      return largest ? `At most ${largest.toLocaleString("en")} level${largest > 1 ? "s" : ""}` : "None: identical";
    }
    const whole = Number(headers.get("Pacspress-Frame-Bytes"));
    if (whole) return `Preview from ${size(Math.min(this.#previewBytes() || whole, whole))} of ${size(whole)}`;
    return this.#facts[view] ?? "";
  }

  #setWindow(center, width) {
    const digits = this.outline.window_width < 1000 ? 1 : 0;
    this.control("center").value = Number(center.toFixed(digits));
    this.control("width").value = Number(width.toFixed(digits));
  }

  #say(text) {
    this.root.querySelector(".message").textContent = text;
  }
}
