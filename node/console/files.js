// One member's log files: a column for each, over a lane for each holder.

/** @import { Files, LogFile } from "./api.js" */
import { call } from "./api.js";
import { reveal } from "./bytes.js";
import { byId, html, offer, patch, svg } from "./dom.js";
import { count, counted, NONE, percent, size } from "./format.js";
import { known } from "./group.js";
import { cursorOn, label } from "./plot.js";
import { absences, badge, figure, muted, table } from "./widgets.js";

const STATES = ["active", "reserved", "condemned"];
const [TOP, HEIGHT, LANE, MAX_PITCH, MAX_ROWS] = [18, 120, 22, 120, 200];

const [member, map] = [byId("files-member", HTMLSelectElement), byId("file-map")];
const cursor = cursorOn(map, drawMap);
/** The last report of each member. @type {Map<string, Files>} */
const reports = new Map();
member.onchange = () => location.hash = `/files?${new URLSearchParams({ member: member.value })}`;

/** @param {LogFile} file */
const holdersOf = ({ holders }) => reveal(holders.join(", "));

/** @param {string} state */
const swatch = (state) =>
  svg("svg", { width: 14, height: 14 }, svg("path", { class: state, d: "M.5 .5h13v13H.5z" }));

function drawMap() {
  const [files, width] = [reports.get(member.value)?.files ?? [], map.clientWidth];
  if (!width) return;
  const holders = [...new Set(files.flatMap((file) => file.holders))].sort();
  const left = Math.min(width / 3, Math.max(84, ...holders.map((holder) => 14 + 6.5 * holder.length)));
  const pitch = Math.min(MAX_PITCH, (width - left - 2) / Math.max(1, files.length));
  Object.assign(cursor, { columns: files.length, left, step: pitch });
  const [gap, floor] = [pitch > 12 ? 3 : pitch > 4 ? 1 : 0, TOP + HEIGHT];
  const [lanesTop, x] = [floor + 26, (/** @type {number} */ index) => left + index * pitch];
  const height = lanesTop + holders.length * LANE;
  /** @param {number} index @param {number} y @param {number} tall */
  const box = (index, y, tall, wide = pitch - gap) => `M${x(index)} ${y}h${wide}v${tall}h${-wide}z`;
  // One path for all the files of a kind keeps thousands of them cheap.
  /** @param {string} kind @param {(file: LogFile, index: number) => string | false} outline */
  const shape = (kind, outline) =>
    svg("path", { class: kind, d: files.map(outline).filter(Boolean).join("") });
  const every = Math.ceil((12 + 7 * `${files.at(-1)?.file}`.length) / pitch);
  const texts = files.flatMap(({ file, bytes, live_bytes }, at) => [
    at % every === 0 && x(at) < width - 20 && label(x(at + 0.5) - gap / 2, floor + 15, `${file}`),
    pitch > 36 && label(x(at + 0.5) - gap / 2, TOP - 6, percent(live_bytes, bytes)),
  ]);
  const lanes = holders.map((holder, lane) => {
    const y = lanesTop + lane * LANE;
    const held = shape("held", (file, at) => file.holders.includes(holder) && box(at, y + 4, 10));
    const line = svg("path", { class: "grid", d: `M${left} ${y + 9}H${x(files.length) - gap}` });
    return svg("g", { "data-key": holder }, label(left - 10, y + 13, reveal(holder), "end"), line, held);
  });
  const chosen = files[cursor.index ?? -1];
  patch(
    map,
    svg(
      "svg",
      { height, "aria-hidden": "true" },
      ["100% live", "50%", "0%"].map((text, at) =>
        label(left - 10, TOP + 8 + at * (HEIGHT - 8) / 2, text, "end")
      ),
      label(left - 10, floor + 15, "file", "end"),
      STATES.map((state) => shape(state, (file, at) => file.state === state && box(at, TOP, HEIGHT))),
      shape(
        "live",
        ({ bytes, live_bytes }, at) => box(at, floor, -HEIGHT * Math.min(1, live_bytes / (bytes || 1))),
      ),
      svg("g", {}, texts),
      lanes,
      chosen && svg("path", { class: "cursor", d: box(cursor.index ?? 0, TOP, height - TOP - 4) }),
    ),
  );
  patch(
    byId("file-readout"),
    chosen
      ? `File ${chosen.file} is ${chosen.state}${chosen.barren ? " and barren" : ""}: ${
        size(chosen.bytes)
      }, ` +
        `${percent(chosen.live_bytes, chosen.bytes)} live, protected by ${holdersOf(chosen) || "nobody"}.`
      : muted("A mark in a holder's lane means that it protects the file above. Point at a file for more."),
  );
}

function draw() {
  const report = reports.get(member.value);
  byId("files-report").hidden = !report;
  if (!report) return;
  const { files, older_files, capacity_bytes, cleaner_backlog_bytes } = report;
  const total = (/** @type {(file: LogFile) => number} */ read) =>
    files.reduce((sum, file) => sum + read(file), 0);
  const [bytes, live] = [total((file) => file.bytes), total((file) => file.live_bytes)];
  patch(
    byId("files-figures"),
    figure("Files", count(files.length), older_files > 0 && `and ${count(older_files)} older, not counted`),
    figure("Size", size(bytes), `${percent(bytes, capacity_bytes)} of capacity`),
    figure("Live", size(live), percent(live, bytes)),
    figure("Reserved", size(total((file) => file.state === "reserved" ? file.bytes : 0))),
    figure("Cleaner backlog", size(cleaner_backlog_bytes)),
    figure("Capacity", size(capacity_bytes)),
  );
  const tally = (/** @type {string} */ state) =>
    html("b", {}, count(total((file) => +(file.state === state))));
  patch(
    byId("files-legend"),
    html("li", {}, swatch("live"), "live data"),
    STATES.map((state) => html("li", {}, swatch(state), state, " ", tally(state))),
  );
  drawMap();
  const rows = files.slice(-MAX_ROWS).reverse().map((file) => ({
    key: `${file.file}`,
    cells: [
      `${file.file}`,
      [
        badge(file.state === "active" ? "plain" : file.state === "reserved" ? "warn" : "bad", file.state),
        file.barren && muted(" barren"),
      ],
      size(file.bytes),
      size(file.live_bytes),
      percent(file.live_bytes, file.bytes),
      holdersOf(file) || NONE,
    ],
  }));
  patch(
    byId("file-list"),
    table(
      ["#File", "State", "#Size", "#Live", "#Utilization", "Protected by"],
      rows,
      "There is no log file.",
    ),
    files.length > MAX_ROWS &&
      html("p", { class: "empty" }, `The map has ${counted(files.length - MAX_ROWS, "more file")}.`),
  );
}

/** @param {URLSearchParams} query */
export async function refreshFiles(query) {
  if (!known.group) return;
  const node = query.get("member") ?? known.group.node;
  offer(member, known.group.members.map(({ name }) => [name, reveal(name)]), node);
  draw();
  const { members } = await call("files", { node: member.value });
  for (const { name, report } of members) if (report) reports.set(name, report);
  patch(byId("files-message"), absences(members, reports.has(member.value) ? "This is its last one." : ""));
  draw();
}
