// What every page needs: its data, elements made from text, colours and one tooltip.
"use strict";
const BW = (() => {
  const { data, arrays } = JSON.parse(document.getElementById("page-data").textContent);
  const TYPES = {
    uint8: Uint8Array, int8: Int8Array, uint16: Uint16Array, int16: Int16Array, int32: Int32Array, float32: Float32Array,
  };

  async function inflate({ type, shape, data: text }) {
    const binary = atob(text);
    const bytes = new Uint8Array(binary.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
    const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
    if (type === "json") return new Response(stream).json();
    return Object.assign(new TYPES[type](await new Response(stream).arrayBuffer()), { shape });
  }

  /** A copy of `value` in which each key from `Arrays.add` has become a typed array with a `shape`. */
  async function load(value) {
    if (typeof value === "string" && Object.hasOwn(arrays, value)) return (arrays[value].inflated ??= inflate(arrays[value]));
    if (Array.isArray(value)) return Promise.all(value.map(load));
    if (value === null || typeof value !== "object") return value;
    return Object.fromEntries(await Promise.all(Object.entries(value).map(async ([key, item]) => [key, await load(item)])));
  }

  /** An element. Strings among the children stay text, whatever they hold. */
  function el(tag, attributes = {}, ...children) {
    const element = document.createElement(tag);
    for (const [name, value] of Object.entries(attributes)) {
      if (typeof value === "function") element.addEventListener(name, value);
      else element.setAttribute(name, value);
    }
    element.append(...children.flat().filter((child) => child != null && child !== false));
    return element;
  }

  /** Append a captioned figure to `parent`, and return it to draw in. */
  const figure = (parent, title, caption = "") =>
    parent.appendChild(el("figure", {}, el("figcaption", {}, el("b", {}, title), " ", caption)));

  /** Buttons of which one is pressed. `choose(name)` is called on a press; `.press(name)` only shows one. */
  function choices(label, names, chosen, choose) {
    const buttons = names.map((name) => el("button", { type: "button", click: () => (press(name), choose(name)) }, name));
    const press = (name) => buttons.forEach((button, i) => button.setAttribute("aria-pressed", names[i] === name));
    press(chosen);
    const group = el("div", { class: "controls", role: "group", "aria-label": label }, el("span", { class: "muted" }, label), buttons);
    return Object.assign(group, { press });
  }

  const format = (value, digits = 3) => (Number.isFinite(value) ? String(Number(value.toPrecision(digits))) : "n/a");

  // Okabe and Ito's colours, which stay apart in all common kinds of colour blindness.
  const colours = {
    blue: "#0072b2", orange: "#e69f00", green: "#009e73", red: "#d55e00", purple: "#cc79a7", sky: "#56b4e9",
    yellow: "#f0e442", black: "#1b2430", grey: "#8a94a1",
  };
  const palette = ["blue", "orange", "green", "red", "purple", "sky", "black", "grey"].map((name) => colours[name]);

  /** A colour scale: `.rgb(t)` gives [r, g, b] for t from 0 to 1. */
  function ramp(...stops) {
    const parts = stops.map((stop) => [1, 3, 5].map((at) => parseInt(stop.slice(at, at + 2), 16)));
    const table = Array.from({ length: 256 }, (_, i) => {
      const at = (i / 255) * (parts.length - 1);
      const low = Math.min(Math.floor(at), parts.length - 2);
      return parts[low].map((value, c) => Math.round(value + (parts[low + 1][c] - value) * (at - low)));
    });
    return { stops, rgb: (t) => table[Math.max(0, Math.min(255, Math.round(t * 255)))] };
  }
  const ramps = {
    grey: ramp("#000000", "#ffffff"),
    diverging: ramp("#053061", "#2166ac", "#67a9cf", "#d1e5f0", "#f9f9f9", "#fddbc7", "#ef8a62", "#b2182b", "#67001f"),
    viridis: ramp("#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725"),
  };

  /** A legend of {label, colour, area}. */
  const key = (items) =>
    el("div", { class: "key" }, items.map(({ label, colour, area }) =>
      el("span", {}, el("i", { class: area ? "area" : "", style: `background:${colour}` }), label)));

  const colourBar = (scale, [low, high], label) =>
    el("div", { class: "key" }, el("span", {}, `${label}:  ${format(low)}`,
      el("i", { class: "ramp", style: `background:linear-gradient(to right,${scale.stops})` }), format(high)));

  const tooltip = document.querySelector("main").appendChild(el("div", { class: "tooltip", role: "status" }));

  /** Show text beside a point of the window; with no text, hide it. */
  function tip(text, x, y) {
    tooltip.textContent = text ?? "";
    if (!text) return;
    tooltip.style.left = "0";
    const { offsetWidth: width, offsetHeight: height } = tooltip;
    tooltip.style.left = `${Math.max(0, x + width + 30 < innerWidth ? x + 14 : x - width - 14)}px`;
    tooltip.style.top = `${Math.max(0, y + height + 20 < innerHeight ? y + 14 : y - height - 14)}px`;
  }
  addEventListener("scroll", () => tip(), { passive: true });

  return { data, load, el, figure, choices, format, colours, palette, ramp, ramps, key, colourBar, tip };
})();
