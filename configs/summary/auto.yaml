# The model's own: fascicles or tensors for models with fascicles, and invariants for the rest.
name: null
