name: tensors
