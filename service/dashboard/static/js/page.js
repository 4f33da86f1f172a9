// What every page does: theme, time zone, staying current, and buttons that post to the API.

import { post, request, sentence, toast, whileBusy } from "./api.js";
import { refresh, schedule } from "./live.js";

const root = document.documentElement;

function remember(name, value) {
  document.cookie = `pacspress_${name}=${encodeURIComponent(value)}; path=/; max-age=31536000; samesite=lax`;
}

document.getElementById("theme").addEventListener("click", () => {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const shown = root.dataset.theme === "auto" ? system : root.dataset.theme;
  const next = shown === "dark" ? "light" : "dark";
  root.dataset.theme = next === system ? "auto" : next;
  remember("theme", root.dataset.theme);
});

document.addEventListener("click", ({ target }) => {
  const button = target.closest("[data-post]");
  if (!button) return;
  const { post: path, done, confirm: question, method, then: next } = button.dataset;
  if (question && !confirm(question)) return;
  whileBusy(button, async () => {
    const answer = method ? (await request(path, { method }), {}) : await post(path);
    if (next) return location.assign(next);
    if (answer.ok === undefined) toast(sentence(done));
    else if (answer.ok) toast(`${done} answered in ${Math.round(answer.seconds * 1000)} ms.`);
    else toast(`${done} did not answer: ${answer.detail}`, "error");
    await refresh();
  });
});

const zone = Intl.DateTimeFormat().resolvedOptions().timeZone ?? "UTC";
if (zone !== root.dataset.zone) remember("zone", zone);
if (zone !== root.dataset.zone && document.querySelector("[data-live]")) refresh();
else schedule();
