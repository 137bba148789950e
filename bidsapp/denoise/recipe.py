"""A recipe: its tables, and the steps that it lists."""

from bidsapp.denoise.schema.options import RecipeOptions
from bidsapp.denoise.steps import Step


class Recipe(RecipeOptions, frozen=True, kw_only=True):
    """A denoising pipeline as data. Make one with `load_recipe`."""

    step: tuple[Step, ...] = ()

    @property
    def steps(self) -> tuple[Step, ...]:
        """The steps that run."""
        return tuple(step for step in self.step if not step.skip)
