"use strict";
// A click on a node lights up all that feeds it and all that it feeds.
const picture = document.querySelector(".drawing svg");
const statusLine = document.getElementById("status");
const nodes = new Map();
for (const element of document.querySelectorAll(".node")) {
  nodes.set(element.dataset.node, { element, from: [], to: [] });
  element.setAttribute("tabindex", "0");
}
for (const edge of document.querySelectorAll(".edge")) {
  nodes.get(edge.dataset.to).from.push(edge);
  nodes.get(edge.dataset.from).to.push(edge);
}

function light(start, direction) {
  const reached = new Set([start]);
  for (const name of reached) {
    nodes.get(name).element.classList.add("lit");
    for (const edge of nodes.get(name)[direction]) {
      edge.classList.add("lit");
      reached.add(edge.dataset[direction]);
    }
  }
}

function choose(element) {
  const again = element?.classList.contains("chosen");
  for (const lit of document.querySelectorAll(".lit")) lit.classList.remove("lit", "chosen");
  picture.classList.toggle("selecting", Boolean(element) && !again);
  statusLine.textContent = "Click a row or a sum to see what it touches.";
  if (!element || again) return;
  element.classList.add("chosen");
  light(element.dataset.node, "from");
  light(element.dataset.node, "to");
  const count = (kind) => document.querySelectorAll(`.lit.${kind}`).length;
  statusLine.textContent = `Inputs: ${count("input")}. Shared sums: ${count("shared")}. Rows: ${count("output")}.`;
}

if (picture) {
  picture.addEventListener("click", (event) => choose(event.target.closest(".node")));
  picture.addEventListener("keydown", (event) => {
    if (event.key === "Enter") choose(event.target.closest(".node"));
    if (event.key === "Escape") choose(null);
  });
  choose(null);
}
