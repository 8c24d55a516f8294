"""Where sites lie: their order, neighbours, knots and partitions."""
