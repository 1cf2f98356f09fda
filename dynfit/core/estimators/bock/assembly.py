"""The compiled loops that fill the banded system of a step, and reduce it to the dense one of its border."""

from dynfit.core.estimators.bock.grid import START
from dynfit.core.estimators.bock.links import Links, clear
from dynfit.core.estimators.bock.quadratic import Quadratic
from dynfit.core.native.jit import entry
from dynfit.core.native.memory import LANES, load, offset, store
from dynfit.core.native.struct import Floats, Ints, Struct
from dynfit.core.solve.banded import Band


class Assembly(Struct):
    band: Band
    form: Quadratic
    softness: Floats
    damping: Floats
    # For choosing pivots: the weights of a node's rows.
    row_weights: Floats
    # The columns are (c, g), one for each parameter, and one for each initial value. They are solved for in place.
    border: Floats
    width: int


class Products(Struct):
    sides: Floats
    width: int
    totals: Floats


class Dense(Struct):
    """What is left when the band is eliminated. Each experiment adds to the first `used` of its `unknowns`."""

    experiments: int
    starts: Ints
    unknowns: Ints
    used: int
    products: Floats
    size: int
    stretches: Floats
    matrix: Floats
    gradient: Floats
    sizes: Floats


@entry
def gather(links: Links, assembly: Assembly, dense: Dense) -> None:
    """The Schur complement: the border's own corner, less its products with the band's solutions."""
    form, n, p = assembly.form, links.model.states, links.model.parameters
    for experiment in range(dense.experiments):
        first, unknowns = dense.starts[experiment] * n, offset(dense.unknowns, experiment * (p + n))
        # The slope of initial defect k by parameter j is initial[k * (2 * n + p) + j].
        initial, corner = offset(links.blocks, first * (2 * n + p) + 2 * n), offset(form.corners, experiment * p * p)
        for a in range(dense.used):
            products = offset(dense.products, (experiment * (p + n) + a) * assembly.width)
            row, stretch = unknowns[a], dense.stretches[unknowns[a]]
            direct = form.by_parameters[experiment * p + a] if a < p else links.defects[first + a - p]
            dense.gradient[row] += stretch * (direct - products[0])
            for b in range(dense.used):
                low, high = min(a, b), max(a, b)
                own = corner[a * p + b] if high < p else initial[(high - p) * (2 * n + p) + low] if low < p else 0.0
                place = row * dense.size + unknowns[b]
                dense.matrix[place] += stretch * dense.stretches[unknowns[b]] * (own - products[1 + b])
            if a < p:
                size = abs(products[1 + a]) + abs(corner[a * p + a])
                for k in range(n):
                    size += initial[k * (2 * n + p) + a] ** 2 / assembly.softness[first + k]
                dense.sizes[row] += stretch * stretch * size


@entry
def multiply_border(links: Links, form: Quadratic, products: Products, first: int, last: int) -> None:
    n, p, width = links.model.states, links.model.parameters, products.width
    for node in range(first, last):
        totals = offset(products.totals, links.experiments[node] * (p + n) * width)
        for k in range(n):
            place = (node * n + k) * (2 * n + p) + 2 * n
            of_link = offset(products.sides, (2 * n * node + k) * width)
            for j in range(p):
                slope, bend = links.blocks[place + j], form.blocks[place + j]
                for column in range(0, width if slope != 0.0 or bend != 0.0 else 0, LANES):
                    share = slope * load(of_link, column) + bend * load(of_link, n * width + column)
                    store(totals, j * width + column, load(totals, j * width + column) + share)


@entry
def assemble(links: Links, assembly: Assembly, first: int, last: int) -> None:
    """A node's rows are those of its link, then those of its states. It also fills in the columns that mirror them."""
    band, form, n, p = assembly.band, assembly.form, links.model.states, links.model.parameters
    stride, width, wide = band.stride, assembly.width, band.reach >= 2 * n
    for node in range(first, last):
        top, linked = 2 * n * node, links.kinds[node] != START
        corner, border = offset(band.entries, top * stride + band.reach), offset(assembly.border, top * width)
        clear(offset(band.entries, top * stride), 2 * n * stride)
        clear(border, 2 * n * width)
        # From the corner, the entry so many rows down and columns right is at rows * down + columns.
        down = stride - 1
        for k in range(n):
            slopes = offset(links.blocks, (node * n + k) * (2 * n + p))
            hessian = offset(form.blocks, (node * n + k) * (2 * n + p))
            for l in range(n):
                corner[k * down + n + l] = corner[(n + l) * down + k] = slopes[n + l]
                corner[(n + k) * down + n + l] = hessian[n + l]
                if linked:
                    corner[k * down + l - n] = corner[(l - n) * down + k] = slopes[l]
                if linked and wide:
                    corner[(n + k) * down + l - n] = corner[(l - n) * down + n + k] = hessian[l]
            corner[k * stride] = -assembly.softness[node * n + k]
            corner[(n + k) * stride] += assembly.damping[k]
            border[k * width], border[(n + k) * width] = links.defects[node * n + k], form.by_states[node * n + k]
            for j in range(p):
                border[k * width + 1 + j], border[(n + k) * width + 1 + j] = slopes[2 * n + j], hessian[2 * n + j]
            if not linked:
                border[(n + k) * width + 1 + p + k] = 1.0
            band.weights[top + k], band.weights[top + n + k] = assembly.row_weights[k], assembly.row_weights[n + k]
            band.ends[top + k] = top + 2 * n - 1
            band.ends[top + n + k] = min(band.size, top + (4 if wide else 3) * n) - 1
