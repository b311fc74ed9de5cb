// What is known of the group: the last reports, and the samples of the last minutes.

/** @import { Group, Sample } from "./api.js" */
import { call, Failure } from "./api.js";

const KEPT_SECONDS = 300;
const RECENT_SECONDS = 5;

export const known = {
  /** @type {Group | null} */
  group: null,
  /** When it was asked for, by this browser's clock. */
  at: 0,
  /** Why it is not current. @type {Failure | null} */
  failure: null,
  /** By member, with `at` by the same clock. @type {Map<string, (Sample & { at: number })[]>} */
  samples: new Map(),
};

/** Up to when each member's samples are complete. @type {Map<string, number>} */
const completeUntil = new Map();
let hasGap = true;

export async function refreshGroup() {
  const at = Date.now();
  const seconds = hasGap || at - known.at > RECENT_SECONDS * 1000 ? KEPT_SECONDS : RECENT_SECONDS;
  let group;
  try {
    group = await call("group", { seconds }, known.group && !known.failure ? 4000 : 10_000);
  } catch (error) {
    known.failure = Failure.from(error);
    return;
  }
  hasGap = false;
  const merged = group.members.map(({ name, report }) => {
    const samples = new Map(known.samples.get(name)?.map((sample) => [sample.at_ms, sample]));
    for (const sample of report?.samples ?? []) {
      // The members' clocks may differ from this one, so only a sample's age places it.
      if (!samples.has(sample.at_ms)) samples.set(sample.at_ms, { ...sample, at: at - sample.age_ms });
    }
    if (report) {
      if (seconds === KEPT_SECONDS || at - (completeUntil.get(name) ?? 0) < seconds * 1000) {
        completeUntil.set(name, at);
      } else hasGap = true;
    }
    const kept = [...samples.values()].filter((sample) => at - sample.at < (KEPT_SECONDS + 5) * 1000);
    return /** @type {const} */ ([name, kept.sort((a, b) => a.at - b.at)]);
  });
  Object.assign(known, { group, at, failure: null, samples: new Map(merged) });
}

/** Of two that claim to be, the one of the later term. @param {Group} group */
export function masterOf(group) {
  const claims = group.members.flatMap(({ name, report }) =>
    report?.role === "master" ? [{ name, ...report }] : []
  );
  return claims.sort((a, b) => b.term - a.term).at(0);
}

/** @param {Group} group */
export function quorumOf(group) {
  const voters = group.members.filter(({ seat }) => seat === "voter");
  const answering = voters.filter(({ report }) => report).length;
  return { voters: voters.length, answering, needed: Math.floor(voters.length / 2) + 1 };
}
