"""How time grows with the number of colors: python benchmarks/scaling.py"""

from timing import best_of, example, from_text


def main() -> None:
    lcfs, cascade = example("lcfs_loss.mfq"), example("cascade.mfq")
    pairs = [
        ("LCFS, 1,000 to 10,000 colors", lcfs, "mean(top)", {"N1": 1000}, {"N1": 10000}),
        ("the same at load 1.5", lcfs, "mean(top)", {"N1": 1000, "rho": 1.5}, {"N1": 10000, "rho": 1.5}),
        ("cascade, 5 to 50 deep", cascade, "mean(n)", {"C": 5}, {"C": 50}),
    ]
    for name, text, query, *sizes in pairs:
        small, large = (best_of(from_text(text, query, **params))[0] for params in sizes)
        print(f"{name:32} {small:7.3f} s  {large:7.3f} s  ratio {large / small:5.1f}")


if __name__ == "__main__":
    main()
