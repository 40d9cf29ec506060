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

/** Whether it is about a request whose body was not kept. */
let needsBody = false;

/**
 * @param {Question} question
 * @param {{lacksBody?: boolean}} options
 */
export function tryOut(question, { lacksBody = false } = {}) {
  [remembered, needsBody] = [question, lacksBody];
  location.hash = "#/try";
}

export function forgetQuestion() {
  [remembered, needsBody] = [null, false];
}

/**
 * @param {import("./app.js").Status} status
 * @returns {import("./app.js").View}
 */
export function tryPage(status) {
  const isRoot = status.caller.tenant === null;
  const { caller, request, stored, documents } = remembered ?? { caller: {}, request: {} };
  const anonymous = flag("Send no token", caller === null);
  const id = text("User ID", caller?.id, { example: "ann" });
  const claims = json("Claims", caller?.claims, { wide: true, example: '{ "team": "red" }' });
  const actor = text("Acting tool", caller?.actor);
  const cleared = clearedForAnother(id.control, [claims.control, actor.control]);
  const who = group(undefined, {
    id,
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
    claims,
    headers: json("Headers", request.headers, { wide: true, example: '{ "X-Mode": "safe" }' }),
    actor,
    client_ip: text("Client address", request.client_ip),
    stored: json("Stored document", stored, { wide: true, hint: "What the upstream holds now. `[]` is none." }),
    documents: json("Documents for lookups", documents, { wide: true, example: '{ "memberships": [{ "user": "ann" }] }' }),
  });
  what.node.classList.add("request-line");
  const showCaller = () => (who.node.hidden = Boolean(anonymous.read()));
  anonymous.node.addEventListener("change", showCaller);
  showCaller();

  const result = el("div", { class: "card padded", role: "region", "aria-label": "Explanation", "aria-live": "polite" });
  const reads = isRoot ? " Only lookups are read from the upstream." : "";
  const showNothing = () => fill(result, empty("Nothing is sent", `The code that decides real requests explains this one.${reads}`));
  showNothing();
  if (needsBody) fill(result, empty("The body was not kept", "Type it in, and choose Explain."));

  async function ask() {
    showNothing();
    const { path, ...line } = what.read();
    const { claims, actor, stored, documents, ...more } = rest.read() ?? {};
    needsBody = false;
    remembered = {
      caller: anonymous.read() ? null : { roles: [], ...who.read(), claims, actor },
      request: { ...line, path: path.replace(/[^!-~]+|["<>`]/g, encodeURIComponent), ...more },
      stored,
      documents,
    };
    fill(result, await explanation(status, remembered));
  }
  // Whatever counts in the answer is in sight.
  const more = folded("Claims, headers and more", rest.read() !== undefined, rest);
  const fields = [what.node, isRoot && anonymous.node, who.node, cleared, more.node];
  const node = form({ class: "card padded", "aria-label": "Request" }, fields, el("button", { class: "primary" }, "Explain"), ask);
  // A form cannot be submitted before it is in the document.
  if (remembered && !needsBody) queueMicrotask(() => node.requestSubmit());
  return { content: el("div", { class: "split" }, node, result) };
}

/**
 * Empties the controls that still describe the first user while the id is another's, and says so.
 * @param {import("./fields.js").Control} id
 * @param {import("./fields.js").Control[]} controls
 */
function clearedForAnother(id, controls) {
  const first = id.value;
  const inherited = new Map(controls.filter(({ value }) => first && value).map((control) => [control, control.value]));
  const note = el("p", { class: "muted", role: "status", hidden: true });
  for (const control of controls) control.addEventListener("input", () => inherited.delete(control));
  id.addEventListener("input", () => {
    const isAnother = id.value.trim() !== first;
    for (const [control, value] of inherited) control.value = isAnother ? "" : value;
    note.hidden = !(isAnother && inherited.size > 0);
    fill(note, !note.hidden && `The claims of ${first} have been cleared.`);
  });
  return note;
}
