// Keeping a view fresh, and saying so when it is not.

import { ApiError } from "./api.js";
import { clock } from "./format.js";
import { update } from "./dom.js";

const failing = new Map();

function showOutage() {
  const banner = document.getElementById("outage");
  const [first] = failing.values();
  banner.hidden = !first;
  document.body.classList.toggle("stale", Boolean(first));
  if (!first) return;
  const meanwhile = "Workers do not need this page: they keep what they acquire until it is stored.";
  update(banner, `Not updated since ${clock(first.since)}: ${first.message}. ${meanwhile} Trying again.`);
}

function pause(milliseconds, signal) {
  return new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      signal.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, milliseconds);
    signal.addEventListener("abort", wake);
  });
}

/** Run `load` now and then every `period` ms while the tab is shown, until the signal aborts.
 *  A slow answer is asked for less often. A refusal goes to `refused`, and any other failure to the banner. */
export async function poll(signal, period, load, refused) {
  const key = Symbol();
  while (!signal.aborted) {
    const began = performance.now();
    try {
      await load();
      failing.delete(key);
    } catch (error) {
      if (signal.aborted) break;
      if (!(error instanceof ApiError)) reportError(error);
      const since = failing.get(key)?.since ?? Date.now();
      failing.delete(key);
      if (refused && [400, 404].includes(error.status)) refused(error.message);
      else failing.set(key, { since, message: error.message });
    }
    showOutage();
    await pause(failing.has(key) ? 2000 : Math.max(period, Math.min(4 * (performance.now() - began), 30_000)), signal);
    while (document.hidden && !signal.aborted) await pause(500, signal);
  }
  failing.delete(key);
  showOutage();
}

/** For work of which only the newest matters. Each call aborts the signal that the one before returned. */
export function latest(parent) {
  let current;
  return () => {
    current?.abort();
    current = new AbortController();
    return parent ? AbortSignal.any([parent, current.signal]) : current.signal;
  };
}
