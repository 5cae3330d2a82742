// Reads the columns that viewer.py writes.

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
