"""The names that a formula sees, and those that its terms take in a result."""

import re
import sys
import unicodedata
import zlib
from collections.abc import Collection
from typing import Any

from pymc_partitions.storage.syntax import Node

from .terms import Term, Terms, term_label

MAX_NAME = 230
"""Bytes in a term's name. netCDF allows 255, and a result adds endings."""
# A result has variables or dimensions of these names.
_RESERVED = (
    "sigma",
    "alpha",
    "partition",
    "cell_mean",
    "chain",
    "draw",
    "cell_link",
    "step_scale",
    "interaction_ratio",
    "step_z",
)
_OF_EFFECTS = ("effect", "partition", "on", "scale", "step_scale", "z")


def callers_names() -> dict[str, Any]:
    """Return the variables that the user's code sees, for the formula's functions and constants."""
    frame, package = sys._getframe(), __name__.partition(".")[0]
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}


def output_name(*parts: Node) -> str:
    """Write a term so that netCDF takes it as a variable's name."""
    return safe_name(re.sub(r"\s*/\s*", " over ", term_label(parts)))


def safe_name(text: str, limit: int = MAX_NAME) -> str:
    """Keep to what netCDF stores unchanged. A checksum keeps shortened names apart."""
    text = re.sub(r"[\x00-\x1f\x7f/]", " ", unicodedata.normalize("NFC", text)).strip()
    whole = (text if re.match(r"\w", text) else f"I({text})").encode()
    if len(whole) <= limit:
        return whole.decode()
    return f"{whole[: limit - 11].decode(errors='ignore')}...{zlib.crc32(whole):08x}"


def check_names(terms: Terms, taken: Collection[str] = ()) -> None:
    """Refuse names that would collide with an output's or with one another.

    `taken` are the outputs that only this model has.
    """
    pooled = [*terms.pool.by, *terms.pool.factors]
    response = output_name(terms.response)
    covariates = [output_name(*term) for term in terms.covariates]
    own = [f"{output_name(node)}_{word}" for node in terms.effects for word in _OF_EFFECTS]
    reserved = {*_RESERVED, *taken, *own}
    for name in (response, *pooled, *covariates):
        if name in reserved:
            alternative = "" if name in pooled else f", or write I({name})"
            raise ValueError(
                f"Column {name!r} cannot keep its name, because the result has something called "
                f"{name!r} too. Rename it, for example with "
                f"data.rename(columns={{{name!r}: '{name}_'}}){alternative}."
            )
    sources = terms.response.names()
    if terms.response in terms.parts() or (len(sources) == 1 and sources[0] in pooled):
        raise ValueError(
            f"The response {terms.response} is on both sides of the ~. Remove it from the right."
        )
    for term in terms.covariates:
        _refuse_pooled(term, pooled, terms.covariates)
    for name in covariates:
        if [response, *covariates].count(name) > 1:
            raise ValueError(f"Two terms would both be called {name!r}. Rename a column of one.")


def _refuse_pooled(term: Term, pooled: list[str], terms: tuple[Term, ...]) -> None:
    is_pooled = len(term) == 1 and term[0].kind == "name" and term[0].value in pooled
    # x * dose names dose only on the way to x:dose.
    if is_pooled and sum(term[0] in other for other in terms) == 1:
        raise ValueError(
            f"{term[0].value!r} is both in pool(...) and a covariate. The two are collinear: the "
            "cell means already hold its effect. Remove the covariate; for a slope at each of its "
            f"levels, write x + x:C({term[0]})."
        )
