"""Exact Jacobians of a graph, as more nodes of the same graph.

The chain rule is a linear network whose edges carry partial derivatives. It can be swept from the inputs
(forward mode) or from the outputs (reverse mode), with only the derivatives that are not zero. Both sweeps
are costed, and the cheaper one is built.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from koopnet.codegen.scalar.graph import ONE, ZERO, Graph, Scalar

# From a node's value y and its operands, its partial derivative in each operand.
_PARTIALS: dict[str, Callable[..., tuple[Scalar, ...]]] = {
    "div": lambda y, _, b: (1 / b, -y / b),
    "where": lambda y, c, *_: (y.like(0), c, 1 - c),
    "sqrt": lambda y, _: ((y > 0).where(0.5 / y, 0),),  # as for torch's norm, the slope at zero is zero
    "exp": lambda y, _: (y,),
    "expm1": lambda y, _: (y + 1,),
    "log": lambda _, a: (1 / a,),
    "log1p": lambda _, a: (1 / (a + 1),),
    "sin": lambda _, a: (a.apply("cos"),),
    "cos": lambda _, a: (-a.apply("sin"),),
    "tan": lambda y, _: (y * y + 1,),
    "tanh": lambda y, _: (1 - y * y,),
    "logistic": lambda y, _: (y * (1 - y),),
    "fabs": lambda _, a: (a.sign(),),
    "asin": lambda _, a: (1 / (1 - a * a).apply("sqrt"),),
    "acos": lambda _, a: (-1 / (1 - a * a).apply("sqrt"),),
    "atan": lambda _, a: (1 / (a * a + 1),),
    "atan2": lambda _, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "pow": lambda y, a, b: (b * a ** (b - 1), y * a.apply("log")),
}
_TABLE_COST = 0.15  # of a multiplication in a matrix product, relative to one in scalar code

_Edges = dict[int, list[tuple[int, int]]]
"""For each vertex, the vertices that feed it, each with the node of its factor."""


class _Block(NamedTuple):
    """A matrix product in the network. Each of `sources` and `targets` maps a column or row to a vertex."""

    matrix: int
    transposed: bool
    sources: dict[int, int]
    targets: dict[int, int]


def jacobian(graph: Graph, outputs: Sequence[int], inputs: int) -> list[list[int]]:
    """The derivative of each output in each of the graph's first `inputs` inputs."""
    order, edges, blocks, starts = _network(graph, outputs, inputs)
    ends = {-1 - i: output for i, output in enumerate(outputs) if output in edges}
    edges |= {end: [(output, ONE)] for end, output in ends.items()}
    order += ends
    reversed_edges: _Edges = {vertex: [] for vertex in edges}
    for vertex, feeding in edges.items():
        for source, factor in feeding:
            reversed_edges[source].append((vertex, factor))
    reversed_blocks = {
        node: _Block(block.matrix, not block.transposed, block.targets, block.sources)
        for node, block in blocks.items()
    }
    forward = _Sweep(graph, order, edges, blocks, starts.values())
    reverse = _Sweep(graph, order[::-1], reversed_edges, reversed_blocks, ends)
    if forward.cost <= reverse.cost:
        rows = forward.run(ends)
        pairs = {(end, start): node for end, row in rows.items() for start, node in row.items()}
    else:
        columns = reverse.run(starts.values())
        pairs = {(end, start): node for start, column in columns.items() for end, node in column.items()}
    return [
        [pairs.get((-1 - i, starts.get(j, ZERO)), ZERO) for j in range(inputs)] for i in range(len(outputs))
    ]


def _network(
    graph: Graph, outputs: Sequence[int], inputs: int
) -> tuple[list[int], _Edges, dict[int, _Block], dict[int, int]]:
    """The nodes that move with the inputs, in order, with their edges, products and input nodes."""
    order: list[int] = []
    edges: _Edges = {}
    blocks: dict[int, _Block] = {}
    starts: dict[int, int] = {}
    minus = graph.constant(-1)
    for node in graph.needed(outputs):
        operation, operands, detail = graph.nodes[node]
        if operation == "input" and detail < inputs:
            starts[detail], edges[node] = node, []
        elif operation == "entry" and operands[0] in blocks:
            blocks[operands[0]].targets[detail], edges[node] = node, []
        elif not any(operand in edges for operand in operands):
            continue
        elif operation == "dense":
            sources = {j: n for j, n in zip(detail.columns, operands, strict=True) if n in edges}
            blocks[node] = _Block(detail.matrix, detail.transposed, sources, {})
        else:
            if operation in _PARTIALS:
                found = _PARTIALS[operation](*(Scalar(graph, n) for n in (node, *operands)))
                factors: Sequence[int] = [partial.node for partial in found]
            else:
                factors = {"add": (ONE, ONE), "sub": (ONE, minus), "mul": operands[::-1]}.get(operation, ())
            feeding = [(n, f) for n, f in zip(operands, factors, strict=False) if n in edges and f != ZERO]
            if not feeding:
                continue
            edges[node] = feeding
        order.append(node)
    return order, edges, blocks, starts


class _Sweep:
    """One direction of the chain rule. Each vertex gets its derivatives in the seeds that reach it.

    Two things keep the matrix products few. A vertex that follows from one other alone, as in an activation
    function, is kept as a multiple of that one. And where a product's operands come from no more vertices
    than they have seeds, those vertices become seeds themselves, and are expanded at the end. So a network of
    three angles is differentiated three times, and a bilinear model is contracted with its input first.
    """

    def __init__(
        self, graph: Graph, order: list[int], edges: _Edges, blocks: dict[int, _Block], seeds: Iterable[int]
    ) -> None:
        self.graph, self.order, self.edges, self.blocks, self.seeds = graph, order, edges, blocks, set(seeds)
        fed = {vertex for block in blocks.values() for vertex in block.targets.values()}
        self.root: dict[int, int] = {}
        for vertex in order:
            if vertex not in blocks:
                roots = {self.root[source] for source, _ in edges[vertex]}
                self.root[vertex] = roots.pop() if len(roots) == 1 and vertex not in fed else vertex
        self.cuts: set[int] = set()
        self._estimate(choose=True)
        self.cost = self._estimate(choose=False)

    def _estimate(self, choose: bool) -> float:
        """The number of multiplications, from bit masks of the seeds at each vertex."""
        masks: dict[int, int] = defaultdict(int)
        cost, bits = 0.0, (1 << i for i in range(len(self.order) + 1))
        for vertex in self.order:
            if block := self.blocks.get(vertex):
                roots, reached = [self.root[source] for source in block.sources.values()], 0
                for root in roots:
                    reached |= masks[root]
                if choose and len(set(roots)) <= reached.bit_count():
                    reached = 0
                    for root in roots:
                        if masks[root].bit_count() > 1:
                            self.cuts.add(root)
                            masks[root] = next(bits)
                        reached |= masks[root]
                cost += sum(masks[root].bit_count() for root in roots) * (
                    1 + _TABLE_COST * len(block.targets)
                )
                for target in block.targets.values():
                    masks[target] |= reached
            elif self.root[vertex] == vertex:
                for source, _ in self.edges[vertex]:
                    masks[vertex] |= masks[self.root[source]]
                    cost += masks[self.root[source]].bit_count()
                if vertex in self.seeds or vertex in self.cuts:
                    masks[vertex] = next(bits)
        return cost

    def run(self, wanted: Iterable[int]) -> dict[int, dict[int, int]]:
        """For each wanted vertex, the node of its derivative in each seed."""
        graph, root = self.graph, self.root
        multiple: dict[int, int] = {}  # of its root
        slopes: dict[int, dict[int, int]] = {}
        before_cut: dict[int, dict[int, int]] = {}
        products: dict[int, list[tuple[int, dict[int, int]]]] = defaultdict(list)
        for vertex in self.order:
            if block := self.blocks.get(vertex):
                vectors: dict[int, dict[int, int]] = defaultdict(dict)
                for column, source in block.sources.items():
                    for seed, slope in slopes[root[source]].items():
                        vectors[seed][column] = graph.apply("mul", multiple[source], slope)
                rows = list(block.targets)
                results = {
                    s: graph.product(block.matrix, block.transposed, v, rows) for s, v in vectors.items()
                }
                for i, target in enumerate(block.targets.values()):
                    products[target].append((ONE, {seed: result[i] for seed, result in results.items()}))
                continue
            factors: dict[int, int] = {}
            for source, factor in self.edges[vertex]:
                scaled = graph.apply("mul", factor, multiple[source])
                factors[root[source]] = graph.apply("add", factors.get(root[source], ZERO), scaled)
            if root[vertex] != vertex:
                multiple[vertex] = factors[root[vertex]]
                continue
            multiple[vertex] = ONE
            slopes[vertex] = self._sum([*products[vertex], *((f, slopes[r]) for r, f in factors.items())])
            if vertex in self.cuts:
                before_cut[vertex] = self._expand(slopes[vertex], before_cut)
            if vertex in self.cuts or vertex in self.seeds:
                slopes[vertex] = {vertex: ONE}
        return {v: self._sum([(multiple[v], self._expand(slopes[root[v]], before_cut))]) for v in wanted}

    def _expand(self, slopes: dict[int, int], cuts: dict[int, dict[int, int]]) -> dict[int, int]:
        return self._sum([(slope, cuts.get(seed, {seed: ONE})) for seed, slope in slopes.items()])

    def _sum(self, terms: list[tuple[int, dict[int, int]]]) -> dict[int, int]:
        parts: dict[int, list[int]] = defaultdict(list)
        for factor, slopes in terms:
            for seed, slope in slopes.items():
                if (product := self.graph.apply("mul", factor, slope)) != ZERO:
                    parts[seed].append(product)
        return {seed: self.graph.fold("add", products) for seed, products in parts.items()}
