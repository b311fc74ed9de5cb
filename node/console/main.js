// Routes by the address's hash, and keeps the group and the visible view up to date.

import { Failure, session } from "./api.js";
import { byId, patch } from "./dom.js";
import { refreshFiles } from "./files.js";
import { known, refreshGroup } from "./group.js";
import { keysEvents, refreshKeys } from "./keys.js";
import "./login.js";
import { drawOverview } from "./overview.js";
import { poll } from "./poll.js";
import { drawStatus } from "./status.js";
import { refreshTimeline } from "./timeline.js";
import { refreshTransactions } from "./transactions.js";
import { notice, sentence } from "./widgets.js";

let [current, query] = ["", new URLSearchParams()];

/** @param {string} name @param {(query: URLSearchParams) => Promise<void>} refresh @param {number} intervalMs */
function pollView(name, refresh, intervalMs) {
  const job = async () => {
    const failure = await refresh(query).then(() => null, Failure.from);
    const needsRoot = failure?.code === "denied" && name !== "keys";
    byId(name).classList.toggle("denied", needsRoot);
    byId(name).classList.toggle("old", failure !== null);
    if (name !== current) return;
    patch(
      byId("view-message"),
      needsRoot
        ? notice("plain", "This view needs the role root.", "Log in as a user who has it.")
        : failure && !known.failure && notice("bad", "This view is not current.", sentence(failure.message)),
    );
  };
  return poll(job, intervalMs, () => name === current && known.group !== null && !session.needsLogin);
}

/** @type {Map<string, () => void>} */
const views = new Map([
  ["overview", drawOverview],
  ["files", pollView("files", refreshFiles, 2000)],
  ["timeline", pollView("timeline", refreshTimeline, 2000)],
  ["transactions", pollView("transactions", refreshTransactions, 1000)],
  ["keys", pollView("keys", refreshKeys, 3000)],
]);
const refreshView = () => views.get(current)?.();

// It goes on behind the log-in form, which so goes away if authentication is disabled.
const pollGroup = poll(async () => {
  const wasCurrent = known.group && !known.failure;
  await refreshGroup();
  drawStatus();
  drawOverview();
  if (!wasCurrent && !known.failure) refreshView();
}, 1000);

/** @param {string} name */
const linkTo = (name) => document.querySelector(`nav a[href^="#/${name}"]`);

function route() {
  const [, name = "", search = ""] = location.hash.match(/^#\/(\w+)\??(.*)/) ?? [];
  [current, query] = [views.has(name) ? name : "overview", new URLSearchParams(search)];
  for (const view of views.keys()) {
    byId(view).hidden = view !== current;
    linkTo(view)?.setAttribute("aria-current", view === current ? "page" : "false");
  }
  // Coming back to a view finds its filter as it was left.
  if (name === current) linkTo(name)?.setAttribute("href", location.hash);
  patch(byId("view-message"));
  refreshView();
}

addEventListener("hashchange", route);
keysEvents.addEventListener("change", route);
session.addEventListener("change", () => {
  drawStatus();
  pollGroup();
  refreshView();
});
route();
drawStatus();
pollGroup();
