"""The point masses of a law."""

from __future__ import annotations

from mfqlang.ir.laws import AnyLaw, Capped, Empirical, Mixture, Scaled, Sum


def has_atoms(law: AnyLaw) -> bool:
    if isinstance(law, Scaled):
        return has_atoms(law.law)
    if isinstance(law, Sum):
        return has_atoms(law.first) and has_atoms(law.second)
    if isinstance(law, Mixture):
        return any(map(has_atoms, law.laws))
    return isinstance(law, float | Empirical | Capped)


def without_zero(law: AnyLaw) -> tuple[float, AnyLaw | None]:
    """The chance that it is above 0, and its law given that."""
    if isinstance(law, float):
        return (1.0, law) if law else (0.0, None)
    if isinstance(law, Empirical) and law.values[0] == 0:
        chance = float(law.chances[1:].sum())
        return (chance, Empirical(law.values[1:], law.chances[1:] / chance)) if chance else (0.0, None)
    if isinstance(law, Scaled | Capped):
        chance, rest = without_zero(law.law)
        if rest is None or chance == 1:
            return chance, rest and law
        return chance, Scaled(law.factor, rest) if isinstance(law, Scaled) else Capped(rest, law.cap)
    if isinstance(law, Mixture):
        parts = [without_zero(part) for part in law.laws]
        if min(chance for chance, _ in parts) < 1:
            return _mixed([(p * chance, rest) for p, (chance, rest) in zip(law.chances, parts, strict=True)])
    if isinstance(law, Sum):
        (p, first), (q, second) = without_zero(law.first), without_zero(law.second)
        if max(p, q) < 1:
            both = None if first is None or second is None else Sum(first, second)
            return _mixed([(p * (1 - q), first), ((1 - p) * q, second), (p * q, both)])
    return 1.0, law


def _mixed(parts: list[tuple[float, AnyLaw | None]]) -> tuple[float, AnyLaw | None]:
    used = [(chance, law) for chance, law in parts if chance and law is not None]
    total = sum(chance for chance, _ in used)
    if len(used) < 2:
        return total, used[0][1] if used else None
    return total, Mixture(tuple(chance / total for chance, _ in used), tuple(law for _, law in used))
