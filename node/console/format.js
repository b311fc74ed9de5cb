// Numbers and times as an operator reads them.

export const NONE = "–";

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const rough = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number | bigint | null | undefined} number */
export const count = (number) => number === null || number === undefined ? NONE : whole.format(number);

/** @param {number | null | undefined} number */
export const amount = (number) =>
  typeof number === "number" && number < 100 ? rough.format(number) : count(number);

/** @param {number} number */
export const brief = (number) => compact.format(number);

/** @param {number} number @param {string} one */
export const counted = (number, one, many = `${one}s`) => `${count(number)} ${number === 1 ? one : many}`;

/** @param {number} part @param {number} all */
export const percent = (part, all) => all ? `${Math.round(100 * part / all)}%` : NONE;

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 4);
  return `${amount(bytes / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {number} ms */
export function duration(ms) {
  if (ms < 60_000) return `${(ms / 1000).toFixed(ms < 10_000 ? 1 : 0)} s`;
  const minutes = Math.floor(ms / 60_000);
  if (minutes < 60) return `${minutes} min ${Math.floor(ms / 1000) % 60} s`;
  return minutes < 2880
    ? `${Math.floor(minutes / 60)} h ${minutes % 60} min`
    : `${count(minutes / 1440)} days`;
}

/** In the browser's time zone. @param {number} ms */
const local = (ms) => new Date(ms - new Date(ms).getTimezoneOffset() * 60_000).toISOString();

/** @param {number} ms */
export const day = (ms) => local(ms).slice(0, 10);

/** @param {number} ms */
export const clock = (ms, isExact = false) => local(ms).slice(11, isExact ? 23 : 19);
