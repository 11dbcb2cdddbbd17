"""Methods that search along one direction of a set after another."""
