# An operator that knows the types, but not that low ones are the most common (Distr. 3). It starts from a flat
# prior, tries several plan prices, and settles on the best.
assume: paper
episodes: 30
users:
  counts: [19, 17, 15, 13, 11, 9, 7, 5, 3, 1]
operator:
  policy: learn
  contract: optimal
