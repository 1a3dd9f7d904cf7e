"""The terms that an option can name. The command's help reads this, so it imports nothing."""

# Each with its file in this folder, and its class there.
LOSSES = {
    "huber": "losses:Huber",
    "squared": "losses:Squared",
    "poisson": "poisson:Poisson",
    "tukey": "redescending:Tukey",
    "cauchy": "redescending:Cauchy",
}
PRIORS = {
    "global": "low_rank:LowRank",
    "blocks": "blocks:BlockLowRank",
    "patches": "patches:PatchLowRank",
    "planes": "planes:PlaneLowRank",
    "stripes": "stripes:Stripes",
}
