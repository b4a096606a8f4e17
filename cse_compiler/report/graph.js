// The graph of one step, read from its text form.
class Graph {
  constructor(text) {
    this.nodes = new Map();
    for (const line of text.split("\n").slice(1, -1)) {
      const [, name, op = "output", rest] = line.match(/^(\S+) = (?:(add|mul) )?(.*)$/);
      const parts = rest === "0" ? [] : rest.split(", ");
      const constant = op === "mul" ? parts.pop() : "1"; // kept as text, which holds all 64 bits
      const operands = parts.map((part) => {
        const [, minus, operand, table] = part.match(/^(-?)(\S+)(?: @(\d+))?$/);
        return { node: this.nodes.get(operand) ?? this.define(operand, "input"), negated: !!minus, table };
      });
      const node = this.define(name, op, operands, constant);
      for (const operand of operands) operand.node.readers.push(node);
    }
  }

  define(name, op, operands = [], constant = "1") {
    const node = { name, op, operands, constant, readers: [], index: +name.slice(1), order: this.nodes.size };
    this.nodes.set(name, node);
    return node;
  }
}

function reachable(start, neighbours) {
  const reached = new Set([start]);
  for (const node of reached) for (const next of neighbours(node)) reached.add(next);
  return [...reached];
}

function rowsFedBy(node) {
  const fed = reachable(node, (one) => one.readers).filter((one) => one.op === "output");
  return fed.sort((a, b) => a.index - b.index);
}

// The node multiplied out: a map from each column to its coefficient, in column order.
function coefficientsOf(start) {
  const below = reachable(start, (one) => one.operands.map((operand) => operand.node));
  const weights = new Map([[start, 1]]);
  for (const node of below.sort((a, b) => b.order - a.order)) {
    const weight = weights.get(node) * Number(node.constant);
    for (const { node: operand, negated } of node.operands) {
      weights.set(operand, (weights.get(operand) ?? 0) + (negated ? -weight : weight));
    }
  }
  const inputs = below.filter((node) => node.op === "input" && weights.get(node));
  return new Map(inputs.sort((a, b) => a.index - b.index).map((node) => [node.index, weights.get(node)]));
}

// Whether the node is only the total of one row, perhaps before its scale.
function isRowTotal(node) {
  while (node.readers.length === 1 && node.readers[0].op !== "add") node = node.readers[0];
  return node.op === "output";
}

// The node, and then each that it merely renames or scales.
function chainFrom(node) {
  const chain = [node];
  while (node.operands.length === 1 && (node = node.operands[0].node).op !== "input") chain.push(node);
  return chain;
}
