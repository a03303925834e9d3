"""Sort a formula's terms by their role: outcome, pool, covariates, offsets and groupings."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain

from pymc_partitions.storage.syntax import Node, parse
from pymc_partitions.terms import CALLS

Term = tuple[Node, ...]
"""The parts of an interaction, or a lone part."""

MAX_TERMS = 2_000
"""Terms at any stage of expanding a formula."""
MAX_GROUPINGS = 100

_MAX_PRODUCTS = 50 * MAX_TERMS  # many of them may be repeats
_EXAMPLE, _WITH_EFFECT = "'y ~ pool(a, b) + x'", "'y ~ pool(a) + treated:pool(a)'"


@dataclass(frozen=True)
class Pool:
    """The columns in ``pool(...)``."""

    factors: tuple[str, ...]
    unordered: tuple[str, ...]
    by: tuple[str, ...]


@dataclass(frozen=True)
class Slopes:
    """The `terms` before the bar of ``(x|g)``, and the `groups` after it."""

    terms: tuple[Term, ...]
    groups: Term
    has_intercept: bool


@dataclass(frozen=True)
class Terms:
    """A formula, with ``*`` and ``/`` expanded."""

    response: Node
    pool: Pool
    covariates: tuple[Term, ...]
    offsets: tuple[Node, ...]
    groupings: tuple[Term, ...]
    slopes: tuple[Slopes, ...]
    effects: Mapping[Node, Pool]  # each treatment is among the covariates too
    calls: tuple[Node, ...]

    def parts(self) -> list[Node]:
        """List the parts of all terms but the pools and the offsets."""
        slopes = (term for own in self.slopes for term in (*own.terms, own.groups))
        terms = *self.covariates, *self.groupings, *slopes, *(call.args for call in self.calls)
        return [part for term in terms for part in term]

    def expressions(self) -> list[Node]:
        """List everything that has to be evaluated."""
        return [self.response, *self.offsets, *self.parts()]


def term_label(term: Term) -> str:
    """Write a term as "x" or "x:g"."""
    return ":".join(part.label for part in term)


def read_terms(formula: str) -> Terms:
    """Parse a formula and refuse what the model has no place for."""
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text such as {_EXAMPLE}, not {type(formula).__name__}. The formula "
            "comes first, then the table."
        )
    left, tilde, _ = formula.partition("~")
    if not (tilde and left.strip()):
        raise ValueError(
            f"The formula {formula!r} has no response. Name the outcome before a ~, as in "
            f"{_EXAMPLE}."
        )
    tree = parse(formula)
    if not tree.is_operator("~"):
        raise ValueError(f"The formula {formula!r} must read outcome ~ terms, as in {_EXAMPLE}.")
    response, predictors = (side.bare() for side in tree.args)
    if not any(node.is_call("pool") for node in predictors.walk()):
        raise ValueError(
            f"The formula {formula!r} has no pool(...) term. Put the factors whose levels may be "
            f"pooled inside one, as in {_EXAMPLE}."
        )

    pool, offsets, calls = None, [], []
    covariates: list[Term] = []
    groupings: list[Term] = []
    slopes: list[Slopes] = []
    effects: dict[Node, Pool] = {}
    for term in _expand(predictors):
        part = term[0]
        if len(term) == 1 and part.is_call("pool"):
            if pool is not None:
                raise ValueError(
                    "The formula has 2 pool(...) terms of their own, but takes one. Put all the "
                    "factors in it, as in pool(a, b): interactions that the data do not support "
                    "are shrunk."
                )
            pool = _read_pool(part)
        elif len(term) == 2 and sum(node.is_call("pool") for node in term) == 1:
            treatment, own = sorted(term, key=lambda node: node.is_call("pool"))
            effects[treatment] = _read_effect(treatment, own, effects)
            covariates.append((treatment,))
        elif len(term) == 1 and part.is_call("offset"):
            if len(part.args) != 1 or part.keywords:
                raise ValueError(f"{part} must have one argument, as in offset(np.log(years)).")
            offsets.append(part.args[0].bare())
        elif len(term) == 1 and part.is_call(*CALLS):
            _check_parts(part.args, allow_constants=True)
            calls.append(part)
        elif len(term) == 1 and part.is_operator("|"):
            found = _read_groupings(part)
            groupings = _unique([*groupings, *(own.groups for own in found if own.has_intercept)])
            slopes += [own for own in found if own.terms and own not in slopes]
            if len(groupings) + sum(len(own.terms) for own in slopes) > MAX_GROUPINGS:
                raise ValueError(
                    f"The formula has more than the limit of {MAX_GROUPINGS} groupings. Name "
                    "those that the design has, as in (1|a) + (1|a:b)."
                )
        elif term != (Node("value", 1),):
            _check_parts(term)
            covariates.append(term)
    if pool is None:
        raise ValueError(
            f"The formula has no pool(...) term of its own, for the cell means. Add it, as in "
            f"{_WITH_EFFECT if effects else _EXAMPLE}."
        )
    _check_parts((response, *offsets), allow_constants=True)
    ordered = tuple(sorted(_unique(covariates), key=len))  # main effects before interactions
    others = tuple(offsets), tuple(groupings), tuple(slopes), effects, tuple(calls)
    return Terms(response, pool, ordered, *others)


def _expand(node: Node) -> list[Term]:
    """Apply the algebra of terms: a*b is a + b + a:b, and a/b is a + a:b."""
    node = node.bare()
    removed = node.args[-1].bare() if node.kind == "operator" and node.value == "-" else None
    if node == Node("value", 0) or removed == Node("value", 1):
        raise ValueError(
            "The formula removes the intercept, but the cell means of pool(...) include it. Leave "
            "out the 0 or - 1; every cell gets its own mean anyway."
        )
    if not node.is_operator("+", "-", ":", "*", "/", "**", "^"):
        return [(node,)]
    left = _expand(node.args[0])
    if node.value in ("**", "^"):
        return _power(node, left)
    right = _expand(node.args[1])
    match node.value:
        case "+":
            return _unique(left + right)
        case "-":
            present = set(map(frozenset, left))
            if absent := [term for term in right if frozenset(term) not in present]:
                raise ValueError(
                    f"The formula subtracts {term_label(absent[0])}, which is not among the terms "
                    "before it. For arithmetic, use I(...), as in I(a - b)."
                )
            gone = set(map(frozenset, right))
            return [term for term in left if frozenset(term) not in gone]
        case ":":
            return _unique(_cross(left, right))
        case "*":
            return _unique(chain(left, right, _cross(left, right)))
    return _unique([*left, *_cross([tuple(part for term in left for part in term)], right)])


def _power(node: Node, base: list[Term]) -> list[Term]:
    order = node.args[1].value
    if len(base) < 2 or type(order) is not int or order < 1:
        raise ValueError(
            f"Among the terms, {node} means interactions, as in (a + b + c) ** 2. For a power, "
            f"write I({node.args[0]} ** {node.args[1]})."
        )
    terms = base
    for _ in range(min(order, len(base)) - 1):
        terms = _unique(chain(terms, _cross(terms, base)))
    return terms


def _cross(left: list[Term], right: list[Term]) -> Iterator[Term]:
    if len(left) * len(right) > _MAX_PRODUCTS:
        raise _too_many_terms()
    return (tuple(dict.fromkeys(one + other)) for one in left for other in right)


def _unique(terms: Iterable[Term]) -> list[Term]:
    first: dict[frozenset[Node], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
        if len(first) > MAX_TERMS:
            raise _too_many_terms()
    return list(first.values())


def _too_many_terms() -> ValueError:
    return ValueError(
        f"The formula expands to more than the limit of {MAX_TERMS:,} terms; each * doubles their "
        "number. Join columns with +, or keep to pairs, as in (a + b + c) ** 2."
    )


def _check_parts(term: Term, *, allow_constants: bool = False) -> None:
    """Refuse special terms inside others, and terms that are not columns or calls."""
    for part in term:
        for node in part.walk():
            if node.is_call("pool"):
                raise ValueError(
                    "pool(...) is inside another term, but must be added on its own or times one "
                    "treatment, as in treated:pool(a). To let the pools differ between groups, "
                    "write pool(a, by=g)."
                )
            if node.is_call("offset", *CALLS):
                raise ValueError(f"{node} is inside another term. Add it on its own, with +.")
            if node.is_call("unordered"):
                raise ValueError(
                    f"{node} belongs inside pool(...). For a categorical covariate, write C(...)."
                )
        if allow_constants:
            continue
        if part.is_operator("|"):
            raise ValueError(f"({part}) is inside another term. Add it on its own, as in (1|a:b).")
        if part.kind not in ("name", "call", "level"):
            raise ValueError(
                f"{part} cannot be a term. Wrap arithmetic and comparisons in I(...), as in "
                "I(2 * x), and put back quotes round a column name that is not a plain word."
            )


def _read_groupings(node: Node) -> list[Slopes]:
    before, groups = node.args
    rest, has_intercept = _without_constants(before)
    terms, found = [] if rest is None else sorted(_expand(rest), key=len), _expand(groups)
    if not (terms or has_intercept):
        raise ValueError(f"({node}) has neither intercepts nor slopes. Write (1|{groups}).")
    for term in (*terms, *found):
        _check_parts(term)
    return [Slopes(tuple(terms), term, has_intercept) for term in found]


def _without_constants(node: Node) -> tuple[Node | None, bool]:
    """Take 1, 0 and - 1 out of a sum; also tell whether they leave it its intercept."""
    node = node.bare()
    if node.kind == "value" and node.value in (0, 1, -1):
        return None, node.value == 1
    if (node.kind, node.value) == ("operator", "-") and node.args[-1].bare() == Node("value", 1):
        return _without_constants(node.args[0])[0] if len(node.args) == 2 else None, False
    if not node.is_operator("+") or len(node.args) != 2:
        return node, True
    (left, one), (right, other) = map(_without_constants, node.args)
    return Node("operator", "+", (left, right)) if left and right else left or right, one and other


def _read_effect(treatment: Node, node: Node, earlier: Mapping[Node, Pool]) -> Pool:
    _check_parts((treatment,))
    pool = _read_pool(node)
    if treatment in earlier:
        raise ValueError(f"{treatment} is multiplied by two pool(...) terms. Join their factors.")
    if pool.by:
        raise ValueError(
            f"{treatment}:{node} has by=, which an effect does not take. Make {pool.by[0]} one of "
            f"its factors, as unordered({pool.by[0]}) if it has no order."
        )
    if shared := set(treatment.names()) & set(pool.factors):
        raise ValueError(
            f"{treatment}:{node} pools the effect of {min(shared)!r} over its own levels. Leave it "
            "out of that pool(...)."
        )
    return pool


def _read_pool(node: Node) -> Pool:
    factors, unordered = [], []
    for arg in node.positional:
        is_unordered = arg.is_call("unordered") and bool(arg.args)
        names = [_column_name(inner) for inner in (arg.args if is_unordered else [arg])]
        factors += names
        unordered += names if is_unordered else []
    if not factors:
        raise ValueError(f"{node} has no factors. Name at least one column, as in pool(a, b).")
    by: list[str] = []
    for arg in node.args:
        if arg.kind == "keyword" and arg.value != "by":
            raise ValueError(
                f"pool(...) has no option {arg.value}=; its only one is by=. Pass levels= and "
                "control= to fit, and mark an unordered factor as unordered(x)."
            )
        if arg.kind == "keyword":
            given = arg.args[0].bare()
            by += map(_column_name, given.args if given.kind == "list" else [given])
    for name in factors + by:
        if (factors + by).count(name) > 1:
            raise ValueError(f"{node} names {name!r} twice. Name each column once.")
    return Pool(tuple(factors), tuple(unordered), tuple(by))


def _column_name(node: Node) -> str:
    node = node.bare()
    if node.kind in ("name", "value") and isinstance(node.value, str):
        return node.value
    if node.is_operator("+", "*", ":") or node.kind == "list":
        cure = "Separate them with commas, as in pool(a, b), or by=[g, h]."
    elif node.is_call("C", "factor"):
        cure = "Write the name alone, or unordered(x) if its levels have no order."
    else:
        cure = "Add it to the table as a column first, for example with data.assign(...)."
    raise ValueError(f"pool(...) takes column names, not {node}. {cure}")
