// Builds the explorer of one compiled matrix inside `root`, and holds its step and its pick.
async function explore(root, data) {
  const shades = new Int8Array(await unpack(data.picture.shades).arrayBuffer());
  const graphs = [];
  const rowValues = new Map();
  let graph = new Graph("");
  let picked = null;
  let wanted = 0;

  const view = new MatrixView(data, shades, (cell) => pickName(`y${cell.row}`, cell), valueAt);
  const [note, details, reuse] = [make("p.note", { role: "status" }), make("div.details"), make("div")];
  const search = make("input", { placeholder: "y3, %12 or x5", ariaLabel: "Name of a row, sum or input" });
  const steps = data.steps.map(stepButton);
  steps.forEach((button, index) => (button.onclick = () => showStep(index)));

  function valueAt(row, column) {
    const node = graph.nodes.get(`y${row}`);
    if (node && !rowValues.has(row)) rowValues.set(row, coefficientsOf(node));
    return rowValues.has(row) ? (rowValues.get(row).get(column) ?? 0) : undefined;
  }

  function pick(node, cursor = null, hint = "Click an entry of the matrix or a name, or type a name.") {
    const hadFocus = details.contains(document.activeElement);
    picked = node;
    search.value = node?.name ?? "";
    if (node) {
      const [coefficients, rows] = [coefficientsOf(node), rowsFedBy(node)];
      details.replaceChildren(...inspect(node, coefficients, rows, cursor, pick));
      view.light({ rows: rows.map((row) => row.index), columns: [...coefficients.keys()] }, cursor);
    } else {
      const rows = [...graph.nodes.values()].filter((one) => one.op === "output");
      const names = appendSome(make("p"), rows, 24, (row) => [nameButton(row, pick), " "]);
      details.replaceChildren(make("p.hint", { role: "status" }, hint), names);
      view.light(null, cursor);
    }
    if (hadFocus) details.focus({ preventScroll: true });
  }

  function pickName(name, cursor) {
    pick(graph.nodes.get(name), cursor, name ? `This step has no ${name} on the page.` : undefined);
  }

  async function showStep(index) {
    wanted = index;
    root.ariaBusy = true;
    graphs[index] ??= new Graph(await unpack(data.steps[index].text).text());
    if (wanted !== index) return;
    graph = graphs[index];
    steps.forEach((button, other) => (button.ariaPressed = other === index));
    note.textContent = data.steps[index].note;
    reuse.replaceChildren(...reuseHistogram(graph, (node) => {
      pick(node);
      view.canvas.scrollIntoView({ block: "nearest" });
    }));
    // Rows and inputs are the same at every step, but each step numbers its sums afresh.
    pickName(picked && !picked.name.startsWith("%") ? picked.name : "", view.cursor);
    root.ariaBusy = false;
  }

  const form = make("form.tools", {}, search, make("button", {}, "Pick"), make("button", { type: "button", onclick: () => pick(null) }, "Clear"));
  form.onsubmit = (event) => {
    event.preventDefault();
    pickName(search.value.trim().toLowerCase().replace(/^(?=\d)/, "y"));
  };
  search.onfocus = () => search.select();
  details.tabIndex = -1;
  root.addEventListener("keydown", (event) => event.key === "Escape" && pick(null));
  const [tall, wide] = data.picture.block;
  const pooling = tall * wide > 1 ? ` The matrix is big, so each shade stands for ${tall} × ${wide} entries.` : "";
  const legend = "Blue is positive, red negative, and grey a term that cancels. " +
    `Scroll to zoom and drag to pan, or use + − and the arrows.${pooling}`;
  root.replaceChildren(
    headline(data),
    make("nav", { ariaLabel: "Passes" }, make("h2", {}, "Passes"), ...steps),
    note,
    make("div.panels", {},
      make("section.matrix", {},
        make("div.tools", {}, make("h2", {}, "Matrix"), view.readout, ...view.tools),
        view.canvas, make("p.hint", {}, legend)),
      make("section.inspector", {}, form, details),
      make("section", {}, make("h2", {}, "Reuse"), reuse),
      backendCard(data)));
  await showStep(steps.length - 1);
}
