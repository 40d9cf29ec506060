// A real gateway and a browser tab for each test.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { createHmac } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { after, test } from "node:test";
import { launch } from "./chromium.js";

const SECRET = "a-secret-for-the-console-tests-only";
const PATIENCE_MS = 30_000;

const browser = await launch();
const upstream = createServer((_, response) => response.setHeader("content-type", "application/json").end("[]"));
await once(upstream.listen(0, "127.0.0.1").unref(), "listening");
after(() => browser.close());

export function token(sub, roles, claims = {}) {
  const encode = (part) => Buffer.from(JSON.stringify(part)).toString("base64url");
  const signed = `${encode({ alg: "HS256" })}.${encode({ iss: "test", exp: 4e9, sub, roles, ...claims })}`;
  return `${signed}.${createHmac("sha256", SECRET).update(signed).digest("base64url")}`;
}

export const ROOT = token("rita", ["root"]);

export function rule(_id, more = {}) {
  return { _id, roles: ["user"], predicate: "path-prefix('/orders')", priority: 100, ...more };
}

/** A test with a gateway that holds `files` and `stored`, and a tab that is signed in `at` a page. */
export function scenario(name, { files = { acl: [] }, stored, tenants, twoIssuers, order, as = ROOT, at }, body) {
  test(name, async (t) => {
    const gateway = await startGateway(t, files, { tenants, twoIssuers, order });
    if (stored) await gateway.admin("POST", "/import", stored);
    await withTab(gateway.console, async (page) => {
      await page.goto(`${gateway.console}#/${at ?? ""}`);
      if (at) await signIn(page, as);
      await body({ page, gateway });
    });
  });
}

/** Fails on a script error, a breach of the content policy, or a request that goes elsewhere. */
export async function withTab(url, body) {
  const context = await browser.newContext({ viewport: { width: 1280, height: 900 } });
  context.setDefaultTimeout(PATIENCE_MS);
  const page = await context.newPage();
  if (process.env.DOCGATE_TEST_WEB) {
    const path = (route) => join(process.env.DOCGATE_TEST_WEB, basename(route.request().url()));
    await context.route("**/console/*.{js,css}", (route) => route.fulfill({ path: path(route) }));
  }
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("console", (line) => /Content Security Policy|Trusted/.test(line.text()) && faults.push(line.text()));
  page.on("request", (request) => {
    const isOwn = new URL(request.url()).origin === new URL(url).origin;
    if (!isOwn || request.url().includes("eyJ")) faults.push(request.url());
  });
  try {
    await body(page);
  } finally {
    await context.close();
    assert.deepEqual(faults, []);
  }
}

export async function signIn(page, bearer) {
  await page.getByLabel("Admin token").fill(bearer);
  await page.keyboard.press("Enter");
  await page.getByRole("button", { name: "Sign out" }).waitFor();
}

export const press = (scope, name) => scope.getByRole("button", { name, exact: true }).click();
export const open = (page, name) => page.getByRole("link", { name, exact: true }).click();
export const field = (scope, label) => scope.getByLabel(label, { exact: true });
export const shown = (scope, text) => scope.getByText(text).first().waitFor();
export const editor = (page) => page.getByRole("form", { name: /^(New|Edit) / });
export const dialog = (page) => page.getByRole("alertdialog");

/** Answers the dialog, and waits until it has gone. */
export async function confirm(page, answer) {
  await press(dialog(page), answer);
  await page.locator("dialog").waitFor({ state: "detached" });
}

/** Saves the one open form, through its review. */
export async function save(page, news) {
  await press(page, "Save");
  await confirm(page, "Save");
  await shown(page, news);
}

export async function keys(page, ...names) {
  for (const name of names) await page.keyboard.press(name);
}

/** Fills in fields by their labels. */
export async function enter(scope, values) {
  for (const [label, value] of Object.entries(values)) await field(scope, label).fill(value);
}

/** Waits until `read` gives `expected`. */
export async function eventually(read, expected) {
  const deadline = Date.now() + PATIENCE_MS;
  for (;;) {
    try {
      return assert.deepEqual(await read(), expected);
    } catch (error) {
      if (Date.now() > deadline) throw error;
      await new Promise((resolve) => setTimeout(resolve, 25));
    }
  }
}

/** Waits until the first column of the list is this. */
export function listed(page, names) {
  return eventually(() => page.locator("table.list > tbody > tr > td:first-child > div > strong").allTextContents(), names);
}

export function focused(locator) {
  return eventually(() => locator.evaluate((element) => element === document.activeElement), true);
}

/** Runs docgate in a folder of its own, and waits until its output matches `ready`. */
export async function run(t, args, files, ready) {
  const folder = mkdtempSync(join(tmpdir(), "docgate-console-"));
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
  const child = spawn(process.env.DOCGATE_TEST_BINARY, args, { cwd: folder, env: { TMPDIR: folder } });
  const ended = once(child, "close");
  const stop = () => (child.kill("SIGKILL"), ended);
  t.after(async () => {
    await stop();
    rmSync(folder, { recursive: true });
  });
  let output = "";
  await new Promise((resolve, reject) => {
    for (const stream of [child.stdout, child.stderr]) {
      stream.on("data", (chunk) => ready.test((output += chunk)) && resolve());
    }
    ended.then(() => reject(new Error(`docgate has stopped:\n${output}`)));
  });
  return { output, folder, stop };
}

async function startGateway(t, policy, { tenants, twoIssuers, order }) {
  const issuer = (name) => `{ issuer = "${name}", secret = "${SECRET}"${tenants ? ', tenant_claim = "org"' : ""} }`;
  const config = `
    listen = "127.0.0.1:0"
    workers = 1
    issuer = [${(twoIssuers ? ["test", "other"] : ["test"]).map(issuer)}]
    upstream = [{ url = "http://127.0.0.1:${upstream.address().port}", dialect = "restheart" }]
    policy.files = ["policy.json"]
    ${order ? `policy.acl_order = "${order}"` : ""}
    admin = { listen = "127.0.0.1:0", root_role = "root", root_issuer = "test" }
    log.decisions = "off"`;
  const files = { "gateway.toml": config, "policy.json": JSON.stringify(policy) };
  const { output, folder, stop } = await run(t, ["serve"], files, /listening on \S+\n/);
  const [admin, data] = [/admin API on (\S+)/, /listening on (\S+)/].map((pattern) => output.match(pattern)[1]);

  async function text(method, path, body) {
    const sent = typeof body === "string" ? body : JSON.stringify(body);
    const response = await fetch(admin + path, { method, body: sent, headers: { authorization: `Bearer ${ROOT}` } });
    const answer = await response.text();
    assert.ok(response.ok, answer);
    return answer;
  }
  return {
    console: `${admin}/console`,
    data,
    folder,
    stop,
    text,
    admin: async (...request) => JSON.parse((await text(...request)) || "null"),
    /** The status of a request through the gateway. */
    async status(bearer, path, method = "GET") {
      const response = await fetch(data + path, { method, headers: bearer ? { authorization: `Bearer ${bearer}` } : {} });
      await response.text();
      return response.status;
    },
  };
}
