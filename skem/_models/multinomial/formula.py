"""Parse a category's formula into a sum of monomials. Nothing here evaluates the user's text.

sum     = "1" "-" name | product {"+" product}
product = power {("*" | "/") power}
power   = atom ["**" whole number]
atom    = number | name | "(" sum ")"
"""

import math
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, NoReturn

MAX_LENGTH = 2000
MAX_DEPTH = 20
MAX_POWER = 200
MAX_TERMS = 2000
_MAX_PRODUCTS = 50_000

#: Pairs of a parameter's name and its power, sorted by name.
Monomial = tuple[tuple[str, int], ...]
Polynomial = dict[Monomial, float]

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<symbol>\*\*|\S))"
)


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(text: str, complement: Callable[[str], list[str]]) -> Polynomial:
    """`complement(name)` gives the parameters that sum to 1 - name."""
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"The formula {text[:30]!r}... is too long: it has {len(text):,} characters, and the "
            f"limit is {MAX_LENGTH:,}. State so large a model by arrays."
        )
    return _Parser(text, complement).whole()


class _Parser:
    def __init__(self, text: str, complement: Callable[[str], list[str]]) -> None:
        self.text, self.complement = text, complement
        self.tokens = [
            _Token(kind := match.lastgroup or "", match[kind], match.start(kind))
            for match in _TOKEN.finditer(text.rstrip())
        ] + [_Token("end", "", len(text))] * 4
        self.at = self.products = 0

    def whole(self) -> Polynomial:
        result = self.sum(depth=0)
        self.expect("", "an operator (+ * / **)")
        if not all(map(math.isfinite, result.values())):
            self.fail("its numbers are too large", self.tokens[0])
        return {monomial: value for monomial, value in result.items() if value}

    def sum(self, depth: int) -> Polynomial:
        if depth > MAX_DEPTH:
            self.fail(f"its brackets are nested more than {MAX_DEPTH} deep")
        one, minus, name, after = self.tokens[self.at : self.at + 4]
        is_one = one.kind == "number" and float(one.text) == 1
        if is_one and minus.text == "-" and name.kind == "name" and after.text in {")", ""}:
            self.at += 3
            return {((other, 1),): 1.0 for other in self.complement(name.text)}
        result = self.product(depth)
        while self.accept("+"):
            for monomial, value in self.product(depth).items():
                result[monomial] = result.get(monomial, 0.0) + value
            self.check_size(len(result))
        return result

    def product(self, depth: int) -> Polynomial:
        result = self.power(depth)
        while (operator := self.tokens[self.at].text) in {"*", "/"}:
            self.at += 1
            start, factor = self.tokens[self.at], self.power(depth)
            if operator == "/":
                if set(factor) != {()} or factor[()] == 0:
                    self.fail("only division by a number other than zero is supported", start)
                factor = {(): 1 / factor[()]}
            result = self.multiply(result, factor)
        return result

    def power(self, depth: int) -> Polynomial:
        base = self.atom(depth)
        if not self.accept("**"):
            return base
        token = self.tokens[self.at]
        if token.kind != "number" or float(token.text) > MAX_POWER or float(token.text) % 1:
            self.fail(f"a power must be a whole number, and above {MAX_POWER} is too large")
        self.at += 1
        result: Polynomial = {(): 1.0}
        for _ in range(int(float(token.text))):
            result = self.multiply(result, base)
        return result

    def atom(self, depth: int) -> Polynomial:
        token = self.tokens[self.at]
        if token.kind in {"number", "name"}:
            self.at += 1
            return {(): float(token.text)} if token.kind == "number" else {((token.text, 1),): 1.0}
        self.expect("(", "a number, a name or '('")
        inner = self.sum(depth + 1)
        self.expect(")", "an operator (+ * / **) or ')'")
        return inner

    def multiply(self, left: Polynomial, right: Polynomial) -> Polynomial:
        self.products += sum(1 + len(monomial) // 4 for monomial in left) * len(right)
        self.check_size(0)
        result: Polynomial = {}
        for first, a in left.items():
            for second, b in right.items():
                powers = Counter(dict(first))
                powers.update(dict(second))
                if max(powers.values(), default=0) > MAX_POWER:
                    self.fail(f"it expands to a power above {MAX_POWER}, which is too large")
                monomial = tuple(sorted(powers.items()))
                result[monomial] = result.get(monomial, 0.0) + a * b
        self.check_size(len(result))
        return result

    def check_size(self, n_terms: int) -> None:
        if n_terms > MAX_TERMS or self.products > _MAX_PRODUCTS:
            self.fail(f"it expands to too many terms (the limit is {MAX_TERMS:,})")

    def accept(self, text: str) -> bool:
        found = self.tokens[self.at].text == text
        self.at += found
        return found

    def expect(self, text: str, wanted: str) -> None:
        found = self.tokens[self.at].text
        if found == "-":
            self.fail("the only subtraction supported is (1-name), and no term may be negative")
        if found == "^":
            self.fail("write a power with ** and not ^")
        if not self.accept(text):
            self.fail(f"expected {wanted}, but found {repr(found) if found else 'the end'}")

    def fail(self, reason: str, token: _Token | None = None) -> NoReturn:
        position = (token or self.tokens[self.at]).position
        start = max(position - 40, 0)
        shown = "..." * (start > 0) + self.text[start : position + 40]
        raise ValueError(
            f"Cannot read the formula {shown!r} at character {position + 1}: {reason}."
        )
