# The paper's Distr. 4, and the place to start: middle types are the most common. Users settle at the opening prices,
# and the operator then finds better ones.
#
# Only `users` is required. Apart from it and `opening`, the values here are the paper's defaults.
name: distr4
assume: paper                 # whose defaults hold; `real` is for a list of real sites
seed: 0
episodes: 3
information: incomplete       # the operator knows the shares of the types; `complete`: each user's type

market:
  bandwidth: 60               # B, MHz of white space
  channel_width: 6            # b0: bandwidth is reserved in whole channels
  periods: 100                # M: the queries in a full plan
  reservation_cost: 3.0       # epsilon0: reserving b MHz costs epsilon0 * b^alpha
  reservation_exponent: 1.2   # alpha
  query_cost: 0               # epsilon1: the cost of answering one query

users:
  types: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]        # theta: what one MHz is worth to a user
  counts: [2, 6, 10, 14, 18, 18, 14, 10, 6, 2]  # users of each type
  behavior: strategic         # users take the better scheme; `fixed`: each has a set preference
  order: cyclic               # who acts in a slot: by ID, or `random`

operator:
  opening: {reserved: 30, fee: 200}   # the prices of episode 1; the operator then reprices
  contract: paper             # the menu of Algorithm 2; or `optimal`
  forecast: paper             # or `guaranteed`: price for the worst equilibrium
  ties: low                   # the mu0 to expect when two are possible; or `high`, or `algorithm4`
