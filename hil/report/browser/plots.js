// Draws trends and charts with BokehJS, from the data that hil/report/plot_data.py writes.
// Users' text goes into the page only as textContent, and into a plot only as PlainText, which starts no formula.
"use strict";

const Plots = (() => {
  const Models = Bokeh.Models;

  const RED = "#b42318";
  const AMBER = "#9a6200";
  const GREY = "#777777";
  const INK = "#1c2430";
  const PALETTE = ["#1f5fa8", "#d9731a", "#2e8b57", "#8a4fb0", "#777777", "#8c564b"];
  const STYLES = {
    solid: {},
    dashed: { dash: "dashed" },
    dotted: { dash: "dotted" },
    faint: { colour: "#b8c4d2", width: 1 },
    limit: { colour: RED, dash: "dashed" },
    model: { colour: "#f0b27a", width: 4 },
    guide: { colour: GREY, dash: "dotted", width: 1 },
    gain: { colour: "#2e8b57", width: 2.5 },
    phase: { colour: "#8a4fb0", width: 2.5 },
    sensitivity: { colour: INK, width: 1 },
  };

  // Sizes are in pixels. All plots have the same borders, so that their time axes line up.
  const LEFT_BORDER = 78;
  const RIGHT_BORDER = 10;
  const ROW_HEIGHT = 140;
  const LABEL_HEIGHT = 18;
  const AXIS_HEIGHT = 40;
  const PANE_HEIGHT = 200;
  const UNCERTAINTY_WIDTH = 14;

  // A row with more labels than this has numbers on its axis, and a longer label is cut there.
  const MOST_LABELS = 12;
  const LONGEST_LABEL = 12;
  const MOST_EVENTS = 24;

  // A longer curve is drawn by its extremes in this many stretches, which is more than a plot has pixels.
  const STRETCHES = 1000;

  // A vertical axis leaves this fraction free at each end, and a logarithmic one covers this ratio at most.
  const PADDING = 0.08;
  const WIDEST_RATIO = 1e12;

  // A curve that varies by less than this fraction of its size is drawn as a constant.
  const ROUND_OFF = 1e-9;

  // On a touch screen a drag must scroll the page, so there only the buttons zoom.
  const isTouchScreen = matchMedia("(pointer: coarse)").matches;

  /** Add an element to a parent, and return it. */
  function add(parent, tag, className = "", text = "") {
    const element = parent.appendChild(document.createElement(tag));
    element.className = className;
    element.textContent = text;
    return element;
  }

  function addButton(parent, text, title, action) {
    const button = add(parent, "button", "", text);
    button.title = title;
    button.addEventListener("click", action);
  }

  function bytesOf(base64) {
    const text = atob(base64);
    const bytes = new Uint8Array(text.length);
    for (let position = 0; position < text.length; position++) bytes[position] = text.charCodeAt(position);
    return bytes.buffer;
  }

  function unpacked({ offset, float32 }) {
    return new Float64Array(new Float32Array(bytesOf(float32))).map((value) => value + offset);
  }

  /** Return the ticks and the values of a stored curve. */
  function decoded(series) {
    if (!series.decoded) {
      const values = unpacked(series.values);
      const ticks = series.ticks ? new Uint32Array(bytesOf(series.ticks)) : values.map((_, tick) => tick);
      series.decoded = { ticks, values, isThinned: series.is_thinned };
    }
    return series.decoded;
  }

  /** Return the position of the last tick at or before one, or 0. */
  function positionOf(ticks, tick) {
    let low = 0;
    let high = ticks.length - 1;
    while (low < high) {
      const middle = Math.ceil((low + high) / 2);
      if (ticks[middle] <= tick) low = middle;
      else high = middle - 1;
    }
    return low;
  }

  /** Return the positions to draw between two ticks: of each stretch its ends, its extremes and a gap. */
  function positionsInView({ ticks, values }, firstTick, lastTick) {
    const last = Math.min(positionOf(ticks, lastTick) + 1, ticks.length - 1);
    const width = (lastTick - firstTick) / STRETCHES;
    const positions = [];
    for (let start = positionOf(ticks, firstTick); start <= last; ) {
      let lowest = start;
      let highest = start;
      let gap = start;
      let next = start;
      for (; next <= last && ticks[next] <= ticks[start] + width; next++) {
        if (Number.isNaN(values[next])) {
          gap = next;
          continue;
        }
        if (!(values[next] >= values[lowest])) lowest = next;
        if (!(values[next] <= values[highest])) highest = next;
      }
      next = Math.max(next, start + 1);
      positions.push(...[...new Set([start, lowest, highest, gap, next - 1])].sort((a, b) => a - b));
      start = next;
    }
    return positions;
  }

  function numberText(value) {
    return Number.isNaN(value) ? "–" : String(Number(value.toPrecision(6)));
  }

  /** Give each curve its look. Those whose style has no colour take the palette's, in turn. */
  function looksOf(curves) {
    let coloured = 0;
    return curves.map(({ style }) => {
      const colour = STYLES[style].colour ?? PALETTE[coloured++ % PALETTE.length];
      return { dash: "solid", width: 1.5, ...STYLES[style], colour };
    });
  }

  function addLegendEntry(legend, label, look) {
    const entry = add(legend, "span");
    Object.assign(add(entry, "i").style, { borderColor: look.colour, borderTopStyle: look.dash });
    entry.append(label);
    return entry;
  }

  function plainText(text) {
    return new Models.PlainText({ text });
  }

  function newAxis({ label, is_log, tick_step }) {
    const axis = new (is_log ? Models.LogAxis : Models.LinearAxis)({
      axis_label: label ? plainText(label) : null,
      axis_label_text_font_style: "normal",
      axis_label_text_font_size: "12px",
      axis_line_color: GREY,
      major_tick_line_color: GREY,
      minor_tick_line_color: null,
      major_tick_in: 0,
    });
    if (tick_step) axis.ticker = new Models.SingleIntervalTicker({ interval: tick_step });
    if (is_log) {
      // Bokeh's own would write 0.02 as a power of ten.
      axis.formatter = new Models.BasicTickFormatter();
      axis.formatter.doFormat = (ticks) => ticks.map(shortText);
      axis.ticker.get_ticks = logTicks;
    }
    return axis;
  }

  /** Return ticks at 1, 2 and 5 of each decade, or fewer over many decades, or even ones within one. */
  function logTicks(low, high) {
    const decades = Math.log10(high / low);
    if (!(decades > 0.7)) return new Models.BasicTicker().get_ticks_no_defaults(low, high, NaN, 4);
    const major = [];
    for (let power = Math.floor(Math.log10(low)); 10 ** power <= high; power += Math.ceil(decades / 5)) {
      major.push(...(decades < 2.5 ? [1, 2, 5] : [1]).map((digit) => digit * 10 ** power));
    }
    return { major: major.filter((tick) => tick >= low && tick <= high), minor: [] };
  }

  function shortText(value) {
    const isPlain = value >= 1e-3 && value < 1e5;
    return isPlain ? String(Number(value.toPrecision(3))) : Number(value.toPrecision(3)).toExponential();
  }

  /** A Bokeh plot in an element of the page. */
  class Pane {
    constructor(parent, x, y, xRange, yRange, zoomed) {
      this.element = add(parent, "div", "pane");
      this.xAxis = newAxis(x);
      this.yAxis = newAxis(y);
      const scale = (axis) => new (axis.is_log ? Models.LogScale : Models.LinearScale)();
      const grid = (axis, dimension) => new Models.Grid({ axis, dimension, grid_line_color: "#ececec" });
      this.plot = new Models.Plot({
        x_range: xRange,
        y_range: yRange,
        x_scale: scale(x),
        y_scale: scale(y),
        below: [this.xAxis],
        left: [this.yAxis],
        center: [grid(this.xAxis, 0), grid(this.yAxis, 1)],
        sizing_mode: "stretch_both",
        min_border_left: LEFT_BORDER,
        min_border_right: RIGHT_BORDER,
        toolbar_location: null,
        context_menu: null,
        title: null,
        lod_threshold: null,
      });
      if (zoomed && !isTouchScreen) {
        const wheel = new Models.WheelZoomTool({ dimensions: zoomed, modifiers: { ctrl: true } });
        this.plot.add_tools(new Models.BoxZoomTool({ dimensions: zoomed }), wheel);
        this.plot.toolbar.active_scroll = wheel;
      }
    }

    /** Add a line, and return the source of its points. */
    addLine(x, y, look, alpha = 1) {
      const source = new Models.ColumnDataSource({ data: { x, y } });
      const style = { line_color: look.colour, line_width: look.width, line_dash: look.dash, line_alpha: alpha };
      this.plot.add_glyph(new Models.Line({ x: { field: "x" }, y: { field: "y" }, line_join: "round", ...style }), source);
      return source;
    }

    addDot(x, y, colour) {
      const source = new Models.ColumnDataSource({ data: { x: [x], y: [y] } });
      const style = { size: 7, fill_color: colour, line_color: null };
      this.plot.add_glyph(new Models.Scatter({ x: { field: "x" }, y: { field: "y" }, ...style }), source);
    }

    async show(height) {
      const canvas = add(this.element, "div", "canvas");
      canvas.style.height = `${height}px`;
      await new Promise((resolve) => setTimeout(resolve));
      // A Bokeh document owns its models, and plots in different parts of the page must share a range. So there is none.
      const view = await Bokeh.require("core/build_views").build_view(this.plot, { parent: null });
      view.build(canvas);
      this.view = view;
      await this.view.ready;
    }

    /** A plot cannot follow the paper's width in time, so a picture of it is printed. */
    takeSnapshot() {
      this.element.querySelector(".snapshot")?.remove();
      const picture = this.view?.export("png").canvas;
      if (picture) this.element.append(Object.assign(picture, { className: "snapshot", style: "" }));
    }
  }

  /** Rows of curves on one time axis, with a zoom and a cursor that other trends may share. */
  class Trends {
    /** `link` holds the range of time and the trends that share it. It is empty for the first of them. */
    constructor(element, data, series, link = {}) {
      this.data = data;
      this.series = series;
      this.link = link;
      link.range ??= new Models.Range1d({ start: 0, end: data.end_s / data.unit_s });
      (link.members ??= []).push(this);
      if (data.focus) this.zoomTo(data.focus.start_s, data.focus.end_s);

      element.replaceChildren();
      element.classList.add("drawn");
      this.addControls(element);
      this.rows = data.rows.map((row, position) => this.addRow(element, row, position === data.rows.length - 1));
      this.eventList = add(element, "div", "events");
      this.markEvents();
      if (data.rows.some((row) => row.curves.some((curve) => series[curve.series].is_thinned))) {
        add(element, "p", "quiet", "A long curve is drawn by the extremes of each stretch, so no spike is hidden.");
      }
      this.redraw();
      link.range.change.connect(() => this.redraw());
      this.ready = Promise.all(this.rows.map((row) => row.pane.show(row.height)));
    }

    get panes() {
      return this.rows.map((row) => row.pane);
    }

    zoomTo(start_s, end_s) {
      const { unit_s, end_s: whole_s, timeline } = this.data;
      const length_s = Math.min(Math.max(end_s - start_s, 2 * timeline.sample_time_s), whole_s);
      const first_s = Math.min(Math.max(start_s, 0), whole_s - length_s);
      this.link.range.setv({ start: first_s / unit_s, end: (first_s + length_s) / unit_s });
    }

    /** Scale the range of time about a centre, and shift it by a fraction of its length. */
    zoomBy(factor, shift, centre_s) {
      const { start, end } = this.link.range;
      const length_s = (end - start) * this.data.unit_s;
      const middle_s = (centre_s ?? start * this.data.unit_s + length_s / 2) + shift * length_s;
      this.zoomTo(middle_s - (factor * length_s) / 2, middle_s + (factor * length_s) / 2);
    }

    addControls(element) {
      const controls = add(element, "div", "zoom");
      const { focus, is_live } = this.data;
      if (!is_live) {
        addButton(controls, "+", "Zoom in. Or drag across a plot", () => this.zoomBy(0.4, 0));
        addButton(controls, "−", "Zoom out", () => this.zoomBy(2.5, 0));
        addButton(controls, "◂", "Earlier", () => this.zoomBy(1, -0.5));
        addButton(controls, "▸", "Later", () => this.zoomBy(1, 0.5));
        addButton(controls, "All", "Show all. Or double-click a plot", () => this.zoomTo(0, this.data.end_s));
      }
      if (focus?.time_s != null) {
        addButton(controls, "Moment", "Back to the moment", () => this.zoomTo(focus.start_s, focus.end_s));
      }
      this.timeOutput = add(controls, "output");
    }

    addRow(element, row, isLast) {
      const legend = add(element, "div", "legend");
      add(legend, "b", "", row.label);
      const yRange = new Models.Range1d({ start: 1, end: 2 });
      const time = { label: isLast ? `time, ${this.data.unit}` : "" };
      const pane = new Pane(element, time, row, this.link.range, yRange, this.data.is_live ? null : "width");
      pane.xAxis.visible = isLast;
      pane.xAxis.formatter.use_scientific = false;
      pane.yAxis.axis_label = null;
      pane.yAxis.ticker.desired_num_ticks = 4;

      const labels = new Map(row.tick_labels);
      const hasLabels = labels.size > 0 && labels.size <= MOST_LABELS;
      if (hasLabels) {
        pane.yAxis.ticker = new Models.FixedTicker({ ticks: [...labels.keys()] });
        const shown = [...labels].map(([code, label]) => [code, plainText(label.slice(0, LONGEST_LABEL))]);
        pane.yAxis.major_label_overrides = new Map(shown);
      }
      const curves = looksOf(row.curves).map((look, position) => {
        const { label, style } = row.curves[position];
        const isRepeat = style === "limit" && row.curves[position - 1]?.label === label;
        const entry = isRepeat ? legend.lastChild : addLegendEntry(legend, label, look);
        return { source: pane.addLine([], [], look), output: add(entry, "output") };
      });
      for (const location of row.levels) {
        pane.plot.add_layout(new Models.Span({ location, dimension: "width", line_color: RED, line_dash: "dashed" }));
      }

      const cursor = Object.assign(add(pane.element, "div", "cursor"), { hidden: true });
      pane.element.addEventListener("pointermove", (event) => this.point(pane, event));
      pane.element.addEventListener("pointerdown", (event) => this.point(pane, event));
      pane.element.addEventListener("dblclick", () => this.data.is_live || this.zoomTo(0, this.data.end_s));
      const height = (hasLabels ? LABEL_HEIGHT * (labels.size + 1) : ROW_HEIGHT) + (isLast ? AXIS_HEIGHT : 0);
      return { pane, curves, labels, cursor, height, marks: [] };
    }

    /** Return what happened along the time axis, in order. */
    events() {
      const { timeline, focus } = this.data;
      const at = (colour, dash, ending = "") => ([label, time_s]) => ({ label: label + ending, time_s, colour, dash });
      const events = [
        ...(focus?.deadlines ?? []).map(at(RED, "dashed")),
        ...(focus?.marks ?? []).map(at(INK, "dotted")),
        ...timeline.violations.map(at(RED, "solid", " first broken")),
        ...timeline.faults.map(([label, time_s, end_s]) => ({ label: `fault: ${label}`, time_s, end_s, colour: AMBER })),
        ...timeline.changes.map(at(GREY, "dotted")),
      ];
      if (focus?.time_s != null) events.unshift({ label: "the moment", time_s: focus.time_s, colour: INK });
      return events;
    }

    /** Mark each event on every row. Its number stands on the first row, and its label in a list below. */
    markEvents() {
      const events = this.events();
      const shown = events.slice(0, MOST_EVENTS).sort((a, b) => a.time_s - b.time_s);
      const times_s = [...new Set(shown.map((event) => event.time_s))];
      for (const row of this.rows) {
        const marks = shown.map((event) => this.markOf(event));
        if (row === this.rows[0]) marks.push(...times_s.map((time_s, position) => this.numberAt(time_s, position + 1)));
        row.pane.plot.center = [...row.pane.plot.center.filter((item) => !row.marks.includes(item)), ...marks];
        row.marks = marks;
      }
      this.eventList.replaceChildren();
      for (const event of shown) {
        const entry = add(this.eventList, "span");
        entry.style.color = event.colour;
        const text = `[${times_s.indexOf(event.time_s) + 1}] ${event.label}, ${this.timeText(event.time_s)}`;
        addButton(entry, text, "Zoom to it", () => this.data.is_live || this.zoomBy(0.25, 0, event.time_s));
      }
      if (events.length > shown.length) add(this.eventList, "span", "", `${events.length - shown.length} more are not marked.`);
    }

    markOf({ time_s, end_s, colour, dash = "solid" }) {
      const location = time_s / this.data.unit_s;
      if (end_s === undefined) return new Models.Span({ location, dimension: "height", line_color: colour, line_dash: dash });
      const style = { fill_color: colour, fill_alpha: 0.1, line_color: colour, line_alpha: 0.4 };
      return new Models.BoxAnnotation({ left: location, right: end_s / this.data.unit_s, ...style });
    }

    numberAt(time_s, number) {
      const place = { x: time_s / this.data.unit_s, x_offset: 2, y: 2 + 11 * (number % 2), y_units: "screen" };
      return new Models.Label({ ...place, text: `[${number}]`, text_font_size: "10px", text_color: INK });
    }

    timeText(time_s) {
      const { unit, unit_s } = this.data;
      const inUnit = `${numberText(time_s / unit_s)} ${unit}`;
      return unit_s === 1 ? `${Number(time_s.toPrecision(12))} ${unit}` : `${inUnit} (${Number(time_s.toPrecision(12))} s)`;
    }

    /** Draw what is in view, and fit each vertical axis to it. */
    redraw() {
      const { start, end } = this.link.range;
      this.data.rows.forEach((row, rowNumber) => {
        const { pane, curves, labels, cursor } = this.rows[rowNumber];
        const inView = [...row.levels, ...labels.keys()];
        row.curves.forEach((curve, curveNumber) => {
          const stored = decoded(this.series[curve.series]);
          const tickLength = curve.sample_time_s / this.data.unit_s;
          const firstTick = this.data.first_tick;
          const x = [];
          const y = [];
          for (const position of positionsInView(stored, start / tickLength - firstTick, end / tickLength - firstTick)) {
            const time = (firstTick + stored.ticks[position]) * tickLength;
            const value = stored.values[position];
            // A flag or a mode holds its value until the next tick.
            if (labels.size && y.length) {
              x.push(time);
              y.push(y.at(-1));
            }
            x.push(time);
            y.push(row.is_log && value <= 0 ? NaN : value);
          }
          curves[curveNumber].source.data = { x, y };
          inView.push(...y);
        });
        pane.plot.y_range.setv(fitted(inView.filter(Number.isFinite), row, labels.size > 0));
        cursor.hidden = true;
      });
    }

    point(pane, event) {
      if (!pane.view) return;
      const pixel = event.clientX - pane.element.getBoundingClientRect().left;
      const time_s = pane.view.frame.x_scale.invert(pixel) * this.data.unit_s;
      const { sample_time_s } = this.data.timeline;
      for (const trends of this.link.members) trends.showCursor(Math.round(time_s / sample_time_s) * sample_time_s);
    }

    /** Move the cursor, and show each curve's value there. "≈" marks a tick that thinning left out. */
    showCursor(time_s) {
      const time = time_s / this.data.unit_s;
      if (time < this.link.range.start || time > this.link.range.end) return;
      this.timeOutput.textContent = this.timeText(time_s);
      this.data.rows.forEach((row, rowNumber) => {
        const { pane, curves, labels, cursor } = this.rows[rowNumber];
        cursor.hidden = !pane.view;
        cursor.style.left = `${pane.view?.frame.x_scale.compute(time)}px`;
        row.curves.forEach((curve, curveNumber) => {
          const { ticks, values, isThinned } = decoded(this.series[curve.series]);
          const tick = Math.round(time_s / curve.sample_time_s) - this.data.first_tick;
          const position = positionOf(ticks, tick);
          const value = tick > ticks.at(-1) ? NaN : values[position];
          const sign = isThinned && ticks[position] !== tick ? " ≈ " : " ";
          curves[curveNumber].output.textContent = sign + (labels.get(value) ?? numberText(value));
        });
      });
    }

    /** Show newer data of the same rows, with the cursor on its last tick. */
    update(data, series) {
      const eventsBefore = JSON.stringify([this.data.unit, this.events()]);
      this.data = data;
      this.series = series;
      const axis = this.rows.at(-1).pane.xAxis;
      if (axis.axis_label.text !== `time, ${data.unit}`) axis.axis_label = plainText(`time, ${data.unit}`);
      if (JSON.stringify([data.unit, this.events()]) !== eventsBefore) this.markEvents();
      this.zoomTo(data.first_tick * data.timeline.sample_time_s, data.end_s);
      this.redraw();
      this.showCursor(data.end_s - data.timeline.sample_time_s);
    }
  }

  /** Return the vertical range that holds some values. */
  function fitted(values, row, isDiscrete) {
    const low = values.reduce((a, b) => Math.min(a, b), Infinity);
    const high = values.reduce((a, b) => Math.max(a, b), -Infinity);
    if (!values.length) return { start: 1, end: 2 };
    if (row.is_log) return { start: Math.max(low, high / WIDEST_RATIO) / 2, end: 2 * high };
    const isConstant = high - low <= ROUND_OFF * Math.abs(high);
    const span = Math.max(isConstant ? 0 : high - low, row.least_span) || Math.abs(high) || 1;
    const reach = span * (0.5 + (isDiscrete ? 3 : 1) * PADDING);
    return { start: (low + high) / 2 - reach, end: (low + high) / 2 + reach };
  }

  /** Panes of lines with one legend, such as a Bode plot beside a Nyquist plot. */
  class Chart {
    constructor(element, data) {
      element.replaceChildren();
      element.classList.add("drawn");
      const legend = add(element, "div", "legend");
      const grid = add(element, "div", "panes");
      const ranges = new Map();
      const rangeOf = (axis) => {
        const key = JSON.stringify(axis);
        if (!ranges.has(key)) ranges.set(key, new Models.Range1d({ start: axis.low, end: axis.high }));
        return ranges.get(key);
      };
      this.panes = data.panes.map((stored) => {
        const pane = new Pane(grid, stored.x, stored.y, rangeOf(stored.x), rangeOf(stored.y), "both");
        pane.element.classList.toggle("square", stored.is_square);
        for (const line of stored.lines) {
          const [look] = looksOf([line]);
          const x = unpacked(line.x);
          const y = unpacked(line.y);
          if (line.is_uncertainty) pane.addLine(x, y, { ...look, width: UNCERTAINTY_WIDTH }, 0.3);
          else pane.addLine(x, y, look);
          if (line.has_dot) pane.addDot(x[0], y[0], look.colour);
          if (line.label) addLegendEntry(legend, line.label, look);
        }
        return pane;
      });
      grid.title = "Drag to zoom, and double-click to show all.";
      grid.addEventListener("dblclick", () => ranges.forEach((range) => range.reset()));
      const heightOf = ({ element }) => (element.matches(".square") ? element.clientWidth - RIGHT_BORDER * 2 : PANE_HEIGHT);
      this.ready = Promise.all(this.panes.map((pane) => pane.show(heightOf(pane))));
    }
  }

  return { add, Chart, Trends };
})();
