// The members with their roles and lag, and the plots.

/** @import { Group, Sample } from "./api.js" */
/** @import { Tone } from "./widgets.js" */
import { reveal } from "./bytes.js";
import { byId, html, offer, patch } from "./dom.js";
import { amount, count, counted, NONE, percent, size } from "./format.js";
import { known, masterOf, quorumOf } from "./group.js";
import { addPlot, linear, logarithmic } from "./plot.js";
import { consoleLink } from "./status.js";
import { badge, figure, muted, table } from "./widgets.js";

/** @typedef {(sample: Sample) => number | null | undefined} Reading */

/** @type {Record<string, Tone | undefined>} */
const TONES = { master: "info", replica: "plain", "read-replica": "plain", isolated: "bad" };
const STYLES = 6;

const member = byId("plot-member", HTMLSelectElement);
const period = byId("plot-seconds", HTMLSelectElement);
const throughput = addPlot(byId("plots"), "Throughput", "requests/s", linear);
const latency = addPlot(byId("plots"), "Latency", "ms, log scale", logarithmic);
const lag = addPlot(byId("plots"), "Feeder lag", "entries", linear);
const syncs = addPlot(byId("plots"), "Log sync, p99", "ms, log scale", logarithmic);
member.onchange = period.onchange = drawOverview;

const sum = (/** @type {number[]} */ values) => values.reduce((total, value) => total + value);
const worst = (/** @type {number[]} */ values) => Math.max(...values);

/**
 * A value for each second up to `end`. The members take their samples at different moments, so each gives the one
 * that covers that second.
 * @param {string[]} names @param {number} end @param {number} seconds @param {Reading} read
 */
function trace(names, end, seconds, read, combine = worst) {
  const found = Array.from({ length: seconds + 1 }, () => /** @type {number[]} */ ([]));
  for (const name of names) {
    const samples = known.samples.get(name) ?? [];
    let next = 0;
    found.forEach((values, index) => {
      const at = end - (seconds - index) * 1000;
      while (samples[next]?.at < at) next++;
      const value = samples[next]?.at < at + 1500 ? read(samples[next]) : null;
      if (typeof value === "number") values.push(value);
    });
  }
  return found.map((values) => values.length ? combine(values) : null);
}

/** @param {Group} group @param {number} end */
function drawPlots(group, end) {
  const everyone = group.members.map(({ name }) => name);
  offer(member, [
    ["", "All"],
    ...everyone.map((name) => /** @type {[string, string]} */ ([name, reveal(name)])),
  ]);
  const [names, seconds] = [member.value ? [member.value] : everyone, Number(period.value)];
  /** @param {string} name @param {number} style @param {Reading} read */
  const line = (name, style, read, combine = worst, sources = names) => ({
    name: reveal(name),
    style,
    values: trace(sources, end, seconds, read, combine),
  });
  const styleOf = (/** @type {string} */ name) => everyone.indexOf(name) % STYLES;
  const rates = [line("writes", 0, (s) => s.writes.per_s, sum), line("reads", 1, (s) => s.reads.per_s, sum)];
  const delays = [
    line("write p99", 0, (s) => s.writes.p99_ms),
    line("write p50", 2, (s) => s.writes.p50_ms),
    line("read p99", 1, (s) => s.reads.p99_ms),
    line("read p50", 3, (s) => s.reads.p50_ms),
  ];
  const lags = names.map((name) => line(name, styleOf(name), (s) => s.lag_entries[name], worst, everyone));
  throughput(rates, end, seconds);
  latency(delays, end, seconds);
  lag(lags.filter(({ values }) => values.some((value) => value !== null)), end, seconds);
  syncs(names.map((name) => line(name, styleOf(name), (s) => s.syncs.p99_ms, worst, [name])), end, seconds);
}

/** @param {Group} group @param {number} end */
function drawFigures(group, end) {
  const [master, { voters, answering, needed }] = [masterOf(group), quorumOf(group)];
  const own = master ?? group.members.find(({ name }) => name === group.node)?.report;
  const names = group.members.map(({ name }) => name);
  /** @param {string} title @param {"reads" | "writes"} kind */
  const rate = (title, kind) => {
    const [p99] = trace(names, end, 0, (sample) => sample[kind].p99_ms);
    const [perSecond] = trace(names, end, 0, (sample) => sample[kind].per_s, sum);
    return figure(title, count(perSecond), p99 !== null && `p99 ${amount(p99)} ms`);
  };
  patch(
    byId("group-figures"),
    figure("Master", master ? reveal(master.name) : "None", own && `term ${own.term}`),
    figure("Voters that answer", `${answering} of ${voters}`, `${needed} needed`),
    rate("Writes/s", "writes"),
    rate("Reads/s", "reads"),
    figure("Revision", own ? count(BigInt(own.revision)) : NONE),
    figure("Live data", own ? size(own.live_bytes) : NONE),
  );
}

/** @param {Group} group */
function drawMembers(group) {
  const feeders = masterOf(group)?.feeders ?? [];
  const rows = group.members.map((member) => {
    const { name, seat, client_address, error, report } = member;
    const feeder = feeders.find(({ replica }) => replica === name);
    const silence = feeder?.answers === false && "the master does not hear from it";
    const troubles = [error, report?.obstacle, ...report?.alarms ?? [], report && silence].filter(Boolean);
    const cells = [
      html("b", {}, name === group.node ? reveal(name) : consoleLink(member)),
      report ? badge(TONES[report.role] ?? "warn", report.role) : badge("bad", "unreachable"),
      // A replica that has acknowledged nothing in this term counts as lacking the whole log.
      feeder ? [feeder.matched_vlsn === null && "≤ ", counted(feeder.lag_entries, "entry", "entries")] : NONE,
      ...[report?.term, report?.last_vlsn, report?.commit_vlsn, report?.applied_vlsn].map(count),
      report
        ? [size(report.log_bytes), muted(` ${percent(report.live_bytes, report.log_bytes)} live`)]
        : NONE,
      seat ?? NONE,
      reveal(client_address ?? NONE),
      report?.version ?? NONE,
      troubles.length
        ? html("span", { class: "trouble" }, reveal([...new Set(troubles)].join("; ")))
        : muted("ready"),
    ];
    return { key: name, cells };
  });
  const places = ["#Term", "#Last VLSN", "#Committed", "#Applied"];
  const headings = [
    "Member",
    "Role",
    "#Feeder lag",
    ...places,
    "#Log",
    "Seat",
    "Address",
    "Version",
    "State",
  ];
  patch(byId("members"), table(headings, rows));
}

export function drawOverview() {
  if (!known.group || byId("overview").hidden) return;
  // The newest second that every member has sampled.
  const end = Math.floor(known.at / 1000 - 1.2) * 1000;
  drawFigures(known.group, end);
  drawMembers(known.group);
  drawPlots(known.group, end);
}
