"""Time igraph's max-flow around each link.

Reads [[from, to, capacity], ...] and writes [median seconds, [flow, ...]], both as JSON.
"""

import json
import statistics
import sys
import time

import igraph


def flows(graph: igraph.Graph, links: list[list[int]]) -> list[int]:
    capacities = [float(capacity) for _, _, capacity in links]
    values = []
    for position, (source, target, capacity) in enumerate(links):
        capacities[position] = 0.0
        values.append(round(graph.maxflow_value(source, target, capacities)))
        capacities[position] = float(capacity)
    return values


def main() -> None:
    links = json.load(sys.stdin)
    graph = igraph.Graph(edges=[link[:2] for link in links])
    times = []
    for _ in range(int(sys.argv[1])):
        start = time.perf_counter()
        values = flows(graph, links)
        times.append(time.perf_counter() - start)
    json.dump([statistics.median(times), values], sys.stdout)


if __name__ == "__main__":
    main()
