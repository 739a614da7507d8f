"""How pictures name a quantity."""


def with_unit(name: object, unit: str) -> str:
    return f"{name} ({unit})" if unit else str(name)
