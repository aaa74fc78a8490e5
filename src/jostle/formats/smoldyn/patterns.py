"""Names with wildcards."""

import functools
import itertools
import re
from collections.abc import Iterator

Captures = tuple[tuple[str, str], ...]  # each wildcard, and the text that it has matched
_PIECE = re.compile(r"\*|\?|\[[^\]]+\]|\$[1-9]|[^*?\[$]+|.")
_MOST_ALTERNATIVES, _MOST_TRIES = 5000, 200_000


def has_wildcards(text: str) -> bool:
    return re.search(r"[*?\[|&{$]", text) is not None


def _split(text: str, mark: str) -> list[str]:
    """Outside braces."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter == "{") - (letter == "}")
        if letter == mark and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    return parts


def _limited(found: Iterator[str]) -> tuple[str, ...]:
    alternatives = tuple(itertools.islice(found, _MOST_ALTERNATIVES + 1))
    if len(alternatives) > _MOST_ALTERNATIVES:
        raise ValueError(f"a pattern has more than {_MOST_ALTERNATIVES:,} alternatives")
    return alternatives


@functools.lru_cache(maxsize=1024)
def alternatives(pattern: str) -> tuple[str, ...]:
    """Without |, & and braces, in order, and as often as they are written."""
    if pattern.count("{") > 40 or pattern.count("{") != pattern.count("}"):
        raise ValueError(f"the braces of '{pattern[:60]}' do not match, or are too many")
    if len(parts := _split(pattern, "|")) > 1:
        return _limited(one for part in parts for one in alternatives(part))
    if len(parts := _split(pattern, "&")) > 1:
        orders = itertools.permutations(map(alternatives, parts))
        return _limited("".join(one) for order in orders for one in itertools.product(*order))
    before, brace, rest = pattern.partition("{")
    if not brace:
        return (pattern,)
    depths = itertools.accumulate((letter == "{") - (letter == "}") for letter in rest)
    end = next((place for place, depth in enumerate(depths) if depth < 0), None)
    if end is None:
        raise ValueError(f"the braces of '{pattern[:60]}' do not match")
    both = itertools.product(alternatives(rest[:end]), alternatives(rest[end + 1 :]))
    return _limited(before + inner + after for inner, after in both)


@functools.lru_cache(maxsize=1024)
def _pieces(pattern: str) -> tuple[str, ...]:
    return tuple(_PIECE.findall(pattern))


def _is_single(piece: str) -> bool:
    return piece == "?" or (piece[0] == "[" and len(piece) > 1)


def _fits(piece: str, letter: str) -> bool:
    spans = re.findall(r"(.)(?:-(.))?", piece[1:-1])
    return piece == "?" or any(low <= letter <= (high or low) for low, high in spans)


def matches(pattern: str, name: str) -> Iterator[Captures]:
    """Each way in which one alternative matches a name."""
    pieces = _pieces(pattern)
    waiting: list[tuple[int, int, Captures]] = [(0, 0, ())]
    for _ in range(_MOST_TRIES):
        if not waiting:
            return
        done, place, captures = waiting.pop()
        if done == len(pieces):
            yield from [captures] * (place == len(name))
        elif (piece := pieces[done]) == "*":
            rest = pieces[done + 1 :]
            last = len(name) - sum(1 if _is_single(one) else len(one) for one in rest if one != "*")
            ends = range(last, place - 1, -1)[: None if "*" in rest else 1]
            waiting += [(done + 1, end, (*captures, ("*", name[place:end]))) for end in ends]
        elif _is_single(piece):
            if place < len(name) and _fits(piece, name[place]):
                waiting.append((done + 1, place + 1, (*captures, ("?", name[place]))))
        elif name.startswith(piece, place):
            waiting.append((done + 1, place + len(piece), captures))
    raise ValueError(f"'{pattern[:60]}' matches in too many ways")


def is_match(pattern: str, name: str) -> bool:
    return any(next(matches(one, name), None) is not None for one in alternatives(pattern))


def filled(patterns: tuple[str, ...], captures: Captures) -> tuple[str, ...]:
    """The names of products, whose wildcards repeat those of the reactants in turn."""
    left = {kind: iter([text for own, text in captures if own == kind]) for kind in "*?"}

    def text_of(piece: str) -> str:
        if re.fullmatch(r"\$[1-9]", piece):
            found = captures[int(piece[1]) - 1][1] if int(piece[1]) <= len(captures) else None
        elif piece == "*" or _is_single(piece):
            found = next(left["*" if piece == "*" else "?"], None)
        else:
            return piece
        if found is None:
            raise ValueError(f"a product has a {piece} that stands for nothing in the reactants")
        return found

    return tuple("".join(map(text_of, _pieces(one))) for one in patterns)
