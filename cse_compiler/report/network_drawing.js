// The two drawings beside a network's table. Time runs down in both, and each step is one row.
const ROW = 24;
const LANE = 14;

// A tensor keeps a lane of its own until its last reader. That reader's result takes the lane over.
function lanesOf(steps) {
  const lastRead = steps.map((step) => step.number);
  for (const step of steps) for (const input of step.inputs) lastRead[input] = step.number;
  const [lanes, heldUntil] = [[], []];
  for (const { number: now, inputs } of steps) {
    const ending = inputs.filter((input) => lastRead[input] === now).map((input) => lanes[input]);
    const free = heldUntil.findIndex((until) => until < now);
    lanes[now] = ending.length ? Math.min(...ending) : free < 0 ? heldUntil.length : free;
    heldUntil[lanes[now]] = lastRead[now];
  }
  return lanes;
}

function branchDrawing(steps) {
  const lanes = lanesOf(steps);
  const [x, y] = [(step) => (lanes[step] + 0.5) * LANE, (step) => (step + 0.5) * ROW];
  // An edge runs down its source's lane, and bends into its reader's within the last row.
  const edge = (from, to) => shape("path.edge", {
    d: `M${x(from)} ${y(from)}V${y(to) - ROW}C${x(from)} ${y(to) - ROW / 3} ${x(to)} ${y(to) - ROW / 1.5} ${x(to)} ${y(to)}`,
  });
  const node = (step) => shape(step.layer ? "circle.weights" : "circle", { cx: x(step.number), cy: y(step.number), r: 4 });
  const size = { width: (Math.max(...lanes) + 1) * LANE, height: steps.length * ROW };
  return shape("svg.branches", { ...size, role: "img", "aria-label": "Which step reads which" },
    ...steps.flatMap((step) => step.inputs.map((input) => edge(input, step.number))), ...steps.map(node));
}

// Addresses run across, and each block reaches down to the last step that needs it.
function arenaDrawing({ size, blocks }, stepCount) {
  const share = (bytes) => `${(100 * bytes) / size}%`;
  const rectangle = (block) => shape(`rect.${block.kind}`,
    { x: share(block.offset), width: share(block.size), y: block.first * ROW + 1, height: (block.last - block.first + 1) * ROW - 2 },
    shape("title", {}, `${block.kind === "scratch" ? "scratch for " : ""}${block.name}: ${counted(block.size, "byte")}`));
  return shape("svg.arena", { height: stepCount * ROW, role: "img", "aria-label": "The arena over time" }, ...blocks.map(rectangle));
}
