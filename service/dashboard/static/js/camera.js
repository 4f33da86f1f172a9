// One zoom and position for all of a viewer's panes.

const MAX_SCALE = 32;
const COARSE_SCALE = 3;

export class Camera {
  #zoom = 1;
  #centre = [0.5, 0.5];

  constructor(root, columns, rows) {
    Object.assign(this, { root, columns, rows });
    root.style.setProperty("--shape", `${columns} / ${rows}`);
    const observer = new ResizeObserver(() => this.apply());
    for (const pane of root.querySelectorAll(".pane")) {
      Object.assign(pane.firstElementChild.style, { width: `${columns}px`, height: `${rows}px` });
      observer.observe(pane);
    }
  }

  get #pane() {
    return this.root.querySelector("figure:not([hidden]) .pane");
  }

  get #fit() {
    return Math.min(this.#pane.clientWidth / this.columns, this.#pane.clientHeight / this.rows);
  }

  /** Screen pixels for each of the picture's. */
  get scale() {
    return this.#fit * this.#zoom;
  }

  /** Where a pointer is on the picture, in its pixels. */
  pointOf(event, pane) {
    const box = pane.firstElementChild.getBoundingClientRect();
    return [(event.clientX - box.left) / this.scale, (event.clientY - box.top) / this.scale];
  }

  /** `about`, a point of the picture, stays where it is on the screen. */
  zoomBy(factor, about) {
    const zoom = Math.max(1, Math.min(this.#zoom * factor, MAX_SCALE / this.#fit));
    if (about) {
      const fixed = [about[0] / this.columns, about[1] / this.rows];
      this.#centre = fixed.map((at, axis) => at + ((this.#centre[axis] - at) * this.#zoom) / zoom);
    }
    this.#zoom = zoom;
    this.apply();
  }

  moveBy(right, down) {
    const [x, y] = this.#centre;
    this.#centre = [x - right / this.scale / this.columns, y - down / this.scale / this.rows];
    this.apply();
  }

  reset() {
    this.zoomBy(0);
  }

  apply() {
    if (!this.#pane) return;
    const { scale } = this;
    const room = [this.#pane.clientWidth, this.#pane.clientHeight];
    const spans = [this.columns * scale, this.rows * scale];
    this.#centre = this.#centre.map((at, axis) => {
      const margin = Math.min(0.5, room[axis] / spans[axis] / 2);
      return Math.max(margin, Math.min(at, 1 - margin));
    });
    const [left, top] = this.#centre.map((at, axis) => room[axis] / 2 - at * spans[axis]);
    for (const stage of this.root.querySelectorAll(".stage")) {
      stage.style.transform = `translate(${left}px, ${top}px) scale(${scale})`;
      stage.style.setProperty("--scale", scale);
      stage.classList.toggle("coarse", scale >= COARSE_SCALE);
    }
    this.root.classList.toggle("zoomed", this.#zoom > 1);
    this.root.querySelector("[name=zoom]").value = `${Math.round(scale * 100)}%`;
  }
}
