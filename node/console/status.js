// What every view shows of the group's health: the header and the banners.

/** @import { Group, Member } from "./api.js" */
/** @import { Tone } from "./widgets.js" */
import { session, token } from "./api.js";
import { reveal } from "./bytes.js";
import { byId, html, patch } from "./dom.js";
import { clock } from "./format.js";
import { known, masterOf, quorumOf } from "./group.js";
import { badge, literal, notice, sentence } from "./widgets.js";

/** A link to the same view on another member. @param {Member<unknown>} member */
export function consoleLink({ name, client_address }) {
  const href = `${location.protocol}//${client_address}/${location.hash}`;
  return client_address ? html("a", { href, "data-key": name }, reveal(name)) : reveal(name);
}

/** @param {Group} group @returns {[Tone, string]} */
function healthOf(group) {
  const { voters, answering, needed } = quorumOf(group);
  const master = masterOf(group);
  if (!master) return ["bad", !voters ? "Forming" : answering < needed ? "No quorum" : "No master"];
  const isWell = group.members.every(({ report }) => report && !report.obstacle && !report.alarms.length);
  return isWell && master.feeders.every(({ answers }) => answers)
    ? ["good", "Healthy"]
    : ["warn", "Degraded"];
}

/** @param {Group} group */
function banner(group) {
  const others = group.members.filter(({ name }) => name !== group.node);
  if (known.failure) {
    const links = others.flatMap((
      member,
      at,
    ) => [at ? ", " : " Other members' consoles: ", consoleLink(member)]);
    const cause = known.failure.code === "no_answer" ? "" : `${sentence(known.failure.message)} `;
    const age = `What you see is old, from ${clock(known.at)}. The page keeps trying.`;
    return notice("bad", `${reveal(group.node)} does not answer.`, cause, age, links);
  }
  const { voters, answering, needed } = quorumOf(group);
  return !masterOf(group) && notice(
    "bad",
    `${healthOf(group)[1]}.`,
    voters > 0 &&
      `${reveal(group.node)} reaches ${answering} of ${voters} voters, and a master needs ${needed}. `,
    "Writes fail until there is a master, and keys may be stale.",
  );
}

export function drawStatus() {
  const { group, failure } = known;
  /** @type {[Tone, string]} */
  const [tone, health] = session.needsLogin
    ? ["plain", "Logged out"]
    : failure
    ? ["bad", "Disconnected"]
    : group
    ? healthOf(group)
    : ["plain", "Connecting"];
  document.title = [health, group && reveal(group.node), "Matchpoint"].filter(Boolean).join(" · ");
  document.body.classList.toggle("old", failure !== null);
  patch(byId("health"), badge(tone, health));
  const user = !session.needsLogin && group?.user;
  patch(byId("identity"), group && ["Served by ", literal(group.node)], user && [" to ", literal(user)]);
  byId("log-out").hidden = !token();
  patch(
    byId("banners"),
    group ? banner(group) : failure && notice("bad", sentence(failure.message), "The page keeps trying."),
    group?.is_open &&
      notice("warn", "No log-in is needed.", "Anyone who can connect may read and change every key."),
  );
}
