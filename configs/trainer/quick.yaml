# To try out a model or a protocol; the posterior is a little less sharp.
steps: 1000
