// The key browser. The address names the database and the prefix.

/** @import { Database, Stored } from "./api.js" */
import { call, Failure } from "./api.js";
import { fromBase64, fromEscaped, fromText, toBase64, toEscaped } from "./bytes.js";
import { byId, html, offer, patch } from "./dom.js";
import { editedRow, editorEvents, openEditor, rowOf } from "./editor.js";
import { count, counted, duration, NONE, size } from "./format.js";
import { literal, muted, notice, sentence, table } from "./widgets.js";

const [PAGE_RECORDS, SHOWN_KEY_BYTES, SHOWN_VALUE_BYTES] = [50, 200, 96];

const [choice, prefix] = [byId("database", HTMLSelectElement), byId("prefix", HTMLInputElement)];
/** `starts` has the record before each page but the first. A move replaces this object. */
let place = { database: "", prefix: "", starts: /** @type {Stored[]} */ ([]) };
/** @type {{ place: typeof place, database: Database, records: Stored[], more: boolean } | null} */
let page = null;
/** @type {Database[]} */
let databases = [];

/** Fires `change` when the list needs fetching. */
export const keysEvents = new EventTarget();
const reload = () => keysEvents.dispatchEvent(new Event("change"));

/** @param {Stored[]} starts */
function turnTo(starts) {
  place = { ...place, starts };
  reload();
}

function applyFilter() {
  try {
    fromEscaped(prefix.value, "prefix");
  } catch (error) {
    return patch(
      byId("filter-message"),
      notice("bad", "Not filtered.", sentence(Failure.from(error).message)),
    );
  }
  location.hash = `/keys?${new URLSearchParams({ db: choice.value, prefix: prefix.value })}`;
  patch(byId("filter-message"));
  place = { database: choice.value || "default", prefix: prefix.value, starts: [] };
  reload();
}

choice.onchange = applyFilter;
byId("filter").onsubmit = (event) => {
  event.preventDefault();
  applyFilter();
};
byId("previous").onclick = () => page?.place.starts.length && turnTo(page.place.starts.slice(0, -1));
byId("next").onclick = () => page?.more && turnTo([...page.place.starts, ...page.records.slice(-1)]);
byId("add").onclick = () => {
  const database = databases.find(({ name }) => name === place.database);
  if (database) openEditor(database, null, place.prefix);
};
byId("records").onclick = ({ target }) => {
  const row = target instanceof Element && target.closest("tbody tr");
  const isSelecting = getSelection()?.isCollapsed === false && row && !target.closest("button");
  const record = row instanceof HTMLTableRowElement && !isSelecting && page?.records[row.sectionRowIndex];
  if (page && record) openEditor(page.database, record);
};
editorEvents.addEventListener("toggle", draw);
editorEvents.addEventListener("change", reload);

function draw() {
  const starts = page?.place.starts ?? [];
  // Unlike a disabled button, these keep the focus on the last page.
  byId("previous").ariaDisabled = `${!starts.length}`;
  byId("next").ariaDisabled = `${!page?.more}`;
  patch(
    byId("page-number"),
    page && [`Page ${starts.length + 1}`, muted(` · ${counted(page.records.length, "record")}`)],
  );
  if (!page) return patch(byId("records"));
  const { database, records } = page;
  const rows = records.map((record) => ({
    key: rowOf(database, record),
    isCurrent: rowOf(database, record) === editedRow(),
    cells: [
      html("button", { class: "link", type: "button" }, literal(fromBase64(record.key), SHOWN_KEY_BYTES)),
      record.value_bytes ? literal(fromBase64(record.value), SHOWN_VALUE_BYTES) : muted("empty"),
      size(record.value_bytes),
      count(BigInt(record.revision)),
      record.ttl_ms ? duration(record.ttl_ms) : NONE,
    ],
  }));
  const ifEmpty = starts.length
    ? "There are no more keys."
    : page.place.prefix
    ? "No key has this prefix."
    : "There are no keys.";
  patch(byId("records"), table(["Key", "Value", "#Size", "#Revision", "#Expires in"], rows, ifEmpty));
}

/** @param {URLSearchParams} query */
export async function refreshKeys(query) {
  const wanted = { database: query.get("db") || "default", prefix: query.get("prefix") ?? "" };
  if (wanted.database !== place.database || wanted.prefix !== place.prefix) {
    place = { ...wanted, starts: [] };
    [choice.value, prefix.value] = [wanted.database, wanted.prefix];
  }
  const asked = place;
  try {
    databases = (await call("databases")).databases;
    if (asked !== place) return;
    const database = databases.find(({ name }) => name === asked.database) ??
      { name: asked.database, duplicates: false };
    const titled = [...new Set([...databases, database])].map((
      { name, duplicates },
    ) => /** @type {[string, string]} */ ([
      name,
      toEscaped(fromText(name)) + (duplicates ? " (duplicates)" : ""),
    ]));
    offer(choice, titled, database.name);
    const after = asked.starts.at(-1);
    const { records, more, is_stale } = await call("keys", {
      database: database.name,
      prefix: toBase64(fromEscaped(asked.prefix, "prefix")),
      after: after?.key,
      after_value: database.duplicates ? after?.value : undefined,
      limit: PAGE_RECORDS,
    });
    if (asked !== place) return;
    page = { place: asked, database, records, more };
    const caveat = "No quorum confirms this node's copy, so the keys may have changed.";
    patch(byId("keys-message"), is_stale && notice("warn", "Stale.", caveat));
  } catch (error) {
    // Old keys are better than none, but not those of another filter, or those that the node now refuses.
    const isPassing = ["no_answer", "unavailable", "timed_out", "unauthenticated"].includes(
      Failure.from(error).code,
    );
    if (!isPassing || page?.place.database !== asked.database || page.place.prefix !== asked.prefix) {
      page = null;
    }
    throw error;
  } finally {
    draw();
  }
}
