// The form that starts a pull.

import "./page.js";
import { post, whileBusy } from "./api.js";

const form = document.getElementById("new-pull");

form?.addEventListener("submit", (event) => {
  event.preventDefault();
  const { peer, from, to, modalities, keyword, value } = Object.fromEntries(new FormData(form));
  const days = [from, to].map((day) => day.replaceAll("-", ""));
  const given = { StudyDate: from || to ? days.join("-") : "", ModalitiesInStudy: modalities, [keyword]: value };
  const match = Object.fromEntries(Object.entries(given).filter(([, text]) => text.trim()));
  if (!Object.keys(match).length && !confirm(`Pull every study that ${peer} holds?`)) return;
  whileBusy(form.querySelector("button"), async () => {
    const pull = await post("/api/v1/pulls", { peer, match });
    location.assign(`/pulls/${pull.id}`);
  });
});
