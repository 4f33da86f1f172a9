// Drawing an ultrasound loop's regions. They are kept as the `regions` option has them.

import { toast } from "./api.js";
import { follow } from "./gestures.js";

const MAX_REGIONS = 64;
const CLOSE_PIXELS = 8;

export class Regions {
  #draft = [];

  constructor(viewer, card, regions) {
    Object.assign(this, { viewer, card, regions });
    this.pane = viewer.root.querySelector(".pane");
    this.pane.addEventListener("pointerdown", (event) => this.#press(event));
    this.pane.addEventListener("pointermove", (event) => this.#draft.length && this.#drawDraft(this.#point(event)));
    viewer.root.addEventListener("keydown", ({ key }) => {
      if (key === "Enter" || key === "Escape") this.#endPolygon(key === "Enter");
    });
    viewer.root.addEventListener("change", ({ target }) => target.name === "tool" && this.#endPolygon(true));
    card.querySelector("#add-region").addEventListener("click", () => {
      const { columns, rows } = viewer.outline;
      this.#add({ rectangle: [columns / 4, rows / 4, (3 * columns) / 4, (3 * rows) / 4].map(Math.round) });
      card.querySelector("li:last-child input").focus();
    });
    this.#list();
  }

  get #tier() {
    return this.card.querySelector("[name=tier]:checked").value;
  }

  #point(event) {
    const { camera, outline } = this.viewer;
    const ends = [outline.columns - 1, outline.rows - 1];
    return camera.pointOf(event, this.pane).map((at, axis) => Math.max(0, Math.min(Math.floor(at), ends[axis])));
  }

  #isNear(first, second) {
    return Math.hypot(first[0] - second[0], first[1] - second[1]) * this.viewer.camera.scale < CLOSE_PIXELS;
  }

  #press(event) {
    if (event.button !== 0) return;
    const { tool } = this.viewer.root.dataset;
    if (tool === "rectangle") this.#dragRectangle(event);
    if (tool === "polygon") this.#addCorner(this.#point(event));
  }

  async #dragRectangle(start) {
    const from = this.#point(start);
    let to = from;
    const spanned = () => ({ rectangle: [Math.min, Math.max].flatMap((end) => from.map((at, axis) => end(at, to[axis]))) });
    await follow(start, this.pane, (event) => {
      to = this.#point(event);
      this.#draw({ tier: this.#tier, ...spanned() });
    });
    if (this.#isNear(from, to)) this.#draw();
    else this.#add(spanned());
  }

  /** A click on the first corner, or again on the last, closes the polygon. */
  #addCorner(corner) {
    const draft = this.#draft;
    if (draft.length >= 3 && [draft[0], draft.at(-1)].some((end) => this.#isNear(end, corner))) {
      this.#endPolygon(true);
    } else {
      draft.push(corner);
      this.#drawDraft(corner);
    }
  }

  #endPolygon(keep) {
    const polygon = this.#draft.splice(0);
    if (keep && polygon.length >= 3) this.#add({ polygon });
    else this.#draw();
  }

  #add(shape) {
    if (this.regions.length < MAX_REGIONS) this.regions.push({ tier: this.#tier, ...shape });
    else toast(`A loop may have at most ${MAX_REGIONS} regions.`, "warning");
    this.#list();
  }

  #drawDraft(pointer) {
    this.#draw({ tier: this.#tier, polygon: [...this.#draft, pointer] });
  }

  #draw(...unfinished) {
    const svg = this.pane.querySelector(".shapes");
    const shapes = [...this.regions, ...unfinished].map((region) => {
      const shape = document.createElementNS(svg.namespaceURI, "polygon");
      shape.setAttribute("class", region.tier ?? "top");
      shape.setAttribute("points", cornersOf(region).map(([x, y]) => `${x + 0.5},${y + 0.5}`).join(" "));
      return shape;
    });
    svg.replaceChildren(...shapes);
  }

  #list() {
    this.card.querySelector("ol").replaceChildren(...this.regions.map((region) => this.#row(region)));
    this.#draw();
  }

  #row(region) {
    const row = this.card.querySelector("template").content.firstElementChild.cloneNode(true);
    const [name, corners, tier, remove] = row.children;
    const colour = () => (name.className = `key ${tier.value}`);
    name.textContent = region.rectangle ? "Rectangle" : "Polygon";
    corners.value = region.rectangle?.join(", ") ?? region.polygon.map((corner) => corner.join(" ")).join(", ");
    corners.title = region.rectangle ? "Left, top, right, bottom" : "x y, x y, …";
    tier.value = region.tier ?? "top";
    colour();
    corners.addEventListener("input", () => {
      corners.ariaInvalid = String(!reshape(region, corners.value));
      this.#draw();
    });
    tier.addEventListener("change", () => {
      region.tier = tier.value;
      colour();
      this.#draw();
    });
    remove.addEventListener("click", () => {
      this.regions.splice(this.regions.indexOf(region), 1);
      this.#list();
      this.card.querySelector("#add-region").focus();
    });
    return row;
  }
}

function cornersOf({ rectangle, polygon }) {
  if (!rectangle) return polygon;
  const [left, top, right, bottom] = rectangle;
  return [[left, top], [right, top], [right, bottom], [left, bottom]];
}

/** Takes typed corners, if they make a shape of the region's kind. */
function reshape(region, text) {
  const numbers = text.split(/[\s,]+/).filter(Boolean).map(Number);
  const { length } = numbers;
  if (!numbers.every((number) => number >= 0)) return false;
  if (region.rectangle) {
    if (length !== 4 || numbers[0] > numbers[2] || numbers[1] > numbers[3]) return false;
    region.rectangle = numbers;
  } else {
    if (length < 6 || length % 2) return false;
    region.polygon = Array.from({ length: length / 2 }, (_, index) => numbers.slice(2 * index, 2 * index + 2));
  }
  return true;
}
