"""The one-way model, its solvers and its verdict. This layer is internal."""
