"""A deck's sets and surfaces as numbered groups.

Users store tag numbers, so their order is a format. First come the element sets and surfaces that
are written plainly, in the order of the deck. All other groups are numbered after them, and give
way to them.
"""

import re
import warnings
from collections import Counter
from functools import cached_property
from pathlib import Path

import numpy as np

from basix_qtilde.io.contents import CUBES, Block, Contents, Indices, NodeSet, add_name
from basix_qtilde.io.entities import boundary_facets, row_labels
from basix_qtilde.io.formats.abaqus.cards import cards_of
from basix_qtilde.io.formats.abaqus.model import Model
from basix_qtilde.io.formats.abaqus.sets import FACES, FREE, ITSELF, SHELL, Set, Sets
from basix_qtilde.io.formats.text import plain_text
from basix_qtilde.io.formats.ucd import is_ucd, read_ucd

# The vertices of sides 1, 2, ... of an element, in Basix's numbering.
_SIDES: dict[int, list[tuple[int, ...]]] = {
    2: [(0, 1), (1, 3), (2, 3), (0, 2)],
    3: [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 4, 5), (1, 3, 5, 7), (2, 3, 6, 7), (0, 2, 4, 6)],
}


def read_inp(path: Path, scratch: Path) -> Contents:
    """Read a deck, or the AVS UCD file that has its suffix."""
    if is_ucd(plain_text(path.read_bytes())):
        return read_ucd(path, scratch)
    model = Model(list(cards_of(path)))
    return _Groups(model, Sets(model)).contents()


class _Groups:
    def __init__(self, model: Model, sets: Sets) -> None:
        self._model, self._sets = model, sets
        self._all = sets.filled
        self._namesakes = Counter((each.kind, each.name.upper()) for each in self._all)
        self._counts = [0] * 4
        self._contents = Contents(model.points, list(model.blocks))
        self._names: list[tuple[str, int, int]] = []
        # A shell's edges are S3 to S6 in CalculiX. Some converters number them as in the plane.
        codes = [each.members % FACES - SHELL for each in self._all if each.kind == "faces"]
        sides = {side for part in codes for side in np.unique(part).tolist()}
        is_plane = all(block.dim < 3 for block in model.blocks)
        self._first_edge = 1 if is_plane and sides & {1, 2} and not sides & {5, 6} else 3
        if self._first_edge == 1:
            warnings.warn("the sides S1 to S4 of its shells were read as their edges", stacklevel=1)

    def contents(self) -> Contents:
        sets = [each for each in self._all if each.kind != "nodes"]
        sources = {id(source) for surface in sets for source in surface.sources}
        # Gmsh adds a set for each curve, surface and volume to those of the user's groups.
        unwanted = sources | {
            id(each) for each in sets if re.fullmatch(r"(Line|Surface|Volume)\d+", each.name)
        }
        if all(id(each) in unwanted for each in sets if each.is_plain):
            unwanted = set()

        # Of the sets with one name, that of the assembly has the name and the first one's number.
        first: dict[tuple[str, str], Set] = {}
        for each in sets:
            key = (each.kind, each.name.upper())
            if (
                each.is_plain
                and id(each) not in unwanted
                and (key not in first or not each.scope.name)
            ):
                first[key] = each
        done: set[int] = set()
        for each in first.values():
            if each.kind == "faces" and np.any(each.members % FACES == FREE):
                self._pass_number_to_source(each, done, unwanted)
            elif (
                each.kind == "faces"
                and np.isin(each.members % FACES - SHELL, range(1, self._first_edge)).any()
            ):
                self._counts[1] += 1  # a shell's face stands in the order of the edges
            else:
                self._add(each, yields=False)
                done.add(id(each))
        self._names.reverse()  # of a surface and an element set with one name, the later keeps it
        for each in sets:
            if id(each) not in done and (
                id(each) not in unwanted or (each.is_whole and id(each) in sources)
            ):
                is_namesake = first.get((each.kind, each.name.upper()), each) is not each
                self._add(each, yields=not is_namesake)

        for name, dim, tag in self._names:
            add_name(self._contents.names, name, dim, tag)
        self._contents.names = dict(sorted(self._contents.names.items(), key=lambda item: item[1]))
        self._contents.node_sets = [
            NodeSet(self._name(each), each.members)
            for each in self._all
            if each.kind == "nodes" and not self._is_body(each)
        ]
        return self._contents

    def _pass_number_to_source(self, surface: Set, done: set[int], unwanted: set[int]) -> None:
        """A surface of free faces stands in the order of the cell groups for its element set."""
        for source in surface.sources:
            if id(source) in unwanted - done and not source.is_internal and len(source.members):
                self._add(source, yields=False)
                done.add(id(source))
                return
        blocks = self._model.by_block(np.unique(surface.members // FACES))
        self._counts[max(self._model.blocks[index].dim for index, _ in blocks)] += 1

    def _name(self, each: Set) -> str:
        is_shared = self._namesakes[each.kind, each.name.upper()] > 1
        return f"{each.scope.name}.{each.name}" if is_shared and each.scope.name else each.name

    def _add(self, each: Set, yields: bool) -> None:
        blocks = [block for block in self._blocks(each) if len(block.nodes)]
        if blocks:
            dim = max(block.dim for block in blocks)
            self._counts[dim] += 1
            self._names.append((self._name(each), dim, self._counts[dim]))
            self._contents.blocks += [
                block.group(slice(None), self._counts[dim], yields)
                for block in blocks
                if block.dim == dim
            ]

    def _blocks(self, each: Set) -> list[Block]:
        codes = each.members if each.kind == "faces" else FACES * each.members + ITSELF
        blocks = []
        for code in np.unique(codes % FACES).tolist():
            face = code if code < SHELL else max(code - SHELL - self._first_edge + 1, ITSELF)
            for index, rows in self._model.by_block(codes[codes % FACES == code] // FACES):
                whole = self._model.blocks[index]
                if face == ITSELF:
                    blocks.append(Block(whole.shape, whole.nodes[rows]))
                elif whole.shape in CUBES[2:]:
                    sides = _SIDES[whole.dim] if face == FREE else [_SIDES[whole.dim][face - 1]]
                    facets = whole.nodes[rows][:, np.array(sides)].reshape(-1, len(sides[0]))
                    blocks.append(
                        Block(CUBES[whole.dim - 1], self._free(facets) if face == FREE else facets)
                    )
        return blocks

    @cached_property
    def _boundary(self) -> Indices:
        n = max(block.dim for block in self._model.blocks)
        cubes = [block.nodes[:, : 2**n] for block in self._model.blocks if block.shape == CUBES[n]]
        return boundary_facets(np.concatenate([np.empty((0, 2**n), np.int64), *cubes]), n)

    def _free(self, facets: Indices) -> Indices:
        """The facets that no other element shares."""
        if facets.shape[1] != self._boundary.shape[1]:
            return facets[:0]
        own, known = np.split(row_labels(np.concatenate([facets, self._boundary])), [len(facets)])
        return facets[np.isin(own, known)]

    @cached_property
    def _element_sets(self) -> dict[tuple[str, str], Set]:
        found = [each for each in self._all if each.kind == "elements"]
        return {(each.scope.name, each.name.upper()): each for each in found}

    def _is_body(self, nodes: Set) -> bool:
        """Whether a node set only lists the nodes of the deck, or of its namesake element set."""
        if nodes.is_whole and np.isin(self._used_nodes, nodes.members).all():
            return True
        elements = self._element_sets.get((nodes.scope.name, nodes.name.upper()))
        return elements is not None and np.array_equal(
            self._sets.nodes_of(elements.members), nodes.members
        )

    @cached_property
    def _used_nodes(self) -> Indices:
        n = max((block.dim for block in self._model.blocks), default=0)
        cells = [block.nodes.ravel() for block in self._model.blocks if block.dim == n]
        return np.unique(np.concatenate([np.empty(0, np.int64), *cells]))
