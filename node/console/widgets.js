// The pieces that several views share.

/** @import { Content } from "./dom.js" */
/** @import { Member } from "./api.js" */
import { fromText, pieces, reveal } from "./bytes.js";
import { byId, html } from "./dom.js";

/** @typedef {"good" | "warn" | "bad" | "info" | "plain"} Tone */

/** @param {Tone} tone @param {string} text */
export const badge = (tone, text) => html("span", { class: `badge ${tone}`, "data-key": text }, text);

/** @param {Content[]} content */
export const muted = (...content) => html("span", { class: "muted" }, ...content);

/** @param {Tone} tone @param {string} lead @param {Content[]} content */
export const notice = (tone, lead, ...content) =>
  html("p", { class: `notice ${tone}`, "data-key": lead }, html("strong", {}, lead), " ", ...content);

/** Makes a sentence of one of the node's messages. @param {string} text */
export const sentence = (text) => `${text.charAt(0).toUpperCase()}${reveal(text.slice(1))}.`;

/** A user's bytes or name, with the escapes set off. @param {Uint8Array | string} bytes */
export function literal(bytes, limit = Infinity) {
  const all = typeof bytes === "string" ? fromText(bytes) : bytes;
  const parts = pieces(all, limit).map((piece, index) => index % 2 ? html("i", {}, piece) : piece);
  return html("bdi", { class: "bytes" }, parts, all.length > limit && html("i", {}, "…"));
}

/** @param {string} label @param {string} value @param {Content} [detail] */
export const figure = (label, value, detail) =>
  html("div", {}, html("dt", {}, label), html("dd", {}, html("b", {}, value), " ", muted(detail)));

/**
 * @param {string[]} headings One that starts with `#` is over numbers.
 * @param {{ key: string, cells: Content[], isCurrent?: boolean }[]} rows
 * @param {string} ifEmpty
 */
export function table(headings, rows, ifEmpty = "") {
  if (!rows.length) return html("p", { class: "empty" }, ifEmpty);
  const kinds = headings.map((heading) => heading.startsWith("#") && "number");
  const head = headings.map((text, at) =>
    html("th", { scope: "col", class: kinds[at] }, text.replace("#", ""))
  );
  const body = rows.map(({ key, cells, isCurrent }) => {
    const row = cells.map((cell, at) => html("td", { class: kinds[at] }, cell));
    return html("tr", { "data-key": key, "aria-current": isCurrent && "true" }, row);
  });
  const parts = [html("thead", {}, html("tr", {}, head)), html("tbody", {}, body)];
  return html("div", { class: "scroll" }, html("table", {}, parts));
}

/** Names the members that have given no report. @param {Member<unknown>[]} members @param {string} effect */
export function absences(members, effect) {
  const absent = members.filter(({ report }) => !report).map(({ name, error }) => `${name} (${error})`);
  return absent.length > 0 && notice("warn", `No report from ${reveal(absent.join(", "))}.`, effect);
}

/**
 * @param {string} action The label of the button that agrees.
 * @param {Content[]} question
 * @returns {Promise<boolean>}
 */
export function confirmed(action, ...question) {
  const dialog = byId("question", HTMLDialogElement);
  byId("question-text").replaceChildren(html("span", {}, ...question));
  byId("question-yes").textContent = action;
  byId("question-yes").onclick = () => dialog.close("yes");
  byId("question-no").onclick = () => dialog.close();
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => dialog.onclose = () => resolve(dialog.returnValue === "yes"));
}
