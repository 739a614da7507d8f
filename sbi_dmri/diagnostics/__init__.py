"""Whether a protocol and a posterior can be trusted."""
