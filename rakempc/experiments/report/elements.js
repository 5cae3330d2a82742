// Building elements, and drawing trees. Text only ever becomes text.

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

async function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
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

// The step that an address names, as in #step=12.
function stepIn(hash) {
  const found = /[#&]step=(\d+)/.exec(hash);
  return found && Number(found[1]);
}
