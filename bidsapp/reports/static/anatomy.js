// BrainSprite's three planes, with sliders, the wheel and the arrow keys added.
"use strict";
BW.drawAnatomy = async (figure, index, { kind, shape, affine }) => {
  const { el } = BW;
  const images = [...figure.querySelectorAll("img")];
  await Promise.all(images.map((image) => image.decode()));
  const canvas = el("canvas", { id: `viewer-${index}`, tabindex: 0, role: "img", "aria-label": `${kind} in three planes` });
  figure.append(el("div", { class: "viewer" }, canvas));
  const AXES = ["X", "Y", "Z"];
  const nbSlice = { X: shape[0], Y: shape[1], Z: shape[2] };
  const brain = brainsprite({
    canvas: canvas.id, sprite: images[0].id, nbSlice, smooth: true, crosshair: true, colorCrosshair: "rgb(240 228 66 / 50%)",
    sizeFont: 0.04, overlay: images[1] && { sprite: images[1].id, nbSlice, opacity: 0.3 }, onclick: () => show(),
  });

  const sliders = AXES.map((axis) => el("input", {
    type: "range", min: 0, max: nbSlice[axis] - 1, "aria-label": `${kind} slice along ${axis.toLowerCase()}`,
    input: (event) => move(axis, event.target.valueAsNumber - brain.numSlice[axis]),
  }));
  const places = AXES.map(() => el("span"));
  function show() {
    const voxel = [...AXES.map((axis) => brain.numSlice[axis]), 1];
    AXES.forEach((axis, i) => {
      sliders[i].value = voxel[i];
      places[i].textContent = `${axis.toLowerCase()} = ${Math.round(affine[i].reduce((sum, a, j) => sum + a * voxel[j], 0))} mm`;
    });
  }
  function move(axis, steps) {
    brain.numSlice[axis] = Math.max(0, Math.min(nbSlice[axis] - 1, brain.numSlice[axis] + steps));
    brain.drawAll();
    show();
  }

  // The wheel turns slices only once the viewer has been clicked, so that it never traps the page's scrolling.
  canvas.addEventListener("wheel", (event) => {
    if (document.activeElement !== canvas) return;
    event.preventDefault();
    const { X, Y } = brain.widthCanvas;
    move(event.offsetX < X ? "X" : event.offsetX < X + Y ? "Y" : "Z", -Math.sign(event.deltaY));
  }, { passive: false });
  canvas.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: ["X", -1], ArrowRight: ["X", 1], ArrowDown: ["Z", -1], ArrowUp: ["Z", 1], PageDown: ["Y", -1], PageUp: ["Y", 1] }[event.key];
    if (step) event.preventDefault(), move(...step);
  });

  const controls = el("div", { class: "controls" }, AXES.map((_, i) => el("label", {}, sliders[i], places[i])));
  figure.append(controls);
  if (images[1]) {
    const fade = (event) => ((brain.overlay.opacity = event.target.valueAsNumber), brain.init(), brain.drawAll());
    controls.append(el("label", {}, el("input", { type: "range", min: 0, max: 1, step: 0.05, value: 0.3, input: fade }), "Segmentation"));
    figure.append(BW.key(BW.TISSUES.map((tissue) => ({ ...tissue, area: true }))));
  }
  show();
};
