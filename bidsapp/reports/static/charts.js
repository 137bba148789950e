// Line charts (uPlot) and heat maps that follow their width and answer to both the mouse and the arrow keys.
"use strict";
(() => {
  const { el, format, tip } = BW;
  const FONT = "11px system-ui, sans-serif";
  const INK = "#55606e";
  const MISSING = [190, 195, 202];
  const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

  /** Call `resize(width)` when the width of `host` changes, until it leaves the page. */
  function follow(host, resize, release = () => {}) {
    let width = host.clientWidth;
    const observer = new ResizeObserver(() => {
      if (!host.isConnected) return observer.disconnect(), release();
      if (!host.clientWidth || host.clientWidth === width || matchMedia("print").matches) return;
      width = host.clientWidth;
      requestAnimationFrame(() => resize(width));
    });
    observer.observe(host);
  }

  const chartHost = (parent, label) =>
    parent.appendChild(el("div", { class: "chart", tabindex: 0, role: "img", "aria-label": label, blur: () => tip() }));

  const axis = (label, more = {}) => ({
    label, font: FONT, labelFont: FONT, labelSize: 16, stroke: INK, gap: 3, size: 24,
    grid: { stroke: "#edf0f3", width: 1 }, ticks: { stroke: "#c5ccd4", width: 1, size: 4 }, ...more,
  });

  /**
   * A chart of `series` [{label, values, colour, ...uPlot's keys}] against `x`. Returns the uPlot.
   * `describe(index, chart)` words the tooltip; `under` and `over` draw on the canvas; `options` go to uPlot.
   */
  function plot(parent, { label, x, xLabel, yLabel, series, height = 200, describe, legend, xAxis, yAxis, under, over, options }) {
    const host = chartHost(parent, label ?? `${yLabel} against ${xLabel}`);
    describe ??= (i) => [`${xLabel}: ${format(x[i])}`, ...series.map((s) => `${s.label}: ${format(s.values[i])}`)].join("\n");
    let pointed = false;
    const showValues = (u) => {
      if (!pointed || u.cursor.idx == null) return;
      const box = u.over.getBoundingClientRect();
      tip(describe(u.cursor.idx, u), box.left + u.cursor.left, box.top + u.cursor.top);
    };
    const hook = (draw) => (draw ? [(u) => (u.ctx.save(), draw(u), u.ctx.restore())] : []);
    const settings = uPlot.assign({
      width: host.clientWidth || 600, height, legend: { show: false }, padding: [8, 12, 0, 0],
      cursor: { y: false, points: { size: 6 } }, scales: { x: { time: false } },
      axes: [axis(xLabel, xAxis), axis(yLabel, { size: 44, space: 24, ...yAxis })],
      series: [{}, ...series.map(({ values, colour, ...rest }) => ({ stroke: colour, width: 1.5, points: { show: false }, ...rest }))],
      hooks: { setCursor: [showValues], drawAxes: hook(under), draw: hook(over) },
    }, options ?? {});
    const columns = series.map(({ values }) => Array.from(values, (value) => (Number.isFinite(value) ? value : null)));
    const chart = new uPlot(settings, [Array.from(x), ...columns], host);
    chart.over.addEventListener("mouseenter", () => (pointed = true));
    chart.over.addEventListener("mouseleave", () => ((pointed = false), tip()));
    host.addEventListener("blur", () => (pointed = false));
    host.addEventListener("keydown", (event) => {
      const step = ARROWS[event.key]?.[0];
      if (!step) return;
      event.preventDefault();
      const [first, last] = [chart.scales.x.min, chart.scales.x.max].map((value) => chart.valToIdx(value));
      const index = Math.max(first, Math.min(last, (chart.cursor.idx ?? first - step) + step * (event.shiftKey ? 10 : 1)));
      pointed = true;
      const left = Math.max(0, Math.min(chart.over.clientWidth, chart.valToPos(x[index], "x")));
      chart.setCursor({ left, top: chart.over.clientHeight / 2 }, true, true);
    });
    follow(host, (width) => chart.setSize({ width, height }), () => chart.destroy());
    legend ??= series.length > 1 ? series : [];
    if (legend.length) parent.append(BW.key(legend));
    return chart;
  }

  /** A canvas with one pixel for each cell. `colour(row, column)` gives [r, g, b], or nothing to leave it clear. */
  function bitmap(rows, columns, colour) {
    const canvas = el("canvas", { width: columns, height: rows });
    const image = new ImageData(columns, rows);
    for (let row = 0, at = 0; row < rows; row++) {
      for (let column = 0; column < columns; column++, at += 4) {
        const rgb = colour(row, column);
        if (!rgb) continue;
        image.data[at] = rgb[0], image.data[at + 1] = rgb[1], image.data[at + 2] = rgb[2], image.data[at + 3] = 255;
      }
    }
    canvas.getContext("2d").putImageData(image, 0, 0);
    return canvas;
  }

  /** Let the mouse and the arrow keys ask `describe(row, column)` of the cells in `area()`: [left, top, width, height]. */
  function probe(host, rows, columns, area, describe) {
    let at = [Math.floor(columns / 2), Math.floor(rows / 2)];
    host.addEventListener("mousemove", ({ clientX, clientY }) => {
      const [left, top, width, height] = area();
      const box = host.getBoundingClientRect();
      const cell = [((clientX - box.left - left) / width) * columns, ((clientY - box.top - top) / height) * rows].map(Math.floor);
      if (cell[0] < 0 || cell[1] < 0 || cell[0] >= columns || cell[1] >= rows) return tip();
      at = cell;
      tip(describe(at[1], at[0]), clientX, clientY);
    });
    host.addEventListener("mouseleave", () => tip());
    host.addEventListener("keydown", (event) => {
      if (!ARROWS[event.key]) return;
      event.preventDefault();
      at = at.map((value, i) => Math.max(0, Math.min([columns, rows][i] - 1, value + ARROWS[event.key][i] * (event.shiftKey ? 10 : 1))));
      const [left, top, width, height] = area();
      const box = host.getBoundingClientRect();
      tip(describe(at[1], at[0]), box.left + left + ((at[0] + 0.5) / columns) * width, box.top + top + ((at[1] + 0.5) / rows) * height);
    });
  }

  /** Runs of equal names, as {name, start, stop}. */
  function groupsOf(names) {
    const groups = [];
    names.forEach((name, i) => (groups.at(-1)?.name === name ? groups.at(-1).stop++ : groups.push({ name, start: i, stop: i + 1 })));
    return groups;
  }

  function shortened(context, text, width) {
    if (context.measureText(text).width <= width) return text;
    text = text.slice(0, 60);
    while (text && context.measureText(`${text}…`).width > width) text = text.slice(0, -1);
    return `${text}…`;
  }

  /** The groups whose labels fit along an axis of `scale` pixels a cell, the largest first, each with its middle. */
  function labelled(groups, scale, spacing = 11) {
    const chosen = [];
    for (const group of [...groups].sort((a, b) => b.stop - b.start - (a.stop - a.start))) {
      const middle = ((group.start + group.stop) / 2) * scale;
      if (group.name && chosen.every((other) => Math.abs(other.middle - middle) >= spacing)) chosen.push({ ...group, middle });
    }
    return chosen;
  }

  /**
   * A matrix of `value(row, column)`, grey where that is not a number. `rowGroups` and `columnGroups` come from
   * `groupsOf` and label the axes. Without `height` it is square.
   */
  function heatmap(parent, spec) {
    const { label, rows, columns, value, range, unit, describe, rowGroups = [], columnGroups = [], xLabel, yLabel, scale = BW.ramps.diverging } = spec;
    const cells = bitmap(rows, columns, (row, column) => {
      const found = value(row, column);
      return Number.isFinite(found) ? scale.rgb((found - range[0]) / (range[1] - range[0])) : MISSING;
    });
    const host = chartHost(parent, label);
    const canvas = host.appendChild(el("canvas"));
    const context = canvas.getContext("2d");
    let area;

    function draw(full) {
      context.font = FONT;
      const room = (groups) => Math.min(120, groups.reduce((most, { name }) => Math.max(most, context.measureText(name).width), 0)) + 8;
      const [left, bottom] = [room(rowGroups) + (yLabel ? 16 : 0), room(columnGroups) + (xLabel ? 12 : 0)];
      const width = Math.max(40, spec.height ? full - left : Math.min(full - left, spec.largest ?? 440));
      const height = spec.height ?? width;
      const ratio = Math.max(devicePixelRatio, 2);
      area = [left, 4, width, height];
      Object.assign(canvas, { width: (left + width) * ratio, height: (4 + height + bottom) * ratio });
      canvas.style.width = `${left + width}px`;
      context.scale(ratio, ratio);
      context.translate(left, 4);
      context.imageSmoothingEnabled = rows > height * ratio && columns > width * ratio;
      context.drawImage(cells, 0, 0, width, height);
      context.fillStyle = "rgb(27 36 48 / 55%)";
      if (spec.lines ?? true) {
        for (const { start } of rowGroups.slice(1)) context.fillRect(0, (start / rows) * height, width, 0.5);
        for (const { start } of columnGroups.slice(1)) context.fillRect((start / columns) * width, 0, 0.5, height);
      }
      Object.assign(context, { font: FONT, fillStyle: INK, textAlign: "right", textBaseline: "middle" });
      for (const { name, middle } of labelled(rowGroups, height / rows)) context.fillText(shortened(context, name, 120), -5, middle);
      if (xLabel) context.fillText(xLabel, (width + context.measureText(xLabel).width) / 2, height + bottom - 8);
      context.rotate(-Math.PI / 2);
      for (const { name, middle } of labelled(columnGroups, width / columns)) context.fillText(shortened(context, name, 120), -height - 5, middle);
      context.textAlign = "center";
      if (yLabel) context.fillText(yLabel, -height / 2, 7 - left);
    }

    draw(host.clientWidth || 400);
    follow(host, draw);
    probe(host, rows, columns, () => area, describe);
    parent.append(BW.colourBar(scale, range, unit));
    return host;
  }

  Object.assign(BW, { FONT, INK, ARROWS, follow, chartHost, plot, bitmap, probe, groupsOf, shortened, labelled, heatmap });
})();
