"""Parse a `--where` expression into a tree.

either     = both {("or" | "|" | "||") both}
both       = negation {("and" | "&" | "&&") negation}
negation   = ("not" | "!" | "~") negation | comparison
comparison = sum ({COMPARE sum} | ["not"] "in" "(" sum {"," sum} ")")
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = ("+" | "-") signed | atom
atom       = NUMBER | TEXT | NAME ["&" INTEGER] | ["abs"] "(" either ")"
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

from streamnngp.errors import InputError

MAX_LENGTH = 10_000
MAX_DEPTH = 32

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_SYNONYMS = {
    "&&": "and", "||": "or", "|": "or", "!": "not", "~": "not",
    "=": "==", "<>": "!=", "≤": "<=", "≥": ">=", "≠": "!=", "[": "(", "]": ")",
}  # fmt: skip
_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>0[xX][0-9a-fA-F]{1,16}|0[bB][01]{1,64}|(?:[0-9]+\.?[0-9]*|\.[0-9]+)
                 (?:[eE][+-]?[0-9]+)?)(?![\w.])
    | (?P<name>[^\W\d][\w.]*(?:/[^\W\d][\w.]*)*)
    | `(?P<quoted>[^`]+)`
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<symbol><=|>=|==|!=|<>|&&|\|\||[-+*/<>=&|!~(),\[\]≤≥≠])
    )""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Node:
    """An operation on `operands`, or a leaf ("number", "text", "name") spelled `text`.

    Runs of `+ -` and of `* /` are one "arithmetic" node whose `text` lists the signs, so the
    tree is only as deep as the brackets.
    """

    operation: str
    operands: tuple[Node, ...] = ()
    text: str = ""


def parse(expression: str) -> Node:
    if len(expression) > MAX_LENGTH:
        raise InputError(f"--where is longer than the limit of {MAX_LENGTH:,} characters.")
    parser = _Parser(expression)
    tree = parser.either()
    parser.expect("end", "'and', 'or' or the end")
    return tree


def integer(text: str) -> int | None:
    if re.fullmatch(r"[0-9]{1,20}", text):
        return int(text)
    return int(text, 0) if text[:2].lower() in ("0x", "0b") else None


def _tokenize(expression: str) -> list[tuple[Node, int]]:
    tokens, position, end = [], 0, len(expression.rstrip())
    while position < end:
        match = _TOKEN.match(expression, position)
        if match is None:
            tokens.append((Node("unknown"), position))
            break
        kind = str(match.lastgroup)
        text = match[kind]
        if kind == "symbol" or (kind == "name" and text.lower() in ("and", "or", "not", "in")):
            token = Node(_SYNONYMS.get(text, text.lower()))
        elif kind == "text":
            token = Node("text", text=text[1:-1])
        else:
            token = Node("name" if kind == "quoted" else kind, text=text)
        tokens.append((token, position))
        position = match.end()
    return [*tokens, (Node("end"), end)]


class _Parser:
    def __init__(self, expression: str) -> None:
        self.expression = expression
        self.tokens = _tokenize(expression)
        self.index = 0
        self.depth = 0

    def peek(self, ahead: int = 0) -> Node:
        return self.tokens[min(self.index + ahead, len(self.tokens) - 1)][0]

    def take(self, *operations: str) -> Node | None:
        token = self.peek()
        if token.operation not in operations:
            return None
        self.index += 1
        return token

    def expect(self, operation: str, wanted: str) -> None:
        if not self.take(operation):
            raise self.error(wanted)

    def error(self, wanted: str) -> InputError:
        rest = self.expression[self.tokens[self.index][1] :].strip()
        place = f"at {rest[:30]!r}" if rest else "at its end"
        return InputError(
            f"--where needs {wanted} {place}; write a condition such as "
            '"quality_level >= 4 and abs(lat) < 60", with `backticks` around unusual names.'
        )

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"--where is nested deeper than the limit of {MAX_DEPTH} levels.")
        node = rule()
        self.depth -= 1
        return node

    def either(self) -> Node:
        operands = [self.both()]
        while self.take("or"):
            operands.append(self.both())
        return _join("or", operands)

    def both(self) -> Node:
        operands = [self.negation()]
        while self.take("and", "&"):
            operands.append(self.negation())
        return _join("and", operands)

    def negation(self) -> Node:
        if self.take("not"):
            return Node("not", (self.nested(self.negation),))
        return self.comparison()

    def comparison(self) -> Node:
        left = self.sum()
        if self.take("not"):
            self.expect("in", "'in'")
            return Node("not", (self.membership(left),))
        if self.take("in"):
            return self.membership(left)
        links = []
        while sign := self.take(*COMPARISONS):
            right = self.sum()
            links.append(Node(sign.operation, (left, right)))
            # `a > b & 2 < c` could be two conditions, or a chain through a bit test.
            if len(links) > 1 and left.operation == "bits":
                raise self.error("'and' in place of '&' before the text")
            left = right
        return _join("and", links) if links else left

    def membership(self, left: Node) -> Node:
        self.expect("(", "a list in brackets")
        choices = [self.sum()]
        while self.take(","):
            choices.append(self.sum())
        self.expect(")", "',' or ')'")
        return _join("or", [Node("==", (left, choice)) for choice in choices])

    def sum(self) -> Node:
        return self.run(self.product, "+", "-")

    def product(self) -> Node:
        return self.run(self.signed, "*", "/")

    def run(self, rule: Callable[[], Node], *operations: str) -> Node:
        operands, signs = [rule()], ""
        while sign := self.take(*operations):
            signs += sign.operation
            operands.append(rule())
        return Node("arithmetic", tuple(operands), signs) if signs else operands[0]

    def signed(self) -> Node:
        if sign := self.take("+", "-"):
            operand = self.nested(self.signed)
            return Node("negative", (operand,)) if sign.operation == "-" else operand
        return self.atom()

    def atom(self) -> Node:
        if self.peek() == Node("name", text="abs") and self.peek(1).operation == "(":
            self.index += 1
            return Node("abs", (self.atom(),))
        if self.take("("):
            inner = self.nested(self.either)
            self.expect(")", "')'")
            return inner
        leaf = self.take("number", "text", "name")
        if leaf is None:
            raise self.error("a name or a number")
        mask = self.peek(1)
        if (leaf.operation, self.peek().operation, mask.operation) == ("name", "&", "number"):
            bits = integer(mask.text)
            if bits is not None and bits < 2**64:
                self.index += 2
                return Node("bits", (leaf,), str(bits))
        return leaf


def _join(operation: str, operands: list[Node]) -> Node:
    return Node(operation, tuple(operands)) if len(operands) > 1 else operands[0]
