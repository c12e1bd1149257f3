# Three user rules in the crowded market, dealt at random, to compare how each fares.
#
# The report shows what each rule's users earned.
assume: paper
episodes: 1
users:
  counts: [10, 10, 10, 10, 10, 10, 10, 10, 10, 10]
  rule: {best_response: 2, farsighted: 1, logit: 1}
  noise: 2
  max_rounds: 20
operator:
  opening: {reserved: 30, fee: 10}
