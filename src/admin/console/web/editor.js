// The form that creates or edits one record.

import { ApiError } from "./api.js";
import { button, el, problem } from "./dom.js";
import { form } from "./fields.js";
import { reviewed } from "./review.js";
import { watch } from "./unsaved.js";

/** @typedef {import("./review.js").Write} Write */

/**
 * @typedef {object} Saving
 * @property {string} name
 * @property {Write} write
 * @property {string} [consequence]
 * @property {(since: number) => Promise<boolean>} isStored Whether an attempt after that revision has made it.
 */

/**
 * @typedef {object} Editing
 * @property {string} title
 * @property {HTMLElement} fields
 * @property {() => Saving} prepare Reads the fields.
 * @property {(name: string) => Promise<unknown>} saved
 * @property {() => unknown} cancel
 * @property {() => unknown} [reload] Starts again from the stored record.
 */

/**
 * @param {import("./app.js").Status} status
 * @param {Editing} editing
 */
export function editor(status, { title, fields, prepare, saved, cancel, reload }) {
  let [name, revision] = ["", 0];
  /** The last write that got no clear answer, as JSON. */
  let unanswered = "";

  async function submit() {
    const { write, consequence, isStored, ...saving } = prepare();
    name = saving.name;
    if (unanswered === JSON.stringify(write) && (await isStored(revision).catch(() => false))) return saved(name);
    try {
      const wording = { question: `Save \`${name}\`?`, consequence, verb: "Save" };
      if ((await reviewed(status, write, wording, (preview) => (revision = preview.revision))) === "declined") return;
    } catch (error) {
      if (error instanceof ApiError && error.mayBeMade) unanswered = JSON.stringify(write);
      throw error;
    }
    await saved(name);
  }

  /** @param {unknown} error */
  function describe(error) {
    if (hasStatus(error, 401)) return problem(new Error("Your session had ended, so nothing was saved. Save again."));
    if (unanswered && hasStatus(error, 409, 412)) {
      const message = `Your earlier save of \`${name}\` may have gone through. What you typed since was not saved.`;
      return problem(new Error(message), reload && button("Load the saved version", reload));
    }
    if (!reload || !hasStatus(error, 412)) return problem(error);
    const details = ["Loading their version discards what you have typed."];
    return problem({ message: conflict(name, "saved"), details }, button("Load their version", reload));
  }

  /** @param {Event} event */
  function keydown(event) {
    if (/** @type {KeyboardEvent} */ (event).key !== "Escape") return;
    // Otherwise the same key would close the dialog that this opens.
    event.preventDefault();
    cancel();
  }
  const buttons = [el("button", { class: "primary" }, "Save"), button("Cancel", cancel)];
  const node = form({ "aria-label": title, keydown }, fields, buttons, submit, describe);
  watch(node);
  return node;
}

/**
 * @param {unknown} error
 * @param {number[]} statuses
 */
export function hasStatus(error, ...statuses) {
  return error instanceof ApiError && statuses.includes(error.status);
}

/**
 * @param {string} name
 * @param {string} done
 */
export function conflict(name, done) {
  return `Someone else has changed \`${name}\` in the meantime. Nothing was ${done}.`;
}
