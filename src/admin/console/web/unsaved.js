// Knows which forms hold typing that has not been saved.

import { confirmed } from "./dom.js";

/** @type {WeakMap<Element, string>} What each watched form held at first. */
const initial = new WeakMap();

/**
 * All that the controls within a node hold, as text to compare.
 * @param {Element} node
 */
export function typing(node) {
  const controls = /** @type {NodeListOf<HTMLInputElement>} */ (node.querySelectorAll("input, textarea, select"));
  return JSON.stringify([...controls].map((control) => [control.id, control.value, control.checked]));
}

/** @param {HTMLFormElement} form */
export function watch(form) {
  initial.set(form, typing(form));
}

/** @param {ParentNode} within */
export function hasUnsaved(within = document) {
  return [...within.querySelectorAll("form")].some((form) => initial.has(form) && initial.get(form) !== typing(form));
}

/**
 * Asks only if something would be lost.
 * @param {ParentNode} within
 */
export async function mayDiscard(within = document) {
  if (!hasUnsaved(within)) return true;
  return confirmed("Discard your changes?", "What you have typed has not been saved.", "Discard", { decline: "Keep editing" });
}

addEventListener("beforeunload", (event) => hasUnsaved() && event.preventDefault());
