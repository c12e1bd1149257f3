# Users who make mistakes. Each switches with a chance that rises with its gain, so play never settles.
#
# An episode ends after `max_rounds` rounds. The operator goes on pricing for the paper's users.
assume: paper
users:
  counts: [10, 10, 10, 10, 10, 10, 10, 10, 10, 10]
  rule: logit
  noise: 1        # at a gain of +1 a user switches 73% of the time, and at -1 it does 27% of the time
  max_rounds: 20
operator:
  opening: {reserved: 30, fee: 10}
