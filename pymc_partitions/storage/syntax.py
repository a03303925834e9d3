"""Parse a formula, with `formulae`, into a tree that can be saved as JSON."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from formulae import expr
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner
from formulae.token import Token

from pymc_partitions.design.labels import shorten

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NAME = re.compile(r"[^\W\d][\w.]*")

MAX_LENGTH = 50_000
"""Characters in a formula."""
MAX_BRACKETS = 30
"""Brackets inside one another."""
MAX_DEPTH = 100
"""Operations applied one to another's result. A sum of any length counts as a few."""


@dataclass(frozen=True)
class Node:
    """A piece of a formula.

    `kind` is "name", "value", "list", "brackets", "operator", "call", "keyword" or "level" (as in
    ``y[yes]``). `value` is the name, the constant, the operator's symbol or the level.
    """

    kind: str
    value: Any = None
    args: tuple["Node", ...] = ()

    def __str__(self) -> str:
        args = [str(arg) for arg in self.args]
        match self.kind:
            case "name":
                return self.value if _NAME.fullmatch(self.value) else f"`{self.value}`"
            case "value":
                return repr(self.value)
            case "list":
                return f"[{', '.join(args)}]"
            case "brackets":
                return f"({args[0]})"
            case "call":
                return f"{self.value}({', '.join(args)})"
            case "keyword":
                return f"{self.value}={args[0]}"
            case "level":
                return f"{args[0]}[{self.value}]"
        if len(args) == 1:
            return f"{self.value}{args[0]}"
        return (self.value if self.value in ":|" else f" {self.value} ").join(args)

    @property
    def label(self) -> str:
        """The text, without back quotes if it is a lone name."""
        return self.value if self.kind == "name" else str(self)

    @property
    def positional(self) -> list["Node"]:
        """The arguments of a call that have no keyword."""
        return [arg for arg in self.args if arg.kind != "keyword"]

    @property
    def keywords(self) -> dict[str, "Node"]:
        """The arguments of a call that have a keyword."""
        return {arg.value: arg.args[0] for arg in self.args if arg.kind == "keyword"}

    def is_call(self, *names: str) -> bool:
        """Tell whether this calls one of `names`."""
        return self.kind == "call" and self.value in names

    def is_operator(self, *symbols: str) -> bool:
        """Tell whether this joins two operands by one of `symbols`."""
        return self.kind == "operator" and self.value in symbols and len(self.args) == 2

    def bare(self) -> "Node":
        """Strip the outer brackets."""
        return self.args[0].bare() if self.kind == "brackets" else self

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it."""
        yield self
        for arg in self.args:
            yield from arg.walk()

    def names(self) -> list[str]:
        """List the columns and variables that it reads."""
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "name"))

    def to_json(self) -> list[Any]:
        """Make it ready for `json.dumps`."""
        return [self.kind, self.value, *(arg.to_json() for arg in self.args)]

    @classmethod
    def from_json(cls, saved: list[Any]) -> "Node":
        """Undo `to_json`."""
        kind, value, *args = saved
        return cls(kind, value, tuple(map(cls.from_json, args)))


def parse(formula: str) -> Node:
    """Parse a whole formula, or say where it stops making sense."""
    if len(formula) > MAX_LENGTH:
        raise ValueError(
            f"The formula has {len(formula):,} characters, over the limit of {MAX_LENGTH:,}. Use "
            "fewer terms or shorter names, or compute long expressions as columns of the table."
        )
    try:
        parser = _Parser(_Scanner(formula).scan(add_intercept=False))
        tree = parser.parse()
        if not parser.at_end():  # formulae would ignore the rest
            raise ParseError(_describe_leftover(parser.peek()))
        found = _convert(tree)
        if _depth(found) > MAX_DEPTH:
            raise RecursionError
        return found
    except RecursionError:
        raise ValueError(
            f"The formula is nested too deeply: the limits are {MAX_BRACKETS} brackets inside one "
            f"another, and {MAX_DEPTH} operations in a chain other than +. Compute long "
            "expressions as columns of the table."
        ) from None
    except (ScanError, ParseError) as error:
        cause = str(error).replace("Don't know how to parse ''", "It ends too early").rstrip(".")
        raise ValueError(
            f"The formula {shorten(formula, 300)!r} cannot be read. {cause}. Put back quotes "
            "round a column name with spaces or symbols, as in "
            "'y ~ pool(a, `dose (mg)`) + x + (1|block)'."
        ) from None


def _depth(node: Node) -> int:
    return 1 + max(map(_depth, node.args), default=0)


def _describe_leftover(token: Token) -> str:
    if token.kind == "PIPE":
        return "A group term needs brackets, as in (1|group)"
    if token.lexeme in ("<", "<=", ">", ">=", "==", "!="):
        return "A comparison among the terms needs I(...), as in I(x > 0)"
    return f"{token.lexeme!r} is not expected where it stands"


class _Scanner(Scanner):
    """Adds 1e-3, names that start with "_", "&", "^", and apostrophes inside double quotes."""

    current: int
    depth = 0

    def scan_token(self) -> None:
        char = self.peek()
        self.depth += (char in "([{") - (char in ")]}")
        if self.depth > MAX_BRACKETS:
            raise RecursionError
        if match := _NUMBER.match(self.code, self.current):
            self.current = match.end()
            is_whole = match[0].isdigit() and len(match[0]) < 300
            self.add_token("NUMBER", int(match[0]) if is_whole else float(match[0]))
        elif char in "'\"`":
            self.current = self.code.find(char, self.start + 1) + 1
            if not self.current:
                raise ScanError(f"A {char} is not closed")
            text = self.code[self.start + 1 : self.current - 1]
            self.add_token("BQNAME" if char == "`" else "STRING", text)
        elif char == "_":
            self.identifier()
        elif char in "&^":
            self.advance()
            self.add_token("AMPERSAND" if char == "&" else "STAR_STAR")
        elif char == "!" and self.peek_next() != "=":
            raise ScanError("'!' is not an operator. Negate with np.logical_not(...)")
        else:
            super().scan_token()


class _Parser(Parser):
    """Adds lists, "&", "%", "//" and y[1], and reads -x ** 2 as Python does."""

    def comparison(self) -> Any:
        tree = super().comparison()
        while self.match("AMPERSAND"):
            tree = expr.Binary(tree, self.previous(), super().comparison())
        return tree

    def multiplication(self) -> Any:
        tree = self.interaction()
        while self.match(["STAR", "SLASH", "SLASH_SLASH", "MODULO"]):
            tree = expr.Binary(tree, self.previous(), self.interaction())
        return tree

    def unary(self) -> Any:
        if self.match(["PLUS", "MINUS"]):
            return expr.Unary(self.previous(), self.unary())
        tree = self.call()
        return expr.Binary(tree, self.previous(), self.unary()) if self.match("STAR_STAR") else tree

    def primary(self) -> Any:
        if self.match("LEFT_BRACKET"):
            items = []
            while not self.check("RIGHT_BRACKET"):
                items.append(_convert(self.expression()))
                if not self.match("COMMA"):
                    break
            self.consume("RIGHT_BRACKET", "A [ is not closed")
            return Node("list", args=tuple(items))
        if not self.match(["IDENTIFIER", "BQNAME"]):
            return super().primary()
        token = self.previous()
        name = expr.Variable(token) if token.kind == "IDENTIFIER" else expr.QuotedName(token)
        if not self.match("LEFT_BRACKET"):
            return name
        level = _convert(self.primary())
        if level.kind not in ("name", "value"):
            raise ParseError("Square brackets after a name take one level, as in y['yes']")
        self.consume("RIGHT_BRACKET", "A level with spaces needs quotes, as in y['very good']")
        return Node("level", level.value, (_convert(name),))


def _convert(tree: Any) -> Node:
    match tree:
        case Node():
            return tree
        case expr.Variable():
            return Node("name", tree.name.lexeme)
        case expr.QuotedName():
            return Node("name", tree.expression.lexeme[1:-1])
        case expr.Literal():
            return Node("value", tree.value)
        case expr.Grouping():
            return Node("brackets", args=(_convert(tree.expression),))
        case expr.Unary():
            return Node("operator", tree.operator.lexeme, (_convert(tree.right),))
        case expr.Binary() if tree.operator.lexeme == "+":
            addends = []
            while isinstance(tree, expr.Binary) and tree.operator.lexeme == "+":
                addends.append(tree.right)
                tree = tree.left
            return _add([_convert(addend) for addend in (tree, *reversed(addends))])
        case expr.Binary():
            operands = (_convert(tree.left), _convert(tree.right))
            return Node("operator", tree.operator.lexeme, operands)
        case expr.Assign():
            return Node("keyword", tree.name.name.lexeme, (_convert(tree.value),))
        case expr.Call() if isinstance(tree.callee, expr.Variable):
            return Node("call", tree.callee.name.lexeme, tuple(map(_convert, tree.args)))
    raise ParseError("Only a function's name can stand before an opening bracket")


def _add(addends: list[Node]) -> Node:
    """Join by halves, so that the tree of a long sum stays shallow."""
    if len(addends) == 1:
        return addends[0]
    half = (len(addends) + 1) // 2
    return Node("operator", "+", (_add(addends[:half]), _add(addends[half:])))
