"""The formula parser, on seeded random formulas whose values are worked out as they are built."""

import math
import random

import pytest

from skem._models.multinomial.formula import parse

VALUES = {"a": 0.3, "b_2": 0.8, "θ": 0.45, "lambda": 0.6}


def read(text):
    return parse(text, lambda name: [f"1-{name}"])


def value_of(polynomial):
    point = VALUES | {f"1-{name}": 1 - value for name, value in VALUES.items()}
    return sum(
        c * math.prod(point[name] ** power for name, power in term)
        for term, c in polynomial.items()
    )


def random_formula(rng, depth):
    """Its text, its value, and how tightly its outermost operator binds."""
    name, number, gap = (
        rng.choice(list(VALUES)),
        rng.choice(["2", "0.5", ".25", "3.", "1e-1"]),
        rng.choice(["", " "]),
    )
    leaves = [
        (name, VALUES[name], 3),
        (number, float(number), 3),
        (f"(1{gap}-{name})", 1 - VALUES[name], 3),
    ]
    if depth == 0:
        return rng.choice(leaves)

    def operand(level):
        text, value, binding = random_formula(rng, rng.randrange(depth))
        return (text if binding >= level else f"({text})"), value

    operator = rng.choice(["+", "*", "/", "**"])
    if operator == "**":
        (text, value), power = operand(3), rng.randrange(4)
        return f"{text}{gap}**{power}", value**power, 2
    if operator == "/":
        text, value = operand(1)
        return f"{text}/{gap}{number}", value / float(number), 1
    level = int(operator == "*")
    (left, x), (right, y) = operand(level), operand(level)
    return f"{left}{gap}{operator}{gap}{right}", x * y if level else x + y, level


@pytest.mark.parametrize("seed", range(5))
def test_expansion_keeps_the_value(seed):
    rng = random.Random(seed)
    for _ in range(200):
        text, value, _ = random_formula(rng, 4)
        assert value_of(read(text)) == pytest.approx(value), text


@pytest.mark.parametrize("seed", range(5))
def test_damaged_text_is_read_as_a_polynomial_or_refused_clearly(seed):
    rng = random.Random(seed)
    for _ in range(400):
        text = list(random_formula(rng, 3)[0])
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text) + 1)
            text[at : at + rng.randrange(2)] = rng.choice(
                ["", *"()+-*/^.,'[]e019 \n\x00²é", "**", "1e999"]
            )
        try:
            polynomial = read("".join(text))
        except ValueError as error:
            assert "Cannot read the formula" in str(error)
        else:
            assert all(0 < value < math.inf for value in polynomial.values())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "character 1: expected a number"),
        ("2 t", "character 3: expected an operator"),
        ("(1-t", "character 5: expected"),
        ("t^2", "write a power with"),
        ("1 - t/2", "only subtraction supported"),
        ("(2-t)", "only subtraction supported"),
        ("1/t", "character 3: only division by a number"),
        ("t/0", "other than zero"),
        ("t**0.5", "whole number"),
        ("t**t", "whole number"),
        ("exp(t)", "character 4"),
        ("__import__('os').getcwd()", "character 11"),
        ("t+" * 1000 + "t", "too long"),
        ("(" * 30 + "t" + ")" * 30, "nested"),
        ("t**99999999999", "too large"),
        ("((t**200)**200)**200", "too large"),
        ("(9**200)**200", "too large"),
        ("(a+b+c+d+e+f+g+h)**100", "too many terms"),
    ],
)
def test_refusals_point_to_the_fault(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
