// The z maps of a task model.
"use strict";
BW.taskSwitches = (() => {
  const { el, format, ramps } = BW;
  const Z_LIMIT = 6;
  const colour = (z) => (Number.isFinite(z) ? ramps.diverging.rgb(0.5 + z / (2 * Z_LIMIT)) : null);

  function clusterTable(figure, { threshold, two_sided, count, rows }) {
    const rule = `of ${two_sided ? "|z|" : "z"} > ${threshold}`;
    if (!count) return figure.append(el("p", { class: "muted" }, `There is no cluster ${rule}.`));
    const which = count > rows.length ? `The ${rows.length} largest of ${count} clusters` : "Clusters";
    const table = figure.appendChild(el("div", { class: "scroll" })).appendChild(el("table", { class: "clusters" }));
    table.append(el("caption", {}, `${which} ${rule}. They describe the map, and are not corrected for multiple comparisons.`));
    const head = table.createTHead().insertRow();
    for (const title of ["Peak z", "x (mm)", "y (mm)", "z (mm)", "Voxels", "Size (mm³)"]) head.append(el("th", { scope: "col" }, title));
    const body = table.createTBody();
    for (const { peak_z, xyz_mm, voxels, size_mm3 } of rows) {
      body.insertRow().append(...[peak_z.toFixed(2), ...xyz_mm, voxels, size_mm3].map((value) => el("td", {}, `${value}`)));
    }
  }

  function byLocation(parent, { name, layout, values, step, clusters }) {
    const z = (sheet, at) => (layout[sheet].inside[at] ? BW.scaled(values[sheet][at], step) : NaN);
    const figure = BW.figure(parent, name, "z of each location, not thresholded.");
    if (!Object.keys(layout).length) return figure.append(el("p", { class: "muted" }, "It is not drawn: no template has its mesh."));
    BW.strip(figure, `z of ${name}`, layout, {
      colour: (sheet, at) => colour(z(sheet, at)),
      describe: (sheet, at) => (Number.isFinite(z(sheet, at)) ? `z ≈ ${format(z(sheet, at), 4)}` : null),
    });
    if (clusters) clusterTable(figure, clusters);
  }

  function byParcel(parent, { name, z }, { names, layout, labels }) {
    const words = (i) => `${names[i]}, z = ${format(z[i])}`;
    const ranked = names.map((_, i) => i).filter((i) => Number.isFinite(z[i])).sort((a, b) => z[b] - z[a]);
    const extremes = ranked.length ? `Highest: ${words(ranked[0])}. Lowest: ${words(ranked.at(-1))}.` : "It could not be estimated.";
    const figure = BW.figure(parent, name, `z of each parcel, not thresholded. ${extremes}`);
    if (!Object.keys(layout ?? {}).length) return;
    const parcel = (sheet, at) => labels[sheet][at] - 1;
    BW.strip(figure, `z of ${name}`, layout, {
      colour: (sheet, at) => colour(z[parcel(sheet, at)]) ?? (layout[sheet].inside[at] ? [80, 80, 80] : null),
      outlines: [{ region: parcel, colour: "rgb(0 0 0 / 35%)", width: 1 }],
      describe: (sheet, at) => (parcel(sheet, at) < 0 ? null : words(parcel(sheet, at))),
    });
  }

  function draw(parent, found) {
    for (const map of found.maps) (map.z ? byParcel : byLocation)(parent, map, found);
    const bar = parent.appendChild(BW.colourBar(ramps.diverging, [-Z_LIMIT, Z_LIMIT], "z"));
    if (found.n_maps > found.maps.length) bar.append(el("span", {}, `These are the first ${found.maps.length} of ${found.n_maps} maps.`));
  }

  /** Add the switch between a model's kinds of map, and return what to load and draw for the chosen one. */
  return (switches, task, refresh) => {
    const kinds = Object.keys(task);
    let chosen = kinds[0];
    if (kinds.length > 1) switches.append(BW.choices("Maps", kinds, chosen, (kind) => ((chosen = kind), refresh())));
    return () => task[chosen] && [task[chosen], draw];
  };
})();
