# Your own model: model=custom model.source=FILE.py:CLASS
name: custom
