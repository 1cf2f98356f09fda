"""From text to an expression graph, exact derivatives and machine code."""
