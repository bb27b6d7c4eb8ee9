"""From an ordered graph to the structure of its factor. A node stands for `sizes` unknowns."""

from krylane.jit.compiler import Array
from krylane.jit.direct.layout import COLUMN, FIELDS, HEIGHT, ROWS
from krylane.jit.pointers import at, bare_kernel, prefetch_rows


@bare_kernel
def elimination_tree(
    indptr: Array, indices: Array, orders: Array, parents: Array, work: Array
) -> None:
    """Find the tree by Liu's method (1986), and change the order to a postorder of it.

    A root's parent is n. Afterwards `work[0]` is each node's position, and `work[1]` each
    position's first descendant. `work` has four rows of n + 1.
    """
    first, columns, order, parent = at(indptr, 0), at(indices, 0), at(orders, 0), at(parents, 0)
    n = len(orders)
    position, ancestor = at(work, 0), at(work, n + 1)
    old_parent, extent = at(work, 2 * n + 2), at(work, 3 * n + 3)
    for j in range(n):
        position[order[j]] = j
    for j in range(n):
        ancestor[j] = old_parent[j] = n
        extent[j], earlier = 1, 0
        prefetch_rows(first, columns, order, j, n)
        for k in range(first[order[j]], first[order[j] + 1]):
            parent[earlier] = position[columns[k]]  # listed first, to spare a branch
            earlier += parent[earlier] < j
        for k in range(earlier):
            i = parent[k]
            while i < j:
                above, ancestor[i] = ancestor[i], j
                if above == n:
                    old_parent[i] = j
                    extent[j] += extent[i]
                i = above
    # From the top down, each subtree takes the last free places under its parent.
    extent[n] = n
    for j in range(n - 1, -1, -1):
        above, count = old_parent[j], extent[j]
        place = extent[j] = position[order[j]] = extent[above] - 1
        extent[above] -= count
        parent[place] = position[order[above]] if above < n else n
        ancestor[place] = place + 1 - count
    for node in range(n):
        order[position[node]] = node


@bare_kernel
def column_counts(
    indptr: Array,
    indices: Array,
    sizes: Array,
    orders: Array,
    parents: Array,
    work: Array,
    counts: Array,
) -> None:
    """Count the unknowns in each column of L, with its own (Gilbert, Ng and Peyton, 1994).

    It follows `elimination_tree`. `counts` start as n + 1 zeros.
    """
    first, columns, order, parent = at(indptr, 0), at(indices, 0), at(orders, 0), at(parents, 0)
    n, size, count = len(orders), at(sizes, 0), at(counts, 0)
    position, descendant = at(work, 0), at(work, n + 1)
    previous, ancestor = at(work, 2 * n + 2), at(work, 3 * n + 3)
    for j in range(n):
        previous[j], ancestor[j] = -1, j
    for j in range(n):
        node, total = order[j], 0
        prefetch_rows(first, columns, order, j, n)
        for k in range(first[node], first[node + 1]):
            i = position[columns[k]]
            last = previous[i]
            previous[i] = j
            is_leaf = (i > j) & (last < descendant[j])  # of row i's subtree
            total += size[columns[k]] * is_leaf
            if is_leaf & (last >= 0):
                while ancestor[last] != last:
                    ancestor[last] = ancestor[ancestor[last]]
                    last = ancestor[last]
                count[last] -= size[columns[k]]
        count[j] += total + size[node] * (descendant[j] == j)
        count[parent[j]] += count[j] - size[node]
        ancestor[j] = parent[j]


@bare_kernel
def find_supernodes(
    parents: Array, widths: Array, belows: Array, zeros_allowed: int, tops: Array
) -> None:
    """Merge columns with their parents; `tops` gets the last column of each one's supernode.

    `widths` and `belows` count each column's own unknowns and the others. At a supernode's last
    column they become the supernode's. A merge may store `zeros_allowed` zeros, and one more for
    each row that it spares from being updated apart. `tops` starts as 0, 1, 2, ...
    """
    parent, width, below, top = at(parents, 0), at(widths, 0), at(belows, 0), at(tops, 0)
    n = len(parents)
    for relaxed in range(2):
        for j in range(n):
            if top[j] != j or parent[j] == n:
                continue
            above = top[parent[j]]
            zeros = width[j] * (width[above] + below[above] - below[j])
            if zeros <= relaxed * (zeros_allowed + below[j]):
                top[j] = above
                width[above] += width[j]
        for j in range(n - 1, -1, -1):
            top[j] = top[top[j]]


@bare_kernel
def order_within_supernodes(
    indptr: Array,
    indices: Array,
    orders: Array,
    supernodes: Array,
    cursors: Array,
    placed: Array,
    new_order: Array,
) -> None:
    """Order each supernode's nodes by their earliest neighbours.

    The rows that one descendant updates then lie together. `supernodes` is given by node,
    `cursors` are where they begin in the new order, and `placed` starts as zeros.
    """
    first, columns, is_placed = at(indptr, 0), at(indices, 0), at(placed, 0)
    for j in range(len(orders)):
        own = at(orders, j)[0]
        prefetch_rows(first, columns, at(orders, 0), j, len(orders))
        for k in range(first[own] - 1, first[own + 1]):
            node = columns[k] if k >= first[own] else own
            if not is_placed[node]:
                is_placed[node] = 1
                cursor = at(cursors, at(supernodes, node)[0])
                at(new_order, cursor[0])[0] = node
                cursor[0] += 1


@bare_kernel
def list_rows(
    indptr: Array,
    indices: Array,
    sizes: Array,
    orders: Array,
    supernodes: Array,
    parents: Array,
    cursors: Array,
    marks: Array,
    rows: Array,
) -> None:
    """List each supernode's rows in order, from its cursor on. `marks` start at −1."""
    first, columns, supernode = at(indptr, 0), at(indices, 0), at(supernodes, 0)
    parent, cursor, mark, unknown = at(parents, 0), at(cursors, 0), at(marks, 0), 0
    for j in range(len(orders)):
        node = at(orders, j)[0]
        prefetch_rows(first, columns, at(orders, 0), j, len(orders))
        own, size = supernode[node], at(sizes, node)[0]
        for k in range(first[node] - 1, first[node + 1]):
            s = supernode[columns[k]] if k >= first[node] else own
            while (s <= own) & (mark[s] != j):
                mark[s], out = j, at(rows, cursor[s])
                cursor[s] += size
                e = 0
                while e < size:
                    out[e] = unknown + e
                    e += 1
                s = parent[s]
        unknown += size


@bare_kernel
def list_updates(
    table: Array,
    rows: Array,
    panels: Array,
    cursors: Array,
    updates: Array,
) -> None:
    """Note under each panel the earlier ones that have rows in it: (panel, first row, count).

    `panels` is given by unknown. With empty `updates`, the `cursors` only count.
    """
    panel, cursor = at(panels, 0), at(cursors, 0)
    for source in range(len(table) - 1):
        fields = at(table, source * FIELDS)
        row, height = at(rows, fields[ROWS]), fields[HEIGHT]
        k = fields[FIELDS + COLUMN] - fields[COLUMN]
        while k < height:
            target, begin = panel[row[k]], k
            while k < height and panel[row[k]] == target:
                k += 1
            if len(updates):
                update = at(updates, 3 * cursor[target])
                update[0], update[1], update[2] = source, begin, k - begin
            cursor[target] += 1


@bare_kernel
def sum_subtrees(parents: Array, weights: Array) -> None:
    """Add to each weight those of its descendants. There is one more weight, for the roots."""
    weight = at(weights, 0)
    for j in range(len(parents)):
        weight[at(parents, j)[0]] += weight[j]
