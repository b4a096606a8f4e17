// The histogram of how often sums are read. A bar lists its sums.
function reuseHistogram(graph, pick) {
  const sums = [...graph.nodes.values()].filter((node) => node.op === "add" && node.readers.length && !isRowTotal(node));
  if (!sums.length) return [make("p.hint", {}, "No sum is shared at this step.")];
  const bins = [];
  for (const sum of sums.sort((a, b) => b.readers.length - a.readers.length)) {
    const reads = sum.readers.length;
    (bins[reads <= 4 ? reads - 1 : Math.ceil(Math.log2(reads)) + 1] ??= []).push(sum);
  }
  const tallest = Math.max(...bins.flatMap((members) => members.length));
  const list = make("div.members");
  const bars = Array.from(bins, (members = [], bin) => {
    const label = bin < 4 ? `${bin + 1}` : `${2 ** (bin - 2) + 1}–${2 ** (bin - 1)}`;
    const title = `${counted(members.length, "sum")} read ${bin ? `${label} times` : "once"}`;
    const fill = make("span.fill", { style: `height: ${Math.ceil((90 * members.length) / tallest)}px` });
    const bar = make("button.bar", { disabled: !members.length, ariaLabel: title }, make("small", {}, number(members.length)), fill, label);
    bar.onclick = () => {
      for (const other of bars) other.ariaPressed = other === bar;
      const chip = (sum) => [nameButton(sum, pick), make("small", {}, `×${sum.readers.length}`), " "];
      list.replaceChildren(make("h3", {}, title), appendSome(make("p"), members, 24, chip));
    };
    return bar;
  });
  bars.at(-1).onclick();
  return [make("p.hint", {}, "Sums, by the times they are read. Click a bar to list them."), make("div.bars", {}, ...bars), list];
}
