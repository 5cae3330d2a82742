// Building elements, and reading the columns that viewer.py writes. Text only ever becomes text.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

// The function that gives a column's k-th value.
function reader(column) {
  if (column.fields) {
    const fields = Object.entries(column.fields).map(([name, field]) => [name, reader(field)]);
    return (k) => Object.fromEntries(fields.map(([name, read]) => [name, read(k)]));
  }
  if (column.words) return (k) => column.words[column.codes[k]];
  let total = 0;
  const sums = (column.counts || column.rises).map((value) => (total += value));
  if (!column.counts) return (k) => sums[k] / column.scale;
  const item = reader(column.items);
  return (k) => Array.from({ length: column.counts[k] }, (_, j) => item(sums[k] - column.counts[k] + j));
}

function allOf(table, name) {
  const read = reader(table.fields[name]);
  return Array.from({ length: table.length }, (_, k) => read(k));
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

// Each edge of a tree, the unlikely ones first so that they lie below.
function edgesOf(tree) {
  const edges = tree.filter((node) => node.parent >= 0).map((node) => [tree[node.parent], node]);
  return edges.sort((a, b) => a[1].probability - b[1].probability);
}

function weightOf(probability) {
  return Math.sqrt(clamp(probability, 0, 1));
}

function intentColour(intent) {
  return PALETTE.intents[intent] || PALETTE.static;
}
