"""Where shapes change: rates at each vertex and in each region, with their tests."""
