// The editor's value: plain text, escaped text, or bytes that are too many for a text area.

/** @import { Bytes } from "./bytes.js" */
import { Failure } from "./api.js";
import { fromEscaped, fromPlain, toEscaped, toPlain } from "./bytes.js";
import { byId, patch } from "./dom.js";
import { size } from "./format.js";
import { notice, sentence } from "./widgets.js";

const MAX_VALUE_BYTES = 8 << 20;
/** A browser lays out a whole text area at each keystroke. */
const MAX_TYPED_BYTES = 128 << 10;
const PREVIEW_BYTES = 2 << 10;

const [area, file] = [byId("editor-value", HTMLTextAreaElement), byId("upload-file", HTMLInputElement)];
const [plain, escaped] = [byId("mode-plain", HTMLInputElement), byId("mode-escaped", HTMLInputElement)];
/** The value, while the area shows only its start. @type {Bytes | null} */
let large = null;
let [isPlain, isLocked] = [true, false];

/** As plain text if that is wanted and lossless. @param {Bytes} bytes */
export function previewOf(bytes, wantsPlain = isPlain) {
  if (bytes.length > MAX_TYPED_BYTES) {
    return {
      text: `${toEscaped(bytes, PREVIEW_BYTES)}…`,
      isPlain: false,
      remark: ` (start of ${size(bytes.length)})`,
    };
  }
  const text = wantsPlain ? toPlain(bytes) : null;
  return {
    text: text ?? toEscaped(bytes),
    isPlain: text !== null,
    remark: text === null ? " (escaped)" : "",
  };
}

export const valueField = {
  get: () => large ?? (isPlain ? fromPlain : fromEscaped)(area.value, "value"),

  /** @param {Bytes} bytes */
  set(bytes, wantsPlain = true) {
    large = bytes.length > MAX_TYPED_BYTES ? bytes : null;
    ({ text: area.value, isPlain } = previewOf(bytes, wantsPlain));
    area.setSelectionRange(0, 0);
    (isPlain ? plain : escaped).checked = true;
    [byId("modes").hidden, byId("clear").hidden] = [!!large, !large];
    byId("editor-hint").textContent = large
      ? `The value has ${size(large.length)}, which is too much to edit here. This is its start.`
      : isPlain
      ? "The value is saved as UTF-8, just as it is typed. A key always takes escapes."
      : String.raw`Escapes: \\ \n \r \t, \xff for any byte, and \u{feff} for any character.`;
    this.lock(isLocked);
  },

  /** @param {boolean} locked */
  lock(locked) {
    isLocked = locked;
    area.readOnly = locked || large !== null;
  },
};

/** @param {string} lead @param {() => unknown} action */
async function attempt(lead, action) {
  try {
    await action();
    patch(byId("editor-message"));
  } catch (error) {
    patch(byId("editor-message"), notice("bad", lead, sentence(Failure.from(error).message)));
  }
}

byId("modes").onchange = () =>
  attempt("The mode stays.", () => {
    const wantsPlain = plain.checked;
    (isPlain ? plain : escaped).checked = true;
    const bytes = valueField.get();
    if (wantsPlain && toPlain(bytes) === null) {
      throw new Failure("input", "plain text would hide or change some of these bytes");
    }
    valueField.set(bytes, wantsPlain);
  });
area.addEventListener("paste", (event) =>
  attempt("Not pasted.", () => {
    if ((event.clipboardData?.getData("text").length ?? 0) <= 4 * MAX_TYPED_BYTES) return;
    event.preventDefault();
    throw new Failure("input", "that is too much to edit here. Take the value from a file");
  }));
byId("clear").onclick = () => {
  valueField.set(new Uint8Array());
  area.focus();
};
byId("upload").onclick = () => file.click();
file.onchange = () =>
  attempt("Not taken.", async () => {
    const chosen = file.files?.[0];
    file.value = "";
    if (!chosen) return;
    if (chosen.size > MAX_VALUE_BYTES) {
      throw new Failure("input", `a value has at most ${size(MAX_VALUE_BYTES)}`);
    }
    const content = await chosen.arrayBuffer().catch(() => {
      throw new Failure("input", "the file cannot be read");
    });
    valueField.set(new Uint8Array(content));
  });
byId("download").onclick = () =>
  attempt("Not downloaded.", () => {
    const href = URL.createObjectURL(new Blob([valueField.get()], { type: "application/octet-stream" }));
    Object.assign(document.createElement("a"), { href, download: "value.bin" }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  });
