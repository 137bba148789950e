// The traces and carpets of a run on one time axis, with one cursor and one zoom.
"use strict";
BW.timeline = (() => {
  const { el, format, colours } = BW;
  const GUTTER = 112;
  const CENSORED = "rgb(213 94 0 / 20%)";
  const MISSING = -128;
  const Z_LIMIT = 2.5;
  const TRACES = {
    framewise_displacement: { label: "FD", unit: " mm", colour: colours.black },
    fd_filtered: { label: "filtered FD", unit: " mm", colour: colours.sky },
    fd_censoring: { label: "FD as the recipe measures it", unit: " mm", colour: colours.sky },
    rms_censoring: { label: "RMS motion", unit: " mm", axis: "RMS (mm)" },
    std_dvars_censoring: { label: "standardised DVARS", unit: "", axis: "Ratio" },
    dvars_censoring: { label: "DVARS as the recipe measures it", unit: "", axis: "DVARS" },
    dvars_before: { label: "DVARS before", unit: "", colour: colours.grey },
    dvars_after: { label: "DVARS after", unit: "", colour: colours.blue },
    global_signal: { label: "global signal", unit: "", colour: colours.green },
  };
  let count = 0;

  /** `state.zoom` outlives the figure, so that another recipe opens on the same stretch of time. */
  return function timeline(parent, view, state) {
    const { kept, traces, carpets, tr_s: tr } = view;
    const time = Array.from(kept, (_, i) => (i + view.n_dummy) * tr);
    const whole = [time[0] - tr / 2, time.at(-1) + tr / 2];
    const censored = BW.groupsOf(kept).filter(({ name }) => !name);
    const has = (name) => traces[name]?.some(Number.isFinite);
    const differs = (name) => has(name) && traces[name].some((value, i) => Math.abs(value - traces.framewise_displacement[i]) > 1e-4);
    const motion = [...["framewise_displacement"].filter(has), ...["fd_filtered", "fd_censoring"].filter(differs).slice(0, 1)];
    const dvars = ["dvars_before", "dvars_after"].filter(has);
    const charts = [];
    const sync = `timeline-${count++}`;

    const figure = BW.figure(parent, "Over time", el("span", { class: "screen-only" },
      "Drag to zoom and double-click to go back. With the keyboard: arrows move, + and − zoom, 0 goes back."));
    const reset = figure.firstChild.appendChild(el("button", { type: "button", click: () => zoom(null) }, "Whole run"));
    figure.classList.add("timeline");

    function zoom(range) {
      const span = range ? Math.max(range[1] - range[0], 4 * tr) : Infinity;
      const start = range && Math.max(whole[0], Math.min(range[0], whole[1] - span));
      state.zoom = span < whole[1] - whole[0] ? [start, start + span] : null;
      const [min, max] = state.zoom ?? whole;
      for (const chart of charts) chart.setScale("x", { min, max });
      reset.disabled = !state.zoom;
    }

    function describe(i) {
      const values = [...motion, ...["rms_censoring", "std_dvars_censoring", "dvars_censoring"].filter(has), ...dvars, "global_signal"].map((name) =>
        `${TRACES[name].label}: ${format(traces[name]?.[i], name === "global_signal" ? 6 : 3)}${TRACES[name].unit}`);
      return [`Frame ${i + view.n_dummy + 1}, ${format(time[i], 6)} s, ${kept[i] ? "kept" : "censored"}`, ...values].join("\n");
    }

    function clip({ ctx, bbox }) {
      ctx.beginPath();
      ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
      ctx.clip();
    }

    function markCensored(u, colour, top, height) {
      u.ctx.fillStyle = colour;
      for (const { start, stop } of censored) {
        const [left, right] = [time[start] - tr / 2, time[stop - 1] + tr / 2].map((t) => u.valToPos(t, "x", true));
        u.ctx.fillRect(left, top, Math.max(right - left, 1), height);
      }
    }

    function panel(title, legend, spec, last) {
      figure.appendChild(BW.key(legend)).prepend(el("b", {}, title));
      const chart = BW.plot(figure, {
        label: `${title} over time`, x: time, describe, legend: [], ...spec,
        height: spec.height + (last ? 40 : 0),
        xLabel: last ? "Time from the first input frame (s)" : undefined,
        xAxis: last ? {} : { size: 0, values: (_, ticks) => ticks.map(() => ""), ticks: { show: false } },
        yAxis: { size: GUTTER - (spec.yLabel ? 16 : 0), labelGap: -40, ...spec.yAxis },
        options: {
          padding: [5, 12, last ? 0 : 5, 0],
          scales: { x: { range: () => state.zoom ?? whole }, y: spec.y ?? {} },
          cursor: { sync: { key: sync, filters: { pub: (type) => type === "mousemove" || type === "mouseleave" } }, drag: { setScale: false } },
          hooks: {
            setSelect: [(u) => {
              const { left, width } = u.select;
              for (const other of charts) other.setSelect({ left: 0, width: 0 }, false);
              if (width > 3) zoom([u.posToVal(left, "x"), u.posToVal(left + width, "x")]);
            }],
          },
        },
      });
      chart.over.addEventListener("dblclick", () => zoom(null));
      chart.root.parentNode.addEventListener("keydown", (event) => {
        if (event.ctrlKey || event.metaKey) return;
        const factor = { "+": 0.5, "=": 0.5, "-": 2 }[event.key];
        const { min, max } = chart.scales.x;
        const middle = time[chart.cursor.idx] ?? (min + max) / 2;
        if (factor) zoom([middle - ((max - min) * factor) / 2, middle + ((max - min) * factor) / 2]);
        else if (event.key === "0" || event.key === "Escape") zoom(null);
      });
      charts.push(chart);
    }

    function lines(title, yLabel, names, { height, legend = [], limits = [], fromZero = true }, last) {
      // What a recipe leaves in censored frames is not used, and its size would flatten the rest of the line.
      const shown = (name) => (name === "dvars_after" ? traces[name].map((v, i) => (kept[i] && kept[i - 1] ? v : NaN)) : traces[name]);
      const series = names.map((name) => ({ label: TRACES[name].label, colour: TRACES[name].colour ?? colours.black, values: shown(name), width: 1.1 }));
      const drawn = limits.map((limit) => ({ label: `limit, ${format(limit)}${TRACES[names[0]].unit}`, colour: colours.red }));
      panel(title, [...(series.length > 1 ? series : []), ...drawn, ...legend], {
        yLabel, series, height,
        y: fromZero ? { range: (_, low, high) => [0, Math.max(high ?? 0, 1.3 * Math.max(0, ...limits)) * 1.05 || 1] } : {},
        yAxis: { space: 18 },
        under: (u) => (clip(u), markCensored(u, CENSORED, u.bbox.top, u.bbox.height)),
        over(u) {
          u.ctx.fillStyle = colours.red;
          for (const limit of limits) u.ctx.fillRect(u.bbox.left, Math.round(u.valToPos(limit, "y", true)), u.bbox.width, uPlot.pxRatio);
        },
      }, last);
    }

    function carpet(title, { values, groups, frames_per_column: width }, veiled, last) {
      const [rows, columns] = values.shape;
      const image = BW.bitmap(rows, columns, (row, column) => {
        const value = values[row * columns + column];
        return value === MISSING ? [247, 223, 204] : BW.ramps.grey.rgb(0.5 + value / 2 / (2 * Z_LIMIT));
      });
      const bands = BW.groupsOf(groups);
      panel(title, [], {
        height: 176, y: { range: [0, 1] }, yAxis: { values: () => [], ticks: { show: false }, grid: { show: false } },
        series: [{ values: time.map(() => NaN) }],
        describe(i, u) {
          const row = Math.max(0, Math.min(rows - 1, Math.floor((u.cursor.top / u.over.clientHeight) * rows)));
          const value = values[row * columns + Math.floor(i / width)];
          return `${describe(i)}\n${groups[row]}: ${value === MISSING ? "no value" : `z ≈ ${value / 2}`}`;
        },
        over(u) {
          const { ctx, bbox } = u;
          const ratio = uPlot.pxRatio;
          const y = (row) => bbox.top + (row / rows) * bbox.height;
          bands.forEach(({ name, start, stop }, i) => {
            ctx.fillStyle = name === "other" ? colours.grey : BW.TISSUES.find(({ label }) => label === name)?.colour ?? BW.palette[i % BW.palette.length];
            ctx.fillRect(bbox.left - 7 * ratio, y(start), 5 * ratio, y(stop) - y(start));
          });
          Object.assign(ctx, { font: BW.FONT.replace("11", 11 * ratio), fillStyle: BW.INK, textAlign: "right", textBaseline: "middle" });
          for (const { name, middle } of BW.labelled(bands, bbox.height / rows, 10 * ratio)) {
            ctx.fillText(BW.shortened(ctx, name, (GUTTER - 12) * ratio), bbox.left - 11 * ratio, bbox.top + middle);
          }
          ctx.beginPath();
          ctx.rect(bbox.left, 0, bbox.width, bbox.top + bbox.height);
          ctx.clip();
          const [left, right] = [whole[0], whole[0] + columns * width * tr].map((t) => u.valToPos(t, "x", true));
          ctx.imageSmoothingEnabled = right - left < columns;
          ctx.drawImage(image, left, bbox.top, right - left, bbox.height);
          if (veiled) markCensored(u, "rgb(247 223 204 / 85%)", bbox.top, bbox.height);
          markCensored(u, colours.red, 0, bbox.top - ratio);
        },
      }, last);
    }

    const marks = censored.length ? [{ label: "censored frames", colour: CENSORED, area: true }] : [];
    if (motion.length) lines("Framewise displacement", "FD (mm)", motion, { height: 100, legend: marks, limits: view.fd_limit ? [view.fd_limit] : [] });
    for (const [name, limits] of Object.entries(view.limits).filter(([name]) => has(name))) {
      const { label, axis } = TRACES[name];
      lines(label[0].toUpperCase() + label.slice(1), axis, [name], { height: 64, limits });
    }
    if (dvars.length) lines("DVARS", "Signal units", dvars, { height: 84, legend: motion.length ? [] : marks });
    lines("Global signal, before cleaning", "Signal units", ["global_signal"], { height: 72, fromZero: false }, !carpets);
    if (carpets) {
      carpet("Before cleaning, less a linear trend", carpets.before, false, !carpets.after);
      if (carpets.after) carpet("After cleaning", carpets.after, true, true);
      const { locations_per_row: share, frames_per_column: width } = carpets.before;
      const bar = figure.appendChild(BW.colourBar(BW.ramps.grey, [-Z_LIMIT, Z_LIMIT], "z"));
      bar.append(el("span", {},
        `The carpets${view.dvars_sampled && has("dvars_after") ? " and DVARS after" : ""} rest on `,
        carpets.n_sampled < carpets.n_covered ? `a sample of ${carpets.n_sampled} of ` : "all ",
        `${carpets.n_covered.toLocaleString("en")} locations.`,
        share > 1 && ` A row averages up to ${share}.`, width > 1 && ` A column averages ${width} frames.`));
    }
    reset.disabled = !state.zoom;
    state.charts = charts;
  };
})();
