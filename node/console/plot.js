// Line plots over time, and the axis and the cursor that the other charts share.

import { html, patch, svg } from "./dom.js";
import { amount, brief, clock, day } from "./format.js";

/** @typedef {{ name: string, style: number, values: (number | null)[] }} Series A value for each second. */
/** @typedef {{ ticks: number[], share: (value: number) => number }} Scale */

const [HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [184, 42, 10, 8, 22];
const DAY = 86_400;
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 43_200, DAY];

/** @param {number} x @param {number} y @param {string} text */
export const label = (x, y, text, anchor = "middle") => svg("text", { x, y, "text-anchor": anchor }, text);

/**
 * Grid lines at round times, with their labels below `bottom`.
 * @param {number} from @param {number} to
 * @param {(at: number) => number} x
 * @param {number} bottom
 */
export function timeAxis(from, to, x, bottom) {
  const least = (to - from) / 1000 / Math.max(1, (x(to) - x(from)) / 84);
  const seconds = TIME_STEPS.find((step) => step >= least) ?? Math.ceil(least / DAY) * DAY;
  const [step, zone, marks] = [seconds * 1000, new Date(to).getTimezoneOffset() * 60_000, svg("g")];
  for (let at = Math.ceil((from - zone) / step) * step + zone; at <= to; at += step) {
    const text = seconds >= DAY ? day(at) : clock(at).slice(0, seconds < 60 ? 8 : 5);
    marks.append(svg("path", { class: "grid", d: `M${x(at)} ${TOP}V${bottom}` }));
    if (x(to) - x(at) > 3 * text.length) marks.append(label(x(at), bottom + 16, text));
  }
  return marks;
}

/**
 * Lets the pointer and the arrow keys choose one of a chart's columns, and redraws when that or the width changes.
 * @param {HTMLElement} chart
 * @param {() => void} draw
 */
export function cursorOn(chart, draw) {
  const cursor = { index: /** @type {number | null} */ (null), columns: 0, left: 0, step: 1 };
  /** @param {number | null} index */
  const move = (index) => {
    cursor.index = index === null ? null : Math.max(0, Math.min(cursor.columns - 1, index));
    draw();
  };
  chart.onpointermove = chart.onpointerdown = ({ clientX }) =>
    move(Math.floor((clientX - chart.getBoundingClientRect().left - cursor.left) / cursor.step));
  chart.onpointerleave = ({ pointerType }) => pointerType === "touch" || move(null);
  chart.onblur = () => move(null);
  chart.onkeydown = (event) => {
    const [at, stride] = [cursor.index ?? cursor.columns, event.shiftKey ? 10 : 1];
    const target =
      { ArrowLeft: at - stride, ArrowRight: at + stride, Home: 0, End: Infinity, Escape: null }[event.key];
    if (target === undefined || event.altKey) return;
    event.preventDefault();
    move(target);
  };
  onResize(chart, draw);
  return cursor;
}

/** @param {Element} chart @param {() => void} draw */
export function onResize(chart, draw) {
  // Drawing changes the height, which must not happen while the observers are being told.
  new ResizeObserver(() => requestAnimationFrame(draw)).observe(chart);
}

/** @param {number[]} values @returns {Scale} */
export function linear(values) {
  // The least top keeps the scale from magnifying noise.
  const highest = Math.max(4, ...values);
  const power = 10 ** Math.floor(Math.log10(highest / 4));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= highest / 4) ?? 10);
  const steps = Math.ceil(highest / step);
  const ticks = Array.from({ length: steps + 1 }, (_, level) => level * step);
  return { ticks, share: (value) => value / (steps * step) };
}

/** For latencies, where one pause would flatten all the rest. @param {number[]} values @returns {Scale} */
export function logarithmic(values) {
  const power = (/** @type {number} */ value) => Math.log10(Math.max(0.01, value));
  const low = Math.floor(power(Math.min(1, ...values)));
  const high = Math.ceil(power(Math.max(10, ...values)));
  const ticks = Array.from({ length: high - low + 1 }, (_, level) => 10 ** (low + level));
  return { ticks, share: (value) => (power(value) - low) / (high - low) };
}

/**
 * Adds a plot to `parent`. Its legend reads out the values under the cursor, or else the newest.
 * @param {Element} parent
 * @param {string} title
 * @param {string} unit
 * @param {(values: number[]) => Scale} scale
 * @returns {(series: Series[], end: number, seconds: number) => void} Shows the `seconds` up to `end`.
 */
export function addPlot(parent, title, unit, scale) {
  const description = `${title}, in ${unit}. Arrow keys choose a second.`;
  const chart = /** @type {HTMLElement} */ (
    html("div", { class: "chart", tabindex: 0, role: "group", "aria-label": description })
  );
  const [legend, time] = [html("ul", { class: "legend" }), html("span", { class: "muted" })];
  const heading = html("h3", {}, title, " ", html("span", { class: "muted" }, unit));
  parent.append(html("figure", { class: "card" }, html("figcaption", {}, heading, time), chart, legend));
  let shown = { series: /** @type {Series[]} */ ([]), end: 0, last: 0 };
  const cursor = cursorOn(chart, draw);

  function draw() {
    const [{ series, end, last }, width] = [shown, chart.clientWidth];
    if (!width || !end) return;
    const [from, right, bottom] = [end - last * 1000, width - RIGHT, HEIGHT - BOTTOM];
    const pitch = (right - LEFT) / last;
    Object.assign(cursor, { columns: last + 1, left: LEFT - pitch / 2, step: pitch });
    const all = series.flatMap(({ values }) => values.flatMap((value) => value ?? []));
    const { ticks, share } = scale(all);
    const x = (/** @type {number} */ index) => +(LEFT + index * pitch).toFixed(1);
    const y = (/** @type {number} */ value) => +(bottom - share(value) * (bottom - TOP)).toFixed(1);
    const levels = ticks.map((tick, level) => [
      svg("path", { class: level ? "grid" : "axis", d: `M${LEFT} ${y(tick)}H${right}` }),
      label(LEFT - 7, y(tick) + 4, brief(tick), "end"),
    ]);
    // A stretch starts with a line of no length, so that a lone value shows as a dot.
    const lines = series.map(({ style, values }) => {
      const moves = values.map((value, at) =>
        value === null
          ? ""
          : (values[at - 1] ?? null) === null
          ? `M${x(at)} ${y(value)}h0`
          : `L${x(at)} ${y(value)}`
      );
      return svg("path", { class: `line s${style}`, d: moves.join("") });
    });
    const index = Math.min(cursor.index ?? last, last);
    const dots = series.map(({ style, values: { [index]: value } }) =>
      value !== null && svg("circle", { class: `dot s${style}`, cx: x(index), cy: y(value), r: 3 })
    );
    patch(
      chart,
      svg(
        "svg",
        { height: HEIGHT, "aria-hidden": "true" },
        timeAxis(from, end, (at) => x((at - from) / 1000), bottom),
        svg("g", {}, levels.flat()),
        svg("g", {}, lines),
        !all.length && label((LEFT + right) / 2, bottom / 2 - 8, "Nothing in this period"),
        cursor.index !== null &&
          [svg("path", { class: "cursor", d: `M${x(index)} ${TOP}V${bottom}` }), ...dots],
      ),
    );
    patch(time, clock(from + index * 1000));
    patch(
      legend,
      series.map(({ name, style, values }) => {
        const swatch = svg(
          "svg",
          { width: 20, height: 8 },
          svg("path", { class: `line s${style}`, d: "M1 4h18" }),
        );
        return html("li", {}, swatch, name, " ", html("b", {}, amount(values[index])));
      }),
    );
  }

  return (series, end, seconds) => {
    shown = { series, end, last: seconds };
    draw();
  };
}
