name: multi_delta
