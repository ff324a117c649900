"""A scheme as data, and the code that reads and signs its requests."""

from dataclasses import dataclass
from functools import cached_property

from signgate.schemes.common.format import BaseScheme
from signgate.schemes.definition.description import Description
from signgate.schemes.definition.layout import Layout
from signgate.schemes.definition.parsing_recipe import ParsingRecipe
from signgate.schemes.definition.recipe import Recipe
from signgate.schemes.definition.writing import check_that_it_reads_what_it_writes

_SAMPLE_HOST = "example.test"


@dataclass(frozen=True, kw_only=True)
class Scheme(Description, BaseScheme):
    """Where the credentials travel and what is signed. See docs/custom-schemes.md."""

    def __post_init__(self) -> None:
        super().__post_init__()
        recipe = self._format  # Compiling is what finds the mistakes.
        if recipe.authorities_use == "required":
            recipe = type(recipe)(recipe.layout, [_SAMPLE_HOST])
        check_that_it_reads_what_it_writes(recipe, _SAMPLE_HOST)

    @cached_property
    def _format(self) -> Recipe:
        layout = Layout(self)
        return (ParsingRecipe if layout.parses else Recipe)(layout, self.authorities)
