// Keeps a page current by fetching it again. The part marked data-live says how often, in milliseconds;
// it and those marked data-follows are changed in place, so that focus, ticks and selections survive.

const SCRIPTS_OWN = ["style", "aria-busy"];
let timer;
let turn = 0;

export async function refresh() {
  clearTimeout(timer);
  const mine = ++turn;
  const fresh = await fetchPage();
  if (mine !== turn) return;
  document.getElementById("offline").hidden = Boolean(fresh);
  if (fresh) {
    for (const part of document.querySelectorAll("[data-live], [data-follows]")) {
      const next = fresh.getElementById(part.id);
      if (next) morph(part, next);
    }
    document.dispatchEvent(new Event("refreshed"));
  }
  schedule();
}

export function schedule() {
  const part = document.querySelector("[data-live]");
  // A hidden tab rests until it is looked at again.
  if (part) timer = setTimeout(() => document.hidden || refresh(), Number(part.dataset.live));
}

async function fetchPage() {
  try {
    const answer = await fetch(location.href, { signal: AbortSignal.timeout(20_000) });
    if (answer.status === 401) location.reload();
    return answer.ok ? new DOMParser().parseFromString(await answer.text(), "text/html") : null;
  } catch {
    return null;
  }
}

function morph(old, next) {
  if (old.isEqualNode(next)) return;
  if (old.nodeType !== Node.ELEMENT_NODE) {
    old.nodeValue = next.nodeValue;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!next.hasAttribute(name) && !SCRIPTS_OWN.includes(name)) old.removeAttribute(name);
  }
  for (const { name, value } of next.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  morphChildren(old, next);
}

function morphChildren(old, next) {
  const wanted = [...next.childNodes];
  const ids = new Set(wanted.map((node) => node.id));
  for (const child of [...old.children]) if (child.id && !ids.has(child.id)) child.remove();
  let at = old.firstChild;
  for (const node of wanted) {
    const named = node.id && [...old.children].find((child) => child.id === node.id);
    const match = named || (!node.id && at && !at.id && at.nodeName === node.nodeName ? at : null);
    if (!match) {
      old.insertBefore(node, at);
      continue;
    }
    at = closeUp(at, match);
    morph(match, node);
  }
  while (at) {
    const gone = at;
    at = at.nextSibling;
    gone.remove();
  }
}

/** Puts `match` next, and gives the node after it. What lay between moves, since moving drops the focus. */
function closeUp(at, match) {
  const between = [];
  for (let node = at; node && node !== match; node = node.nextSibling) between.push(node);
  match.after(...between);
  return match.nextSibling;
}

document.addEventListener("visibilitychange", () => {
  if (!document.hidden && document.querySelector("[data-live]")) refresh();
});
