// Lock waits, and the transactions that are open or prepared.

/** @import { Content } from "./dom.js" */
import { call } from "./api.js";
import { reveal } from "./bytes.js";
import { byId, html, patch } from "./dom.js";
import { count, duration, NONE, size } from "./format.js";
import { absences, literal, muted, table } from "./widgets.js";

/** @param {string} name */
const named = (name) => name ? literal(name) : muted("unnamed");

/** @param {string} text */
const prose = (text) => html("span", { class: "prose" }, reveal(text));

/**
 * @param {string} id @param {string} title
 * @param {number} shown @param {number} total
 * @param {Content} content
 */
function drawCard(id, title, shown, total, content) {
  const tally = shown < total ? `the oldest ${count(shown)} of ${count(total)}` : count(total);
  patch(byId(id), html("h2", {}, title, " ", muted(tally)), content);
}

export async function refreshTransactions() {
  const { members } = await call("transactions");
  const reports = members.flatMap(({ name, report }) => report ? [{ member: name, ...report }] : []);
  const total = (/** @type {"open_count" | "wait_count"} */ field) =>
    reports.reduce((sum, report) => sum + report[field], 0);
  patch(byId("transactions-message"), absences(members, "Some transactions may be missing."));

  const waits = reports.flatMap(({ waits }) => waits).sort((a, b) => b.age_ms - a.age_ms).map((wait) => ({
    key: wait.waiter,
    cells: [prose(wait.waiter), prose(wait.wanted), prose(wait.behind.join(", ")), duration(wait.age_ms)],
  }));
  const waitTable = table(["Waiter", "Wants", "Behind", "#Waiting for"], waits, "Nothing waits for a lock.");
  drawCard("waits", "Lock waits", waits.length, total("wait_count"), waitTable);

  const everyOpen = reports.flatMap(({ member, open }) => open.map((one) => ({ member, ...one })));
  const open = everyOpen.sort((a, b) => b.age_ms - a.age_ms).map((one) => ({
    key: `${one.member} ${one.name}`,
    cells: [
      named(one.name),
      reveal(one.member),
      one.user ? literal(one.user) : NONE,
      [one.isolation, one.read_only && muted(" read-only")],
      count(one.steps),
      size(one.bytes),
      duration(one.age_ms),
    ],
  }));
  const headings = ["Name", "Member", "User", "Isolation", "#Steps", "#Size", "#Open for"];
  drawCard(
    "open",
    "Open transactions",
    open.length,
    total("open_count"),
    table(headings, open, "No transaction is open."),
  );

  // Every member knows every prepared transaction.
  const promises = new Map(reports.flatMap(({ prepared }) => prepared).map((one) => [one.id, one]));
  const prepared = [...promises.values()].map(({ id, name, revision, writes }) => ({
    key: id,
    cells: [literal(id), named(name), count(BigInt(revision)), count(writes)],
  }));
  const preparedTable = table(
    ["Global id", "Name", "#Revision", "#Writes"],
    prepared,
    "No transaction is prepared.",
  );
  drawCard("prepared", "Prepared transactions", prepared.length, prepared.length, preparedTable);
}
