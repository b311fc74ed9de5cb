/**
 * Repeats `job` while it is wanted and the tab is visible, never twice at once.
 * @param {() => Promise<void>} job
 * @param {number} intervalMs
 * @param {() => boolean} isWanted
 * @returns {() => void} Runs it as soon as possible, and resumes the repeating.
 */
export function poll(job, intervalMs, isWanted = () => true) {
  let [timer, isRunning, isDue] = [0, false, false];
  async function run() {
    clearTimeout(timer);
    isDue = isRunning;
    if (isRunning || document.hidden || !isWanted()) return;
    isRunning = true;
    try {
      await job();
    } finally {
      isRunning = false;
      timer = setTimeout(run, isDue ? 0 : intervalMs);
    }
  }
  document.addEventListener("visibilitychange", run);
  return run;
}
