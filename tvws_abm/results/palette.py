"""Okabe and Ito's colors, which color-blind readers can tell apart, with one meaning everywhere."""

BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, GRAY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#8A8A8A",
)
SERIES = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, GRAY)
REGISTERED, PLAN, OPERATOR, USERS = BLUE, ORANGE, GREEN, PURPLE
