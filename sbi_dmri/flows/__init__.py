"""The embedding, the joint flow, the marginal flows and the checkpoint format."""
