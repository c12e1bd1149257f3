# The paper's market in Europe's band of 2012: TV channels are 8 MHz wide, and about 157 MHz were free.
#
# That was 49% of 470-790 MHz, by population. Less is free today, since 694-790 MHz have gone to mobile broadband.
# The users (Distr. 4) and the costs are the paper's.
# Source: van de Beek et al., "TV White Space in Europe", IEEE Transactions on Mobile Computing, 2012.
assume: paper
market:
  bandwidth: 157    # 19 channels can be reserved; the other 5 MHz are always shared
  channel_width: 8
users:
  counts: [2, 6, 10, 14, 18, 18, 14, 10, 6, 2]
operator:
  opening: {reserved: 80, fee: 200}
