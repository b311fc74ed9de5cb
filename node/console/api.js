// The calls of node/src/server/console. Keys and values are in base64, and revisions are text.

/**
 * @template Report
 * @typedef {{ name: string, seat: string | null, peer_address: string | null, client_address: string | null,
 *   error: string | null, report: Report | null }} Member
 */

/**
 * @typedef {{ per_s: number, p50_ms: number | null, p99_ms: number | null }} Rate
 * @typedef {{ at_ms: number, age_ms: number, reads: Rate, writes: Rate, syncs: Rate,
 *   lag_entries: Record<string, number> }} Sample
 * @typedef {{ replica: string, matched_vlsn: number | null, lag_entries: number, answers: boolean }} Feeder
 * @typedef {{ role: string, term: number, master: string | null, obstacle: string | null, alarms: string[],
 *   version: string, revision: string, last_vlsn: number | null, commit_vlsn: number | null,
 *   applied_vlsn: number | null, log_bytes: number, live_bytes: number, feeders: Feeder[],
 *   samples: Sample[] }} Standing
 * @typedef {{ node: string, group_id: string | null, user: string | null, is_open: boolean,
 *   members: Member<Standing>[] }} Group
 * @typedef {{ file: number, state: string, bytes: number, live_bytes: number, barren: boolean,
 *   holders: string[] }} LogFile
 * @typedef {{ files: LogFile[], older_files: number, capacity_bytes: number,
 *   cleaner_backlog_bytes: number }} Files
 * @typedef {{ at_ms: number, topic: string, text: string }} JournalEvent
 * @typedef {{ name: string, user: string | null, isolation: string, read_only: boolean, age_ms: number,
 *   steps: number, bytes: number }} Open
 * @typedef {{ waiter: string, wanted: string, behind: string[], age_ms: number }} Wait
 * @typedef {{ id: string, name: string, revision: string, writes: number }} Prepared
 * @typedef {{ open_count: number, open: Open[], wait_count: number, waits: Wait[],
 *   prepared: Prepared[] }} Transactions
 * @typedef {{ name: string, duplicates: boolean }} Database
 * @typedef {{ key: string, value: string, value_bytes: number, revision: string, create_revision: string,
 *   version: number, ttl_ms: number }} Stored
 * @typedef {{
 *   login: { token: string },
 *   group: Group,
 *   files: { members: Member<Files>[] },
 *   events: { members: Member<{ events: JournalEvent[] }>[] },
 *   transactions: { members: Member<Transactions>[] },
 *   databases: { databases: Database[], is_stale: boolean },
 *   keys: { records: Stored[], more: boolean, is_stale: boolean },
 *   record: { record: Stored | null, is_stale: boolean },
 *   save: { revision: string },
 * }} Replies
 */

const TOKEN = "matchpoint-token";

/** What an operator is told of, as opposed to a bug. */
export class Failure extends Error {
  /**
   * @param {string} code The node's, or `no_answer`, or `input` for what the page itself refuses.
   * @param {string} message
   */
  constructor(code, message) {
    super(message);
    this.code = code;
  }

  /** Lets a bug go on to the browser's log. @param {unknown} error */
  static from(error) {
    if (error instanceof Failure) return error;
    throw error;
  }
}

/** Fires `change` when a log-in becomes necessary, or has succeeded. */
export const session = Object.assign(new EventTarget(), { needsLogin: false });

/** @param {boolean} needsLogin */
function setNeed(needsLogin) {
  if (session.needsLogin === needsLogin) return;
  session.needsLogin = needsLogin;
  session.dispatchEvent(new Event("change"));
}

export const token = () => sessionStorage.getItem(TOKEN);
export const forgetToken = () => sessionStorage.removeItem(TOKEN);

/** @param {string} user @param {string} password */
export async function logIn(user, password) {
  sessionStorage.setItem(TOKEN, (await call("login", { user, password })).token);
  setNeed(false);
}

/**
 * @template {keyof Replies} Name
 * @param {Name} name
 * @param {object} fields
 * @returns {Promise<Replies[Name]>}
 */
export async function call(name, fields = {}, timeoutMs = 30_000) {
  const sent = token();
  let response, body;
  try {
    response = await fetch(`/console/api/${name}`, {
      method: "POST",
      headers: { "content-type": "application/json", ...(sent && { authorization: sent }) },
      body: JSON.stringify(fields),
      signal: AbortSignal.timeout(timeoutMs),
    });
    body = await response.json();
  } catch {
    throw new Failure("no_answer", "the node does not answer");
  }
  // A late refusal of an earlier token says nothing about the present one.
  if (name !== "login" && sent === token()) {
    if (response.status === 401) forgetToken();
    if (response.status === 401 || (response.ok && name === "group")) setNeed(!response.ok);
  }
  if (!response.ok) throw new Failure(String(body.code), String(body.error));
  return body;
}
