// The page that lists, creates, edits and deletes one kind of record.

import { ApiError, call, segment } from "./api.js";
import { badge, button, confirmed, el, empty, fill, jsonBlock, loader, muted, problem, prose, refocus, toast } from "./dom.js";
import { form, group, json, text } from "./fields.js";
import { nameOf } from "./json.js";
import { PAGE_SIZE, expander, pager, table } from "./table.js";

/** @typedef {import("./json.js").Doc} Doc */
/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./fields.js").Field} Field */
/** @typedef {import("./app.js").View} View */

/**
 * @typedef {object} Kind
 * @property {string} noun
 * @property {string} whenEmpty
 * @property {string} whenDeleted What deleting one brings about.
 * @property {Record<string, (record: Doc) => Child>} columns The first names the record.
 * @property {(record: Doc, isNew: boolean) => Record<string, Field>} fields
 * @property {Collection} collection
 */

/**
 * @typedef {object} Collection How the admin API holds a kind.
 * @property {() => Record<string, Field>} search
 * @property {(search: Doc, page: number) => Promise<{records: Doc[], total: number}>} list
 * @property {(record: Doc) => string} name
 * @property {(record: Doc) => ReturnType<typeof call>} read
 * @property {(body: Doc) => Promise<Doc>} create
 * @property {(record: Doc, changes: Doc, etag: string | null) => Promise<unknown>} update
 * @property {(record: Doc, body: Doc, etag: string | null) => Promise<unknown>} [replace]
 * @property {(record: Doc, etag: string | null) => Promise<unknown>} remove
 */

/**
 * @param {Kind} kind
 * @returns {View}
 */
export function recordsPage(kind) {
  const { noun, collection } = kind;
  /** @type {Doc} */
  let search = {};
  let page = 1;
  const draft = el("div");
  const failure = el("div");
  const list = loader(renderList);

  /** @returns {Promise<Child>} */
  async function renderList() {
    const { records, total } = await collection.list(search, page);
    if (!records.length && page > 1) {
      page = Math.max(1, Math.min(page - 1, Math.ceil(total / PAGE_SIZE)));
      return renderList();
    }
    if (!records.length) {
      const isNarrowed = Object.keys(search).some((name) => name !== "sort");
      return isNarrowed ? empty("Nothing matches", "Change or clear the search.") : empty(`No ${noun}s yet`, kind.whenEmpty);
    }
    const turn = (/** @type {number} */ to) => ((page = to), list.load());
    return [
      table(`${noun}s`, Object.keys(kind.columns), records.map(row)),
      pager({ page, shown: records.length, total }, turn),
    ];
  }

  /** @param {Doc} record */
  function row(record) {
    const name = collection.name(record);
    const [first, ...rest] = Object.values(kind.columns).map((cell) => cell(record));
    const marks = [record._readOnly && badge("file"), record._problems && badge("broken", "bad")];
    const actions = record._readOnly
      ? expander("View", name, (panel) => fill(panel, readOnly(record)))
      : [
          expander("Edit", name, (panel, close) => edit(record, panel, close)),
          button("Delete", () => remove(record), { class: "quiet danger", "aria-label": `Delete ${name}` }),
        ];
    return { cells: [[el("strong", {}, first), ...marks], ...rest], actions };
  }

  function create() {
    if (!draft.hasChildNodes()) {
      const fields = group(undefined, kind.fields({}, true));
      const close = () => (fill(draft), opener.focus());
      const node = editor(`New ${noun}`, fields.node, close, async () => {
        const created = await collection.create(fields.read() ?? {});
        close();
        await changed(`Created ${collection.name(created)}`);
      });
      fill(draft, el("section", { class: "card padded" }, el("h2", {}, `New ${noun}`), node));
    }
    focusFirst(draft);
  }

  /**
   * Starts from the record as it is now, and saves only if it is still so.
   * @param {Doc} listed
   * @param {HTMLElement} panel
   * @param {() => void} close
   */
  async function edit(listed, panel, close) {
    const name = collection.name(listed);
    const reload = () => edit(listed, panel, close);
    fill(panel, muted("Loading…"));
    try {
      const { body: record, headers } = await collection.read(listed);
      const { node, save } = editable(kind, record, headers.get("etag"));
      const describe = (/** @type {unknown} */ error) =>
        isConflict(error) ? problem(conflict(name, "saved"), button("Load their version", reload)) : problem(error);
      const submit = async () => {
        await save();
        await changed(`Saved ${name}`);
        refocus(list.node, name);
      };
      const broken = record._problems && problem({ message: "This record does not load", details: record._problems });
      fill(panel, broken, editor(`Edit ${name}`, node, close, submit, describe));
      focusFirst(panel);
    } catch (error) {
      fill(panel, problem(error, button("Try again", reload)));
    }
  }

  /** @param {Doc} listed */
  async function remove(listed) {
    const name = collection.name(listed);
    fill(failure);
    try {
      const { body, headers } = await collection.read(listed);
      if (JSON.stringify(body) !== JSON.stringify(listed)) throw new ApiError(412, "");
      if (!(await confirmed(`Delete \`${name}\`?`, kind.whenDeleted, "Delete"))) return;
      await collection.remove(listed, headers.get("etag"));
      await changed(`Deleted ${name}`);
    } catch (error) {
      fill(failure, problem(isConflict(error) ? conflict(name, "deleted") : error));
      await list.load();
    }
    opener.focus();
  }

  /** @param {string} news */
  async function changed(news) {
    fill(failure);
    dispatchEvent(new Event("policychange"));
    await list.load();
    toast(news);
  }

  const criteria = group(undefined, collection.search());
  const searching = form({ role: "search" }, criteria.node, el("button", {}, "Apply"), async () => {
    [search, page] = [criteria.read() ?? {}, 1];
    await list.load();
  });
  const opener = button(`New ${noun}`, create, { class: "primary" });
  list.load();
  return { action: opener, content: [draft, searching, failure, list.node] };
}

/**
 * A kind with the usual routes: `/acl`, `/lookups`, `/roles`, `/users` or `/tools`.
 * @param {string} base
 * @param {{filter: string, sort: string, defaultSort?: string}} examples
 * @returns {Collection}
 */
export function usualCollection(base, { filter, sort, defaultSort }) {
  /** @type {(method: string, record: Doc, options?: Doc) => ReturnType<typeof call>} */
  const one = async (method, record, options) => {
    const query = { issuer: record.issuer };
    return call(method, `${base}/${segment(nameOf(record._id))}`, { query, ...options });
  };
  return {
    search: () => ({
      filter: text("Search", "", { example: filter, code: true }),
      sort: text("Sort", "", { example: sort, code: true }),
    }),
    async list(search, page) {
      const query = { sort: defaultSort, ...search, page, pagesize: PAGE_SIZE };
      const { body, headers } = await call("GET", base, { query });
      return { records: body, total: Number(headers.get("x-total-count")) };
    },
    name: (record) => nameOf(record._id),
    read: (record) => one("GET", record),
    create: async (body) => (await call("POST", base, { body })).body,
    update(record, changes, etag) {
      const cleared = Object.keys(changes).filter((key) => changes[key] === undefined);
      const $unset = cleared.length ? Object.fromEntries(cleared.map((key) => [key, 1])) : undefined;
      return one("PATCH", record, { body: { ...changes, $unset }, etag });
    },
    replace: (record, body, etag) => one("PUT", record, { body, etag }),
    remove: (record, etag) => one("DELETE", record, { etag }),
  };
}

/**
 * A broken record is edited as JSON, since its fault may lie where no field reaches.
 * @param {Kind} kind
 * @param {Doc} record
 * @param {string | null} etag
 */
function editable({ collection, fields }, record, etag) {
  const { replace, update } = collection;
  if (record._problems && replace) {
    const whole = json("Record", withoutAnnotations(record), { required: true });
    return { node: whole.node, save: () => replace(record, whole.read(), etag) };
  }
  const { node, changes } = group(record, fields(record, false));
  return { node, save: () => update(record, changes(), etag) };
}

/**
 * @param {string} title
 * @param {HTMLElement} fields
 * @param {() => void} close
 * @param {() => Promise<unknown>} save
 * @param {(error: unknown) => HTMLElement} [describe]
 */
function editor(title, fields, close, save, describe) {
  const keydown = (/** @type {Event} */ event) => /** @type {KeyboardEvent} */ (event).key === "Escape" && close();
  const buttons = [el("button", { class: "primary" }, "Save"), button("Cancel", close)];
  return form({ "aria-label": title, keydown }, fields, buttons, save, describe);
}

/** @param {Doc} record */
function readOnly(record) {
  const note = `This comes from \`${record._source}\` and is read-only here. Change it in that file.`;
  return [el("p", { class: "muted" }, prose(note)), jsonBlock(withoutAnnotations(record))];
}

/** @param {Doc} record */
function withoutAnnotations(record) {
  return { ...record, _readOnly: undefined, _source: undefined, _problems: undefined };
}

/** @param {unknown} error */
function isConflict(error) {
  return error instanceof ApiError && error.status === 412;
}

/**
 * @param {string} name
 * @param {string} done
 */
function conflict(name, done) {
  return new Error(`Someone else has changed \`${name}\` in the meantime. Nothing was ${done}.`);
}

/** @param {HTMLElement} within */
function focusFirst(within) {
  const control = within.querySelector("input:not([readonly]), textarea, select");
  if (control instanceof HTMLElement) control.focus();
}
