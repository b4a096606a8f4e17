// A network's costs, what `quantize` could gain, its steps, and under them the explorer of the picked layer.
const percent = (part, whole) => `${Math.round((100 * part) / (whole || 1))}%`;
const tableRow = (tag, cells) => make("tr", {}, ...cells.map((cell) => make(tag, {}, cell)));

function networkHeadline(data) {
  const layers = data.steps.filter((step) => step.layer).length;
  const time = data.milliseconds ? `${+data.milliseconds.toPrecision(3)} ms` : `${number(+data.cycles.toPrecision(2))} cycles`;
  return make("header", {},
    make("div.lead", {}, make("b", {}, `About ${time} a sample on ${data.target}`),
      `${data.types} · ${counted(layers, "layer")} in ${counted(data.steps.length, "step")}`),
    figure(data.cycles, data.isMicrocontroller ? "estimated cycles" : "cycles, roughly estimated"),
    figure(data.flash, data.isMicrocontroller ? "bytes of flash" : "bytes of code and constants"),
    figure(data.ram, data.isMicrocontroller ? "bytes of RAM" : "bytes of scratch"));
}

function outlookCard({ outlook, cycles, flash }) {
  const row = ([weights, flags, newCycles, newFlash]) => tableRow("td", [
    weights,
    `${number(newCycles)} (${(cycles / (newCycles || 1)).toFixed(2)}× the speed)`,
    `${number(newFlash)} (${change(flash, newFlash)})`,
    make("code", {}, `csec quantize FILE --model --samples x.npy ${flags}`),
  ]);
  const tried = outlook.trials.length ? [
    make("table", {}, tableRow("th", ["weights", "estimated cycles", "bytes", "command"]), ...outlook.trials.map(row)),
    make("p.hint", {}, "Quantized on noise and built as above, so the accuracy is not known. The command measures it on your " +
      "samples. With --speedup and --target in place of the levels, it chooses for each layer what harms least."),
  ] : [];
  return make("section.outlook", {}, make("h2", {}, "What quantize could gain"), ...tried,
    outlook.obstacle ? make("p.hint", {}, `Not known: ${outlook.obstacle}.`) : "");
}

function stepTable(data, label) {
  const { steps, arena } = data;
  function cost(step, key) {
    if (step[key] === undefined) return "";
    const most = Math.max(1, ...steps.map((one) => one[key] ?? 0));
    return make(`div.cost.${key}`, {}, make("span.fill", { style: `width: ${(100 * step[key]) / most}%` }),
      make("span", {}, number(step[key])), make("small", {}, percent(step[key], data[key])));
  }
  const rows = steps.map((step) => tableRow("td", [
    label(step), make("span.tensor", { title: step.name }, step.name), step.type, step.layer?.microkernel ?? "", cost(step, "cycles"), cost(step, "flash"),
  ]));
  const beside = (drawing) => make("td.drawing", { rowSpan: steps.length }, drawing);
  rows[0].prepend(beside(branchDrawing(steps)));
  rows[0].append(beside(arenaDrawing(arena, steps.length)));
  const titles = ["", "step", "tensor", "type", "microkernel", "estimated cycles", data.isMicrocontroller ? "flash" : "bytes",
    `arena: ${counted(arena.size, "byte")}`];
  return make("table", { style: `--row: ${ROW}px` }, tableRow("th", titles), ...rows);
}

function exploreNetwork(root, data) {
  const place = make("div.layer");
  const buttons = [];

  async function pickLayer(step, button) {
    buttons.forEach((other) => (other.ariaPressed = other === button));
    const explorer = make("div");
    place.replaceChildren(make("h2", {}, `${step.title}: ${step.name}`), explorer);
    if (step.explorer) await explore(explorer, step.explorer);
    else explorer.append(make("p.note", {}, "The page has no room for this layer's graph."));
    place.scrollIntoView();
  }

  function label(step) {
    if (!step.layer) return make("span", { title: step.details }, step.title);
    const button = make("button.name", { title: step.details, onclick: () => pickLayer(step, button) }, step.title);
    buttons.push(button);
    return button;
  }

  root.replaceChildren(
    networkHeadline(data),
    make("section.network", {}, stepTable(data, label),
      make("p.hint", {}, "Steps run from top to bottom. The arena's addresses run across: blue is a tensor, and orange a step's scratch. " +
        `Code that steps share counts for the first. ${buttons.length ? "Click a layer to explore its matrix." : ""}`)),
    outlookCard(data),
    place);
}
