// A live board of the caller's tasks. It filters nothing: the gateway sends only what they may read.

/** @typedef {{_id: unknown, title?: unknown, status?: unknown}} Task */
/** @typedef {{operationType: string, documentKey?: {_id: unknown}, fullDocument?: Task}} Change */
/** @typedef {{_id: unknown, count: number}} Count */
/** @typedef {{gateway: string, token: string, signal: AbortSignal}} Session */

const PAGE_SIZE = 100;
const FIRST_RETRY_MS = 500;
const LAST_RETRY_MS = 15_000;

/** An answer that asking again does not change. */
class Refusal extends Error {}

let current = new AbortController();

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  current.abort();
  current = new AbortController();
  const gateway = valueOf("gateway").replace(/\/+$/, "");
  follow({ gateway, token: valueOf("token"), signal: current.signal });
});

/**
 * Keeps the board connected until the gateway refuses the token, or another is entered.
 * @param {Session} session
 */
async function follow(session) {
  clear("Connecting");
  let delay = FIRST_RETRY_MS;
  while (!session.signal.aborted) {
    const attempt = new AbortController();
    const signal = AbortSignal.any([session.signal, attempt.signal]);
    const error = await connect({ ...session, signal }, () => {
      delay = FIRST_RETRY_MS;
      byId("state").textContent = "Live";
    }).catch((error) => error);
    attempt.abort();
    if (session.signal.aborted) return;
    if (error instanceof Refusal) return clear(`Refused: ${error.message}`);
    byId("state").textContent = "Reconnecting";
    await new Promise((resolve) => setTimeout(resolve, delay));
    delay = Math.min(delay * 2, LAST_RETRY_MS);
  }
}

/**
 * Subscribes, loads the list and applies events, until the socket closes or a request fails.
 * A stream cannot be resumed, so each connection starts from a new list.
 * @param {Session} session
 * @param {() => void} onLive
 * @returns {Promise<void>}
 */
async function connect(session, onLive) {
  const recount = oneAtATime(async () => showCounts(await get(session, "tasks/_aggrs/byStatus")));
  // A browser does not tell why a handshake failed, so a bad token has to show here.
  await recount();

  const url = `${session.gateway.replace(/^http/, "ws")}/tasks/_streams/board`;
  const socket = new WebSocket(url, ["docgate", `docgate.bearer.${session.token}`]);
  session.signal.addEventListener("abort", () => socket.close());

  /** @type {Map<string, Task> | undefined} */
  let tasks;
  /** @type {Change[]} Events wait here while the list loads. */
  const changes = [];

  return new Promise((resolve, reject) => {
    const update = () => {
      if (!tasks) return;
      for (const change of changes.splice(0)) apply(tasks, change);
      showTasks(tasks.values());
      recount().catch(reject);
    };
    socket.onopen = () =>
      load(session)
        .then((loaded) => {
          tasks = loaded;
          update();
          onLive();
        })
        .catch(reject);
    socket.onmessage = ({ data }) => {
      changes.push(JSON.parse(data));
      update();
    };
    socket.onclose = ({ code, reason }) => (code === 1008 ? reject(new Refusal(reason)) : resolve());
  });
}

/**
 * Pages by id, since a delete during the load would shift numbered pages past a task.
 * @param {Session} session
 */
async function load(session) {
  /** @type {Map<string, Task>} */
  const tasks = new Map();
  const query = new URLSearchParams({ sort: '{"_id":1}', pagesize: String(PAGE_SIZE) });
  for (;;) {
    /** @type {Task[]} */
    const page = await get(session, `tasks?${query}`);
    for (const task of page) tasks.set(keyOf(task), task);
    if (page.length < PAGE_SIZE) return tasks;
    query.set("filter", JSON.stringify({ _id: { $gt: page[page.length - 1]._id } }));
  }
}

/**
 * An event has the whole task, so one that the list already reflects does no harm.
 * @param {Map<string, Task>} tasks
 * @param {Change} change
 */
function apply(tasks, { documentKey, fullDocument }) {
  if (fullDocument) tasks.set(keyOf(fullDocument), fullDocument);
  else if (documentKey) tasks.delete(keyOf(documentKey));
  else tasks.clear(); // The collection is dropped or renamed.
}

/**
 * @param {Session} session
 * @param {string} path
 */
async function get({ gateway, token, signal }, path) {
  const headers = { authorization: `Bearer ${token}` };
  const response = await fetch(`${gateway}/${path}`, { headers, signal, cache: "no-store" });
  if (response.ok) return response.json();
  const message = `${response.status} for ${path.split("?")[0]}`;
  throw [400, 401, 403, 404].includes(response.status) ? new Refusal(message) : new Error(message);
}

/**
 * Calls that come while `job` runs share one more run, so an old answer never replaces a newer one.
 * @param {() => Promise<void>} job
 */
function oneAtATime(job) {
  let running = false;
  let wanted = false;
  return async () => {
    wanted = true;
    if (running) return;
    running = true;
    try {
      while (wanted) {
        wanted = false;
        await job();
      }
    } finally {
      running = false;
    }
  };
}

/** @param {Iterable<Task>} tasks */
function showTasks(tasks) {
  /** @type {Map<string, HTMLElement>} */
  const lists = new Map();
  for (const task of tasks) {
    const status = textOf(task.status, "no status");
    const list = lists.get(status) ?? element("ul");
    list.append(element("li", textOf(task.title, "no title")));
    lists.set(status, list);
  }
  const sorted = [...lists].sort(([a], [b]) => a.localeCompare(b));
  const columns = sorted.map(([status, list]) => {
    const column = element("section");
    column.append(element("h2", status), list);
    return column;
  });
  byId("columns").replaceChildren(...columns);
}

/** @param {Count[]} counts */
function showCounts(counts) {
  const items = counts.map(({ _id, count }) => element("li", `${textOf(_id, "no status")}: ${count}`));
  byId("counts").replaceChildren(...items);
}

/** @param {string} state */
function clear(state) {
  showTasks([]);
  showCounts([]);
  byId("state").textContent = state;
}

/**
 * RESTHeart has no schema, so a member can store any value in any field.
 * @param {unknown} value
 * @param {string} missing
 */
function textOf(value, missing) {
  const shown = value ?? missing;
  return typeof shown === "string" ? shown : JSON.stringify(shown);
}

/** @param {{_id: unknown}} task */
function keyOf({ _id }) {
  return JSON.stringify(_id);
}

/** @param {string} tag */
function element(tag, text = "") {
  const made = document.createElement(tag);
  made.textContent = text;
  return made;
}

/** @param {string} id */
function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {string} id */
function valueOf(id) {
  return /** @type {HTMLInputElement} */ (byId(id)).value.trim();
}
