// Keeps a page up to date for as long as it is open.

import { h, render } from "./dom.js";
import { notice, prose } from "./widgets.js";

/**
 * Shows `draw(await load())` in `view.main`, and again after `every(data)` milliseconds if that is given.
 * When loading fails, the page keeps what it had under an error, and tries again.
 */
export function live(view, { load, draw, every, placeholder }) {
  const RETRY_MILLISECONDS = 3000;
  let data, problem, timer;
  let newest = 0;

  function redraw() {
    if (view.signal.aborted) return;
    const [head, ...rest] = data ? draw(data) : [placeholder, !problem && h("p.muted", "Loading…")];
    const stale = data && " What you see may be out of date.";
    render(view.main, head, problem && h("div", { "data-key": "problem" }, notice("bad", prose(problem), stale)), rest);
  }

  async function refresh() {
    if (view.signal.aborted) return;
    const turn = ++newest;
    clearTimeout(timer);
    const outcome = await load().then(
      (data) => ({ data }),
      (error) => ({ data, problem: error.message }),
    );
    // A slow answer must not replace a later one.
    if (turn !== newest) return;
    ({ data, problem } = outcome);
    redraw();
    const pause = problem ? RETRY_MILLISECONDS : every?.(data);
    if (pause) timer = setTimeout(() => document.hidden || refresh(), pause);
  }

  const wake = () => !document.hidden && (every || problem) && refresh();
  document.addEventListener("visibilitychange", wake, { signal: view.signal });
  redraw();
  refresh();
  return { refresh, redraw };
}
