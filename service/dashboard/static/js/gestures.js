// A viewer's buttons, keys, wheel and dragging.

const ZOOM_STEP = Math.SQRT2;
const MOVE_STEP = 40;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const KEYS = { " ": "play", "+": "in", "=": "in", "-": "out", 0: "reset", f: "expand" };
const TOGGLES = { m: "mask", d: "difference" };

export function listen(viewer) {
  const { root, camera } = viewer;
  const panes = root.querySelector(".panes");
  const commands = {
    in: () => camera.zoomBy(ZOOM_STEP),
    out: () => camera.zoomBy(1 / ZOOM_STEP),
    reset: () => viewer.reset(),
    play: () => viewer.play(),
    expand: () => (document.fullscreenElement ? document.exitFullscreen() : root.requestFullscreen()),
  };
  const noteTool = () => (root.dataset.tool = root.querySelector("[name=tool]:checked").value);

  noteTool();
  root.addEventListener("click", ({ target }) => commands[target.closest("[data-do]")?.dataset.do]?.());
  root.addEventListener("input", ({ target }) => {
    if (target.name === "frame") viewer.play(false);
    noteTool();
    viewer.show();
  });
  panes.addEventListener("keydown", (event) => {
    if (!(event.ctrlKey || event.metaKey || event.altKey) && onKey(event, viewer, commands)) event.preventDefault();
  });
  for (const pane of root.querySelectorAll(".pane")) {
    pane.addEventListener("pointerdown", (event) => drag(event, pane, viewer));
    pane.addEventListener("wheel", (event) => {
      // Until the pictures are clicked, the wheel scrolls the page.
      if (!event.ctrlKey && document.activeElement !== panes) return;
      event.preventDefault();
      camera.zoomBy(event.deltaY < 0 ? 1.15 : 1 / 1.15, camera.pointOf(event, pane));
    }, { passive: false });
  }
}

function onKey({ key, shiftKey }, viewer, commands) {
  const [arrow, toggle] = [ARROWS[key], TOGGLES[key] && viewer.control(TOGGLES[key])];
  if (arrow && shiftKey) viewer.camera.moveBy(arrow[0] * MOVE_STEP, arrow[1] * MOVE_STEP);
  else if (arrow?.[0]) {
    viewer.play(false);
    viewer.goTo(viewer.frame - arrow[0]);
  } else if (toggle && !toggle.parentElement.hidden) toggle.click();
  else if (KEYS[key]) commands[KEYS[key]]();
  else return false;
  return true;
}

function drag(start, pane, viewer) {
  const { tool } = viewer.root.dataset;
  if (start.button !== 0 || !["move", "window"].includes(tool)) return;
  let last = start;
  follow(start, pane, (event) => {
    const moved = [event.clientX - last.clientX, event.clientY - last.clientY];
    last = event;
    if (tool === "move") viewer.camera.moveBy(...moved);
    else viewer.dragWindow(...moved);
  });
}

/** Calls `onMove` until the pointer that went down is lifted, and then resolves. */
export function follow(start, element, onMove) {
  element.setPointerCapture(start.pointerId);
  element.addEventListener("pointermove", onMove);
  return new Promise((resolve) => {
    const finish = () => resolve(element.removeEventListener("pointermove", onMove));
    element.addEventListener("lostpointercapture", finish, { once: true });
  });
}
