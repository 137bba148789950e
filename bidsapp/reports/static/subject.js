// Which recipe and atlas are shown, and when: a section is drawn only as it nears the window.
"use strict";
(() => {
  const { data } = BW;
  const chosen = { recipe: null, atlas: null };

  /** `wanted()` gives the packed figures and a function that draws them once loaded, or nothing. */
  function lazy(section, wanted) {
    const figures = section.querySelector(".figures");
    const self = { section, near: false, stale: true, loaded: null };
    self.prepare = async () => {
      const [packed, draw] = wanted() ?? [null, () => {}];
      const turn = (self.turn = {});
      const loaded = await BW.load(packed);
      if (turn === self.turn) self.loaded = () => draw(figures, loaded);
    };
    self.draw = () => {
      if (!self.stale || !self.loaded) return;
      // Holding the height while figures are replaced keeps the page from jumping.
      figures.style.minHeight = `${figures.offsetHeight}px`;
      figures.replaceChildren();
      self.loaded();
      figures.classList.remove("waiting");
      figures.style.minHeight = "";
      self.stale = false;
      section.setAttribute("aria-busy", false);
    };
    self.show = async () => self.stale && (await self.prepare(), self.draw());
    self.refresh = () => {
      Object.assign(self, { stale: true, loaded: null, turn: null });
      section.setAttribute("aria-busy", true);
      if (self.near) self.show();
      prepareAll();
    };
    figures.classList.toggle("waiting", section.matches(".run") && Boolean(wanted()));
    section.setAttribute("aria-busy", true);
    new IntersectionObserver((entries) => {
      self.near = entries.at(-1).isIntersecting;
      if (self.near) self.show();
    }, { rootMargin: "500px" }).observe(section);
    return self;
  }

  function runSection(section, views) {
    const abouts = [...section.querySelectorAll(".about")];
    const recipes = abouts.map((about) => about.dataset.recipe);
    const switches = section.querySelector(".switches");
    // A recipe that removes something has more to show than one that only parcellates.
    const first = recipes.find((name) => views[name]?.design) ?? recipes.find((name) => views[name]) ?? recipes[0];
    const state = { recipe: first, zoom: null };
    const recipeButtons = BW.choices("Recipe", recipes, state.recipe, (recipe) => choose({ recipe }));
    let atlasButtons;
    if (recipes.some(Boolean)) switches.append(recipeButtons);

    function settle() {
      const before = [state.recipe, state.atlas].join();
      if (recipes.includes(chosen.recipe)) state.recipe = chosen.recipe;
      const labels = Object.keys(views[state.recipe]?.atlases ?? {});
      state.atlas = labels.includes(chosen.atlas) ? chosen.atlas : labels[0];
      for (const about of abouts) about.hidden = about.dataset.recipe !== state.recipe;
      recipeButtons.press(state.recipe);
      if (state.labels !== labels.join()) {
        atlasButtons?.remove();
        atlasButtons = labels.length > 1 ? switches.appendChild(BW.choices("Atlas", labels, state.atlas, (atlas) => choose({ atlas }))) : null;
        state.labels = labels.join();
      }
      atlasButtons?.press(state.atlas);
      return before !== [state.recipe, state.atlas].join();
    }

    settle();
    const drawn = lazy(section, () => {
      const { recipe, atlas } = state;
      const view = views[recipe];
      return view && [
        { ...view, atlases: atlas ? { [atlas]: view.atlases[atlas] } : {} },
        (figures, loaded) => BW.drawRun(figures, loaded, atlas, state),
      ];
    });
    return Object.assign(drawn, { settle, state });
  }

  const runs = data.runs.map((views, i) => runSection(document.getElementById(`run-${i}`), views));
  const tasks = data.tasks.map((task, i) => {
    const section = document.getElementById(`task-${i}`);
    const wanted = BW.taskSwitches(section.querySelector(".switches"), task, () => drawn.refresh());
    const drawn = lazy(section, wanted);
    return drawn;
  });
  const sections = [...runs, ...tasks];

  function choose(choice) {
    Object.assign(chosen, choice);
    for (const run of runs) if (run.settle()) run.refresh();
  }
  for (const link of document.querySelectorAll("a[data-recipe]")) {
    link.addEventListener("click", () => choose({ recipe: link.dataset.recipe }));
  }

  // The browser's own print command cannot be made to wait, so the data of all sections are inflated ahead of it.
  let timer;
  function prepareAll() {
    clearTimeout(timer);
    timer = setTimeout(async () => {
      for (const one of sections) if (one.stale && !one.near) await one.prepare();
    }, 500);
  }
  prepareAll();
  let closed = [];
  addEventListener("beforeprint", () => {
    document.body.classList.add("paper");
    for (const one of sections) (one.stale = true), one.draw();
    closed = document.querySelectorAll("#limits:not([open]), .figures details:not([open])");
    for (const details of closed) details.open = true;
  });
  addEventListener("afterprint", () => {
    document.body.classList.remove("paper");
    for (const details of closed) details.open = false;
  });
  const viewers = data.anatomy.map((image, i) => image.shape && BW.drawAnatomy(document.getElementById(`anatomy-${i}`), i, image));
  const drawAll = () => Promise.all([...sections.map((one) => one.show()), ...viewers]);
  document.getElementById("print").addEventListener("click", () => drawAll().then(() => print()));

  for (const button of document.querySelectorAll(".copy")) {
    button.addEventListener("click", async () => {
      const text = button.nextElementSibling;
      getSelection().selectAllChildren(text);
      try {
        await navigator.clipboard.writeText(text.textContent);
        button.textContent = "Copied";
      } catch {
        button.textContent = "Selected: press Ctrl+C";
      }
    });
  }

  Object.assign(BW, { runs, drawAll });
})();
