// Bytes as text and back. Escaping is reversible, and leaves nothing that is invisible or that reorders text.

import { Failure } from "./api.js";

/** @typedef {Uint8Array<ArrayBuffer>} Bytes */

const HIDDEN = /(?! )[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}\u2800]/u;
const NAMED = new Map([["\\", "\\\\"], ["\n", "\\n"], ["\r", "\\r"], ["\t", "\\t"]]);
const UNNAMED = new Map([...NAMED].map(([character, escape]) => [escape, character]));
const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

/** @param {string} text */
export const fromText = (text) => encoder.encode(text);

/** @param {string} text */
export function fromBase64(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < binary.length; at++) bytes[at] = binary.charCodeAt(at);
  return bytes;
}

/** @param {Uint8Array} bytes */
export function toBase64(bytes) {
  let binary = "";
  for (let at = 0; at < bytes.length; at += 8192) {
    binary += Reflect.apply(String.fromCharCode, null, bytes.subarray(at, at + 8192));
  }
  return btoa(binary);
}

/** @param {number} byte */
const escapeByte = (byte) => `\\x${byte.toString(16).padStart(2, "0")}`;

/** @param {string} character */
function escapeCharacter(character) {
  const point = character.codePointAt(0) ?? 0;
  return NAMED.get(character) ?? (point < 0x80 ? escapeByte(point) : `\\u{${point.toString(16)}}`);
}

/** The character that starts there, if it is UTF-8. @param {Uint8Array} bytes @param {number} at */
function characterAt(bytes, at) {
  const lead = bytes[at];
  if (lead < 0x80) return { character: String.fromCharCode(lead), length: 1 };
  const own = bytes.subarray(at, at + (lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4));
  const character = decoder.decode(own);
  const isValid = !character.includes("\ufffd") || own.join() === "239,191,189";
  return isValid ? { character, length: own.length } : null;
}

/** Runs of text and of escapes in turn, for what starts in the first `limit` bytes. @param {Uint8Array} bytes */
export function pieces(bytes, limit = Infinity) {
  const runs = [""];
  for (let at = 0; at < Math.min(bytes.length, limit);) {
    const { character, length } = characterAt(bytes, at) ?? { character: "", length: 1 };
    const isOuterSpace = character === " " && (at === 0 || at === bytes.length - 1);
    const isEscaped = !character || character === "\\" || isOuterSpace || HIDDEN.test(character);
    if (isEscaped !== (runs.length % 2 === 0)) runs.push("");
    runs[runs.length - 1] += !isEscaped
      ? character
      : character
      ? escapeCharacter(character)
      : escapeByte(bytes[at]);
    at += length;
  }
  return runs;
}

/** @param {Uint8Array} bytes */
export const toEscaped = (bytes, limit = Infinity) => pieces(bytes, limit).join("");

/** For the node's own messages, which have quoted their backslashes already. @param {string} text */
export const reveal = (text) => text.replace(new RegExp(HIDDEN, "gu"), escapeCharacter);

/** The text, if a text area shows all of it and gives the same bytes back. @param {Uint8Array} bytes */
export function toPlain(bytes) {
  const text = decoder.decode(bytes);
  const again = fromText(text);
  const isExact = again.length === bytes.length && again.every((byte, at) => byte === bytes[at]);
  return isExact && !HIDDEN.test(text.replace(/[\n\t]/g, "")) ? text : null;
}

/** @param {string} text @param {string} field Names the text in an error. */
export function fromPlain(text, field) {
  if (/\p{Cs}/u.test(text)) throw new Failure("input", `the ${field} has half of a surrogate pair`);
  return fromText(text);
}

/** @param {string} text @param {string} field Names the text in an error. */
export function fromEscaped(text, field) {
  // No escape is shorter than what it stands for.
  const bytes = new Uint8Array(fromPlain(text, field).length);
  let length = 0;
  for (const match of text.matchAll(/[^\\]+|\\x([\da-fA-F]{2})|\\u\{([\da-fA-F]{1,6})\}|\\.?/gsu)) {
    const [found, byte, digits] = match;
    if (byte) {
      bytes[length++] = parseInt(byte, 16);
      continue;
    }
    const point = parseInt(digits, 16);
    const isCharacter = point < 0xd800 || (point > 0xdfff && point <= 0x10ffff);
    const part = isCharacter ? String.fromCodePoint(point) : found[0] === "\\" ? UNNAMED.get(found) : found;
    if (part === undefined) {
      const place = `${found} at character ${[...text.slice(0, match.index)].length + 1}`;
      const known = String.raw`\\, \n, \r, \t, \xff or \u{feff}`;
      throw new Failure("input", `the ${field} has a bad escape, ${place}. Write one like ${known}`);
    }
    length += encoder.encodeInto(part, bytes.subarray(length)).written;
  }
  return bytes.subarray(0, length);
}
