"""`rakempc tune`: a `search` runs a `study` of each policy over a `space`, towards a `goal`."""
