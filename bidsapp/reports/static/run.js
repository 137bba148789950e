// The figures of one run under one recipe.
"use strict";
(() => {
  const { el, format, colours, ramps } = BW;
  const MISSING = -128;
  const MOST_NAMED = 30;
  // Stopping short of white leaves outlines something to stand out from.
  const UNDERLAY = BW.ramp("#000000", "#a8a8a8");
  const scaled = (value, step) => (value === MISSING ? NaN : value * step);
  const fixed = (value) => (Number.isFinite(value) ? value.toFixed(2).replace("-0.00", "0.00") : "n/a");
  const say = (parent, text) => parent.append(el("p", { class: "muted" }, text));

  function part(parent, title, kind) {
    parent.append(el("h3", {}, title));
    return kind ? parent.appendChild(el("div", { class: kind })) : parent;
  }

  function verticalBand(u, from, to, colour) {
    const { left, top, width, height } = u.bbox;
    const [a, b] = [from, to].map((value) => Math.max(left, Math.min(left + width, u.valToPos(value, "x", true))));
    u.ctx.fillStyle = colour;
    u.ctx.fillRect(a, top, Math.max(b - a, uPlot.pxRatio), height);
  }

  function minutesKept(parent, { traces, tr_s: tr, fd_limit: limit, kept }) {
    const figure = BW.figure(parent, "Minutes kept", "if frames were censored by FD alone.");
    if (!traces.framewise_displacement.some(Number.isFinite)) return say(figure, "This run has no motion estimates.");
    const top = Math.max(1, 1.25 * (limit ?? 0));
    const x = Array.from({ length: 101 }, (_, i) => (i * top) / 100);
    // Comparing in float32, as the traces are stored, keeps a frame that is exactly at the limit.
    const curve = (fd) => x.map((at) => (fd.reduce((count, value) => count + !(value > Math.fround(at)), 0) * tr) / 60);
    const series = [{ label: "FD", colour: colours.black, values: curve(traces.framewise_displacement) }];
    const own = traces.fd_filtered ?? traces.fd_censoring;
    if (own?.some((value, i) => Math.abs(value - traces.framewise_displacement[i]) > 1e-4)) {
      series.push({ label: traces.fd_filtered ? "filtered FD" : "the recipe's FD", colour: colours.sky, values: curve(own) });
    }
    BW.plot(figure, {
      x, series, xLabel: "FD threshold (mm)", yLabel: "Time kept (min)",
      legend: [...series, ...(limit ? [{ label: "the recipe's limit", colour: colours.red }] : [])],
      describe: (i) => [`At ${format(x[i])} mm`, ...series.map(({ label, values }) => `${label}: ${values[i].toFixed(1)} min`)].join("\n"),
      under: limit && ((u) => verticalBand(u, limit, limit, colours.red)),
      options: { scales: { y: { range: [0, (1.04 * kept.length * tr) / 60] } } },
    });
  }

  function spectrum(parent, { spectrum: found, stop_band_hz: band }) {
    if (found === undefined) return; // the pictures were skipped or lost
    const figure = BW.figure(parent, "Motion spectrum", "before any filter; rotations at the head radius of the recipe.");
    if (!found?.power.some((value) => value > 0)) return say(figure, "There is no motion to take a spectrum of.");
    const { hz, power } = found;
    const stop = "rgb(230 159 0 / 25%)";
    const series = ["x", "y", "z", "pitch", "roll", "yaw"].map((label, axis) => ({
      label, colour: BW.palette[axis], width: 1.2,
      values: power.slice(axis * hz.length, (axis + 1) * hz.length).map((value) => 10 * Math.log10(value)),
    }));
    BW.plot(figure, {
      x: hz, series, xLabel: "Frequency (Hz)", yLabel: "Power (dB re 1 mm²/Hz)",
      legend: [...series, ...(band ? [{ label: "stop band", colour: stop, area: true }] : [])],
      describe: (i) => [`${format(hz[i])} Hz, ${format(60 * hz[i])} a minute`, ...series.map((s) => `${s.label}: ${format(s.values[i])} dB`)].join("\n"),
      under: band && ((u) => verticalBand(u, band[0], band[1], stop)),
    });
  }

  function freedom(parent, { freedom: items, kept }) {
    const figure = BW.figure(parent, "Degrees of freedom", `Where the ${kept.length.toLocaleString("en")} frames went.`);
    const others = [colours.orange, colours.purple, colours.yellow, colours.green, colours.black];
    const known = { left: colours.blue, filter: colours.grey, "censored frames": colours.red };
    const rows = items.filter(({ item, count }) => count || item === "left")
      .map(({ item, count }) => ({ item, count, colour: known[item] ?? others.shift() ?? colours.sky }));
    figure.append(
      el("div", { class: "freedom" }, rows.map(({ count, colour }) => el("div", { style: `flex:${count};background:${colour}` }))),
      el("table", {}, rows.map(({ item, count, colour }) => el("tr", {},
        el("td", {}, el("i", { style: `background:${colour}` }), item === "filter" ? "filter (estimated)" : item),
        el("td", { class: "num" }, count.toLocaleString("en")),
        el("td", { class: "num muted" }, `${Math.round((100 * count) / kept.length)}%`)))));
    const excess = items.reduce((sum, { count }) => sum + count, 0) - kept.length;
    if (excess > 0) say(figure, `That is ${excess} more than the run has.`);
  }

  /** A design matrix, with time running across, and the correlations of its columns. */
  function design(grid, found, firstFrame) {
    const { names, values, correlations, frames_per_column: width, n_spikes: spikes, n_omitted: omitted } = found;
    const hidden = [spikes && `${spikes} single-frame regressors`, omitted && `${omitted} further regressors`].filter(Boolean);
    const figure = BW.figure(grid, "Design matrix", `Time runs across; ′ is a difference.${hidden.length ? ` Not drawn: ${hidden.join(" and ")}.` : ""}`);
    const [rows, columns] = values.shape;
    if (!rows) return;
    const brief = (name) => name.replace("_derivative1", "′").replace("_power2", "²");
    const groups = names.map((name, i) => ({ name: brief(name), start: i, stop: i + 1 }));
    const z = (row, column) => scaled(values[row * columns + column], 0.25);
    const height = Math.min(rows * 30, 440);
    BW.heatmap(figure, {
      label: "Design matrix", rows, columns, value: z, range: [-3, 3], unit: "z", scale: ramps.grey, rowGroups: groups, lines: false,
      height, xLabel: `Frames ${firstFrame} to ${firstFrame + columns * width - 1}`,
      describe: (row, column) => `${names[row]}\nframe ${firstFrame + column * width}: z ≈ ${format(z(row, column))}`,
    });
    if (rows < 2) return;
    const r = (row, column) => scaled(correlations[row * rows + column], 0.01);
    BW.heatmap(BW.figure(grid, "Correlations of the regressors", "over kept frames. Grey is constant."), {
      label: "Correlations of the regressors", rows, columns: rows, value: r, range: [-1, 1], unit: "Pearson's r",
      rowGroups: groups, lines: false, largest: height,
      describe: (row, column) => `${names[row]}\n${names[column]}\nr = ${fixed(r(row, column))}`,
    });
  }

  function connectome(grid, label, { names, networks, order, edges, before, after }) {
    const n = order.length;
    const sample = n < names.length ? ` A sample of ${n} of its ${names.length} parcels.` : "";
    const groups = BW.groupsOf(Array.from(order, (parcel) => networks[parcel] || "other"));
    const labels = groups.length > 1 ? groups : Array.from(order, (parcel, i) => ({ name: names[parcel], start: i, stop: i + 1 }));
    const r = (row, column) => {
      const [i, j] = row < column ? [row, column] : [column, row];
      return i === j ? NaN : scaled(edges[i * n - (i * (i + 1)) / 2 + j - i - 1], 0.01);
    };
    const figure = BW.figure(grid, "Connectome", `${label}${groups.length > 1 ? ", by network" : ""}. Grey is missing.${sample}`);
    figure.classList.add("connectome");
    BW.heatmap(figure, {
      label: `Connectome of ${label}`, rows: n, columns: n, value: r, range: [-1, 1], unit: "Pearson's r",
      rowGroups: labels, columnGroups: labels, lines: groups.length > 1 && groups.length < 60,
      describe: (row, column) => `${names[order[row]]}\n${names[order[column]]}${row === column ? "" : `\nr = ${fixed(r(row, column))}`}`,
    });

    const histogram = BW.figure(grid, "Edges", `before cleaning (all frames) and after.${sample}`);
    const series = [[before, "before", colours.grey], [after, "after", colours.blue]].filter(([found]) => found)
      .map(([{ percent, median }, name, colour]) => ({
        name, label: `${name}, median r = ${fixed(median)}`, colour, values: percent, fill: `${colour}40`,
        paths: uPlot.paths.bars({ size: [1, Infinity] }), width: 0.5, area: true,
      }));
    if (!series.length) return say(histogram, "No edge has a value.");
    const bins = series[0].values.length;
    const x = Array.from({ length: bins }, (_, i) => (2 * i + 1) / bins - 1);
    BW.plot(histogram, {
      x, series, legend: series, height: 445, xLabel: "Pearson's r", yLabel: "Edges (%)",
      describe: (i) => [`r from ${fixed(x[i] - 1 / bins)} to ${fixed(x[i] + 1 / bins)}`, ...series.map((s) => `${s.name}: ${s.values[i].toFixed(1)}%`)].join("\n"),
      under: (u) => verticalBand(u, 0, 0, BW.INK),
      options: { scales: { x: { range: [-1, 1] }, y: { range: (_, low, high) => [0, high * 1.05] } } },
    });
  }

  const level = ({ step, top }, value, scale) => (value ? scale.rgb(((value - 1) * step) / top) : null);

  function coverage(parent, { layout, covered }, label, { labels, names, coverage: share, min_coverage: least, lost: isLost }) {
    const lost = names.filter((_, i) => isLost[i]);
    const figure = BW.figure(parent, "Coverage", `The share of each parcel of ${label} that has signal. A parcel under ${format(100 * least)}% is lost.`);
    const parcel = (sheet, at) => labels[sheet][at] - 1;
    BW.strip(figure, "Coverage", layout, {
      colour(sheet, at) {
        if (parcel(sheet, at) < 0) return covered[sheet][at] ? [80, 80, 80] : null;
        return covered[sheet][at] ? ramps.viridis.rgb(share[parcel(sheet, at)]) : [213, 94, 0];
      },
      outlines: [{ region: parcel, colour: "rgb(0 0 0 / 45%)", width: 1 }],
      describe: (sheet, at) => (parcel(sheet, at) < 0 ? null : `${names[parcel(sheet, at)]}\n${format(100 * share[parcel(sheet, at)])}% covered`),
    });
    figure.appendChild(BW.colourBar(ramps.viridis, [0, 100], "Covered (%)"))
      .append(...BW.key([{ label: "no signal", colour: colours.red, area: true }, { label: "in no parcel", colour: "#505050", area: true }]).children);
    if (lost.length > MOST_NAMED) figure.append(el("details", {}, el("summary", {}, `${lost.length} parcels are lost`), lost.join(", ")));
    else if (lost.length) say(figure, `Lost: ${lost.join(", ")}.`);
  }

  function brain(parent, { brain: found, reference }, label, atlas) {
    const { layout, sd, tsnr = sd, mean = sd } = found;
    const [title, unit] = sd ? ["Standard deviation", "SD"] : ["Temporal SNR", "tSNR"];
    if (found.lacks_mesh) say(parent, "The cortex is not drawn: its mesh has no template, and no midthickness of the subject could be read.");
    if (Object.keys(layout).length) {
      const figure = BW.figure(parent, title, sd ? "These data came with their mean removed, so they have no tSNR." : "Mean over SD of each location, before cleaning.");
      BW.strip(figure, title, layout, {
        colour: (sheet, at) => level(tsnr, tsnr.values[sheet][at], ramps.viridis),
        describe(sheet, at) {
          const value = (tsnr.values[sheet][at] - 1) * tsnr.step;
          return value < 0 ? null : `${unit} ${value > tsnr.top - tsnr.step / 2 ? "≥" : "≈"} ${format(value, 2)}`;
        },
      });
      figure.append(BW.colourBar(ramps.viridis, [0, tsnr.top], unit));
      if (atlas) {
        coverage(parent, found, label, atlas);
        const under = reference?.on_own_slices ? { ...reference.image, values: { volume: reference.image.values } } : mean;
        const ground = reference?.on_own_slices ? reference.title : `the ${sd ? "SD of the" : "mean"} BOLD signal`;
        const carried = atlas.carried ? ` They were carried from ${atlas.carried.join(" and ")}: if they do not follow the brain, a transform is wrong.` : "";
        BW.strip(BW.figure(parent, "Atlas", `The parcels of ${label} over ${ground}.${carried}`), "Atlas outlines", layout, {
          colour: (sheet, at) => level(under, under.values[sheet][at], UNDERLAY),
          outlines: [{ region: (sheet, at) => atlas.labels[sheet][at], colour: colours.yellow, width: 1.3 }],
          describe: (sheet, at) => atlas.names[atlas.labels[sheet][at] - 1],
        });
      }
    }
    if (!reference?.image) return;
    const { image, tissues, tiles, segmentation } = reference;
    const caption = tissues ? `${segmentation} over ${reference.title}. The outlines should follow its contrast.` : `This is ${reference.title}. There is no segmentation to outline.`;
    const figure = BW.figure(parent, tissues ? "Tissues" : "Reference", caption);
    BW.strip(figure, "Tissue outlines", { volume: { tiles, inside: image.values } }, {
      colour: (_, at) => level(image, image.values[at], UNDERLAY),
      outlines: tissues ? BW.TISSUES.map(({ colour }, i) => ({ colour, width: 2.6, region: (_, at) => tissues[at] === i + 1 })) : [],
      describe: (_, at) => BW.TISSUES[tissues?.[at] - 1]?.label,
    });
    if (tissues) figure.append(BW.key(BW.TISSUES));
  }

  function drawRun(parent, view, label, state) {
    const atlas = view.atlases[label];
    BW.timeline(parent, view, state);
    const motion = part(parent, "Motion and its cost", "grid three");
    for (const draw of [minutesKept, spectrum, freedom]) draw(motion, view);
    if (atlas?.edges) connectome(part(parent, "Connectivity", "grid"), label, atlas);
    if (view.brain) brain(part(parent, "Signal and alignment"), view, label, atlas);
    if (view.design) design(part(parent, "What was regressed out", "grid"), view.design, view.n_dummy + 1);
  }

  Object.assign(BW, { drawRun, scaled });
})();
