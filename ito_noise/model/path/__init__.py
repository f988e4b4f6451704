"""These modules say what happens along the path: bridges between the nodes, statistics, walls and jumps."""
