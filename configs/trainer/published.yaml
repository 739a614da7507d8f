# Part of recipe=published. The steps teach the marginal flows to imitate the MAF.
recipe: published
steps: 2000
reuse: 6
max_epochs: 50  # about ten minutes; the thesis has no such limit
