// The figures of the group report, and its sortable tables.
"use strict";
(async () => {
  const { el, figure, format, plot, colours } = BW;
  const MISSING_BYTE = -128;
  const colourOf = (index) => BW.palette[index % BW.palette.length];
  const fixed = (x, y) => ({ scales: { x: { time: false, range: () => x }, y: { range: () => y } }, cursor: { drag: { x: false } } });
  const grid = (parent, kind = "") => parent.appendChild(el("div", { class: `grid ${kind}` }));

  function extent(values) {
    const [low, high] = values.reduce(([a, b], value) => [Math.min(a, value), Math.max(b, value)], [Infinity, -Infinity]);
    const margin = (high - low) * 0.06 || Math.abs(high) * 0.1 || 1;
    return [low - margin, high + margin];
  }

  function dashed(u, [x0, y0], [x1, y1]) {
    const { ctx } = u;
    Object.assign(ctx, { strokeStyle: BW.INK, lineWidth: devicePixelRatio });
    ctx.setLineDash([4 * devicePixelRatio, 4 * devicePixelRatio]);
    ctx.beginPath();
    ctx.moveTo(u.valToPos(x0, "x", true), u.valToPos(y0, "y", true));
    ctx.lineTo(u.valToPos(x1, "x", true), u.valToPos(y1, "y", true));
    ctx.stroke();
  }

  /** `groups` are {label, colour, points}, and a point is [name, x, y]. `square` is one range for both axes. */
  function scatter(parent, groups, { xLabel, yLabel, square, ...rest }) {
    const points = groups.flatMap(({ points }, group) => points.map(([name, x, y]) => ({ name, x, y, group })));
    points.sort((a, b) => a.x - b.x);
    const [xs, ys] = [points.map(({ x }) => x), points.map(({ y }) => y)];
    const ranges = square ? [square, square] : [extent(xs), extent(ys)];
    const series = groups.map(({ label, colour }, group) => ({
      label, colour, paths: () => null, values: points.map((point) => (point.group === group ? point.y : null)),
      points: { show: true, size: points.length > 400 ? 4 : 7, width: 0, fill: `${colour}b3` },
    }));
    const describe = (i) => `${points[i].name}, ${groups[points[i].group].label}\n${xLabel}: ${format(xs[i])}\n${yLabel}: ${format(ys[i])}`;
    const under = square && ((u) => dashed(u, ...ranges[0].map((end) => [end, end])));
    plot(parent, { x: xs, xLabel, yLabel, series, describe, under, height: 240, options: fixed(...ranges), ...rest });
  }

  function distributions(parent, recipes) {
    const bins = recipes[0].density.length;
    const x = Array.from({ length: bins }, (_, i) => (2 * i + 1) / bins - 1);
    const top = 1.08 * Math.max(...recipes.flatMap(({ density }) => density));
    plot(figure(parent, "QC-FC of all edges", "Narrow and centred on 0 shows little motion, or little data."), {
      x, xLabel: "QC-FC, r", yLabel: "Density", height: 240, options: fixed([-1, 1], [0, top]),
      series: recipes.map(({ name, colour, density }, i) => ({ label: name, colour, values: density, width: 2, dash: i < 8 ? [] : [6, 4] })),
      under: (u) => dashed(u, [0, 0], [0, top]),
    });
  }

  function distances(parent, { name, colour, dependence, distance: { density, longest, lengths, medians } }) {
    const [rows, columns] = density.shape;
    const shade = BW.ramp("#ffffff", colour);
    const cells = BW.bitmap(rows, columns, (row, column) => {
      const share = density[(rows - 1 - row) * columns + column];
      return share && shade.rgb(0.08 + (0.92 * share) / 255);
    });
    plot(figure(parent, name, Number.isFinite(dependence) ? `Spearman r = ${dependence.toFixed(2)}` : ""), {
      label: `QC-FC against distance under ${name}`, x: lengths, xLabel: "Distance, mm", yLabel: "QC-FC, r", height: 220,
      series: [{ label: "Median", colour: colours.black, values: medians, width: 2, spanGaps: true }], options: fixed([0, longest], [-1, 1]),
      under(u) {
        u.ctx.imageSmoothingEnabled = false;
        u.ctx.drawImage(cells, u.bbox.left, u.bbox.top, u.bbox.width, u.bbox.height);
        dashed(u, [0, 0], [longest, 0]);
      },
    });
  }

  /** Parcels in order of network, so that each network is one block. */
  function byNetwork(networks) {
    const names = [...new Set(networks)];
    const order = networks.map((_, i) => i).sort((a, b) => names.indexOf(networks[a]) - names.indexOf(networks[b]));
    return { order, groups: BW.groupsOf(order.map((i) => networks[i])) };
  }

  function connectome(parent, { name, mean }, { parcels, networks }) {
    const n = parcels.length;
    const { order, groups } = byNetwork(networks);
    function value(row, column) {
      const [a, b] = [Math.min(order[row], order[column]), Math.max(order[row], order[column])];
      const byte = a === b ? 127 : mean[a * n - (a * (a + 1)) / 2 + b - a - 1];
      return byte === MISSING_BYTE ? NaN : byte / 127;
    }
    BW.heatmap(figure(parent, name), {
      label: `Mean connectome under ${name}`, rows: n, columns: n, value, range: [-1, 1], unit: "Mean r", rowGroups: groups, columnGroups: groups,
      describe: (row, column) => `${parcels[order[row]]}\n${parcels[order[column]]}\nr = ${format(value(row, column), 2)}`,
    });
  }

  function smallMultiples(parent, title, caption, recipes, draw) {
    if (!recipes.length) return;
    parent.append(el("h3", {}, title), el("p", { class: "muted" }, caption));
    const cells = grid(parent, recipes.length === 4 ? "three four" : "three");
    recipes.forEach((recipe) => draw(cells, recipe));
  }

  function cohortFigures(parent, cohort) {
    const { recipes } = cohort;
    const pair = grid(parent);
    const measured = recipes.filter(({ density }) => density);
    if (measured.length) distributions(pair, measured);
    const groups = recipes
      .map(({ name, colour, sample }) => ({ label: name, colour, points: sample.filter((row) => !row.includes(null)) }))
      .filter(({ points }) => points.length);
    if (groups.length) {
      const panel = figure(pair, "Modularity and motion", "A point a subject. High and level is best.");
      scatter(panel, groups, { xLabel: "Mean FD, mm", yLabel: "Modularity Q" });
    }
    // One recipe would leave two rows nearly empty.
    const row = recipes.length === 1 && grid(parent);
    const host = () => (row ? row.appendChild(el("div")) : parent);
    smallMultiples(host(), "QC-FC by distance", "Shading is the number of edges, and the line their median. Motion tends to raise short edges most, which tilts the line.",
      recipes.filter(({ distance }) => distance), distances);
    smallMultiples(host(), "Mean connectomes", "Over all of a recipe's included subjects. Grey is missing.",
      recipes.filter(({ mean }) => mean), (cells, recipe) => connectome(cells, recipe, cohort));
  }

  function predictionFigures(parent, recipes) {
    const all = recipes.flatMap(({ predictions }) => predictions);
    if (!all.length) return;
    const chosen = { score: all[0].score, model: all[0].model };
    for (const [key, label] of [["score", "Score"], ["model", "Model"]]) {
      const names = [...new Set(all.map((found) => found[key]))];
      if (names.length > 1) parent.append(BW.choices(label, names, names[0], (name) => ((chosen[key] = name), draw())));
    }
    const cells = grid(parent, recipes.length === 4 ? "three four" : "three");
    function draw() {
      cells.replaceChildren();
      const isChosen = ({ score, model }) => score === chosen.score && model === chosen.model;
      const square = extent(all.filter(isChosen).flatMap(({ observed, predicted }) => [...observed, ...predicted]));
      for (const { name, colour, predictions } of recipes) {
        const found = predictions.find(isChosen);
        if (!found) continue;
        const points = found.subjects.map((subject, i) => [subject, found.observed[i], found.predicted[i]]);
        scatter(figure(cells, name, `r = ${found.r?.toFixed(2) ?? "n/a"}`), [{ label: name, colour, points }], {
          xLabel: `Observed ${found.score}`, yLabel: "Predicted", square, height: 280,
        });
      }
    }
    draw();
  }

  function taskMap(parent, { contrasts, parcels, networks, z, q, effect, n }) {
    const { order, groups } = byNetwork(networks);
    const cell = (row, column) => row * parcels.length + order[column];
    const limit = Math.ceil(z.reduce((most, value) => (Math.abs(value) > most ? Math.abs(value) : most), 3));
    BW.heatmap(figure(parent, "One-sample z", "A row for each contrast, a column for each parcel. Grey is missing."), {
      label: "Group z of each contrast and parcel", rows: contrasts.length, columns: parcels.length, height: 26 * contrasts.length,
      value: (row, column) => z[cell(row, column)], range: [-limit, limit], unit: "z", rowGroups: BW.groupsOf(contrasts), columnGroups: groups,
      describe(row, column) {
        const at = cell(row, column);
        return `${contrasts[row]}, ${parcels[order[column]]}\neffect ${format(effect[at])}, z ${format(z[at])}, FDR q ${format(q[at], 2)}, ${n[at]} subjects`;
      },
    });
  }

  function motion(parent, subjects, limits) {
    if (!subjects.length) return;
    subjects.sort((a, b) => a[1] - b[1]);
    const [right, top] = [subjects.length + 0.5, 1.1 * Math.max(subjects.at(-1)[1], limits.lenient)];
    plot(figure(parent, "Head motion", "Each subject's mean FD, from the stillest up."), {
      x: subjects.map((_, i) => i + 1), xLabel: "Subjects", yLabel: "Mean FD, mm", height: 190, options: fixed([0.5, right], [0, top]),
      xAxis: { incrs: [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10000] },
      series: [{ label: "Mean FD", colour: colours.grey, fill: colours.grey, width: 0, values: subjects.map((row) => row[1]), paths: uPlot.paths.bars({ size: [0.8, 40] }) }],
      describe: (i) => `${subjects[i][0]}: ${format(subjects[i][1])} mm`,
      over(u) {
        Object.assign(u.ctx, { font: BW.FONT.replace(/\d+/, (size) => size * devicePixelRatio), fillStyle: BW.INK, textAlign: "left", textBaseline: "bottom" });
        for (const [rule, limit] of Object.entries(limits)) {
          dashed(u, [0.5, limit], [right, limit]);
          u.ctx.fillText(`${rule}, ${limit} mm`, u.bbox.left + 6, u.valToPos(limit, "y", true) - 1);
        }
      },
    });
  }

  function makeSortable(table) {
    const headings = [...table.tHead.rows[0].cells];
    const collator = new Intl.Collator("en", { numeric: true });
    headings.forEach((heading, column) => {
      function key(row) {
        const { dataset, textContent, classList } = row.cells[column];
        const text = dataset.value ?? textContent.trim();
        const value = "value" in dataset || classList.contains("num") ? parseFloat(text.replaceAll(",", "")) : text;
        return Number.isNaN(value) || value === "" || value === "\u2013" ? null : value;
      }
      function sort() {
        const sign = heading.ariaSort === "ascending" ? -1 : 1;
        headings.forEach((other) => other.removeAttribute("aria-sort"));
        heading.ariaSort = sign > 0 ? "ascending" : "descending";
        const compare = (a, b) => (typeof a === "number" ? a - b : collator.compare(a, b));
        const rows = [...table.tBodies[0].rows].map((row) => [key(row), row]);
        // What is missing comes last either way.
        rows.sort(([a], [b]) => (a === null || b === null ? (a === null) - (b === null) : sign * compare(a, b)));
        rows.forEach(([, row]) => table.tBodies[0].append(row));
      }
      heading.replaceChildren(el("button", { type: "button", click: sort }, ...heading.childNodes));
    });
  }

  document.querySelectorAll("table.sortable").forEach(makeSortable);
  document.querySelectorAll("[data-recipe]").forEach((mark) => (mark.style.background = colourOf(mark.dataset.recipe)));
  const data = await BW.load(BW.data);
  data.cohorts.forEach((cohort, index) => {
    cohort.recipes.forEach((recipe, i) => (recipe.colour = colourOf(i)));
    cohortFigures(document.getElementById(`figures-${index}`), cohort);
    predictionFigures(document.getElementById(`points-${index}`), cohort.recipes);
  });
  data.tests.forEach((test, index) => test && BW.drawTest(document.getElementById(`test-values-${index}`), test));
  data.maps.forEach((map, index) => taskMap(document.getElementById(`map-${index}`), map));
  motion(document.getElementById("motion"), data.motion, data.limits);
  document.body.dataset.ready = "true";
})();
