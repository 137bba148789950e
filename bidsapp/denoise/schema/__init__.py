"""The tables of a recipe, and the grammar of its regressors. Nothing here knows any one step."""
