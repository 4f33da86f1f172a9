// The list of jobs: filters, and acting on many.

import { get, post, sentence, toast, whileBusy } from "./api.js";
import { refresh } from "./live.js";
import "./page.js";

const BATCH = 200;
const listing = document.getElementById("listing");
const bar = document.getElementById("selection");
// Kept apart from the ticks, since new jobs may push a chosen one off the page.
const chosen = new Set();

const boxes = () => [...listing.querySelectorAll("[name=ids]")];
const jobs = (count) => `${count.toLocaleString("en")} job${count === 1 ? "" : "s"}`;

function show() {
  for (const box of boxes()) box.checked = chosen.has(box.value);
  const ticked = boxes().filter((box) => box.checked).length;
  const all = document.getElementById("pick-all");
  if (all) Object.assign(all, { checked: ticked === boxes().length, indeterminate: ticked % boxes().length > 0 });
  bar.hidden = !chosen.size;
  document.getElementById("selected").value = `${jobs(chosen.size)} selected`;
  document.getElementById("pick-matching").hidden = !listing.dataset.more || !all?.checked || chosen.size > ticked;
}

function pick({ target }) {
  const whole = target.id === "pick-all";
  if (whole && !target.checked) chosen.clear();
  for (const box of whole ? boxes() : [target]) chosen[target.checked ? "add" : "delete"](box.value);
  show();
}

async function pickMatching() {
  for (let cursor = ""; cursor !== null; show()) {
    const page = await get(`/api/v1/jobs?limit=${BATCH}&cursor=${cursor}&${listing.dataset.query}`);
    for (const job of page.jobs) chosen.add(job.id);
    cursor = page.next;
  }
}

async function act(action) {
  const question = `Cancel ${jobs(chosen.size)}? What is not yet sent on waits for a retry. No file is deleted.`;
  if (action === "cancel" && !confirm(question)) return;
  const [changed, skipped] = [[], []];
  while (chosen.size) {
    const ids = [...chosen].slice(0, BATCH);
    const outcome = await post(`/api/v1/bulk/${action}`, { ids });
    changed.push(...outcome.changed);
    skipped.push(...outcome.skipped);
    for (const id of ids) chosen.delete(id);
    show();
  }
  if (changed.length) toast(`${action === "retry" ? "Retried" : "Cancelled"} ${jobs(changed.length)}.`);
  if (skipped.length) toast(`Skipped ${jobs(skipped.length)}. ${sentence(skipped[0].detail)}`, "warning");
  await refresh();
}

// Empty fields would only clutter the address.
document.getElementById("filters").addEventListener("formdata", ({ formData }) => {
  for (const [name, value] of [...formData]) if (!value) formData.delete(name);
});

if (bar) {
  listing.addEventListener("change", pick);
  document.addEventListener("refreshed", show);
  document.getElementById("pick-none").addEventListener("click", () => {
    chosen.clear();
    show();
  });
  for (const button of bar.querySelectorAll("[data-bulk], #pick-matching")) {
    const { bulk } = button.dataset;
    button.addEventListener("click", () => whileBusy(button, bulk ? () => act(bulk) : pickMatching));
  }
}
