// Asks the run for its state twice a second, and sends the orders of a manual run.
// The server keeps nothing for a page, so a slow or closed one costs the run nothing.
"use strict";

const Live = (() => {
  const PAUSE_MS = 500;
  const MEANINGS = {
    pass: "Every requirement was measured and holds. The report has the details.",
    fail: "It was tested and failed. The report has the details.",
    error: "The test could not be done. This is not a pass.",
  };

  const { add } = Plots;
  const byId = (id) => document.getElementById(id);
  const token = new URLSearchParams(location.search).get("token");
  const address = (path, query = {}) => `${path}?${new URLSearchParams({ token, ...query })}`;

  /** The trends, and the title of the case that they were laid out for. */
  const shown = { trends: null, title: null };

  function showBanner(word, sentence, style = "") {
    const banner = byId("banner");
    banner.className = `verdict ${style}`;
    banner.querySelector("strong").textContent = word;
    banner.querySelector("span").textContent = sentence;
  }

  function showStatus(state) {
    if (state.verdict) showBanner(state.verdict.toUpperCase(), MEANINGS[state.verdict], state.verdict);
    else if (state.has_ended) showBanner("ENDED", "A manual run gives no verdict. Its orders are in manual-case.toml.");
    else if (state.controls) showBanner("MANUAL", "This run gives no verdict.");
    else showBanner("RUNNING", "There is no verdict yet.");

    byId("title").textContent = document.title = state.title ?? "Live view";
    byId("progress").textContent = state.progress ?? "";
    const counts = Object.entries(state.link_counts ?? {});
    byId("link").textContent = counts.map(([name, count]) => `${name}: ${count ?? "not counted"}.`).join(" ");
    byId("lines").replaceChildren();
    for (const line of state.lines) add(byId("lines"), "p", "", line);
    byId("finished").replaceChildren();
    for (const [name, style, text] of state.finished) add(byId("finished"), "span", style, `${name}: ${text}. `);
  }

  function showRequirements(requirements) {
    byId("requirements").hidden = !requirements.length;
    const body = byId("requirements").querySelector("tbody");
    body.replaceChildren();
    for (const { id, words, state, style, note } of requirements) {
      const row = add(body, "tr");
      add(row, "td", "", id);
      add(add(row, "td", "", words), "div", "quiet", note);
      add(row, "td", style, state);
    }
  }

  async function showTrends({ title, trends }) {
    if (title !== shown.title) {
      shown.trends?.panes.forEach((pane) => pane.view?.remove());
      byId("trends").replaceChildren();
      Object.assign(shown, { trends: null, title });
    }
    if (!trends) return;
    const data = { ...trends.plots[0], is_live: true };
    shown.trends ??= new Plots.Trends(byId("trends"), data, trends.series);
    await shown.trends.ready;
    shown.trends.update(data, trends.series);
  }

  /** Make a request for the engineer, and show why it was refused if it was. Return its text otherwise. */
  async function ask(url, options, success) {
    const response = await fetch(url, options).catch(() => null);
    const text = response ? await response.text() : "The run does not answer.";
    byId("answer").textContent = response?.ok ? success : text;
    byId("answer").className = response?.ok ? "" : "fail";
    return response?.ok ? text : null;
  }

  function give(order) {
    return ask(address("orders"), { method: "POST", body: JSON.stringify(order) }, "Sent. It acts from the next tick.");
  }

  function onSubmit(form, action) {
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      action();
    });
  }

  function numberIn(field) {
    return field.value === "" ? null : Number(field.value);
  }

  function addLevelForm({ name, unit, choices, now }) {
    const form = add(byId("levels"), "form");
    const label = add(form, "label", "", unit ? `${name}, ${unit}` : name);
    const field = add(form, choices.length ? "select" : "input");
    label.htmlFor = field.id = `level-${name}`;
    for (const [text, code] of choices) field.append(new Option(text, code, false, text === now));
    if (!choices.length) Object.assign(field, { type: "number", step: "any", value: now });
    add(form, "button", "", "Set");
    add(form, "output", "quiet");
    onSubmit(form, () => give({ order: "set", signal: name, level: numberIn(field) }));
  }

  function addFaultForm(kindsBySignal) {
    const signal = byId("fault-signal");
    const kind = byId("fault-kind");
    const listKinds = () => kind.replaceChildren(...(kindsBySignal.get(signal.value) ?? []).map((one) => new Option(one)));
    signal.append(...[...kindsBySignal.keys()].map((name) => new Option(name)));
    signal.addEventListener("change", listKinds);
    listKinds();
    const value = byId("fault-value");
    onSubmit(byId("fault"), () => give({ order: "fault", signal: signal.value, kind: kind.value, value: numberIn(value) }));
  }

  async function saveCase() {
    const name = byId("case-name").value;
    const text = await ask(address("case", { name }), {}, `Saved as ${name}.toml, among this browser's downloads.`);
    if (text === null) return;
    const href = URL.createObjectURL(new Blob([text], { type: "application/toml" }));
    Object.assign(document.createElement("a"), { href, download: `${name}.toml` }).click();
  }

  function showControls(controls) {
    if (byId("orders").hidden) {
      byId("orders").hidden = false;
      controls.signals.forEach(addLevelForm);
      addFaultForm(new Map(controls.faults));
    }
    const outputs = byId("levels").querySelectorAll("output");
    controls.signals.forEach(({ now }, position) => (outputs[position].textContent = `now ${now}`));
  }

  /** Each question waits for the last answer, so questions never pile up. */
  async function follow() {
    for (;;) {
      const response = await fetch(address("state", { ticks: byId("window").value })).catch(() => null);
      const state = response?.ok ? await response.json().catch(() => null) : null;
      if (!state) {
        showBanner("NO CONNECTION", "The run has ended, or does not answer. This is no verdict: see the terminal.", "error");
        break;
      }
      showStatus(state);
      showRequirements(state.requirements ?? []);
      if (state.controls) showControls(state.controls);
      await showTrends(state).catch(console.error);
      if (state.has_ended) break;
      await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
    }
    for (const control of document.querySelectorAll("button, input, select")) control.disabled = true;
  }

  byId("end-faults").addEventListener("click", () => give({ order: "end-faults" }));
  byId("stop").addEventListener("click", () => give({ order: "stop" }));
  onSubmit(byId("save"), saveCase);
  follow();
  return shown;
})();
