"""Groups of columns that one seed can serve together.

Both colourings are greedy, take the fullest columns first, and keep sets of colours as the bits
of an integer, so that their time is linear in the entries even where a row is dense.
"""

from typing import Any

import numpy as np
import scipy

from mtaylor.space.monomials import Indices


def _lowest_free(taken: int) -> int:
    """The lowest bit that is not set."""
    return ~taken & (taken + 1)


def _columns(pattern: Any) -> tuple[list[int], list[int], list[int]]:
    """The columns from fullest to emptiest; where each starts; and their rows."""
    by_column = scipy.sparse.csc_array(pattern)
    order = np.argsort(-np.diff(by_column.indptr), kind="stable")
    return order.tolist(), by_column.indptr.tolist(), by_column.indices.tolist()


def colour_columns(pattern: Any) -> Indices:
    """A colour for each column, such that no row has two entries of one colour."""
    order, starts, rows = _columns(pattern)
    in_row, colours = [0] * pattern.shape[0], [0] * pattern.shape[1]
    for column in order:
        own, taken = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            taken |= in_row[row]
        bit = _lowest_free(taken)
        colours[column] = bit.bit_length() - 1
        for row in own:
            in_row[row] |= bit
    return np.array(colours, np.intp)


def colour_star(pattern: Any) -> Indices:
    """A star colouring of a symmetric pattern: one dense row and column cost one more colour.

    Neighbours differ, and two neighbours of a vertex may share a colour only if it is higher
    than that vertex's own. So entry (i, j) with colour[j] <= colour[i] is the only one of its
    colour in row i, and symmetry gives the others.
    """
    order, starts, rows = _columns(pattern)
    nearby, bits = [0] * len(order), [0] * len(order)  # a vertex without a colour has bit 0
    for vertex in order:
        neighbours, taken = rows[starts[vertex] : starts[vertex + 1]], 0
        for other in neighbours:
            if other != vertex:
                taken |= bits[other] | (nearby[other] & (bits[other] - 1))
        bits[vertex] = bit = _lowest_free(taken)
        for other in neighbours:
            nearby[other] |= bit
    return np.array([bit.bit_length() - 1 for bit in bits], np.intp)


def recovery(
    rows: Indices, columns: Indices, colours: Indices, symmetric: bool
) -> tuple[Indices, Indices]:
    """For each entry, the seed and the row of the product in which it stands alone."""
    if symmetric:
        swap = colours[columns] > colours[rows]
        rows, columns = np.where(swap, columns, rows), np.where(swap, rows, columns)
    return colours[columns], rows
