// A job's page: the viewer follows the job's state, and the PSNR plot follows the viewer.

import "./page.js";
import { Viewer } from "./viewer.js";

const root = document.getElementById("viewer");

if (root) {
  const viewer = new Viewer(root);
  const { dataset } = document.getElementById("summary");
  let openedDone = null;

  const follow = () => {
    const done = dataset.state === "done";
    if (done !== openedDone) viewer.open({ ...dataset });
    openedDone = done;
  };
  follow();
  document.addEventListener("refreshed", follow);

  viewer.addEventListener("shown", ({ detail: frame }) => {
    const share = (frame - 1) / Math.max(1, viewer.outline.count - 1);
    document.getElementById("psnr")?.style.setProperty("--at", `${100 * share}%`);
  });
  document.addEventListener("click", ({ target, clientX }) => {
    if (!target.matches("#psnr .reach") || !viewer.outline) return;
    const { left, width } = target.getBoundingClientRect();
    viewer.play(false);
    viewer.goTo(1 + Math.round(((clientX - left) / width) * (viewer.outline.count - 1)));
  });
}
