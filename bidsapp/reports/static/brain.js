// Strips of slices and surfaces. Python gives each pixel's value; here they get colour, light and outlines.
"use strict";
(() => {
  const { el } = BW;
  const HEIGHT = 175;
  const CAPTION = 16;
  const DRAWN_HEIGHT = 350;

  /** Trace the borders between pixels whose `region` differs. */
  function trace(context, [rows, columns], { region, colour, width = 2 }, scale) {
    context.beginPath();
    for (let row = 0, at = 0; row < rows; row++) {
      for (let column = 0; column < columns; column++, at++) {
        const [x, y, here] = [(column + 1) * scale, (row + 1) * scale, region(at)];
        if (column + 1 < columns && here !== region(at + 1)) context.moveTo(x, y - scale), context.lineTo(x, y);
        if (row + 1 < rows && here !== region(at + columns)) context.moveTo(x - scale, y), context.lineTo(x, y);
      }
    }
    Object.assign(context, { strokeStyle: colour, lineWidth: width });
    context.stroke();
  }

  /**
   * Sheets side by side. `layout` holds {tiles, light, inside} by sheet. `colour`, `describe` and each outline's
   * `region` are given the sheet's name and the pixel's index.
   */
  function strip(parent, label, layout, { colour, describe, outlines = [] }) {
    const row = parent.appendChild(el("div", { class: "strip" }));
    for (const [name, { tiles, light, inside }] of Object.entries(layout)) {
      const [rows, columns] = inside.shape;
      const pixels = BW.bitmap(rows, columns, (r, c) => {
        const at = r * columns + c;
        if (!light) return colour(name, at);
        if (!light[at]) return null;
        const shade = 0.42 + (0.58 * light[at]) / 32;
        return (colour(name, at) ?? [110, 110, 110]).map((part) => part * shade);
      });
      const scale = DRAWN_HEIGHT / rows;
      const canvas = el("canvas", { width: Math.round(columns * scale), height: DRAWN_HEIGHT + 2 * CAPTION });
      const context = canvas.getContext("2d");
      context.imageSmoothingEnabled = Boolean(light);
      context.drawImage(pixels, 0, 0, canvas.width, DRAWN_HEIGHT);
      for (const outline of outlines) trace(context, inside.shape, { ...outline, region: (at) => outline.region(name, at) }, scale);
      Object.assign(context, { font: BW.FONT.replace("11", 22), fillStyle: "#d5dae0", textAlign: "center" });
      for (const [left, width, caption] of tiles) {
        context.fillText(caption, (left + width / 2) * scale, DRAWN_HEIGHT + 20, width * scale);
        if (!caption.startsWith("y")) continue;
        context.fillText("L", left * scale + 14, 26);
        context.fillText("R", (left + width) * scale - 14, 26);
      }
      const host = BW.chartHost(row, `${label}, ${name}`);
      host.style.flex = `0 1 ${(HEIGHT * columns) / rows}px`;
      host.append(canvas);
      const area = () => [0, 0, canvas.clientWidth, (canvas.clientWidth * rows) / columns];
      BW.probe(host, rows, columns, area, (r, c) => describe?.(name, r * columns + c));
    }
  }

  const TISSUES = [
    { label: "grey matter", colour: BW.colours.orange },
    { label: "white matter", colour: BW.colours.sky },
    { label: "CSF", colour: BW.colours.purple },
  ];

  Object.assign(BW, { strip, TISSUES });
})();
