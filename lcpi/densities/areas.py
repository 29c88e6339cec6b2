"""The areas under a cdf and over it: the mean distances by which an outcome falls short of a value, or passes it."""

from dataclasses import dataclass

import numpy as np

from lcpi._arrays import FloatArray, last_at_most

AREA_NODES = 80  # for each row; an area is then within about 0.002 of a standard deviation


@dataclass(frozen=True)
class Areas:
    """By the trapezoid rule between each row's nodes. It is exact for a cdf that only jumps, if it jumps at nodes."""

    nodes: FloatArray  # rows × nodes
    at_most: FloatArray  # the chance of a value up to each node
    less: FloatArray  # and of one below it
    under: FloatArray  # the area under the cdf, up to each node
    over: FloatArray  # the area over it, from each node on

    @staticmethod
    def of(nodes: FloatArray, at_most: FloatArray, less: FloatArray) -> "Areas":
        widths, heights = np.diff(nodes), (at_most[:, :-1] + less[:, 1:]) / 2
        under, over = np.zeros((2, *nodes.shape))
        under[:, 1:] = np.cumsum(widths * heights, axis=1)
        over[:, -2::-1] = np.cumsum((widths * (1 - heights))[:, ::-1], axis=1)
        return Areas(nodes, at_most, less, under, over)

    def up_to(self, y: FloatArray, less: FloatArray) -> FloatArray:
        """The area under the cdf. `less` is the chance of a value below y."""
        row, node = last_at_most(self.nodes, y)
        node = np.maximum(node, 0)
        height = (self.at_most[row, node] + less) / 2
        return self.under[row, node] + np.maximum(y - self.nodes[row, node], 0) * height

    def beyond(self, y: FloatArray, at_most: FloatArray) -> FloatArray:
        """The area over the cdf. `at_most` is the cdf at y."""
        row, node = last_at_most(self.nodes, y)
        node = np.minimum(node + 1, self.nodes.shape[1] - 1)
        height = 1 - (at_most + self.less[row, node]) / 2
        return self.over[row, node] + np.maximum(self.nodes[row, node] - y, 0) * height
