// The members' journals, merged: a lane for each member, and a list.

/** @import { JournalEvent } from "./api.js" */
import { call } from "./api.js";
import { reveal } from "./bytes.js";
import { byId, html, patch, svg } from "./dom.js";
import { clock, day } from "./format.js";
import { label, onResize, timeAxis } from "./plot.js";
import { absences, muted, table } from "./widgets.js";

/** @typedef {JournalEvent & { name: string }} Logged */

const KINDS = [
  { title: "Elections", topics: ["election", "contact"], style: "s0", shape: "l6 6-6 6-6-6z" },
  { title: "Matchpoints", topics: ["syncup"], style: "s2", shape: "m0 1a5 5 0 1 0 .01 0z" },
  { title: "Rollbacks", topics: ["rollback"], style: "s4", shape: "m5 0v12l-11-6z" },
  { title: "Restores", topics: ["restore", "rejoin"], style: "s1", shape: "m-5 1h10v10h-10z" },
  { title: "Other", topics: [], style: "s5", shape: "m-1 1h2v10h-2z" },
].map((kind) => ({
  ...kind,
  box: Object.assign(document.createElement("input"), { type: "checkbox", checked: true }),
}));
const [ROW, LANE] = [10, 60];
/** Members that log the same words within this long tell of one event. */
const SAME_EVENT_MS = 2000;

const [period, lanes] = [byId("timeline-seconds", HTMLSelectElement), byId("lanes")];
/** A member that stops answering keeps its last journal. @type {Map<string, JournalEvent[]>} */
let journals = new Map();
let fetchedAt = 0;

/** @param {JournalEvent} event */
const kindOf = ({ topic }) => KINDS.find(({ topics }) => topics.includes(topic)) ?? KINDS[KINDS.length - 1];

/** @param {(typeof KINDS)[number]} kind @param {number} x @param {number} y */
const mark = ({ style, shape }, x, y, title = "") =>
  svg("path", { class: `dot ${style}`, d: `M${x} ${y - 6}${shape}` }, title && svg("title", {}, title));

/** @param {(typeof KINDS)[number]} kind */
const icon = (kind) => svg("svg", { width: 14, height: 14, "aria-hidden": "true" }, mark(kind, 7, 7));

byId("event-kinds").append(...KINDS.map((kind) => html("label", {}, kind.box, icon(kind), kind.title)));
byId("event-kinds").onchange = period.onchange = draw;
onResize(lanes, draw);

/** @param {Logged[]} events @param {number} from @param {number} to */
function drawLanes(events, from, to) {
  const names = [...journals.keys()];
  const left = Math.min(lanes.clientWidth / 4, 16 + 7 * Math.max(...names.map((name) => name.length)));
  const [right, bottom] = [lanes.clientWidth - 8, 8 + names.length * LANE];
  const x = (/** @type {number} */ at) =>
    +(left + 8 + (at - from) / (to - from) * (right - left - 8)).toFixed(1);
  const rows = names.map((name, lane) => {
    const y = 8 + (lane + 0.5) * LANE;
    // One failover logs several kinds within a millisecond, so each kind has a height of its own.
    const marks = events.filter((event) => event.name === name).map((event) => {
      const kind = kindOf(event);
      return mark(
        kind,
        x(event.at_ms),
        y + (KINDS.indexOf(kind) - 2) * ROW,
        `${clock(event.at_ms, true)} ${reveal(event.text)}`,
      );
    });
    const line = svg("path", { class: "axis", d: `M${left} ${y + LANE / 2}H${right}` });
    return svg("g", {}, label(left - 8, y + 4, reveal(name), "end"), line, marks);
  });
  patch(
    lanes,
    svg("svg", { height: bottom + 22, "aria-hidden": "true" }, timeAxis(from, to, x, bottom), rows),
  );
}

/** @param {Logged[]} events From the oldest on. */
function drawList(events) {
  /** @type {(Logged & { names: string[] })[]} */
  const merged = [];
  /** @type {Map<string, (typeof merged)[number]>} */
  const latest = new Map();
  for (const event of events) {
    // Only the node that was asked logs a change of users, so two such events are two changes.
    const same = event.topic !== "access" && latest.get(event.text);
    if (same && event.at_ms - same.at_ms < SAME_EVENT_MS && !same.names.includes(event.name)) {
      same.names.push(event.name);
    } else {
      merged.push({ ...event, names: [event.name] });
      latest.set(event.text, merged[merged.length - 1]);
    }
  }
  const rows = merged.reverse().map((event) => ({
    key: `${event.at_ms} ${event.name}`,
    cells: [
      [muted(day(event.at_ms), " "), clock(event.at_ms, true)],
      html("span", { class: "topic" }, icon(kindOf(event)), event.topic),
      html("span", { class: "prose" }, reveal(event.text)),
      reveal(event.names.sort().join(", ")),
    ],
  }));
  patch(
    byId("events"),
    table(["Time", "Topic", "Event", "Logged by"], rows, "No such event in this period."),
  );
}

function draw() {
  if (!lanes.clientWidth || !journals.size) return;
  const all = [...journals].flatMap(([name, events]) => events.map((event) => ({ ...event, name })));
  all.sort((a, b) => a.at_ms - b.at_ms);
  const [to, span] = [Math.max(fetchedAt, all.at(-1)?.at_ms ?? 0), Number(period.value) * 1000];
  const from = span < Infinity ? to - span : Math.min(to - 10_000, all[0]?.at_ms ?? to);
  const events = all.filter((event) => event.at_ms >= from && kindOf(event).box.checked);
  drawLanes(events, from, to);
  drawList(events);
}

export async function refreshTimeline() {
  const { members } = await call("events");
  journals = new Map(members.map(({ name, report }) => [name, report?.events ?? journals.get(name) ?? []]));
  fetchedAt = Date.now();
  patch(byId("timeline-message"), absences(members, "Some events may be missing."));
  draw();
}
