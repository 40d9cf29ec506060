// The page that lists, creates, edits and deletes one kind of record.

import { ApiError } from "./api.js";
import { badge, button, el, empty, fill, jsonBlock, loader, muted, problem, prose, refocus, toast } from "./dom.js";
import { conflict, editor, hasStatus } from "./editor.js";
import { form, group, json } from "./fields.js";
import { reviewed } from "./review.js";
import { PAGE_SIZE, expander, pager, panelBelow, table } from "./table.js";
import { hasUnsaved, mayDiscard } from "./unsaved.js";

/** @typedef {import("./json.js").Doc} Doc */
/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./fields.js").Field} Field */

/**
 * @typedef {object} Kind
 * @property {string} noun
 * @property {string} [plural]
 * @property {string} whenEmpty
 * @property {string} whenDeleted What deleting one brings about.
 * @property {{verb: string, done: string}} [removal] If it is not called deleting.
 * @property {(body: Doc) => string} [whenCreated]
 * @property {Record<string, (record: Doc) => Child>} columns The first names the record.
 * @property {(record: Doc, isNew: boolean) => Record<string, Field>} fields
 * @property {import("./collections.js").Collection} collection
 */

/**
 * @param {import("./app.js").Status} status
 * @param {Kind} kind
 * @returns {import("./app.js").View}
 */
export function recordsPage(status, kind) {
  const { noun, plural = `${noun}s`, collection, removal = { verb: "Delete", done: "Deleted" } } = kind;
  /** @type {Doc} */
  let search = {};
  let page = 1;
  let isDeleting = false;
  /** @type {Map<string, {name: string, panel: HTMLElement}>} The open editors, by key. They outlive the list. */
  const editors = new Map();
  const [draft, unlisted, failure] = [el("div"), el("div", { class: "loaded" }), el("div")];
  const list = loader(renderList, placeEditors);

  /** @returns {Promise<Child>} */
  async function renderList() {
    const { records, total } = await collection.list(search, page);
    if (!records.length && page > 1) {
      page = Math.max(1, Math.min(page - 1, Math.ceil(total / PAGE_SIZE)));
      return renderList();
    }
    if (!records.length) {
      const isNarrowed = Object.keys(search).some((name) => name !== "sort");
      return isNarrowed ? empty("Nothing matches", "Change or clear the search.") : empty(`No ${plural} yet`, kind.whenEmpty);
    }
    const turn = (/** @type {number} */ to) => ((page = to), list.load());
    return [table(plural, Object.keys(kind.columns), records.map(row)), pager({ page, shown: records.length, total }, turn)];
  }

  /** @param {Doc} record */
  function row(record) {
    const [name, key] = [collection.name(record), collection.key(record)];
    const [first, ...rest] = Object.values(kind.columns).map((cell) => cell(record));
    const marks = [record._readOnly && badge("file"), record._problems && badge("broken", "bad")];
    const toggle = { class: "quiet", "aria-label": `Edit ${name}`, "aria-expanded": "false", "data-focus": key };
    const actions = record._readOnly
      ? expander("View", name, (panel) => fill(panel, readOnly(record)))
      : [
          collection.update && button("Edit", () => (editors.has(key) ? cancel(key) : open(record)), toggle),
          button(removal.verb, () => remove(record), { class: "quiet danger", "aria-label": `${removal.verb} ${name}`, "data-focus": `delete ${key}` }),
        ];
    return { cells: [[el("strong", {}, first), ...marks], ...rest], actions };
  }

  /** Each goes under its row. If that is not listed, it goes above the list, or away if nothing was typed. */
  function placeEditors() {
    const above = [];
    for (const [key, { name, panel }] of editors) {
      const toggle = toggleOf(key);
      if (toggle?.getAttribute("aria-expanded") === "false") panelBelow(toggle).append(panel);
      else if (toggle) continue;
      else if (hasUnsaved(panel)) above.push(el("section", { class: "card padded" }, el("h2", {}, `Edit ${name}`), panel));
      else editors.delete(key);
    }
    fill(unlisted, above);
  }

  /** @param {string} key */
  function toggleOf(key) {
    return list.node.querySelector(`[data-focus="${CSS.escape(key)}"]`);
  }

  /** @param {Doc} record */
  function open(record) {
    const panel = el("div", { class: "loaded" });
    editors.set(collection.key(record), { name: collection.name(record), panel });
    placeEditors();
    edit(record, panel);
  }

  /** @param {string} key */
  function close(key) {
    editors.get(key)?.panel.closest("tr, section")?.remove();
    editors.delete(key);
    toggleOf(key)?.setAttribute("aria-expanded", "false");
  }

  /** @param {string} key */
  async function cancel(key) {
    if (!(await mayDiscard(editors.get(key)?.panel))) return;
    close(key);
    refocus(list.node, key);
  }

  function create() {
    if (!draft.hasChildNodes()) {
      const [fields, writeOf] = [group(undefined, kind.fields({}, true)), collection.creator()];
      const close = () => (fill(draft), opener.focus());
      const node = editor(status, {
        title: `New ${noun}`,
        fields: fields.node,
        prepare() {
          const body = fields.read() ?? {};
          const { isCreated } = collection;
          const isStored = (/** @type {number} */ since) => (isCreated ? isCreated(body, since) : holds(body, body));
          return { name: collection.name(body), write: writeOf(body), consequence: kind.whenCreated?.(body), isStored };
        },
        saved: (name) => (close(), changed(`Created ${name}`)),
        cancel: async () => (await mayDiscard(draft)) && close(),
      });
      fill(draft, el("section", { class: "card padded" }, el("h2", {}, `New ${noun}`), node));
    }
    focusFirst(draft);
  }

  /**
   * Starts from the record as it is now, and saves only if it is still so.
   * @param {Doc} listed
   * @param {HTMLElement} panel
   */
  async function edit(listed, panel) {
    const [name, key] = [collection.name(listed), collection.key(listed)];
    const reload = () => edit(listed, panel);
    fill(panel, muted("Loading…"));
    try {
      const { body: record, headers } = await collection.read(listed);
      const { node, read, writeOf } = editable(kind, record, headers.get("etag"));
      const form = editor(status, {
        title: `Edit ${name}`,
        fields: node,
        prepare() {
          const members = read();
          return { name, write: writeOf(members), isStored: () => holds(record, members) };
        },
        async saved() {
          close(key);
          await changed(`Saved ${name}`);
          if (document.activeElement === document.body) refocus(list.node, key);
        },
        cancel: () => cancel(key),
        reload,
      });
      fill(panel, record._problems && problem({ message: "This record does not load", details: record._problems }), form);
      focusFirst(panel);
    } catch (error) {
      fill(panel, problem(error, button("Try again", reload)));
    }
  }

  /**
   * Whether the stored record has these members.
   * @param {Doc} record
   * @param {Doc} members
   */
  async function holds(record, members) {
    const { body } = await collection.read(record);
    return Object.entries(members).every(([key, value]) => JSON.stringify(value ?? null) === JSON.stringify(body[key] ?? null));
  }

  /** @param {Doc} listed */
  async function remove(listed) {
    if (isDeleting) return;
    isDeleting = true;
    const [name, key] = [collection.name(listed), collection.key(listed)];
    const wording = { question: `${removal.verb} \`${name}\`?`, consequence: kind.whenDeleted, verb: removal.verb, isDangerous: true };
    fill(failure);
    try {
      const { body, headers } = await collection.read(listed);
      if (JSON.stringify(body) !== JSON.stringify(listed)) throw new ApiError(412, "");
      if ((await reviewed(status, collection.remove(listed, headers.get("etag")), wording)) === "declined") return;
      close(key);
      await changed(`${removal.done} ${name}`);
    } catch (error) {
      const isGone = await collection.read(listed).then(() => false, (error) => hasStatus(error, 404));
      if (isGone) await changed(`${name} is ${removal.done.toLowerCase()}`);
      else {
        fill(failure, problem(hasStatus(error, 412) ? new Error(conflict(name, "deleted")) : error));
        await list.load();
      }
    } finally {
      isDeleting = false;
    }
    opener.focus();
  }

  /** @param {string} news */
  async function changed(news) {
    fill(failure);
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
  return { action: opener, content: [draft, unlisted, searching, failure, list.node] };
}

/**
 * A broken record is edited as JSON, since its fault may lie where no field reaches.
 * @param {Kind} kind
 * @param {Doc} record
 * @param {string | null} etag
 * @returns {Field & {writeOf: (members: Doc) => import("./review.js").Write}}
 */
function editable({ collection, fields }, record, etag) {
  const { replace, update } = /** @type {Required<Kind["collection"]>} */ (collection);
  if (record._problems && replace) {
    const whole = json("Record", withoutAnnotations(record), { required: true });
    return { ...whole, writeOf: (body) => replace(record, body, etag) };
  }
  const { node, changes } = group(record, fields(record, false));
  return { node, read: changes, writeOf: (members) => update(record, members, etag) };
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

/** @param {HTMLElement} within */
function focusFirst(within) {
  const control = within.querySelector("input:not([readonly]), textarea, select");
  if (control instanceof HTMLElement) control.focus();
}
