// Sending dropped files one after another, and following each one's job.

import { get, sentence, size, sleep } from "./api.js";

const POLL_MS = 500;
const TONES = { queued: "plain", running: "info", done: "good", failed: "error", cancelled: "warning" };
const card = document.getElementById("uploads");
const unfinished = new Map();
let sending = Promise.resolve();
let toSend = 0;

/** `query` gives the profile and options that stand when files are dropped. */
export function acceptFiles(query) {
  const [drop, input] = ["drop", "files"].map((id) => document.getElementById(id));
  input.addEventListener("change", () => {
    enqueue([...input.files], query());
    input.value = "";
  });
  document.addEventListener("dragover", (event) => {
    event.preventDefault();
    drop.classList.add("over");
  });
  document.addEventListener("dragleave", () => drop.classList.remove("over"));
  document.addEventListener("drop", async (event) => {
    event.preventDefault();
    drop.classList.remove("over");
    const items = [...event.dataTransfer.items].map((item) => item.webkitGetAsEntry() ?? item.getAsFile());
    enqueue(await filesOf(items.filter(Boolean)), query());
  });
  addEventListener("beforeunload", (event) => toSend && event.preventDefault());
  if (card.dataset.mayRead) followJobs();
}

async function filesOf(entries) {
  const found = await Promise.all(entries.map(async (entry) => {
    if (entry instanceof File) return entry;
    if (entry.isFile) return new Promise((resolve) => entry.file(resolve, () => resolve([])));
    const [reader, inside] = [entry.createReader(), []];
    const next = () => new Promise((resolve) => reader.readEntries(resolve, () => resolve([])));
    for (let batch = await next(); batch.length; batch = await next()) inside.push(...batch);
    return filesOf(inside);
  }));
  return found.flat();
}

function enqueue(files, query) {
  const rows = files.map((file) => newRow(file.name, size(file.size)));
  card.querySelector("ul").prepend(...rows);
  card.hidden &&= !rows.length;
  toSend += files.length;
  files.forEach((file, index) => {
    sending = sending.then(() => upload(file, query, rows[index])).finally(() => toSend--);
  });
}

async function upload(file, query, row) {
  mark(row, "info", "Uploading");
  try {
    const { jobs, refused } = await send(file, query, row.querySelector("progress"));
    const rows = jobs.map((job, index) => {
      const made = newRow(jobs.length > 1 ? `${file.name}, ${index + 1} of ${jobs.length}` : file.name);
      showJob(made, job);
      return made;
    });
    row.replaceWith(...rows, ...refused.map((each) => mark(newRow(each.file), "error", "Refused", sentence(each.detail))));
  } catch (error) {
    mark(row, "error", "Refused", sentence(error.message));
  }
}

function send(file, query, progress) {
  return new Promise((resolve, reject) => {
    const [request, form] = [new XMLHttpRequest(), new FormData()]; // fetch tells nothing of an upload's progress
    form.append("file", file);
    request.open("POST", `/api/v1/jobs?${query}`);
    request.responseType = "json";
    request.upload.onprogress = ({ loaded, total }) => (progress.value = loaded / (total || 1));
    request.onerror = () => reject(new Error("the upload was cut off"));
    request.onload = () => {
      if (request.status === 202) resolve(request.response);
      else reject(new Error(request.response?.detail ?? `the service answered ${request.status}`));
    };
    request.send(form);
  });
}

/** Asks after the oldest few only, since a folder may hold thousands and they end in order. */
async function followJobs() {
  for (;;) {
    const waiting = unfinished.size;
    const oldest = [...unfinished].slice(0, 4);
    await Promise.allSettled(oldest.map(async ([row, id]) => showJob(row, await get(`/api/v1/jobs/${id}`))));
    if (unfinished.size >= waiting) await sleep(POLL_MS);
  }
}

function showJob(row, job) {
  const ended = !["queued", "running"].includes(job.state);
  if (!card.dataset.mayRead) return mark(row, "good", "Received", size(job.input_bytes));
  if (ended) unfinished.delete(row);
  else unfinished.set(row, job.id);
  const [regions, compare] = row.querySelectorAll("a");
  for (const link of [regions, compare]) link.href = link.dataset.link + job.id;
  regions.hidden = !(ended && job.modality === "US" && job.frames > 1);
  Object.assign(compare, { hidden: !ended, textContent: job.outcome === "compressed" ? "Compare" : "Open" });
  return mark(row, TONES[job.state], sentence(job.state).slice(0, -1), summary(job));
}

function summary(job) {
  const figures = job.outcome === "compressed"
    ? [`${size(job.input_bytes)} to ${size(job.output_bytes)}`, `${job.ratio.toFixed(2)}×`, job.fidelity.replace("-", " ")]
    : [size(job.input_bytes), job.outcome];
  return [job.profile, ...figures, job.reason].filter(Boolean).join(" · ");
}

function newRow(name, note = "") {
  const row = card.querySelector("template").content.firstElementChild.cloneNode(true);
  row.querySelector("b").textContent = name;
  return mark(row, "plain", "Waiting", note);
}

function mark(row, tone, text, note) {
  Object.assign(row.querySelector(".state"), { className: `state ${tone}`, textContent: text });
  row.querySelector("progress").hidden = text !== "Uploading";
  if (note !== undefined) row.querySelector("small").textContent = note;
  return row;
}
