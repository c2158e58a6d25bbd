// Line icons on a grid of 24.

import { svg } from "./dom.js";

const RING = "M3 12a9 9 0 1 0 18 0 9 9 0 1 0-18 0";
const TRAY = "M4 16v4h16v-4";

const PATHS = {
  back: "m14 6-6 6 6 6",
  bucket: "M4 6.5c0-4 16-4 16 0s-16 4-16 0l2 12c.5 3.3 11.5 3.3 12 0l2-12",
  check: "m5 12.5 4.5 4.5L19 7.5",
  close: "m6 6 12 12M18 6 6 18",
  copy: "M9 9h11v11H9zM5 15H4V4h11v1",
  download: `${TRAY}M12 4v11m-4.5-4.5L12 15l4.5-4.5`,
  file: "M6 3h8l5 5v13H6zM13.5 3v5.5H19",
  folder: "M3 5h6.5l2 3H21v11H3z",
  good: `${RING}m5 .3 2.8 2.7L16 9.5`,
  info: `${RING}m9-1v5.5m0-9v.1`,
  key: "M3 16a4.5 4.5 0 1 0 9 0 4.5 4.5 0 1 0-9 0m7.7-3.2L20 3.5m-4 4 3.5 3.5",
  layout: "M12 3.5 21 8l-9 4.5L3 8zM3 12.2l9 4.5 9-4.5M3 16.4l9 4.5 9-4.5",
  link: "m9.5 14.5 5-5M11 6.5l1.5-1.5a4.6 4.6 0 0 1 6.5 6.5L17.5 13M13 17.5 11.5 19A4.6 4.6 0 0 1 5 12.5L6.5 11",
  nodes: "M4 4h16v6.5H4zM4 13.5h16V20H4zM7.5 7.2h.1M7.5 16.7h.1",
  plus: "M12 5v14M5 12h14",
  repair: "M3 12h4l3-7.5 4 15 3-7.5h4",
  signOut: "M10 4H4v16h6m0-8h10m-4-4 4 4-4 4",
  theme: `${RING}m9-9v18m0-13.5h7.7M12 12h9m-9 4.5h7.7`,
  trash: "M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13m-8 4v5m4-5v5",
  upload: `${TRAY}M12 15V4M7.5 8.5 12 4l4.5 4.5`,
  warning: "M12 3.5 21.5 20h-19zM12 10v4.3m0 2.7v.1",
  zone: "M12 21c-9.5-8.5-7.5-18 0-18s9.5 9.5 0 18M9.7 9.8a2.3 2.3 0 1 0 4.6 0 2.3 2.3 0 1 0-4.6 0",
};

export const icon = (name) =>
  svg("svg", { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: PATHS[name] }));
