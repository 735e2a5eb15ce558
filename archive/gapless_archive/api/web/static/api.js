// Requests to the archive. Addresses are relative, so the page also works under a path prefix.

const TOKEN = "gapless.token";
// A string, to be passed over, or an integer that a double may not hold.
const LONG_INTEGER = /"[^"\\]*(?:\\.[^"\\]*)*"|(?<![\d.eE+-])-?\d{16,}(?![\d.eE])/g;
const MAX_DOWNLOAD_BYTES = 512 * 2 ** 20;

export class ApiError extends Error {
  /** The status is 0 if there was no reply. */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const token = {
  get: () => sessionStorage.getItem(TOKEN) ?? localStorage.getItem(TOKEN),
  set(value, lasting) {
    token.forget();
    (lasting ? localStorage : sessionStorage).setItem(TOKEN, value);
  },
  forget() {
    sessionStorage.removeItem(TOKEN);
    localStorage.removeItem(TOKEN);
  },
};

/** Integers of 16 digits or more, such as times in nanoseconds, come as strings. BigInt and Number take both. */
export function parseJson(text) {
  return JSON.parse(text.replace(LONG_INTEGER, (found) => (found[0] === '"' ? found : `"${found}"`)));
}

/** A list is repeated, and what is null or empty is left out. */
export function queryOf(parameters) {
  const pairs = Object.entries(parameters).flatMap(([name, value]) => [value].flat().map((each) => [name, each]));
  return new URLSearchParams(pairs.filter(([, value]) => value != null && value !== "")).toString();
}

async function request(route, parameters, signal) {
  const headers = token.get() ? { Authorization: `Bearer ${token.get()}` } : {};
  const reply = await fetch(`api/v1/${route}?${queryOf(parameters)}`, { headers, signal, cache: "no-store" });
  if (reply.ok) return reply;
  const problem = await reply.json().catch(() => ({}));
  if (reply.status === 401) dispatchEvent(new Event("unauthorized"));
  throw new ApiError(reply.status, problem.message ?? `the archive answered ${reply.status}`);
}

async function explained(work) {
  try {
    return await work();
  } catch (error) {
    if (error.name === "TimeoutError") throw new ApiError(0, "the archive does not answer");
    throw error instanceof TypeError ? new ApiError(0, "the archive cannot be reached") : error;
  }
}

export function get(route, parameters, signal) {
  const limited = AbortSignal.any([signal, AbortSignal.timeout(60_000)]);
  return explained(async () => parseJson(await (await request(route, parameters, limited)).text()));
}

/** A link cannot carry the token, so the file passes through memory. */
export function download(route, parameters, filename, signal) {
  return explained(async () => {
    const reader = (await request(route, parameters, signal)).body.getReader();
    const parts = [];
    for (let size = 0, part; !(part = await reader.read()).done; parts.push(part.value)) {
      if ((size += part.value.length) <= MAX_DOWNLOAD_BYTES) continue;
      await reader.cancel();
      throw new ApiError(413, "the file is over 512 MiB; choose a shorter range, or use gapless get");
    }
    const href = URL.createObjectURL(new Blob(parts, { type: "text/csv" }));
    Object.assign(document.createElement("a"), { href, download: filename }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  });
}
