// The parts that only state figures: the headline, the passes, the backend and the storage.
function change(before, after) {
  if (before === after) return "as many";
  if (!before) return "more";
  return `${+((100 * Math.abs(before - after)) / before).toFixed(1)}% ${after < before ? "fewer" : "more"}`;
}

const figure = (value, text) => make("div.figure", {}, make("b", {}, number(value)), text);

// It leads with what the code executes, which can be far more than its graph has.
function headline(data) {
  const { plainAdders, executedAdders } = data;
  const { adders } = data.steps.at(-1);
  const lead = executedAdders < plainAdders
    ? make("b.saving", {}, `The code executes ${change(plainAdders, executedAdders)} additions`)
    : make("b", {}, `Runs as ${data.microkernel}`);
  const size = `${number(data.rows)} × ${number(data.columns)}, ${counted(data.nonzeros, "non-zero")}`;
  return make("header", {},
    make("div.lead", {}, lead, `${size} · ${data.types}`, make("div", {}, `${data.microkernel}: ${data.method}`)),
    figure(executedAdders, "additions executed"),
    figure(plainAdders, "with zeros skipped and no sharing"),
    figure(adders, `in the graph (${change(plainAdders, adders)})`));
}

function stepButton(step, index, steps) {
  const most = Math.max(1, ...steps.map((one) => one.adders));
  return make("button.step", {},
    make("b", {}, `${index ? "→ " : ""}${step.label}`),
    make("span.fill", { style: `width: ${(100 * step.adders) / most}%` }),
    make("small", {}, `${counted(step.adders, "adder")} · ${number(step.multiplies)} mul · depth ${step.depth}`));
}

function backendCard(data) {
  const line = (tag, cells) => make("tr", {}, ...cells.map((cell) => make(tag, {}, number(cell))));
  const regular = data.executedAdders > data.steps.at(-1).adders;
  return make("section", {},
    make("h2", {}, `Backend: ${data.backend}`, make("small", {}, ` on ${data.target}`)),
    make("pre", {}, data.explanation),
    regular ? make("p.hint", {}, "Regular code does some idle work, so it executes more adders than its graph has.") : "",
    make("h3", {}, "Storage"),
    make("table", {}, line("th", ["format", "entries", "bytes"]), ...data.storage.map((row) => line("td", row))));
}
