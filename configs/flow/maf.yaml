# The nflows MAF of Jallais 2022; part of recipe=published.
joint: maf
hidden: 50
