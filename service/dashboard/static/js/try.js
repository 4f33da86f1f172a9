// Trying a profile, on dropped files or on a stored original.

import { post, sentence, toast, whileBusy } from "./api.js";
import { refresh } from "./live.js";
import "./page.js";
import { Regions } from "./regions.js";
import { acceptFiles } from "./uploads.js";
import { Viewer } from "./viewer.js";

const form = document.getElementById("recipe");
const mistake = document.getElementById("mistake");
const profile = form.elements.profile;
const given = JSON.parse(form.dataset.regions);
const listed = typeof given === "string" ? JSON.parse(given || "[]") : given;
const regions = listed.filter((region) => region.tier !== "background"); // which is all that is not marked

/** Shows the options that the profile reads, each with the value that it has when left empty. */
function suitProfile() {
  const { base, summary, options } = profile.selectedOptions[0].dataset;
  const own = JSON.parse(options);
  document.getElementById("profile-summary").textContent = summary;
  for (const row of form.querySelectorAll(".option")) {
    const field = row.querySelector("[name]");
    row.hidden = field.disabled = !row.dataset.families.split(" ").some((family) => base.startsWith(family));
    const usual = String(own[field.name] ?? field.dataset.default);
    if (field.options) field.options[0].text = usual ? `Default (${usual})` : "Default";
    else field.placeholder = usual;
  }
}

const chosen = () => Object.fromEntries([...new FormData(form)].filter(([, value]) => value));

async function runTrial() {
  const { profile: name, ...options } = chosen();
  if (regions.length || listed.length) options.regions = regions;
  try {
    await post(`/api/v1/jobs/${form.dataset.job}/trials`, { profile: name, options });
  } catch (error) {
    return Object.assign(mistake, { hidden: false, textContent: sentence(error.message) });
  }
  mistake.hidden = true;
  toast("The trial is queued.");
  await refresh();
  return document.getElementById("runs").scrollIntoView({ block: "nearest" });
}

async function showOriginal() {
  const viewer = new Viewer(document.getElementById("viewer"));
  await viewer.open({ only: "original" });
  const card = document.getElementById("regions");
  if (card && viewer.camera) new Regions(viewer, card, regions);
}

profile.addEventListener("change", suitProfile);
suitProfile();
form.addEventListener("submit", (event) => {
  event.preventDefault();
  if (form.dataset.job) whileBusy(form.querySelector("button"), runTrial);
});
if (form.dataset.job) showOriginal();
else acceptFiles(() => new URLSearchParams({ ...chosen(), forward: Boolean(document.getElementById("forward")?.checked) }));
