// The steps of a network with each layer's cost, and under them the explorer of the picked layer.
function exploreNetwork(root, data) {
  const place = make("div.layer");
  const most = Math.max(1, ...data.steps.map((step) => step.layer?.cost ?? 0));
  const total = data.steps.reduce((sum, step) => sum + (step.layer?.cost ?? 0), 0);
  const buttons = [];

  async function pickLayer(step, button) {
    buttons.forEach((other) => (other.ariaPressed = other === button));
    const explorer = make("div");
    place.replaceChildren(make("h2", {}, `Layer ${step.number}: ${step.name}`), explorer);
    if (step.explorer) await explore(explorer, step.explorer);
    else explorer.append(make("p.note", {}, "The page has no room for this layer's graph."));
  }

  function line(step) {
    const { layer } = step;
    const name = make(layer ? "button.name" : "span", { title: step.name }, step.name);
    if (layer) {
      buttons.push(name);
      name.onclick = () => pickLayer(step, name);
    }
    const cost = layer ? [
      number(layer.cost),
      make("span.fill", { style: `width: ${(100 * layer.cost) / most}%`, title: `${Math.round((100 * layer.cost) / (total || 1))}%` }),
    ] : [];
    const cells = [[`${step.number}`], [name], [step.op], [step.type], [make("small", {}, step.details)], [layer?.microkernel ?? ""], cost];
    return make("tr", {}, ...cells.map((cell) => make("td", {}, ...cell)));
  }

  const titles = ["", "tensor", "step", "type", "parameters", "microkernel", "estimated cycles"];
  const table = make("table", {}, make("tr", {}, ...titles.map((title) => make("th", {}, title))), ...data.steps.map(line));
  root.replaceChildren(
    make("header", {},
      make("div.lead", {}, make("b", {}, `${counted(buttons.length, "layer")} in ${counted(data.steps.length, "step")}`), data.types),
      ...data.figures.map(([text, value]) => make("div.figure", {}, make("b", {}, number(value)), text))),
    make("section.network", {}, table),
    make("p.hint", {}, buttons.length ? "Click a layer's name to explore its adders." : ""),
    place);
  buttons[0]?.click();
}
