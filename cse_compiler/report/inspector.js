// What the page says of the picked node: its formula, its tree and its readers.
const KINDS = { input: "input", output: "row", mul: "product", add: "sum" };
const signOf = (negated, index) => (negated ? (index ? " − " : "−") : index ? " + " : "");

function inspect(node, coefficients, rows, cursor, pick) {
  const names = (kind, nodes) => appendSome(make(`p.${kind}`), nodes, 16, (one) => [nameButton(one, pick), " "]);
  const kind = node.op === "add" && node.readers.length > 1 ? "shared sum" : KINDS[node.op];
  const parts = [make("h2.picked", {}, node.name, make("small", {}, ` ${kind}`))];
  if (node.op !== "input") {
    parts.push(...chainFrom(node).map((one) => formula(one, pick)));
    const column = cursor?.column;
    if (coefficients.has(column)) {
      const terms = chainFrom(node).at(-1).operands.map((operand) => operand.node);
      const carriers = terms.filter((term) => coefficientsOf(term).has(column));
      parts.push(make("h3", {}, `T[${cursor.row}, ${column}] comes through`), names("carriers", carriers));
    }
    parts.push(make("h3", {}, `Multiplied out: ${counted(coefficients.size, "input")}`), multipliedOut(coefficients));
  }
  if (node.op !== "output") {
    parts.push(make("h3", {}, `Read ${counted(node.readers.length, "time")}, by`), names("readers", node.readers));
    parts.push(make("h3", {}, `Feeds ${counted(rows.length, "row")}`), names("fed", rows));
  }
  if (node.operands.length) {
    parts.push(make("h3", {}, "Tree"), make("div.tree", {}, branch({ node }, pick, chainFrom(node).length)));
  }
  return parts;
}

function formula(node, pick) {
  const line = make("p.formula", {}, `${node.name} = `, node.op === "mul" ? `${node.constant} × ` : "");
  if (!node.operands.length) line.append("0");
  return appendSome(line, node.operands, 14, (term, index) => [signOf(term.negated, index), nameButton(term.node, pick)]);
}

function multipliedOut(coefficients) {
  return appendSome(make("p.expansion", {}, coefficients.size ? "" : "0"), [...coefficients], 12, ([column, weight], index) => [
    signOf(weight < 0, index),
    make("span", {}, `${Math.abs(weight) === 1 ? "" : `${decimal(Math.abs(weight))}·`}x${column}`),
  ]);
}

// One line of the tree, with `open` levels unfolded. Children are built when they first show.
function branch({ node, negated, table }, pick, open = 0) {
  const facts = [
    node.op === "add" && `sum of ${number(node.operands.length)}`,
    node.op === "mul" && `× ${node.constant}`,
    node.op !== "input" && node.readers.length > 1 && `read ${counted(node.readers.length, "time")}`,
    table && `from table ${table}`,
  ];
  const toggle = make(node.operands.length ? "button.toggle" : "span.leaf");
  const note = make("small", {}, ` ${facts.filter(Boolean).join(" · ")}`);
  const item = make("div.branch", {}, toggle, make("span.sign", {}, negated ? "−" : ""), nameButton(node, pick), note);
  if (!node.operands.length) return item;
  let children = null;
  const unfold = (shown) => {
    toggle.ariaExpanded = shown;
    if (shown && !children) {
      children = appendSome(make("div.children"), node.operands, 6, (term) => [branch(term, pick, open - 1)]);
      item.append(children);
    }
    if (children) children.hidden = !shown;
  };
  toggle.ariaLabel = `Unfold ${node.name}`;
  toggle.onclick = note.onclick = () => unfold(toggle.ariaExpanded !== "true");
  unfold(open > 0);
  return item;
}
