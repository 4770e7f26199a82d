// Draws a report's plots, those in view first, and opens a requirement's moment on a click.
"use strict";

const Report = (() => {
  const { plots, series } = JSON.parse(document.getElementById("plot-data").textContent);
  const elements = [...document.querySelectorAll(".plot")];
  const zoomGroups = [];

  /** Each plot that has been drawn, by its element. */
  const drawn = new Map();

  async function draw(element) {
    if (!drawn.has(element)) {
      const data = plots[element.dataset.plot];
      const link = data.zoom_group == null ? {} : (zoomGroups[data.zoom_group] ??= {});
      const plot = data.kind === "chart" ? new Plots.Chart(element, data) : new Plots.Trends(element, data, series, link);
      if (data.focus?.time_s != null) plot.ready.then(() => plot.showCursor(data.focus.time_s));
      drawn.set(element, plot);
    }
    return drawn.get(element).ready;
  }

  /** All plots that are not folded away are drawn, so that they can be printed. The page stays usable meanwhile. */
  async function drawAll() {
    const distance = (element) => Math.abs(element.getBoundingClientRect().top);
    const waiting = elements.filter((element) => !element.closest("[hidden]"));
    while (waiting.length) {
      waiting.sort((a, b) => distance(a) - distance(b));
      // One plot that cannot be drawn must not keep the others from it.
      await draw(waiting.shift()).catch(console.error);
    }
  }

  for (const button of document.querySelectorAll(".requirement button")) {
    const row = button.closest("tr");
    const moment = row.nextElementSibling;
    row.addEventListener("click", () => {
      moment.hidden = !moment.hidden;
      button.setAttribute("aria-expanded", !moment.hidden);
      if (!moment.hidden) moment.querySelectorAll(".plot").forEach(draw);
    });
  }

  addEventListener("beforeprint", () => drawn.forEach((plot) => plot.panes.forEach((pane) => pane.takeSnapshot())));

  // The verdict and the tables are shown before any plot is begun.
  const loaded = new Promise((resolve) => addEventListener("load", () => setTimeout(resolve)));
  return { drawn, ready: loaded.then(drawAll) };
})();
