// The admin API. Its paths are relative, so the console also works behind a proxy's prefix.

import { parse } from "./json.js";

/** @typedef {import("./json.js").Doc} Doc */

const TOKEN = "docgate-token";

export class ApiError extends Error {
  /**
   * @param {number} status 0 if no answer came
   * @param {string} message
   * @param {string[]} details
   * @param {boolean} mayBeMade Whether the request may have changed something all the same.
   */
  constructor(status, message, details = [], mayBeMade = false) {
    super(message);
    this.status = status;
    this.details = details;
    this.mayBeMade = mayBeMade;
  }
}

/** The token lasts as long as the tab, and travels only in a header. */
export const session = {
  token: () => sessionStorage.getItem(TOKEN),
  /** @param {string} token */
  begin: (token) => sessionStorage.setItem(TOKEN, token),
  end: () => sessionStorage.removeItem(TOKEN),
  /** @type {(error: ApiError) => void} */
  onRejected: () => {},
};

/**
 * @param {string} method
 * @param {string} path
 * @param {{query?: Doc, body?: unknown, etag?: string | null, token?: string}} options
 * @returns {Promise<{body: any, headers: Headers}>}
 */
export async function call(method, path, { query = {}, body, etag, token } = {}) {
  const url = new URL(path, location.href);
  for (const [name, value] of Object.entries(query)) {
    if (value !== undefined && value !== "") url.searchParams.set(name, value);
  }
  const bearer = token ?? session.token();
  const isChange = method !== "GET" && !query.preview;
  const headers = new Headers({ authorization: `Bearer ${bearer}` });
  if (body !== undefined) headers.set("content-type", "application/json");
  if (etag) headers.set("if-match", etag);

  let response, text;
  try {
    response = await fetch(url, { method, headers, body: JSON.stringify(body), redirect: "error" });
    text = await response.text();
  } catch {
    const doubt = isChange ? ["If this was a change, it may or may not have been made. It is safe to try again."] : [];
    throw new ApiError(0, "The gateway did not answer", doubt, isChange);
  }
  if (response.ok) return { body: text ? parse(text) : null, headers: response.headers };

  const error = errorOf(response.status, text);
  error.mayBeMade = isChange && response.status >= 500;
  // A late answer to an earlier session must not end this one.
  if (response.status === 401 && !token && bearer && bearer === session.token()) session.onRejected(error);
  throw error;
}

/**
 * An id as one segment of a path.
 * @param {string} id
 */
export function segment(id) {
  if (id === "." || id === "..") {
    throw new ApiError(0, `A browser cannot put the id \`${id}\` in a URL`, ["Use the admin API for this record."]);
  }
  return encodeURIComponent(id);
}

/**
 * @param {number} status
 * @param {string} text
 */
function errorOf(status, text) {
  try {
    const { message, details } = parse(text).error;
    return new ApiError(status, message, details);
  } catch {
    return new ApiError(status, `The answer was ${status}, and not the gateway's own`);
  }
}
