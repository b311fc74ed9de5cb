// The form that adds, edits and deletes a record. Each write names the revision that it replaces, and only a
// success or the operator closes the form.

/** @import { Database, Stored } from "./api.js" */
/** @import { Bytes } from "./bytes.js" */
import { call, Failure } from "./api.js";
import { fromBase64, fromEscaped, toBase64, toEscaped } from "./bytes.js";
import { byId, patch } from "./dom.js";
import { duration } from "./format.js";
import { previewOf, valueField } from "./value.js";
import { confirmed, literal, notice, sentence } from "./widgets.js";

/**
 * @typedef {object} Edit
 * @property {Database} database
 * @property {Stored | null} base The record as the form has read it, or none for a new one.
 * @property {{ record: Stored | null }} [theirs] What a conflict has shown the key to hold.
 * @property {Element | null} opener
 */

const [form, keyField, message] = [
  byId("editor"),
  byId("editor-key", HTMLInputElement),
  byId("editor-message"),
];
/** @type {Edit | null} */
let edit = null;
let [isBusy, isDirty] = [false, false];

/** Fires `toggle` when the form opens or closes, and `change` when the keys may have changed. */
export const editorEvents = new EventTarget();

/** Tells one record of the list from the others. @param {Database} database @param {Stored} record */
export const rowOf = ({ name, duplicates }, { key, value }) => `${key} ${duplicates ? value : ""} ${name}`;

export const editedRow = () => edit?.base && rowOf(edit.database, edit.base);

const mayDiscard = async () => !isDirty || await confirmed("Discard", "Discard what you have typed?");

/** What is typed during a save would be lost when it succeeds. @param {boolean} busy */
function setBusy(busy) {
  isBusy = busy;
  form.classList.toggle("busy", busy);
  keyField.readOnly = busy || !!edit?.base;
  valueField.lock(busy);
}

/** Runs one action at a time, and reports its failure. @param {() => unknown} action @param {string} lead */
async function attempt(action, lead, place = message) {
  if (isBusy) return;
  setBusy(true);
  try {
    await action();
  } catch (error) {
    patch(place, notice("bad", lead, sentence(Failure.from(error).message)));
  } finally {
    setBusy(false);
  }
}

/** @param {Edit | null} next */
function show(next) {
  const opener = edit?.opener;
  [edit, isDirty] = [next, false];
  form.hidden = !next;
  hideTheirs();
  patch(message);
  editorEvents.dispatchEvent(new Event("toggle"));
  if (!next) (opener instanceof HTMLElement && opener.isConnected ? opener : byId("add")).focus();
}

function hideTheirs() {
  delete edit?.theirs;
  byId("theirs").hidden = byId("overwrite").hidden = true;
}

/** @param {Database} database @param {Stored | null} listed None to add a record. */
export function openEditor(database, listed, newKey = "") {
  const opener = document.activeElement;
  return attempt(
    async () => {
      if (!await mayDiscard()) return;
      // The list has only the start of a value, unless the database has duplicates.
      const { record: base, is_stale } = listed && !database.duplicates
        ? await call("record", { database: database.name, key: listed.key })
        : { record: listed, is_stale: false };
      if (listed && !base) throw new Failure("not_found", "the key has been deleted");
      patch(byId("filter-message"));
      show({ database, base, opener });
      // Emptied first, since a selection would keep the last record's words.
      for (const id of ["editor-title", "editor-facts"]) patch(byId(id));
      patch(byId("editor-title"), base ? "Edit a key in " : "Add a key to ", literal(database.name));
      patch(
        byId("editor-facts"),
        base &&
          `Revision ${base.revision}, version ${base.version}, created at revision ${base.create_revision}. `,
        !!base?.ttl_ms && `It expires in ${duration(base.ttl_ms)}. `,
        database.duplicates && "A key may have many values, and this is one of them.",
      );
      if (is_stale) patch(message, notice("warn", "Stale.", "No quorum confirms this value."));
      keyField.value = base ? toEscaped(fromBase64(base.key)) : newKey;
      byId("delete").hidden = !base;
      valueField.set(fromBase64(base?.value ?? ""));
      byId(base ? "editor-value" : "editor-key").focus();
    },
    "Not opened.",
    byId("filter-message"),
  );
}

/**
 * Shows what the key holds now beside the input, and says whether they are the same.
 * @param {Edit} edit @param {string} key @param {Bytes | null} value
 */
async function showTheirs(edit, key, value) {
  const database = edit.database.name;
  let [record, title, text] = [/** @type {Stored | null} */ (null), "Now", ""];
  if (edit.database.duplicates) {
    const { records, more } = await call("keys", { database, prefix: key });
    const own = records.filter((record) => record.key === key);
    title = more && own.length === records.length ? "Its first values now" : "Its values now";
    text = own.map(({ value }) => toEscaped(fromBase64(value))).join("\n");
  } else {
    ({ record } = await call("record", { database, key }));
    title = record ? `Now, at revision ${record.revision}` : "Now the key does not exist";
    const preview = previewOf(fromBase64(record?.value ?? ""));
    [title, text] = [title + preview.remark, preview.text];
  }
  edit.theirs = { record };
  byId("theirs-title").textContent = title;
  byId("theirs-value", HTMLTextAreaElement).value = text;
  byId("theirs").hidden = false;
  byId("overwrite").hidden = !value;
  byId("overwrite").textContent = record ? `Overwrite revision ${record.revision}` : "Add it anew";
  return value !== null && record?.value === toBase64(value);
}

/** @param {Edit} edit @param {Bytes | null} value None to delete. @param {Stored | null} replaced */
async function write(edit, value, replaced) {
  const key = edit.base?.key ?? toBase64(fromEscaped(keyField.value, "key"));
  const lead = value ? "Not saved." : "Not deleted.";
  patch(message, notice("plain", value ? "Saving…" : "Deleting…"));
  try {
    const { revision } = await call("save", {
      database: edit.database.name,
      key,
      value: value && toBase64(value),
      revision: replaced?.revision ?? "0",
      old_value: edit.database.duplicates ? replaced?.value : undefined,
    });
    show(null);
    const done = notice(
      "good",
      value ? "Saved" : "Deleted",
      literal(fromBase64(key), 200),
      ` at revision ${revision}.`,
    );
    patch(byId("filter-message"), done);
  } catch (error) {
    const failure = Failure.from(error);
    if (failure.code === "outcome_unknown" || failure.code === "no_answer") {
      const advice = " The write may have happened. Trying again is safe: it overwrites no later change.";
      return patch(message, notice("warn", "Outcome unknown.", sentence(failure.message), advice));
    }
    if (failure.code !== "conflict") throw failure;
    hideTheirs();
    const isSame = await showTheirs(edit, key, value).catch((error) => {
      throw new Failure(
        "conflict",
        `${failure.message}. The key cannot be read now: ${Failure.from(error).message}`,
      );
    });
    const isUnchanged = !edit.database.duplicates && edit.theirs?.record?.revision === replaced?.revision;
    const cause = isUnchanged
      ? sentence(failure.message)
      : edit.base
      ? "The key has changed since you opened it."
      : "The key exists already.";
    patch(
      message,
      notice("bad", lead, cause, isSame ? " It holds just what you typed." : " Your input is kept."),
    );
  } finally {
    editorEvents.dispatchEvent(new Event("change"));
  }
}

form.addEventListener("input", ({ target }) => {
  isDirty ||= !(target instanceof HTMLInputElement && target.type === "radio");
  // What a conflict has shown belongs to the key that was typed then.
  if (target === keyField) hideTheirs();
});
form.addEventListener("submit", (event) => {
  event.preventDefault();
  attempt(async () => edit && await write(edit, valueField.get(), edit.base), "Not saved.");
});
byId("overwrite").onclick = () =>
  attempt(async () => edit?.theirs && await write(edit, valueField.get(), edit.theirs.record), "Not saved.");
byId("delete").onclick = () =>
  attempt(async () => {
    if (!edit?.base) return;
    const doomed = edit.theirs?.record ?? edit.base;
    const what = edit.database.duplicates
      ? "Delete this value of "
      : `Delete revision ${doomed.revision} of `;
    if (await confirmed("Delete", what, literal(fromBase64(doomed.key), 200), "?")) {
      await write(edit, null, doomed);
    }
  }, "Not deleted.");
byId("close").onclick = () => attempt(async () => await mayDiscard() && show(null), "");
addEventListener("beforeunload", (event) => isDirty && event.preventDefault());
