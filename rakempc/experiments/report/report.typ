#let contents = json("contents.json")
#let faint = rgb("#59636d")

#set document(title: contents.title)
#set page(paper: "a4", margin: 18mm, numbering: "1")
#set text(font: "DejaVu Sans", size: 8.5pt, ligatures: false)

// A long name has no spaces, so it may break after its separators.
#let foldable(words) = words.replace(regex("\S{24,}"), word =>
  word.text.replace(regex("[/.,=_@-]|[^/.,=_@-]{16}"), part => part.text + "\u{200b}"))

#let cell((value, details)) = {
  foldable(value)
  if details != "" { linebreak(); text(fill: faint, size: .9em, foldable(details)) }
}

#let tabled(part, on-the-left) = text(size: 7pt, table(
  columns: part.widths.map(width => width * calc.min(1 / part.widths.sum(), 1 / 90) * 100%),
  align: (x, _) => if x < on-the-left { left } else { right },
  stroke: none,
  inset: 3pt,
  table.header(
    table.hline(stroke: .7pt),
    ..part.header.map(name => strong(foldable(name))),
    table.hline(stroke: .4pt),
  ),
  ..part.rows.join().map(pair => table.cell(breakable: false, cell(pair))),
  table.hline(stroke: .7pt),
))

#heading(level: 1, foldable(contents.title))
#for notice in contents.notices {
  block(fill: rgb("#fff4d6"), inset: 6pt, width: 100%, foldable(notice))
}
#for exhibit in contents.exhibits {
  heading(level: 2, foldable(exhibit.title))
  for part in exhibit.at("tables", default: ()) { tabled(part, exhibit.on_the_left) }
  for name in exhibit.at("figures", default: ()) { image(name) }
  block(text(fill: faint, size: 7.5pt, foldable(exhibit.note)))
}
#text(fill: faint, size: 7.5pt, contents.footer)
