"""Equilibration, and finding partners for the rows whose diagonal is too weak to pivot on."""

from krylane.jit.compiler import Array
from krylane.jit.pointers import at, bare_kernel

#: A coupling of this share of its row's largest is strong enough to make a 2 × 2 pivot with.
_STRONG = 0.3


@bare_kernel
def column_maxima(indptr: Array, indices: Array, data: Array, scales: Array, out: Array) -> None:
    """Raise `out` to each column's largest entry, with the rows scaled."""
    first, columns, values, largest = at(indptr, 0), at(indices, 0), at(data, 0), at(out, 0)
    for i in range(len(scales)):
        scale = at(scales, i)[0]
        for k in range(first[i] + 0, first[i + 1] + 0):
            entry = max(abs(values[k].real), abs(values[k].imag)) * scale
            largest[columns[k]] = max(largest[columns[k]], entry)


@bare_kernel
def row_maxima(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, scales: Array, out: Array
) -> None:
    """Find each row's largest entry, with the columns scaled."""
    first, columns, values, scale = at(indptr, 0), at(indices, 0), at(data, 0), at(scales, 0)
    for i in range(start, stop):
        largest = 0.0
        for k in range(first[i] + 0, first[i + 1] + 0):
            entry = max(abs(values[k].real), abs(values[k].imag)) * scale[columns[k]]
            largest = entry if entry > largest else largest
        at(out, i)[0] = largest


@bare_kernel
def find_partners(
    indptr: Array,
    indices: Array,
    data: Array,
    scales: Array,
    weak_rows: Array,
    times: Array,
    partners: Array,
) -> None:
    """Pair each weak row with the free neighbour of least `times` among those strongly coupled.

    `partners` start at −1, and stay so for a row that finds none.
    """
    first, columns, values, scale = at(indptr, 0), at(indices, 0), at(data, 0), at(scales, 0)
    time, partner = at(times, 0), at(partners, 0)
    for t in range(len(weak_rows)):
        i = at(weak_rows, t)[0]
        best, largest = -1, 0.0
        for choosing in range(2 if partner[i] < 0 else 0):
            for k in range(first[i] + 0, first[i + 1] + 0):
                j = columns[k] + 0
                entry = max(abs(values[k].real), abs(values[k].imag)) * scale[j]
                if j == i or partner[j] >= 0:
                    continue
                if not choosing:
                    largest = max(largest, entry)
                elif entry > _STRONG * largest and (best < 0 or time[j] < time[best]):
                    best = j
        if best >= 0:
            partner[i], partner[best] = best, i
