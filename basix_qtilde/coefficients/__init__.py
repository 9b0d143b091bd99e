"""Users' values as samples, and the inner products that they weigh."""
