# An operator that has to learn, in a market that keeps moving. Watch its belief trail the truth when demand
# shifts, and the regret that follows.
assume: paper
episodes: 60
users:
  counts: [19, 17, 15, 13, 11, 9, 7, 5, 3, 1]
operator:
  policy: learn
  contract: optimal
turnover: {leave: 0.02, arrive: 2}  # between episodes: the chance to leave, and the mean arrivals
events:
  - episode: 16  # demand moves to the high types
    set: {users.counts: [1, 3, 5, 7, 9, 11, 13, 15, 17, 19]}
  - episode: 31  # two TV channels are reallocated
    set: {market.bandwidth: 48}
  - episode: 41  # a new kind of user appears
    set:
      users.types: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 15]
      users.counts: [1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 10]
  - episode: 51  # the regulator caps the fee
    set: {operator.fee.max: 100}
