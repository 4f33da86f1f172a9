// Frames from the server, kept so that a loop plays from memory after its first round.

import { request } from "./api.js";

const MAX_BYTES = 384 << 20;
const kept = new Map();
let bytes = 0;

/** Resolves to `{blob, headers}`. */
export function fetchFrame(url) {
  const frame = kept.get(url) ?? load(url);
  kept.delete(url);
  kept.set(url, frame);
  return frame;
}

async function load(url) {
  try {
    const answer = await request(url);
    const blob = await answer.blob();
    bytes += blob.size;
    makeRoom();
    return { blob, headers: answer.headers };
  } catch (error) {
    kept.delete(url);
    throw error;
  }
}

async function makeRoom() {
  while (bytes > MAX_BYTES && kept.size > 1) {
    const [url, oldest] = kept.entries().next().value;
    kept.delete(url);
    const freed = await oldest.then(({ blob }) => blob.size, () => 0);
    bytes -= freed;
  }
}

const TIERS = { top: [46, 211, 160], middle: [255, 192, 67], background: [143, 123, 255] };

/** A mask as a tint with bright borders. The top tier stays clear, as it is what is judged. */
export async function maskOverlay(url) {
  const picture = await createImageBitmap((await fetchFrame(url)).blob);
  const { width, height } = picture;
  const context = new OffscreenCanvas(width, height).getContext("2d");
  context.drawImage(picture, 0, 0);
  const greys = context.getImageData(0, 0, width, height).data;
  const overlay = new ImageData(width, height);
  const reach = 4 * Math.ceil(width / 400);
  const around = [-reach, reach, -reach * width, reach * width];
  for (let at = 0; at < greys.length; at += 4) {
    const grey = greys[at];
    const x = (at / 4) % width;
    const border = x < reach / 4 || x >= width - reach / 4 || around.some((step) => (greys[at + step] ?? -1) < grey);
    overlay.data.set(grey === 255 ? TIERS.top : grey ? TIERS.middle : TIERS.background, at);
    overlay.data[at + 3] = border && grey ? 235 : grey === 255 ? 0 : 60;
  }
  return overlay;
}
