// The page that explains a request which is never sent.

import { el, empty, fill } from "./dom.js";
import { explanation } from "./explanation.js";
import { choice, flag, folded, form, group, json, names, tenant, text } from "./fields.js";

/** @typedef {import("./explanation.js").Question} Question */

/**
 * The last question. It is not in the URL, where its claims would reach the browser's history.
 * @type {Question | null}
 */
let remembered = null;

/** @param {Question} question */
export function tryOut(question) {
  remembered = question;
  location.hash = "#/try";
}

export function forgetQuestion() {
  remembered = null;
}

/**
 * @param {import("./app.js").Status} status
 * @returns {import("./app.js").View}
 */
export function tryPage(status) {
  const isRoot = status.caller.tenant === null;
  const { caller, request, stored } = remembered ?? { caller: {}, request: {} };
  const anonymous = flag("Send no token", caller === null);
  const who = group(undefined, {
    id: text("User ID", caller?.id, { example: "ann" }),
    roles: names("Roles in the token", caller?.roles, { example: "user" }),
    ...(status.multi_tenant && isRoot && { tenant: tenant(caller?.tenant) }),
    ...(status.issuers?.[1] && { issuer: choice("Issuer", caller?.issuer, status.issuers) }),
  });
  const what = group(undefined, {
    method: choice("Method", request.method, ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD"]),
    path: text("Path and query", request.path, { required: true, code: true, example: "/orders?page=2" }),
    body: json("Body", request.body, { wide: true }),
  });
  const rest = group(undefined, {
    claims: json("Claims", caller?.claims, { wide: true, example: '{ "team": "red" }' }),
    headers: json("Headers", request.headers, { wide: true, example: '{ "X-Mode": "safe" }' }),
    actor: text("Acting tool", caller?.actor),
    client_ip: text("Client address", request.client_ip),
    ...(isRoot && {
      stored: json("Stored document", stored, { wide: true, hint: "What the upstream holds now. `[]` is none." }),
    }),
  });
  what.node.classList.add("request-line");
  const showCaller = () => (who.node.hidden = Boolean(anonymous.read()));
  anonymous.node.addEventListener("change", showCaller);
  showCaller();

  const result = el("div", { class: "card padded", role: "region", "aria-label": "Explanation", "aria-live": "polite" });
  const showNothing = () => fill(result, empty("Nothing is sent", "The code that decides real requests explains this one. Only lookups are read from the upstream."));
  showNothing();

  async function ask() {
    showNothing();
    const { path, ...line } = what.read();
    const { claims, actor, stored, ...more } = rest.read() ?? {};
    remembered = {
      caller: anonymous.read() ? null : { roles: [], ...who.read(), claims, actor },
      request: { ...line, path: path.replace(/[^!-~]+|["<>`]/g, encodeURIComponent), ...more },
      stored,
    };
    fill(result, await explanation(status, remembered));
  }
  const fields = [what.node, isRoot && anonymous.node, who.node, folded("Claims, headers and more", false, rest).node];
  const node = form({ class: "card padded", "aria-label": "Request" }, fields, el("button", { class: "primary" }, "Explain"), ask);
  // A form cannot be submitted before it is in the document.
  if (remembered) queueMicrotask(() => node.requestSubmit());
  return { content: el("div", { class: "split" }, node, result) };
}
