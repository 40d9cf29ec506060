// Signs in, and shows the page that the URL's fragment names.

import { ApiError, call, session } from "./api.js";
import { button, el, fill, problem } from "./dom.js";
import { form, labelled } from "./fields.js";
import { historyPage } from "./history.js";
import { nameOf } from "./json.js";
import * as kinds from "./kinds.js";
import { matrixPage } from "./matrix.js";
import { recordsPage } from "./records.js";
import { refusalsPage } from "./refusals.js";
import { revocations } from "./revocations.js";
import { forgetQuestion, tryPage } from "./try.js";
import { hasUnsaved, mayDiscard } from "./unsaved.js";

/** @typedef {import("./json.js").Doc} Doc */
/** @typedef {import("./dom.js").Child} Child */
/** @typedef {{content: Child, action?: Child}} View */
/** @typedef {{path: string, title: string, lead: string, forTenants?: boolean, view: (status: Status) => View}} Page */

/**
 * @typedef {object} Status The answer of `GET /status`.
 * @property {{id: string | null, issuer: string, tenant: unknown}} caller
 * @property {string[] | null} issuers
 * @property {boolean} multi_tenant
 * @property {boolean} tenancy
 * @property {string | null} acl_order
 * @property {string | null} store_error
 * @property {{problems: string[]}[]} broken
 */

/** @type {Record<string, Page[]>} */
const SECTIONS = {
  Policy: [
    {
      path: "acl",
      title: "Permissions",
      lead: "ACL rules, in the order in which they are tried. Of a caller's rules, the first whose predicate matches decides.",
      view: (status) => recordsPage(status, kinds.acl(status)),
    },
    {
      path: "lookups",
      title: "Lookups",
      lead: "Values from another collection, which a filter names as @lookup.NAME.",
      view: (status) => recordsPage(status, kinds.lookups(status)),
    },
    {
      path: "roles",
      title: "Roles",
      lead: "What a role allows adds up with the caller's other roles. A deny wins over all of them.",
      view: (status) => recordsPage(status, kinds.roles(status)),
    },
    {
      path: "permissions",
      title: "Collection permissions",
      lead: "What a role may do to a collection, and to which of its fields and documents.",
      forTenants: true,
      view: (status) => recordsPage(status, kinds.permissions(status)),
    },
    {
      path: "models",
      title: "CRUD groups",
      lead: "A model says which groups may create, read, update and delete in one collection.",
      view: (status) => recordsPage(status, kinds.models(status)),
    },
    {
      path: "users",
      title: "Users",
      lead: "Roles, groups and capabilities that a person holds on top of those in their token.",
      view: (status) => recordsPage(status, kinds.users(status)),
    },
    {
      path: "tools",
      title: "Tools",
      lead: "Service accounts and scripts, with the rights that each holds.",
      view: (status) => recordsPage(status, kinds.tools(status)),
    },
    {
      path: "revocations",
      title: "Revocations",
      lead: "Tokens that are refused before they expire: a user's, one token, or a session's.",
      view: (status) => recordsPage(status, revocations(status)),
    },
  ],
  Inspect: [
    { path: "access", title: "Access matrix", lead: "What each role may do to each collection.", view: matrixPage },
    { path: "try", title: "Try a request", lead: "See what the policy says to a request, and why.", forTenants: true, view: tryPage },
    { path: "refusals", title: "Refusals", lead: "The latest requests that this gateway refused.", forTenants: true, view: refusalsPage },
    { path: "history", title: "History", lead: "Who changed the stored policy, when, and how. Any version can be restored.", forTenants: true, view: historyPage },
  ],
};

const app = /** @type {HTMLElement} */ (document.getElementById("app"));
/** Ends the listeners of a session. */
let listening = new AbortController();
/** @type {{caller: string, shell: HTMLElement} | null} The console on show, or hidden behind the sign-in form. */
let current = null;

session.onRejected = ({ details }) => {
  if (!current || !hasUnsaved()) return signOut(new ApiError(401, "Your session has ended", details));
  session.end();
  current.shell.hidden = true;
  showSignIn(new ApiError(401, "Your session has ended", [...details, "Sign in as the same user, and what you have typed is still there."]));
};
resume();

async function resume() {
  if (!session.token()) return showSignIn(null);
  try {
    showConsole((await call("GET", "status")).body);
  } catch (error) {
    if (session.token()) signOut(error);
  }
}

/** @param {unknown} reason */
function signOut(reason) {
  session.end();
  closeConsole();
  showSignIn(reason);
}

function closeConsole() {
  forgetQuestion();
  listening.abort();
  current?.shell.remove();
  current = null;
}

/** @param {unknown} reason */
function showSignIn(reason) {
  const hint = "A token with the root role. It is kept in this tab until you sign out or close it.";
  const field = labelled("Admin token", el("input", { type: "password" }), { required: true, hint }, (typed) => {
    const token = typed.replace(/^(Bearer\s+|\w+=)/i, "");
    if (!/^[!-~]+$/.test(token)) throw new Error("A token has no spaces or accents.");
    return token;
  });
  const earlier = reason ? problem(reason) : null;
  const node = form({ "aria-label": "Sign in" }, field.node, el("button", { class: "primary" }, "Sign in"), async () => {
    earlier?.remove();
    const token = field.read();
    const { body } = await call("GET", "status", { token });
    const isSameCaller = current?.caller === JSON.stringify(body.caller);
    if (!isSameCaller && !(await mayDiscard())) return;
    session.begin(token);
    if (!current || !isSameCaller) return closeConsole(), showConsole(body);
    page.remove();
    current.shell.hidden = false;
    document.title = `${current.shell.querySelector("h1")?.textContent} · docgate`;
    current.shell.querySelector("h1")?.focus();
  });
  document.title = "Sign in · docgate";
  const page = el("main", { class: "sign-in card padded" }, brand(), el("h1", {}, "Sign in to the console"), earlier, node);
  app.querySelector("dialog")?.close();
  fill(app, current?.shell, page);
  field.control.focus();
}

/** @param {Status} status */
function showConsole(status) {
  const { id, tenant } = status.caller;
  const isOpen = (/** @type {Page} */ page) => tenant === null || page.forTenants;
  const pages = Object.values(SECTIONS).flat().filter(isOpen);
  const links = new Map(pages.map((page) => [page, el("a", { href: `#/${page.path}` }, page.title)]));
  const menu = Object.entries(SECTIONS).flatMap(([title, members]) => [
    el("span", { class: "section" }, title),
    ...members.map((page) => links.get(page)),
  ]);
  const account = el(
    "div",
    { class: "account" },
    el("span", {}, nameOf(id), tenant !== null && el("small", {}, `tenant ${nameOf(tenant)}`)),
    button("Sign out", async () => (await mayDiscard()) && signOut(null), { class: "quiet" }),
  );
  const [main, alerts] = [el("main"), el("div", { class: "alerts" })];
  const shell = el("div", { class: "shell" }, el("aside", {}, brand(), el("nav", { "aria-label": "Console" }, menu), account), main);
  current = { caller: JSON.stringify(status.caller), shell };
  fill(app, shell);
  let shownUrl = location.href;

  /** The address has changed already, so it is put back until the user agrees. */
  async function leavePage() {
    const wanted = location.href;
    if (hasUnsaved()) {
      history.replaceState(null, "", shownUrl);
      if (shell.hidden || app.querySelector("dialog") || !(await mayDiscard())) return;
      history.replaceState(null, "", wanted);
    }
    showPage();
  }
  function showPage() {
    shownUrl = location.href;
    const page = pages.find(({ path }) => location.hash === `#/${path}`) ?? pages[0];
    for (const [other, link] of links) link.ariaCurrent = other === page ? "page" : null;
    links.get(page)?.scrollIntoView({ block: "nearest", inline: "nearest" });
    const { content, action } = page.view(status);
    const heading = el("h1", { tabindex: -1 }, page.title);
    const header = el("header", {}, el("div", {}, heading, el("p", {}, page.lead)), action);
    document.title = `${page.title} · docgate`;
    app.querySelector("dialog")?.close();
    fill(main, header, alerts, content);
    heading.focus();
    showWarnings();
  }
  function showWarnings() {
    // If this fails, the page's own request fails too and says so.
    call("GET", "status").then(({ body }) => fill(alerts, warnings(body)), () => {});
  }
  listening = new AbortController();
  addEventListener("hashchange", leavePage, { signal: listening.signal });
  addEventListener("policychange", showWarnings, { signal: listening.signal });
  showPage();
}

/** @param {Status} status */
function warnings({ store_error: storeError, broken }) {
  const stale = { message: "The gateway is serving its last policy, and cannot save changes", details: [storeError] };
  const unread = {
    message: "Some stored records do not load, so everything that they might restrict is refused",
    details: broken.flatMap(({ problems }) => problems).slice(0, 10),
  };
  return [...(storeError ? [stale] : []), ...(broken.length ? [unread] : [])].map((warning) => problem(warning));
}

function brand() {
  return el("div", { class: "brand" }, el("img", { src: "console/icon.svg", alt: "", width: 26, height: 26 }), "docgate");
}
