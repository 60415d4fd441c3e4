"""How a filter's parts are put together, to get through a block of rows."""
